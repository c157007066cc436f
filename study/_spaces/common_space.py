"""Which voxels or regions are read, from runs that must all agree on them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import as_list, is_path
from .._images.masks import compute_mask, read_mask
from .._images.opening import open_one, require_same_places
from .._images.placement import note_doubtful_sides, space_on
from .._images.reader import Image, read_image
from .._notes import Notes
from .._options import FILE_OPTIONS, Reading
from .._runs.before_reading import RunPlan, Scans
from .._surfaces.data import SurfaceData, part_in_memory
from .._surfaces.labels import surface_labels
from .._surfaces.meshes import with_meshes
from .._tables.regions import (
    SeriesTable,
    in_order_of,
    label_names,
    parcel_space,
    read_labels,
    touching_regions,
)
from .region_neighbours import with_neighbours
from .space import RegionSpace, Space, VoxelSpace
from .surface_space import SurfaceSpace

Lattice = VoxelSpace | SurfaceSpace


@dataclasses.dataclass(frozen=True)
class Frame:
    """The columns that are read, and those that the models see.

    Attributes:
        source: What is read.
        space: What is analysed: the same, unless there is a parcellation.
        member: With a parcellation, (voxels,) the region of each voxel that is read.
    """

    source: Space
    space: Space
    member: np.ndarray | None = None


def aligned(plans: Sequence[RunPlan], reference: Scans) -> list[RunPlan]:
    """The runs on the grid of ``reference``, or with its order of regions."""
    return [dataclasses.replace(plan, scans=_align(plan.scans, reference)) for plan in plans]


def find_voxels(
    plans: Sequence[RunPlan], mask: Any, reading: Reading, notes: Notes
) -> Lattice | None:
    """One subject's voxels, from ``mask`` or else from the data; None for tables of regions."""
    first = plans[0].scans
    if isinstance(first, SeriesTable):
        return None if mask is None else _voxels_of_table(first, mask, notes)
    if mask is not None:
        inside, grid = read_mask(mask, first, notes)
        return space_on(grid, inside)
    if reading.parcellation is not None:
        return space_on(first, np.ones(first.shape, bool))
    runs = [(plan.scans, plan.kept) for plan in plans if isinstance(plan.scans, Image)]
    return space_on(first, compute_mask(runs))


def make_frame(first: Scans, voxels: Lattice | None, reading: Reading, notes: Notes) -> Frame:
    """Apply the options about regions to a study's first run and its voxels."""
    if voxels is None:
        assert isinstance(first, SeriesTable)
        _refuse_options(reading, ("smoothing_fwhm", "parcellation"), "images", first)
        regions = with_neighbours(_regions_of_table(first, reading, notes), reading, notes)
        return Frame(regions, regions)
    if isinstance(voxels, SurfaceSpace):
        required = reading.parcellation is None or bool(reading.smoothing_fwhm)
        voxels = meshed(voxels, reading.surface, first.label, notes, required=required)
    else:
        _refuse_options(reading, ("surface",), "CIFTI or GIFTI runs", first)
    if reading.parcellation is None:
        options = ("neighbours", "centroids", "neighbour_distance")
        _refuse_options(reading, options, "region tables or a --parcellation", first)
        return Frame(voxels, voxels)
    parcellation = open_one(reading.parcellation, "parcellation")
    note_doubtful_sides(parcellation, notes)
    grid = first if isinstance(first, Image) else numbered_image(voxels, first.label)
    parcellation = require_same_places(parcellation, grid, whole=False)
    labels, known = read_labels(parcellation), label_names(reading, notes)
    if isinstance(parcellation, SurfaceData):
        labels, known = surface_labels(parcellation, labels.ravel(), known)
    labelled = voxels.with_mask(voxels.mask & (labels != 0))
    if not labelled.size or (isinstance(first, SeriesTable) and labelled.size < voxels.size):
        raise InputError(
            f"{parcellation.label} does not label the mask's voxels. "
            "Check that they are in the same space."
        )
    regions, member = parcel_space(labelled, labels, known, notes)
    return Frame(labelled, with_neighbours(regions, reading, notes), member)


def meshed(
    space: SurfaceSpace, surface: Any, label: str, notes: Notes, *, required: bool = True
) -> SurfaceSpace:
    """The space of the file called ``label``, with its meshes; see :func:`with_meshes`."""
    layout = with_meshes(space.layout, surface, label, notes, required=required)
    return dataclasses.replace(space, layout=layout)


def numbered_image(space: Lattice, label: str) -> Image:
    """An image of each voxel's or grayordinate's number from 1, and 0 outside the mask."""
    numbers = np.arange(1, space.size + 1)
    if isinstance(space, SurfaceSpace):
        parts = [part_in_memory(space.spread(numbers[:, None]))]
        return SurfaceData.of(label, space.layout, 1, parts)
    return dataclasses.replace(read_image(space.image(numbers)), label=label)


def describe_options(reading: Reading) -> dict[str, Any]:
    """The options that were given and are not recorded with each run, ready for JSON."""
    plain = ["event_units", "event_duration", "condition_column", "modulators", "censor_fd"]
    plain += ["duration_column", "smoothing_fwhm", "neighbour_distance"]
    given = {key: value for key in plain if (value := getattr(reading, key))}
    for key in FILE_OPTIONS:
        if (source := getattr(reading, key)) is not None:
            labels = [str(one) if is_path(one) else "in memory" for one in as_list(source)]
            given[key] = ", ".join(labels)
    return {key: list(value) if isinstance(value, tuple) else value for key, value in given.items()}


def _align(scans: Scans, reference: Scans) -> Scans:
    if isinstance(scans, Image) and isinstance(reference, Image):
        return require_same_places(scans, reference)
    if isinstance(scans, SeriesTable) and isinstance(reference, SeriesTable):
        return in_order_of(scans, reference)
    raise InputError(
        f"Of {reference.label} and {scans.label}, one is an image and one a table. "
        "Give all runs as images, or all as tables."
    )


def _regions_of_table(table: SeriesTable, reading: Reading, notes: Notes) -> RegionSpace:
    if table.parcels is None:
        _refuse_options(reading, ("surface",), "CIFTI or GIFTI runs", table)
    if table.parcels is None or reading.surface is None:
        return RegionSpace(table.regions)
    whole = SurfaceSpace(table.parcels.layout, np.ones(table.parcels.layout.size, bool))
    whole = meshed(whole, reading.surface, table.label, notes)
    return touching_regions(table.regions, whole, table.parcels.member)


def _voxels_of_table(table: SeriesTable, mask: Any, notes: Notes) -> Lattice:
    inside, grid = read_mask(mask, None, notes)
    voxels = space_on(grid, inside)
    if table.values.shape[1] != voxels.size:
        raise InputError(
            f"{table.label} has {table.values.shape[1]:,} columns, but {grid.label} has "
            f"{voxels.size:,} voxels. Give one column per voxel, or leave out --mask for regions."
        )
    return voxels


def _refuse_options(reading: Reading, keys: Sequence[str], needs: str, first: Scans) -> None:
    for key in keys:
        if getattr(reading, key) is not getattr(Reading, key):
            raise InputError(
                f"--{key.replace('_', '-')} is for {needs}, and so not for {first.label}. "
                "Leave it out."
            )
