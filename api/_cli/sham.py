"""Check for false positives: refit your scans with made-up designs."""

import argparse

from .fit import add_study_arguments, study_keywords
from .options import add_fdr_argument, add_inference_arguments
from .output import add_output_arguments, write_result
from .reading import add_reading_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    add_study_arguments(parser)
    parser.add_argument(
        "--designs", type=int, default=20, metavar="N", help="made-up designs to fit (default: 20)"
    )
    parser.add_argument(
        "--relabel",
        action="store_true",
        help="keep the real response: split each condition at random, and test the difference",
    )
    add_fdr_argument(parser)
    add_output_arguments(parser)
    add_inference_arguments(parser)
    add_reading_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    """Fit, save and print the verdict."""
    keywords = study_keywords(arguments)

    keywords |= {"designs": arguments.designs, "relabel": arguments.relabel}

    from .._analyses.sham.fitting import sham

    result = write_result(arguments, lambda path: sham(**keywords, checkpoint=path))
    if not arguments.quiet:
        print(result.diagnostics["verdict"])
