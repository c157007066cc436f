"""Simulate a small study, fit it, and compare the result with the truth."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from ..results._summary import REPORT
from ..study._notes import counted
from .output import add_output_arguments, write_result

if TYPE_CHECKING:
    from ..results import Result

_CONTRAST = "left - right"
_SIMULATED = (
    "These data are simulated: a finger-tapping study on a brain template, not a real scan."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this command's flags."""
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("boldjax-demo"),
        metavar="DIR",
        help="default: boldjax-demo",
    )
    add_output_arguments(parser, out=False)


def run(arguments: argparse.Namespace) -> None:
    """Fit through :func:`boldjax.fit`, save, and print the agreement and what to try next."""
    if not arguments.quiet:
        print("Simulating a finger-tapping study. Nothing is downloaded.", flush=True)

    from .._demo.study import CONDITIONS, simulate
    from .._fit import fit
    from ..results._place_tables import place_tables

    study = simulate(seed=0)

    def compute(checkpoint: Path) -> "Result":
        result = fit(
            study.bold,
            study.events,
            mask=study.mask,
            contrasts={_CONTRAST: "`left hand` - `right hand`"},
            progress=not arguments.quiet,
            checkpoint=checkpoint,
        )
        result.warnings = (_SIMULATED, *result.warnings)
        return result

    result = write_result(arguments, compute)
    if arguments.quiet:
        return
    print(f"Agreement with the simulated truth, in {result.space.size:,} voxels:")
    for name, truth in zip(CONDITIONS, study.effect != 0, strict=True):
        selected = result.values("active", name) > 0
        found, false = (selected & truth).sum(), (selected & ~truth).sum()
        print(
            f"  {name}: found {found} of {truth.sum()} active voxels, with {false} false "
            f"(Dice {2 * found / (selected.sum() + truth.sum()):.2f})"
        )
    peaks = place_tables(result)["clusters"]
    peaks = peaks[peaks["name"] == _CONTRAST]
    print(f"The largest clusters of the contrast {_CONTRAST!r} (x > 0 is the right hemisphere):")
    for hand, own in zip(CONDITIONS, (peaks["effect"] > 0, peaks["effect"] < 0), strict=True):
        for peak in peaks[own].nlargest(1, "size").itertuples():
            place = f"({peak.x:.0f}, {peak.y:.0f}, {peak.z:.0f}) mm"
            print(f"  more for the {hand}: {counted(peak.size, 'voxel')} around {place}")
    if arguments.report:
        page = (arguments.out.expanduser() / REPORT).resolve().as_uri()
        print(f"Open {page}#viewer\nand click through the brain, or move the false discovery rate.")
