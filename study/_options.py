"""The options that say how to read a study. Light to import, for the command line's sake."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self, TypedDict

from ._errors import InputError

EVENT_UNITS = ("seconds", "scans", "ms")
EVENT_FORMATS = ("fsl", "afni")
FILE_OPTIONS = ("mask", "parcellation", "region_names", "neighbours", "centroids", "surface")


class ReadOptions(TypedDict, total=False):
    """Keyword arguments of every function that reads time series. ``None`` is the default.

    Attributes:
        confounds: One table per run: a path, DataFrame or (scans, columns) array.
        confound_columns: Names, wildcard patterns or named sets of the columns to use. By default
            the six motion parameters of an fMRIPrep table, and every column of any other.
        censor_fd: Censor scans whose framewise displacement exceeds this many millimetres.
        dummy_scans: Censor this many scans at the start of each run.
        mask: An image or array, not zero inside; of several, their intersection. By default it is
            computed from the data.
        surface: The meshes of surface runs, left then right: GIFTI or FreeSurfer files, or
            nilearn's meshes. By default a ``SurfaceImage``'s own, those among the run's BIDS
            derivatives, or fsaverage5 if the data have as many vertices.
        tr: Seconds between scans, for all runs or for each. By default the sidecar's, else the
            header's.
        sidecar: A JSON file or mapping, for all runs or for each, with the keys that the sidecar
            beside the run lacks.
        slice_time_ref: The fraction of the TR, from 0 to 1, at which a volume counts as taken. By
            default from the sidecar's ``StartTime``, else 0.
        event_units: The unit of onsets and durations; seconds by default.
        event_format: What a timing file without a header is, where that is ambiguous.
        event_duration: Seconds, for events whose file gives no duration.
        condition_column: The column that names the conditions; ``trial_type`` by default.
        duration_column: The column that holds the durations; ``duration`` by default.
        modulators: Columns of the events table to use as parametric modulators; for AFNI timing
            files, ``"amplitude"``.
        smoothing_fwhm: Smooth within the mask, with a Gaussian this many millimetres wide.
        parcellation: An image of integer labels, or a surface's label file; each region's voxels
            are averaged.
        region_names: A table of the parcellation's labels, with columns ``index`` and ``name``.
        neighbours: A table of pairs of regions, with columns ``region`` and ``neighbour``.
        centroids: A table with columns ``region``, ``x``, ``y`` and ``z``, in millimetres.
        neighbour_distance: Regions whose centroids are at most this many millimetres apart are
            neighbours. By default the least distance that leaves no region alone.
    """

    confounds: Any
    confound_columns: str | Sequence[str] | None
    censor_fd: float | None
    dummy_scans: int | None
    mask: Any
    surface: Any
    tr: float | Sequence[float | None] | None
    sidecar: Any
    slice_time_ref: float | None
    event_units: Literal["seconds", "scans", "ms"] | None
    event_format: Literal["fsl", "afni"] | None
    event_duration: float | None
    condition_column: str | None
    duration_column: str | None
    modulators: str | Sequence[str] | None
    smoothing_fwhm: float | None
    parcellation: Any
    region_names: Any
    neighbours: Any
    centroids: Any
    neighbour_distance: float | None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading:
    """:class:`ReadOptions` and the model's scaling and filter, checked and with defaults."""

    scaling: str = "percent"
    high_pass: float = 1 / 128
    confounds: Any = None
    confound_columns: tuple[str, ...] = ()
    censor_fd: float | None = None
    dummy_scans: int = 0
    mask: Any = None
    surface: Any = None
    tr: Any = None
    sidecar: Any = None
    slice_time_ref: float | None = None
    event_units: str | None = None
    event_format: str | None = None
    event_duration: float | None = None
    condition_column: str | None = None
    duration_column: str | None = None
    modulators: tuple[str, ...] = ()
    smoothing_fwhm: float | None = None
    parcellation: Any = None
    region_names: Any = None
    neighbours: Any = None
    centroids: Any = None
    neighbour_distance: float | None = None

    @classmethod
    def of(cls, scaling: str, high_pass: float, options: Mapping[str, Any]) -> Self:
        """Check what a caller gave."""
        for key in sorted(options.keys() - ReadOptions.__annotations__.keys()):
            choices = ", ".join(ReadOptions.__annotations__)
            raise InputError(f"There is no option {key!r}. Choose from: {choices}.")
        given = {"scaling": scaling, "high_pass": high_pass, **options}
        reading = cls(
            **{key: _checked(key, value) for key, value in given.items() if value is not None}
        )
        reading._refuse_conflicts()
        return reading

    def _refuse_conflicts(self) -> None:
        if self.neighbours is not None and self.neighbour_distance is not None:
            raise InputError("--neighbours and --neighbour-distance conflict. Give one of them.")
        if self.region_names is not None and self.parcellation is None:
            raise InputError("--region-names names the labels of --parcellation. Give that too.")


_CHOICES = {
    "scaling": ("percent", "none"),
    "event_units": EVENT_UNITS,
    "event_format": EVENT_FORMATS,
}
_RANGES = {
    "high_pass": (math.inf, "a frequency in Hz, 0 or more"),
    "censor_fd": (math.inf, "a distance in mm, 0 or more"),
    "dummy_scans": (math.inf, "a whole number of scans, 0 or more"),
    "slice_time_ref": (1, "a fraction of the TR, from 0 to 1"),
    "event_duration": (math.inf, "a time in seconds, 0 or more"),
    "smoothing_fwhm": (100, "a width in mm, from 0 to 100"),
    "neighbour_distance": (math.inf, "a distance in mm, 0 or more"),
}


def _checked(key: str, value: Any) -> Any:
    flag = key if key in ("scaling", "high_pass") else "--" + key.replace("_", "-")
    if key in _CHOICES and not (isinstance(value, str) and value in _CHOICES[key]):
        raise InputError(f"{flag} cannot be {value!r}. Choose from: {', '.join(_CHOICES[key])}.")
    if key in _RANGES:
        most, meaning = _RANGES[key]
        whole = key == "dummy_scans"
        is_number = isinstance(value, numbers.Integral if whole else numbers.Real)
        if not (is_number and 0 <= value <= most and math.isfinite(value)):
            raise InputError(f"{flag} cannot be {value!r}. It takes {meaning}.")
        return int(value) if whole else float(value)
    if key in ("confound_columns", "modulators"):
        several = hasattr(value, "__iter__") and not isinstance(value, str)
        return tuple(dict.fromkeys(map(str, value if several else [value])))
    return str(value) if key in ("condition_column", "duration_column") else value
