"""Flags that say how to read time series, shared by every command that does."""

import argparse
from collections.abc import Callable
from typing import Any, cast

from ..study import ReadOptions
from ..study._options import EVENT_FORMATS, EVENT_UNITS

# Each command has its own way to name confounds: a flag, a column or a data set's layout.
_KEYS = [key for key in ReadOptions.__annotations__ if key != "confounds"]


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each of :class:`ReadOptions` except ``confounds``."""
    _add_scan_arguments(parser)
    _add_event_arguments(parser)
    _add_confound_arguments(parser)
    _add_region_arguments(parser)


def reading_options(arguments: argparse.Namespace) -> ReadOptions:
    """Collect the flags that were given."""
    values = {key: getattr(arguments, key) for key in _KEYS}
    return cast(ReadOptions, {key: value for key, value in values.items() if value is not None})


def add_surface_argument(add: Callable[..., object]) -> None:
    """Add ``--surface`` with a parser's or a group's ``add_argument``."""
    add(
        "--surface",
        nargs="+",
        action="extend",
        metavar="MESH",
        help="meshes of CIFTI or GIFTI data, left then right (not needed for fsaverage5)",
    )


def image_or_hemispheres(parser: argparse.ArgumentParser) -> dict[str, Any]:
    """The keywords of a flag for one image, which may come as two GIFTI files.

    Where a second word could be the command's own argument, the flag takes one. The other
    hemisphere's file is then found beside it.
    """
    if any(not action.option_strings for action in parser._actions):
        return {"metavar": "IMAGE"}
    return {"metavar": "IMAGE", "nargs": "+", "action": _OneOrSeveral}


class _OneOrSeveral(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: Any = None) -> None:
        setattr(namespace, self.dest, values[0] if len(values) == 1 else values)


def _add_scan_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("scans").add_argument
    either = image_or_hemispheres(parser)
    add("--mask", help="voxels to analyse (default: found from the data)", **either)
    add_surface_argument(add)
    add("--tr", type=float, metavar="SECONDS", help="default: the sidecar, else the header")
    add("--sidecar", metavar="JSON", help="for the keys that the runs' own sidecars lack")
    add(
        "--slice-time-ref",
        type=float,
        metavar="FRACTION",
        help="when in the TR a volume counts as taken, 0 to 1 (default: the sidecar, else 0)",
    )
    add("--smoothing-fwhm", type=float, metavar="MM", help="smooth within the mask (default: no)")


def _add_event_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("events").add_argument
    add("--event-units", choices=EVENT_UNITS, help="of onsets and durations (default: seconds)")
    add("--event-format", choices=EVENT_FORMATS, help="settles an ambiguous timing file")
    add("--event-duration", type=float, metavar="SECONDS", help="for events that state none")
    add("--condition-column", metavar="NAME", help="default: trial_type")
    add("--duration-column", metavar="NAME", help="such as response_time (default: duration)")
    add(
        "--modulator",
        action="append",
        dest="modulators",
        metavar="COLUMN",
        help="add a parametric modulator to each condition; repeatable",
    )


def _add_confound_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("confounds and censoring").add_argument
    add(
        "--confound-columns",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="columns, patterns, or the sets motion, motion24, wm_csf, compcor, outliers, all, "
        "none (default: motion for an fMRIPrep table, else all)",
    )
    add("--censor-fd", type=float, metavar="MM", help="censor scans that move more than this")
    add("--dummy-scans", type=int, metavar="N", help="censor the first N scans of each run")


def _add_region_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("regions").add_argument
    either = image_or_hemispheres(parser)
    add("--parcellation", help="average the voxels or vertices of each integer label", **either)
    add("--region-names", metavar="TABLE", help="the labels' names: columns index, name")
    add("--neighbours", metavar="TABLE", help="pairs of regions: columns region, neighbour")
    add("--centroids", metavar="TABLE", help="columns region, x, y, z, in mm")
    add(
        "--neighbour-distance",
        type=float,
        metavar="MM",
        help="regions with centroids this close are neighbours",
    )
