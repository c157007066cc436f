"""Rebuild the report of a stored fit."""

import argparse
from pathlib import Path

from .anatomy import add_anatomy_arguments, anatomy_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument("folder", type=Path, metavar="DIR", help="the folder that a fit wrote")
    parser.add_argument(
        "--fdr",
        type=float,
        metavar="Q",
        help="select at another rate in the report and its tables; the maps keep the fit's",
    )
    parser.add_argument("--quiet", action="store_true", help="print only errors")
    add_anatomy_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    """Replace ``report.html`` and the tables of places; the maps stay as they are."""
    from ..results._storage import rebuild_report

    report = rebuild_report(arguments.folder.expanduser(), anatomy_from(arguments), arguments.fdr)
    if not arguments.quiet:
        print(f"Report: {report}")
