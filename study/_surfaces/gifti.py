"""Data that come a hemisphere at a time: GIFTI files and images, and nilearn's SurfaceImage."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import gifti, nifti1

from .._errors import InputError
from .._files import is_path
from .._images.reader import load_file
from .data import Part, SurfaceData, has_values, part_in_memory
from .hemispheres import side_in_name, stated_structure
from .layout import CORTEX, SIDES, Layout, Mesh, Structure

_LABELS, _POINTS = (nifti1.intent_codes.code[name] for name in ("label", "pointset"))
_LONGEST_TR = 30  # seconds; the format's TimeStep has no unit, and FreeSurfer writes milliseconds


def gifti_data(sources: Mapping[str | None, Any], label: str) -> SurfaceData:
    """Open one or two hemispheres, each a path or an image, under its side if that is known."""
    halves = [_hemisphere(source, side, label) for side, source in sources.items()]
    return _joined(halves, label)


def nilearn_data(image: Any, label: str) -> SurfaceData:
    """Open a ``SurfaceImage``, which brings its meshes."""
    halves = []
    for side in filter(image.data.parts.__contains__, SIDES):
        values, mesh = np.asarray(image.data.parts[side]), image.mesh.parts[side]
        values = values.reshape(len(values), -1)
        own = Mesh(np.asarray(mesh.coordinates, np.float32), np.asarray(mesh.faces, np.int32))
        structure = Structure(f"{CORTEX}_{side.upper()}", np.arange(len(values)), len(values), own)
        layout, filled = Layout((structure,), "nilearn"), np.asarray(has_values(values).any(axis=1))
        parts = [part_in_memory(values)]
        halves.append(SurfaceData.of(label, layout, values.shape[1], parts, filled=filled))
    return _joined(halves, label)


def _joined(halves: list[SurfaceData], label: str) -> SurfaceData:
    first, last = halves[0], halves[-1]
    if first.volumes != last.volumes:
        raise InputError(
            f"{first.label} has {first.volumes} scans or maps, but its other hemisphere, "
            f"{last.label}, has {last.volumes}. Give the two hemispheres of the same run."
        )
    return SurfaceData.of(
        label,
        Layout(tuple(half.layout.structures[0] for half in halves), first.layout.format),
        first.volumes,
        [half._parts[0] for half in halves],
        is_series=first.is_series,
        tr=first.tr or last.tr,
        filled=np.concatenate([half.filled for half in halves]),
    )


def _hemisphere(source: Any, side: str | None, label: str) -> SurfaceData:
    path = Path(source) if is_path(source) else None
    image, label = (load_file(path), str(path)) if path else (source, label)
    rows = _rows(image, label)
    file = path or image.get_filename()
    name = stated_structure(image, label, side or (side_in_name(file) if file else None))

    # A file is decoded whole, so it is let go until it is read: a group has many.
    def blocks(places: np.ndarray, maps: int) -> Iterator[np.ndarray]:
        again = _rows(load_file(path) if path else source, label)
        values = np.empty((maps, len(places)), np.float32)
        for row, stored in zip(values, again, strict=False):
            row[:] = stored[places]
        yield values

    size, first = len(rows[0]), image.darrays[0]
    filled = np.zeros(size, bool)
    for row in rows:
        filled |= has_values(row)
    names = {int(one.key): getattr(one, "label", None) or "" for one in image.labeltable.labels}
    return SurfaceData.of(
        label,
        Layout((Structure(name, np.arange(size), size),), "gifti"),
        len(rows),
        [Part(size, blocks, names)],
        is_series=first.intent != _LABELS,
        tr=_tr(first.meta.get("TimeStep") or image.meta.get("TimeStep")),
        filled=filled,
    )


def _rows(image: Any, label: str) -> list[np.ndarray]:
    """Each scan's or map's (vertices,) values, whether they are in one array or in one each."""
    if not isinstance(image, gifti.GiftiImage):
        raise InputError(f"{label} is not GIFTI. Give each hemisphere as a .func.gii file.")
    if any(array.intent == _POINTS for array in image.darrays):
        raise InputError(f"{label} is a mesh, and holds no data. Give meshes with --surface.")
    arrays = [np.atleast_1d(array.data) for array in image.darrays if array.data is not None]
    if len({len(array) for array in arrays}) != 1 or not arrays[0].size:
        raise InputError(f"{label} has no arrays, or arrays of unequal length. Check the file.")
    return [row for array in arrays for row in array.reshape(len(array), -1).T]


def _tr(text: str | None) -> float | None:
    with contextlib.suppress(ValueError):
        step = float(text or 0)
        return float(f"{step / 1000 if step > _LONGEST_TR else step:.7g}") or None
    return None
