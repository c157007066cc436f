"""Measure how strongly the peaks of different subjects cluster."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from .._analyses.interaction.settings import Interaction
from .options import add_inference_arguments, settings_from
from .output import add_output_arguments, write_result

if TYPE_CHECKING:
    from ..results import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    group = parser.add_argument_group("input")
    group.add_argument(
        "--units",
        required=True,
        metavar="TABLE",
        help="units.tsv from 'boldjax peaks', or any table with subject, x, y and z in world mm",
    )
    group.add_argument(
        "--mask", required=True, metavar="IMAGE", help="where peaks could have been found"
    )
    group.add_argument(
        "--regions", metavar="IMAGE", help="whole-number labels, 0 for the background"
    )
    group.add_argument(
        "--intensity-from",
        nargs="+",
        action="extend",
        metavar="IMAGE",
        help="one z map per subject; the others' mean sets the intensity of a subject's peaks "
        "(default: constant intensity)",
    )
    group.add_argument(
        "--drop-outside", action="store_true", help="leave out points that lie outside the mask"
    )
    add_inference_arguments(parser)
    add_output_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    """Fit the model and write its result."""
    model, method = settings_from(arguments, Interaction)

    def compute(checkpoint: Path) -> "Result":
        from .._analyses.interaction.fitting import fit_interaction

        return fit_interaction(
            arguments.units,
            arguments.mask,
            regions=arguments.regions,
            intensity_from=arguments.intensity_from,
            drop_outside=arguments.drop_outside,
            model=model,
            method=method,  # type: ignore[arg-type]
            seed=arguments.seed,
            progress=not arguments.quiet,
            checkpoint=checkpoint,
        )

    write_result(arguments, compute)
