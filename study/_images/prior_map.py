"""A map of where activation is expected, brought to a study's own voxels."""

from typing import Any

import numpy as np

from .._errors import InputError
from .._spaces.common_space import numbered_image
from .._spaces.space import Space, VoxelSpace
from .._spaces.surface_space import SurfaceSpace
from .opening import open_one, require_same_places
from .reader import read_image


def read_prior_map(source: Any, space: Space) -> np.ndarray:
    """(voxels,) values of an image on any grid, or of an array with one value per place."""
    if isinstance(source, np.ndarray | list) and np.shape(source) == (space.size,):
        label, values = "The prior map", np.nan_to_num(source, posinf=0, neginf=0).astype(float)
    elif isinstance(space, VoxelSpace):
        label, values = _interpolated(source, space)
    elif isinstance(space, SurfaceSpace):
        label, values = _on_surface(source, space)
    else:
        raise InputError(
            f"--prior-map takes an image, but the data are regions. In Python, give prior_map an "
            f"array with one value for each of the {space.size} regions."
        )
    if np.ptp(values) <= 1e-6 * np.abs(values).max():
        raise InputError(
            f"{label} is the same at every voxel that is fitted, so it says nothing. Give a map "
            "that is registered to the scans, and is higher where activation is likelier."
        )
    return values


def _on_surface(source: Any, space: SurfaceSpace) -> tuple[str, np.ndarray]:
    image = open_one(source, "prior map")
    image = require_same_places(image, numbered_image(space, "the fit"), whole=False)
    if image.volumes > 1:
        raise InputError(f"{image.label} has {image.volumes} maps. Give one prior map.")
    return image.label, np.nan_to_num(image.read(space.mask)[0], posinf=0, neginf=0).astype(float)


def _interpolated(source: Any, space: VoxelSpace) -> tuple[str, np.ndarray]:
    from scipy import ndimage

    image = read_image(source, what="prior map")
    if image.volumes > 1:
        raise InputError(f"{image.label} has {image.volumes} volumes. Give one 3D prior map.")
    volume = np.nan_to_num(image.read(volumes=1)[..., 0], posinf=0, neginf=0).astype(float)
    if not image._has_affine:
        if volume.shape != space.mask.shape:
            raise InputError(
                f"The prior map is an array of shape {volume.shape}, but the scans' grid is "
                f"{space.mask.shape}. Give it as an image, which may be on any grid."
            )
        return image.label, volume[space.mask]
    step = np.linalg.solve(image.affine, space.affine)
    index = step[:3, :3] @ space.indices.T + step[:3, 3:]
    return image.label, ndimage.map_coordinates(volume, index, order=1, mode="grid-constant")
