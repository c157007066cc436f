"""Add contrasts to a stored fit, without refitting."""

import argparse
import sys
from pathlib import Path

from ..results._summary import REPORT
from ..study import InputError
from .anatomy import add_anatomy_arguments, anatomy_from
from .options import named_values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's arguments."""
    parser.add_argument("folder", type=Path, metavar="DIR", help="the folder that a fit wrote")
    parser.add_argument(
        "contrasts", nargs="+", metavar="NAME=EXPRESSION", help="for example 'faces=face - house'"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace a contrast that has the same name"
    )
    parser.add_argument(
        "--no-report", action="store_false", dest="report", help="leave no report.html"
    )
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    add_anatomy_arguments(parser)


def run(arguments: argparse.Namespace) -> None:
    """Add every contrast, or none."""
    from ..results import load

    contrasts = named_values(arguments.contrasts, "A contrast", "NAME=EXPRESSION")
    folder = arguments.folder.expanduser()
    result = load(folder)
    if anatomy := anatomy_from(arguments):
        result.groups |= anatomy.groups(result.space)
    # Only this command's own warnings are printed, but each time, even if they are on record.
    earlier_warnings = result.warnings
    result.warnings = earlier_warnings[:0]
    for name, expression in contrasts.items():
        earlier = result.contrasts.get(name, expression)
        if earlier.strip() != expression.strip() and not arguments.overwrite:
            raise InputError(
                f"{folder} already has a contrast {name!r}, which is {earlier!r}. Choose another "
                "name, or replace it with --overwrite."
            )
        result.contrast(expression, name)
    for warning in result.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    result.warnings = tuple(dict.fromkeys((*earlier_warnings, *result.warnings)))
    result.save(folder, overwrite=True, report=arguments.report)
    if not arguments.quiet:
        for name in contrasts:
            active = result.values("active", name).reshape(result.space.size, -1).any(axis=1)
            print(f"{name}: {active.sum():,} of {active.size:,} selected at FDR {result.fdr:g}")
        print(f"Report: {folder / REPORT}" if arguments.report else f"Result: {folder}")
