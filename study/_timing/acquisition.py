"""When each scan was taken: the TR and the reference slice, from flags, sidecars and headers."""

import json
import math
import numbers
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._bids.entities import applicable_files, data_set_root
from .._errors import InputError
from .._files import existing, exists, is_path, read_text, stem
from .._images.reader import Image, header_units
from .._notes import Notes
from .._options import Reading
from .._tables.regions import SeriesTable

_SHORTEST_TR, _LONGEST_TR = 0.05, 30.0
_SECONDS = {"msec": 1e-3, "usec": 1e-6}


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


def read_json(path: Path) -> dict[str, Any]:
    """Read a file that holds one JSON object."""
    text = read_text(path)
    try:
        content = json.loads(text) if text.strip() else {}
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). Correct it.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} does not hold a JSON object of keys and values. Correct it.")
    return content


def _header_tr(image: Image) -> float | None:
    """The TR in seconds that an image's header states, if it states one."""
    part = image._parts[0]
    if len(image._parts) > 1 or part.affine is None or len(part.header.get_zooms()) < 4:
        return None
    step = float(str(np.float32(part.header.get_zooms()[3])))  # 3.22, not 3.2200000286
    return round(step * _SECONDS.get(header_units(part)[1], 1.0), 9) or None


def resolve_acquisition(
    run: Image | SeriesTable, sidecar: dict[str, Any], reading: Reading, notes: Notes
) -> Acquisition:
    """Settle one run's timing: from the flags, else the sidecar, else the header."""
    label = run.label
    stated = {
        "--tr": reading.tr,
        "sidecar": sidecar.get("RepetitionTime") or None,
        "header": _header_tr(run) if isinstance(run, Image) else None,
    }
    found = {source: value for source, value in stated.items() if value is not None}
    if "VolumeTiming" in sidecar and "--tr" not in found:
        raise InputError(
            f"{label}: its sidecar gives VolumeTiming, but boldjax needs evenly spaced scans. "
            "If they are, give --tr."
        )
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
    return Acquisition(tr, source, _reference_slice(sidecar, tr, label, notes))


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


def _reference_slice(sidecar: dict[str, Any], tr: float, label: str, notes: Notes) -> float:
    start = sidecar.get("StartTime")
    if start is None:
        if sidecar.get("SliceTimingCorrected") is True:
            notes.add(
                "slice timing is corrected, but the sidecar gives no StartTime, so 0 was used. "
                "If it was corrected to the middle slice, give --slice-time-ref 0.5.",
                label,
            )
        return 0.0
    if not (_is_number(start) and 0 <= start <= tr):
        raise InputError(
            f"{label}: its sidecar's StartTime, {start!r}, is not a time within the TR of "
            f"{tr:g} s. Correct it, or give --slice-time-ref."
        )
    return start / tr
