"""Fit one subject's runs, and write maps and a report."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._catalogue import MODELS
from .options import add_inference_arguments, add_selection_arguments, named_values, settings_from
from .output import add_output_arguments, write_result
from .reading import add_reading_arguments, reading_options

if TYPE_CHECKING:
    from ..results import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    add_study_arguments(parser)
    parser.add_argument(
        "--prior-map",
        type=Path,
        metavar="IMAGE",
        help="higher where activation is likelier, such as grey matter's probability; any grid",
    )
    parser.add_argument(
        "--trace",
        action="append",
        default=[],
        metavar="X,Y,Z",
        help="keep the chains at this point in mm, or region; repeatable: --trace=-42,-70,3",
    )
    add_output_arguments(parser)
    add_selection_arguments(parser)
    add_inference_arguments(parser)
    add_reading_arguments(parser)


def add_study_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags that name one subject's files, and the model."""
    add = parser.add_argument_group("study").add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add(
        "--bold",
        required=True,
        metavar="RUN",
        help="images, surface series or region tables",
        **several,
    )
    add("--events", required=True, metavar="FILE", help="one timing file per run", **several)
    add("--confounds", metavar="FILE", help="one table per run", **several)
    add("--model", choices=MODELS, default="spike-slab", help="default: spike-slab")


def study_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """Turn the flags into keyword arguments of :func:`boldjax.fit`."""
    model, method = settings_from(arguments, MODELS[arguments.model].settings)
    return {
        "bold": arguments.bold,
        "events": arguments.events,
        "confounds": arguments.confounds,
        "model": model,
        "method": method,
        "fdr": arguments.fdr,
        "seed": arguments.seed,
        "progress": not arguments.quiet,
        **reading_options(arguments),
    }


def run(arguments: argparse.Namespace) -> None:
    """Fit and save."""
    from .._fit import fit

    keywords = study_keywords(arguments)
    contrasts = named_values(arguments.contrasts, "--contrast", "NAME=EXPRESSION")

    keywords |= {"prior_map": arguments.prior_map, "trace": arguments.trace}

    def compute(checkpoint: Path) -> "Result":
        return fit(**keywords, contrasts=contrasts, checkpoint=checkpoint)

    write_result(arguments, compute)
