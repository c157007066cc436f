"""A result's grid as it is looked at: turned upright, and cut down to the brain."""

import functools
import weakref

import numpy as np
from nibabel import orientations

from ...study import VoxelSpace
from .._anatomy import anatomy_of
from .._findings import Findings

SIDES = (("P", "A"), ("L", "R"), ("L", "R"))  # of a slice across x, y or z
_DARK = 24  # of 255; an anatomy's air

_known: "weakref.WeakKeyDictionary[VoxelSpace, Planes]" = weakref.WeakKeyDictionary()


class Planes:
    """A box of the grid whose axes run, as nearly as they can, to the right, front and top.

    Attributes:
        voxel: (x, y, z) each place's number in the space, or -1 outside the mask.
        to_grid: (4, 4) from places in the box to indices of the files' grid.
        affine: (4, 4) from places in the box to mm.
        spacing: (3,) voxel sides in mm.
        anatomy: Greys from 0 to 255 that fill the box, perhaps more finely; or ``None``.
        flat: The axes along which the mask is one voxel thick.
    """

    def __init__(self, space: VoxelSpace, anatomy: np.ndarray | None = None) -> None:
        self._whole_anatomy = anatomy
        numbered = np.full(space.mask.shape, -1, np.int32)
        numbered[space.mask] = np.arange(space.size)
        turn = orientations.io_orientation(space.affine)
        if np.isnan(turn).any():  # a slice whose header gives it no thickness
            turn = orientations.io_orientation(np.eye(4))
        numbered = orientations.apply_orientation(numbered, turn)
        low, high = _bounds(numbered >= 0)
        self.flat = np.flatnonzero(high - low == 1).tolist()
        self.anatomy = None
        if anatomy is not None:
            anatomy = orientations.apply_orientation(anatomy, turn)
            fineness = np.array(anatomy.shape) // numbered.shape
            start, end = _bounds(anatomy >= min(_DARK, anatomy.max()))
            grows = high - low > 1
            low = np.where(grows, np.minimum(low, start // fineness), low)
            high = np.where(grows, np.maximum(high, -(-end // fineness)), high)
            self.anatomy = anatomy[tuple(map(slice, low * fineness, high * fineness))]
        self.voxel = numbered[tuple(map(slice, low, high))]
        corner = np.eye(4)
        corner[:3, 3] = low
        self.to_grid = orientations.inv_ornt_aff(turn, space.mask.shape) @ corner
        self.affine = space.affine @ self.to_grid
        self.spacing = np.linalg.norm(self.affine[:3, :3], axis=0)
        self.spacing[self.spacing == 0] = 1

    @functools.cached_property
    def depths(self) -> list[np.ndarray]:
        """Per axis, how many voxels of the mask lie along each line of sight."""
        return [(self.voxel >= 0).sum(axis) for axis in range(3)]

    def place(self, points: np.ndarray) -> np.ndarray:
        """(n, 3) places in the box of (n, 3) points in mm."""
        offsets = np.reshape(points, (-1, 3)) - self.affine[:3, 3]
        return offsets @ np.linalg.pinv(self.affine[:3, :3]).T

    def anatomy_slice(self, axis: int, cut: int) -> np.ndarray | None:
        """The anatomy through the middle of one slice of voxels."""
        if self.anatomy is None:
            return None
        fineness = self.anatomy.shape[axis] // self.voxel.shape[axis]
        return self.anatomy.take(cut * fineness + fineness // 2, axis)


def planes_of(result: Findings) -> Planes:
    """The planes of a result on voxels. Every picture asks, so they are made once."""
    space, anatomy = result.space, anatomy_of(result)
    assert isinstance(space, VoxelSpace)
    if space not in _known or _known[space]._whole_anatomy is not anatomy:
        _known[space] = Planes(space, anatomy)
    return _known[space]


def mean_scan(result: Findings) -> np.ndarray:
    """(voxels,) greys from 0 to 1: the mean scan if there is one, else flat."""
    if "background" in result.groups:
        intensity = np.nan_to_num(result.groups["background"]["intensity"].values)
        low, high = np.percentile(intensity[:: 1 + len(intensity) // 20_000], [1, 99.5])
        if high > low:
            return 0.16 + 0.66 * np.clip((intensity - low) / (high - low), 0, 1)
    return np.full(result.space.size, 0.42)


def greys(result: Findings, planes: Planes) -> np.ndarray:
    """What lies behind the maps, from 0 to 255 over the whole box."""
    if planes.anatomy is not None:
        return planes.anatomy
    return np.append(255 * mean_scan(result), 0).astype(np.uint8)[planes.voxel]


def other_axes(axis: int) -> tuple[int, ...]:
    """The axes that run across and up a slice."""
    return tuple(other for other in range(3) if other != axis)


def _bounds(inside: np.ndarray) -> np.ndarray:
    spans = [np.flatnonzero(inside.any(other_axes(axis))) for axis in range(3)]
    return np.array([(span[0], span[-1] + 1) for span in spans]).T
