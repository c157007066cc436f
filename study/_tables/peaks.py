"""Peak coordinates of several subjects, with the mask, regions and z maps that they lie in."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import InputError
from .._images.masks import read_mask
from .._images.opening import require_volume
from .._images.placement import note_doubtful_sides, space_on
from .._images.reader import Image, read_image, require_same_grid
from .._images.statistic_maps import _subject_names, label_or_none, open_maps, read_maps
from .._notes import Notes, counted, listed, quoted
from .._spaces.bounding_box import Box
from .._spaces.space import VoxelSpace
from .reader import Table, open_table
from .regions import read_labels

_COLUMNS = ("subject", "x", "y", "z")


@dataclasses.dataclass(frozen=True, eq=False)
class Points:
    """Peaks in a mask.

    Attributes:
        label: What messages call the table.
        subjects: Names, in order of appearance.
        subject: (points,) indices into ``subjects``.
        position: (points, dimensions) mm in ``box``.
        voxel: (points,) indices into ``space``.
        space: The mask.
        box: The mask in millimetres.
        regions: Names: the labels in rising order, then ``"background"``; or only ``"all"``.
        region: (voxels,) indices into ``regions``.
        maps: (maps, voxels) the z maps, if any were given.
        own_maps: For each subject, the rows of ``maps`` that are theirs.
        pairing: Warnings about how maps and subjects were paired.
        inputs: What was read, ready for JSON.
        warnings: What the user should know.
    """

    label: str
    subjects: tuple[str, ...]
    subject: np.ndarray
    position: np.ndarray
    voxel: np.ndarray
    space: VoxelSpace
    box: Box
    regions: tuple[str, ...]
    region: np.ndarray
    maps: np.ndarray | None
    own_maps: list[list[int]]
    pairing: list[str]
    inputs: dict[str, Any]
    warnings: tuple[str, ...]


def load_points(
    units: Any, mask: Any, regions: Any = None, maps: Any = None, *, drop_outside: bool = False
) -> Points:
    """Read a table of subjects and world coordinates, and the images that go with it."""
    notes = Notes()
    table = open_table(units, "units table", _COLUMNS, notes)
    for column in _COLUMNS:
        table.require(column, "It needs subject, and x, y and z in world millimetres.")
    names = np.array(table.text("subject"), object)
    world = np.column_stack([table.numbers(axis) for axis in "xyz"])
    inside, grid = read_mask(mask, None, notes)
    space = space_on(require_volume(grid), inside)
    assert isinstance(space, VoxelSpace)
    box = Box.around(space, grid.label)
    position, voxel = box.locate(world)
    kept = voxel >= 0
    if not kept.all():
        _report_outside(table, world, kept, grid.label, notes if drop_outside else None)

    numbers = {name: number for number, name in enumerate(dict.fromkeys(names[kept]))}
    if len(numbers) < 2:
        raise InputError(
            f"{table.label} has peaks of {counted(len(numbers), 'subject')}. Clustering between "
            "subjects needs at least two: check the subject column."
        )
    region_names, region = _read_regions(regions, inside, grid, voxel[kept], notes)
    images = None if maps is None else open_maps(maps, grid)
    for image in images or ():
        note_doubtful_sides(image, notes)
    values = None if images is None else _read_intensity(images, inside)
    # The numbers that name volumes, or images without files, are no subjects' labels.
    are_files = all(one.volumes == 1 and one._parts[0].get_filename() for one in images or ())
    own_maps, pairing = _pair_maps(
        list(numbers), _subject_names(images) if images else (), are_files
    )
    inputs = {
        "units": table.label,
        "mask": label_or_none(mask, "mask"),
        "regions": label_or_none(regions, "region image"),
        "intensity_from": None if images is None else [image.label for image in images],
    }
    subject = np.array([numbers[name] for name in names[kept]])
    return Points(
        table.label, tuple(numbers), subject, position[kept], voxel[kept], space, box,
        region_names, region, values, own_maps, pairing, inputs, notes.messages(),
    )  # fmt: skip


def _report_outside(
    table: Table, world: np.ndarray, kept: np.ndarray, mask: str, notes: Notes | None
) -> None:
    """Refuse points outside the mask, or with ``notes`` say that they were left out."""
    first, where = int(np.argmin(kept)), mask if mask == "the mask" else f"the mask {mask}"
    problem = (
        f"{table.place(first)}: the point ({listed(f'{x:g}' for x in world[first])}) lies outside "
        f"{where}; in all, {np.sum(~kept):,} of {len(kept):,} do."
    )
    if notes is None or not kept.any():
        raise InputError(
            f"{problem} Coordinates must be world millimetres in the mask's space, not voxel "
            "indices. Use a larger mask, or leave such points out with --drop-outside."
        )
    notes.add(f"{problem} They were left out.")


def _read_regions(
    source: Any, inside: np.ndarray, grid: Image, voxel: np.ndarray, notes: Notes
) -> tuple[tuple[str, ...], np.ndarray]:
    if source is None:
        return ("all",), np.zeros(inside.sum(), np.int32)
    image = require_same_grid(read_image(source, what="region image"), grid)
    labels = read_labels(image)
    numbers = np.unique(labels[labels != 0])
    labels = labels[inside]
    if not numbers.size:
        raise InputError(
            f"{image.label} is empty: no voxel belongs to a region. Label each region's voxels "
            "with a whole number, or leave out --regions."
        )
    for found, lack in ((labels, "no voxel inside the mask"), (labels[voxel], "no peak")):
        if (empty := np.setdiff1d(numbers, found)).size:
            subject = f"region {empty[0]} is" if len(empty) == 1 else f"regions {listed(empty)} are"
            raise InputError(
                f"{image.label}: {subject} empty, with {lack}, so there is no clustering to "
                "measure. Merge an empty region with another, or set its voxels to 0."
            )
    if labels.all():
        return tuple(map(str, numbers)), np.searchsorted(numbers, labels).astype(np.int32)
    if labels[voxel].all():
        notes.add("the background holds no peak, so its estimate means little.", image.label)
    region = np.where(labels == 0, len(numbers), np.searchsorted(numbers, labels))
    return (*map(str, numbers), "background"), region.astype(np.int32)


def _read_intensity(images: list[Image], inside: np.ndarray) -> np.ndarray:
    values = read_maps(images, inside)
    if not np.ptp(np.where(np.isfinite(values) & (values > 0), values, 0), axis=1).any():
        raise InputError(
            f"{listed((image.label for image in images), 3)}: the positive values are "
            "the same throughout the mask. Check the maps, or leave out --intensity-from."
        )
    return values


def _pair_maps(
    subjects: list[str], maps: Sequence[str], are_files: bool = True
) -> tuple[list[list[int]], list[str]]:
    """Each subject's own maps: by name, by a label within the name, or in order; and any doubt."""

    def is_labelled(subject: str, name: str) -> bool:
        label = re.escape(subject.removeprefix("sub-"))
        start = "sub-" if "sub-" in name else "(?<![^\\W_])"
        return bool(re.search(rf"{start}0*{label}(?![^\W_])", name))

    rules = [str.__eq__, is_labelled][: 1 + are_files] if len(maps) > 1 else []
    partial: list[list[int]] = [[] for _ in subjects]
    for rule in rules:
        own = [[row for row, name in enumerate(maps) if rule(one, name)] for one in subjects]
        rows = [row for each in own for row in each]
        if len(set(rows)) == len(rows) and max(map(len, own)) < len(maps):
            if all(own):
                return own, []
            partial = max(partial, own, key=lambda found: sum(map(bool, found)))
    if len(maps) == len(subjects) and all(own in ([], [at]) for at, own in enumerate(partial)):
        return [[row] for row in range(len(maps))], [
            "The maps of --intensity-from are not named after the subjects, so they were paired in "
            f"order: {quoted(maps[0])} with {quoted(subjects[0])}, and so on. If that is wrong, "
            "name each map after its subject."
        ]
    lacking = [quoted(one) for one, own in zip(subjects, partial, strict=True) if not own]
    return partial, [
        f"No map of --intensity-from is named after {listed(lacking, 3)}, so none was left out of "
        "their intensity. If one of the maps is theirs, name it after them."
    ]
