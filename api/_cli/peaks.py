"""Find each subject's activation peaks in z maps."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from .._analyses.peaks.settings import Peaks
from .options import add_inference_arguments, settings_from
from .output import add_output_arguments, write_result

if TYPE_CHECKING:
    from ..results import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags."""
    group = parser.add_argument_group("input")
    group.add_argument(
        "--maps",
        nargs="+",
        action="extend",
        required=True,
        metavar="IMAGE",
        help="one z map per subject, or one 4D image, not thresholded",
    )
    group.add_argument(
        "--mask", metavar="IMAGE", help="where to look (default: wherever the maps have values)"
    )
    add_inference_arguments(parser)
    add_output_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    """Fit the model and write its result."""
    model, method = settings_from(arguments, Peaks)

    def compute(checkpoint: Path) -> "Result":
        from .._analyses.peaks.fitting import find_peaks

        return find_peaks(
            arguments.maps,
            mask=arguments.mask,
            model=model,
            method=method,  # type: ignore[arg-type]
            seed=arguments.seed,
            progress=not arguments.quiet,
            checkpoint=checkpoint,
        )

    write_result(arguments, compute)
