"""Regions: tables of their series, and parcellations of voxels."""

import collections
import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import exists, is_path, stem
from .._images.reader import Image
from .._limits import MAX_REGIONS
from .._notes import Notes, label_of, names, quoted
from .._options import Reading
from .._spaces.graph import graph_edges
from .._spaces.space import RegionSpace, VoxelSpace
from .._spaces.surface_space import SurfaceSpace
from .._surfaces.cifti import Parcels
from .reader import Table, is_frame, open_table, places_in
from .separators import column_key

_LARGEST_LABEL = 2**24  # Beyond it, float32 merges neighbouring integers.
_LABEL_TOLERANCE = 0.01  # Integers stored with a scale factor come back slightly off.
_CLOCK_COLUMNS = frozenset({"time", "t", "tr", "scan", "volume", "frame", "index", "timepoint"})


@dataclasses.dataclass(frozen=True)
class SeriesTable:
    """A run given as (scans, columns) values; ``columns`` is None if they have no names.

    A parcellated CIFTI series also has its ``tr``, and the ``parcels`` that say where they lie.
    """

    label: str
    values: np.ndarray
    columns: tuple[str, ...] | None
    tr: float | None = None
    parcels: Parcels | None = None

    @property
    def volumes(self) -> int:
        """Number of scans."""
        return len(self.values)

    @property
    def regions(self) -> tuple[str, ...]:
        """The columns' names, or else their numbers from 1."""
        return self.columns or tuple(map(str, range(1, self.values.shape[1] + 1)))


def read_series_table(source: Any, what: str, notes: Notes) -> SeriesTable:
    """Read a run that has one row per scan, and one column per region or voxel."""
    if hasattr(source, "__array__") and not hasattr(source, "columns"):
        array = np.asarray(source)
        if array.dtype.kind in "biuf" and array.ndim and array.size:
            return SeriesTable(label_of(source, what), array.reshape(len(array), -1), None)
    label = label_of(source, what)
    series, has_header = _frame_columns(source), True
    if series is None:
        table = open_table(source, what, notes=notes)
        series, has_header = _table_columns(table, notes), table.has_header
    for name in [name for name, values in series.items() if _is_clock(name, values)]:
        notes.add(f"the column {quoted(name)} counts time, so it is not a region.", label)
        del series[name]
    if not 0 < len(series) <= MAX_REGIONS:
        raise InputError(
            f"{label} has {len(series):,} regions, but a table must have from 1 to "
            f"{MAX_REGIONS:,}. Give one column per region, or voxels as an image."
        )
    values = np.column_stack(list(series.values()))
    if not has_header and _starts_with_labels(values):
        raise InputError(
            f"{label}: the first row is whole numbers far from the rest, so it may be the regions' "
            "labels and not a scan. Add a header of names with letters in them, such as r17."
        )
    return SeriesTable(label, values, tuple(series) if has_header else None)


def parcel_table(parcels: Parcels, label: str) -> SeriesTable:
    """A parcellated CIFTI series as a table of regions."""
    regions = _distinct(parcels.names, range(1, len(parcels.names) + 1))
    return SeriesTable(label, parcels.values, regions, parcels.tr, parcels)


def in_order_of(table: SeriesTable, reference: SeriesTable) -> SeriesTable:
    """Return ``table`` with its regions as in ``reference``, or refuse it if they differ."""
    if table.regions == reference.regions:
        return table
    order = places_in(table.regions, reference.regions)
    differing = [name for name, place in zip(reference.regions, order, strict=True) if place < 0]
    differing += [table.regions[place] for place in np.setdiff1d(range(len(table.regions)), order)]
    if differing or len(order) != len(table.regions):
        raise InputError(
            f"{table.label} and {reference.label} do not have the same regions: only one has "
            f"{names(differing or reference.regions)}. "
            "Give every table the same columns, with n/a for a missing region."
        )
    return SeriesTable(table.label, table.values[:, order], reference.regions)


def read_labels(image: Image) -> np.ndarray:
    """An image of regions as (x, y, z) integers; 0, and what is not finite, is no region."""
    if image.volumes == 1:
        values = np.nan_to_num(image.read()[..., 0], posinf=0, neginf=0)
        labels = np.rint(np.clip(values, -_LARGEST_LABEL, _LARGEST_LABEL))
        if np.abs(values - labels).max() <= _LABEL_TOLERANCE:
            return labels.astype(np.int64)
    problem = "values that are not labels" if image.volumes == 1 else f"{image.volumes} volumes"
    raise InputError(
        f"{image.label} has {problem}. Give one 3D image with a whole number for each region and "
        "0 elsewhere; resample it, if need be, by nearest neighbour."
    )


