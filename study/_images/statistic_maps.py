"""Statistic maps on one grid, one per subject."""

import collections
import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import as_list, is_path, stem
from .._limits import require_memory
from .._notes import Notes, counted
from .._spaces.bounding_box import Box
from .._spaces.space import VoxelSpace
from .._surfaces.hemispheres import paired
from .masks import read_mask
from .opening import open_both_hemispheres, open_image, require_same_places, require_volume
from .placement import note_doubtful_sides, space_on
from .reader import Image, image_files

_Z_SPREAD = (0.5, 5.0)  # the robust standard deviations that z maps have
_LARGEST_Z = 50.0
_OTHER_STATISTIC = re.compile(
    r"spm[tf]_\d|(?<![a-z])([tf]stat|cope|con_|beta_)\d|stat-(t|f|effect)(?![a-z])", re.IGNORECASE
)
_OTHER_INTENTS = {3, 4, 22}  # NIfTI's codes for t, F and p


@dataclasses.dataclass(frozen=True, eq=False)
class ZMaps:
    """One z map per subject.

    Attributes:
        subjects: Names, after the files.
        values: (subjects, voxels), all finite.
        space: The voxels that every map covers.
        box: The same voxels in millimetres.
        inputs: What was read, ready for JSON.
        warnings: What the user should know.
    """

    subjects: tuple[str, ...]
    values: np.ndarray
    space: VoxelSpace
    box: Box
    inputs: dict[str, Any]
    warnings: tuple[str, ...]


def load_z_maps(sources: Any, mask: Any = None) -> ZMaps:
    """Read z maps, a subject per volume, where all are finite and, with no mask, any is not 0."""
    notes = Notes()
    images = open_maps(sources)
    for image in images:
        note_doubtful_sides(image, notes)
    grid = require_volume(images[0])
    inside = np.ones(grid.shape, bool)
    if mask is not None:
        inside, grid = read_mask(mask, grid, notes)
    values = read_maps(images, inside)
    places = [
        image.label if image.volumes == 1 else f"{image.label}, volume {volume + 1}"
        for image in images
        for volume in range(image.volumes)
    ]
    covered = _covered(values, places, mask is not None, notes)
    inside[inside], values = covered, values[:, covered]
    for place, one in zip(places, values, strict=True):
        _check_values(one, place, notes)
    for image in filter(_claims_other_statistic, images):
        notes.add(
            "the name or header says that these are not z scores. Convert t or F maps to z, and "
            "divide contrasts by their standard errors.",
            image.label,
        )
    space = space_on(grid, inside)
    assert isinstance(space, VoxelSpace)
    inputs = {"maps": [image.label for image in images], "mask": label_or_none(mask, "mask")}
    box = Box.around(space, grid.label)
    return ZMaps(_subject_names(images), values, space, box, inputs, notes.messages())


def open_maps(sources: Any, reference: Image | None = None) -> list[Image]:
    """Open every file of some paths, folders or patterns, all on one grid."""
    listed = paired(
        one
        for source in as_list(sources)
        for one in (image_files(source) if is_path(source) else [source])
    )
    if not listed:
        raise InputError("The list of maps is empty. Give one image per subject, or one 4D image.")
    images = [open_image(one, what=f"map number {n}") for n, one in enumerate(listed, 1)]
    return [require_same_places(image, reference or images[0]) for image in images]


def read_maps(images: list[Image], inside: np.ndarray) -> np.ndarray:
    """(maps, voxels) values."""
    count = sum(image.volumes for image in images)
    # The values, their copy within the mask, and flags.
    require_memory(10 * count * int(inside.sum()), f"Reading {counted(count, 'map')}", "Use fewer.")
    return np.concatenate([image.read(inside) for image in images])


def label_or_none(source: Any, what: str) -> str | None:
    """How the record of inputs names an optional image."""
    if source is None:
        return None
    return ", ".join(one.label for one in open_both_hemispheres(source, what))


def _covered(values: np.ndarray, places: list[str], is_masked: bool, notes: Notes) -> np.ndarray:
    finite = np.isfinite(values)
    has_data = finite & (values != 0)
    for empty in np.flatnonzero(~has_data.any(axis=1))[:1]:
        raise InputError(
            f"{places[empty]} holds only zeros or NaN where it would be analysed. "
            "Check the map and the mask, or leave the map out."
        )
    wanted = (finite if is_masked else has_data).any(axis=0)
    covered = wanted & finite.all(axis=0)
    worst = places[np.argmax(np.sum(wanted & ~finite, axis=1))]
    if not covered.any():
        raise InputError(
            f"No voxel has a value in every map; {worst} lacks the most. "
            "Leave that map out, or replace NaN within the brain by 0."
        )
    if lost := int(np.sum(wanted & ~covered)):
        notes.add(
            f"Left out {counted(lost, 'voxel')} with NaN or infinity in some maps only; "
            f"{worst} has the most."
        )
    return covered


def _check_values(values: np.ndarray, place: str, notes: Notes) -> None:
    given = values[values != 0]
    spread = 1.4826 * np.median(np.abs(given - np.median(given))) if given.size else 0.0
    if np.mean(values == 0) > 0.75:
        notes.add(
            "mostly zeros, so these do not look like whole z maps. A threshold changes the "
            "peaks' shapes: give the maps as they were before it.",
            place,
        )
    elif not _Z_SPREAD[0] <= spread <= _Z_SPREAD[1] or np.abs(given).max() > _LARGEST_Z:
        notes.add(
            "the values do not look like z scores, which spread by about 1 where nothing is "
            "active. Heights and the number of units mean little otherwise. Give z maps, not "
            "contrast images.",
            place,
        )


def _claims_other_statistic(image: Image) -> bool:
    header = image._parts[0].header
    is_nifti = hasattr(header, "get_intent")
    return bool(_OTHER_STATISTIC.search(Path(image.label).name)) or (
        is_nifti
        and (
            int(header["intent_code"]) in _OTHER_INTENTS
            or header["descrip"].item().startswith((b"SPM{T", b"SPM{F"))
        )
    )


def _subject_names(images: list[Image]) -> tuple[str, ...]:
    """Each file's name; with as many of its folders as tell it from the others, and its volume."""
    files = [image._parts[0].get_filename() for image in images]
    paths = [Path(file).absolute() if file else None for file in files]

    def named(depth: int) -> list[str]:
        return [
            "/".join([*path.parts[1:-1][::-1][:depth][::-1], stem(path)]) if path else "map"
            for path in paths
        ]

    depths = range(max(len(path.parts) if path else 1 for path in paths))
    stems = max(map(named, depths), key=lambda names: len(set(names)))
    names = [name for name, image in zip(stems, images, strict=True) for _ in range(image.volumes)]
    while len(set(names)) < len(names):
        totals, seen = collections.Counter(names), collections.Counter[str]()
        for index, name in enumerate(names):
            seen[name] += 1
            if totals[name] > 1:
                names[index] = f"{name}-{seen[name]:0{len(str(totals[name]))}}"
    return tuple(names)
