"""When each scan was taken: the TR and the reference slice, from flags, sidecars and headers."""

import math
import numbers
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._bids.entities import applicable_files, data_set_root
from .._bids.provenance import fmriprep_version
from .._errors import InputError
from .._files import existing, exists, is_path, read_json, stem
from .._images.reader import Image, header_units
from .._notes import Notes
from .._options import Reading
from .._surfaces.data import SurfaceData
from .._tables.regions import SeriesTable

_SHORTEST_TR, _LONGEST_TR = 0.05, 30.0
_SECONDS = {"msec": 1e-3, "usec": 1e-6}
_MOST_JITTER = 0.05  # of the TR
_LAST_WITHOUT_START_TIME = (20, 2, 3)  # of fMRIPrep's versions


class Acquisition(NamedTuple):
    """A run's TR in seconds, where it came from, and the reference slice as a fraction of it."""

    tr: float
    tr_source: str
    slice_time_ref: float


def read_sidecar(source: Any, fallback: Any) -> dict[str, Any]:
    """A run's metadata: the JSON beside it, over what it inherits, over ``fallback``."""
    if is_path(fallback):
        fallback = read_json(Path(fallback))
    if not isinstance(fallback, Mapping | None):
        raise InputError(f"A sidecar cannot be {fallback!r}. Give a JSON file or a mapping.")
    metadata = dict(fallback or {})
    if is_path(source) and exists(source):
        path = existing(source).absolute()
        metadata |= inherited_sidecar(path, data_set_root(path))
        if exists(beside := path.parent / f"{stem(path)}.json"):
            metadata |= read_json(beside)
    return metadata


def inherited_sidecar(path: Path, root: Path) -> dict[str, Any]:
    """Merge the JSON files that apply to a file of the BIDS data set at ``root``."""
    files = applicable_files(path, root, ".json")
    return {key: value for file in files for key, value in read_json(file).items()}


def _header_tr(image: Image | SeriesTable) -> float | None:
    """The TR in seconds that an image's header states, if it states one."""
    if isinstance(image, SurfaceData | SeriesTable):
        return image.tr
    part = image._parts[0]
    if len(image._parts) > 1 or part.affine is None or len(part.header.get_zooms()) < 4:
        return None
    step = float(str(np.float32(part.header.get_zooms()[3])))  # 3.22, not 3.2200000286
    return round(step * _SECONDS.get(header_units(part)[1], 1.0), 9) or None


def resolve_acquisition(
    run: Image | SeriesTable, file: Any, reading: Reading, notes: Notes
) -> Acquisition:
    """Settle one run's timing: from the flags, else the sidecar, else the header."""
    label, sidecar = run.label, read_sidecar(file, reading.sidecar)
    spacing = None
    if "VolumeTiming" in sidecar:
        spacing = _even_spacing(sidecar["VolumeTiming"], label, notes)
        if (count := len(sidecar["VolumeTiming"])) != run.volumes and reading.tr is None:
            raise InputError(
                f"{label} has {run.volumes} scans, but its sidecar's VolumeTiming has {count} "
                "times. If the scans are evenly spaced, give --tr."
            )
    stated = {
        "--tr": reading.tr,
        "sidecar": spacing or sidecar.get("RepetitionTime") or None,
        "header": _header_tr(run),
    }
    found = {source: value for source, value in stated.items() if value is not None}
    if not found:
        raise InputError(f"{label} does not state its TR. Give it in seconds, with --tr.")
    source, tr = next(iter(found.items()))
    tr = _plausible(tr, source, label)
    for other, value in found.items():
        if not _is_number(value) or not math.isclose(value, tr, rel_tol=1e-3):
            origin = source if source == "--tr" else f"the {source}"
            notes.add(f"used a TR of {tr:g} s from {origin}; the {other} says {value}.", label)
    if source == "header" and tr == 1:
        notes.add(
            "the header's TR is exactly 1 s, which is also what tools write when they lose it. "
            "It was used; give --tr to confirm or correct it.",
            label,
        )
    if reading.slice_time_ref is not None:
        return Acquisition(tr, source, reading.slice_time_ref)
    start = sidecar.get("StartTime")
    if start is None:
        start = _unstated_start(sidecar, file, bool(reading.sidecar), label, notes)
    if not (_is_number(start) and 0 <= start <= tr):
        raise InputError(
            f"{label}: its sidecar's StartTime or mean SliceTiming, {start!r}, is not a time "
            f"within the TR of {tr:g} s. Correct it, or give --slice-time-ref."
        )
    return Acquisition(tr, source, start / tr)


def _is_number(value: Any) -> bool:
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return is_real and abs(value) < 1e30


def _plausible(tr: Any, source: str, label: str) -> float:
    if not (_is_number(tr) and _SHORTEST_TR <= tr <= _LONGEST_TR):
        origin = source if source == "--tr" else f"its {source}"
        raise InputError(
            f"{label}: {origin} gives a TR of {tr!r} s, but a TR is a number from {_SHORTEST_TR:g} "
            f"to {_LONGEST_TR:g} s. Give the true one in seconds, not milliseconds, with --tr."
        )
    return float(tr)


def _times(values: Any) -> np.ndarray | None:
    is_numbers = isinstance(values, list | tuple | np.ndarray) and all(map(_is_number, values))
    return np.array(values, float) if is_numbers and len(values) else None


def _even_spacing(volume_timing: Any, label: str, notes: Notes) -> float:
    """The TR that a list of scan times amounts to. The noise models need there to be one."""
    times = _times(volume_timing)
    if times is None or len(times) < 2:
        raise InputError(f"{label}: its sidecar's VolumeTiming is not a list of times. Correct it.")
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    if np.abs(times - even).max() > _MOST_JITTER * step:
        gaps = np.diff(times)
        raise InputError(
            f"{label}: its sidecar's VolumeTiming puts the scans from {gaps.min():g} to "
            f"{gaps.max():g} s apart, but boldjax needs them evenly spaced, with or without --tr. "
            "Put them on an even grid, censor the scans that fill the gaps, and remove that key."
        )
    if times[0] != 0:
        notes.add(
            f"VolumeTiming starts at {times[0]:g} s, but onsets were counted from the first scan, "
            "as BIDS defines them.",
            label,
        )
    return round(float(step), 9)


def _unstated_start(
    sidecar: dict[str, Any], file: Any, knows_raw: bool, label: str, notes: Notes
) -> float:
    """Seconds from a scan's start to the time that it stands for, when no StartTime says."""
    corrected, slices = sidecar.get("SliceTimingCorrected"), _times(sidecar.get("SliceTiming"))
    if corrected is False:
        return 0.0
    version = fmriprep_version(Path(file)) if is_path(file) else None
    shifts_to_mean = version is not None and version <= _LAST_WITHOUT_START_TIME
    if shifts_to_mean and slices is not None:
        notes.add(
            f"this fMRIPrep shifts slices to their mean time, so {slices.mean():g} s into each "
            "scan was used. If it ran with --ignore slicetiming, give --slice-time-ref.",
            label,
        )
        return float(slices.mean())
    is_preprocessed = version is not None or "_desc-preproc_" in Path(label).name
    may_be_corrected = is_preprocessed if slices is not None else shifts_to_mean and not knows_raw
    if corrected is True or may_be_corrected:
        notes.add(
            f"slice timing {'is' if corrected else 'may be'} corrected, but the sidecar gives no "
            "StartTime, so 0 was used. If it was corrected to the middle slice, give "
            "--slice-time-ref 0.5.",
            label,
        )
    return 0.0
