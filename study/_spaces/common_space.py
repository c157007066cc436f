"""Which voxels or regions are read, from runs that must all agree on them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import as_list, is_path
from .._images.masks import compute_mask, read_mask
from .._images.placement import note_doubtful_sides, space_on
from .._images.reader import Image, read_image, require_same_grid
from .._notes import Notes, label_of
from .._options import FILE_OPTIONS, Reading
from .._runs.before_reading import RunPlan, Scans
from .._tables.regions import SeriesTable, in_order_of, parcel_space, read_labels
from .region_neighbours import with_neighbours
from .space import RegionSpace, Space, VoxelSpace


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
) -> VoxelSpace | None:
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


def make_frame(first: Scans, voxels: VoxelSpace | None, reading: Reading, notes: Notes) -> Frame:
    """Apply the options about regions to a study's first run and its voxels."""
    if voxels is None:
        assert isinstance(first, SeriesTable)
        _refuse_options(reading, ("smoothing_fwhm", "parcellation"), "images", first)
        regions = with_neighbours(RegionSpace(first.regions), reading, notes)
        return Frame(regions, regions)
    if reading.parcellation is None:
        options = ("neighbours", "centroids", "neighbour_distance")
        _refuse_options(reading, options, "region tables or a --parcellation", first)
        return Frame(voxels, voxels)
    grid = first if isinstance(first, Image) else read_image(voxels.image(np.ones(voxels.size)))
    parcellation = read_image(reading.parcellation, what="parcellation")
    note_doubtful_sides(parcellation, notes)
    labels = read_labels(require_same_grid(parcellation, grid))
    labelled = voxels.with_mask(voxels.mask & (labels != 0))
    if not labelled.size or (isinstance(first, SeriesTable) and labelled.size < voxels.size):
        raise InputError(
            f"{label_of(reading.parcellation, 'parcellation')} does not label the mask's voxels. "
            "Check that they are in the same space."
        )
    return Frame(labelled, *parcel_space(labelled, labels, reading, notes))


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
        return require_same_grid(scans, reference)
    if isinstance(scans, SeriesTable) and isinstance(reference, SeriesTable):
        return in_order_of(scans, reference)
    raise InputError(
        f"Of {reference.label} and {scans.label}, one is an image and one a table. "
        "Give all runs as images, or all as tables."
    )


def _voxels_of_table(table: SeriesTable, mask: Any, notes: Notes) -> VoxelSpace:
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