def parcel_space(
    voxels: VoxelSpace | SurfaceSpace, labels: np.ndarray, known: Mapping[int, str], notes: Notes
) -> tuple[RegionSpace, np.ndarray]:
    """The regions of a parcellation, and each voxel's region. Those that touch are neighbours."""
    numbers, member = np.unique(labels[voxels.mask], return_inverse=True)
    regions = _distinct([known.get(number, str(number)) for number in numbers.tolist()], numbers)
    if outside := np.setdiff1d(labels[labels != 0], numbers).tolist():
        lost = names(known.get(number, str(number)) for number in outside)
        notes.add(f"Left out the regions that lie wholly outside the mask: {lost}.")
    return touching_regions(regions, voxels, member), member


def touching_regions(
    regions: tuple[str, ...], voxels: VoxelSpace | SurfaceSpace, member: np.ndarray
) -> RegionSpace:
    """Regions with their centroids and the pairs that touch, given each voxel's region."""
    sums = np.column_stack([np.bincount(member, x, len(regions)) for x in voxels.coordinates.T])
    centroids = sums / np.maximum(np.bincount(member, minlength=len(regions)), 1)[:, None]
    pairs = np.sort(member[graph_edges(voxels.graph())], axis=1)
    touching = np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0)
    return RegionSpace(regions, touching, centroids if np.isfinite(centroids).all() else None)


def keep_regions(space: RegionSpace, keep: np.ndarray) -> RegionSpace:
    """The space of only some regions, with the edges between them."""
    edges = (np.cumsum(keep) - 1)[space.edges[keep[space.edges].all(axis=1)]]
    coordinates = None if space.coordinates is None else space.coordinates[keep]
    return RegionSpace(tuple(np.array(space.names, object)[keep]), edges, coordinates)


def _distinct(regions: Sequence[str], numbers: Iterable[int]) -> tuple[str, ...]:
    shared = {name for name, count in collections.Counter(regions).items() if count > 1}
    return tuple(f"{r} ({n})" if r in shared else r for r, n in zip(regions, numbers, strict=True))


def _frame_columns(source: Any) -> dict[str, np.ndarray] | None:
    """The columns of a DataFrame that holds only finite numbers, without a detour through text."""
    if not is_frame(source) or not len(source):
        return None
    values, header = source.to_numpy(), open_table(source.iloc[:0], "").columns
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return None
    series = dict(zip(header, values.T.astype(float), strict=True))
    return series if len(series) == len(header) and "" not in series else None


def _table_columns(table: Table, notes: Notes) -> dict[str, np.ndarray]:
    if "" in table.columns:
        number = table.columns.index("") + 1
        raise InputError(f"{table.label}: column {number} has no name. Name it or remove it.")
    return {name: _region_series(table, name) for name in table.without_remarks(notes)}


def _region_series(table: Table, name: str) -> np.ndarray:
    """A column of numbers, or of nothing but n/a for a region that was not measured."""
    values = table.numbers(name, missing=True)
    return values if np.isnan(values).all() or not np.isnan(values).any() else table.numbers(name)


def _starts_with_labels(values: np.ndarray) -> bool:
    first, rest = values[0], values[1:]
    if len(rest) < 2 or len(set(first)) < len(first) or (first % 1 != 0).any() or first.min() < 0:
        return False
    is_far = np.abs(first - rest.mean(axis=0)) > np.maximum(
        10 * rest.std(axis=0), np.abs(rest.mean(axis=0)) / 2
    )
    return bool(is_far.mean() > 0.5)


def _is_clock(name: str, values: np.ndarray) -> bool:
    steps = np.diff(values)
    if not steps.size or not (steps > 0).all():
        return False
    return column_key(name) in _CLOCK_COLUMNS or bool(np.allclose(steps, steps[0]))


def label_names(reading: Reading, notes: Notes) -> dict[int, str]:
    """The names of a parcellation's labels, from the table that is given or lies beside it."""
    source = reading.region_names
    if source is None and is_path(reading.parcellation):
        image = Path(reading.parcellation)
        beside = image.parent / f"{stem(image)}.tsv"
        source = beside if beside.name.endswith("dseg.tsv") and exists(beside) else None
    if source is None:
        return {}
    table = open_table(source, "table of region names", ("index", "name"), notes)
    return dict(zip(table.numbers("index").tolist(), table.text("name"), strict=True))
