"""Masks: read from the user's images, or found from the first volumes of each run."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import InputError
from .._notes import Notes, listed
from .._surfaces.data import SurfaceData
from .opening import open_both_hemispheres, require_same_places
from .placement import note_doubtful_sides
from .reader import Image

_VOLUMES_PREVIEWED = 10
_DARK = 0.1  # of the brightest voxels' intensity
_LEAST_BACKGROUND = 0.1  # of the voxels that hold data
_LEAST_PIECE = 0.1  # of the largest connected piece


def read_mask(sources: Any, reference: Image | None, notes: Notes) -> tuple[np.ndarray, Image]:
    """Intersect masks. Returns (x, y, z) bool, and the image whose grid and affine it is on."""
    images = open_both_hemispheres(sources, "mask")
    if not images:
        raise InputError("The list of masks is empty. Give a mask, or None to compute one.")
    grid = reference or images[0]
    images = [require_same_places(image, grid, whole=False) for image in images]
    mask = np.logical_and.reduce([_inside(image, notes) for image in images])
    if not mask.any():
        raise InputError(
            f"{listed(image.label for image in images)}: no voxel is inside the mask. "
            "Give an image that is not zero in the brain."
        )
    return mask, grid if grid._has_affine else images[0]


def compute_mask(runs: Sequence[tuple[Image, np.ndarray]]) -> np.ndarray:
    """Find the brain in runs, each given with its (scans,) flags of uncensored scans.

    If there is no dark background to remove, every voxel that holds data is kept.
    """
    if surfaces := [image.filled for image, _ in runs if isinstance(image, SurfaceData)]:
        return np.logical_or.reduce(surfaces).reshape(runs[0][0].shape)
    has_data, brightness = np.zeros(runs[0][0].shape, bool), np.zeros(runs[0][0].shape)
    is_centred = False
    for image, kept in runs:
        first = np.flatnonzero(kept)[:_VOLUMES_PREVIEWED]
        volumes = image.read(volumes=first[-1] + 1)[..., first]
        volumes = np.nan_to_num(volumes, posinf=0, neginf=0)
        has_data |= volumes.any(axis=-1)
        brightness += volumes.mean(axis=-1, dtype=float)
        is_centred |= np.minimum(volumes, 0).sum(dtype=float) < -0.05 * np.abs(volumes).sum(
            dtype=float
        )
    if not has_data.any():
        raise InputError(f"{runs[0][0].label} holds only zeros or NaN. Check the file.")
    values = brightness[has_data]
    dark = _DARK * np.percentile(values, 98)
    if is_centred or np.mean(values < dark) < _LEAST_BACKGROUND:
        return has_data
    return _solid(brightness > _clip_level(values, dark)) & has_data


def _inside(image: Image, notes: Notes) -> np.ndarray:
    if image.volumes > 1:
        raise InputError(f"{image.label} has {image.volumes} volumes. A mask is one 3D image.")
    note_doubtful_sides(image, notes)
    values = np.nan_to_num(image.read()[..., 0])
    inside = values != 0
    if inside.any() and np.ptp(values[inside]) > 0:
        notes.add("the mask is not binary; every voxel that is not zero was used.", image.label)
    return inside


def _clip_level(values: np.ndarray, level: float) -> float:
    """The level that is a third of the median of the voxels above it: between air and brain."""
    for _ in range(10):
        level = np.median(values[values >= level]) / 3
    return level


def _solid(bright: np.ndarray) -> np.ndarray:
    """Drop specks, and fill holes such as dark nuclei."""
    from scipy import ndimage

    pieces = ndimage.label(bright)[0]
    sizes = np.bincount(pieces.ravel())
    sizes[0] = 0
    large = (sizes >= _LEAST_PIECE * sizes.max())[pieces]
    return ndimage.binary_fill_holes(np.atleast_1d(large.squeeze())).reshape(bright.shape)
