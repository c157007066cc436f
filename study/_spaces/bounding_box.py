"""A mask's bounding box, as the point-process models see it: a slice or a volume, in mm."""

import dataclasses
import itertools

import numpy as np

from .._errors import InputError
from .space import VoxelSpace

_MOST_SHEAR = 0.02  # cosine between two axes; distances are then right to within 1%
_ROUNDING = 0.01  # mm by which a tabulated coordinate may miss its voxel


@dataclasses.dataclass(frozen=True, eq=False)
class Box:
    """The smallest box around a mask. Positions are mm along its axes, from its first voxel.

    Attributes:
        mask: Boolean, with two axes if the mask is one voxel thick, else three. Its voxels are
            in the same order as the space's.
        spacing: (dimensions,) voxel sides in mm.
    """

    mask: np.ndarray
    spacing: np.ndarray
    _origin: np.ndarray  # (3,) world position of the first voxel
    _axes: np.ndarray  # (3, 3) unit vectors as columns; a slice's normal is the last
    _thickness: float

    @classmethod
    def around(cls, space: VoxelSpace, label: str) -> "Box":
        """The box of a space, which messages call ``label``."""
        low, high = space.indices.min(axis=0), space.indices.max(axis=0)
        flat = np.flatnonzero(low == high)[-1:].tolist()
        order = [axis for axis in range(3) if axis not in flat] + flat
        mask = space.mask[tuple(map(slice, low, high + 1))].squeeze(tuple(flat))
        steps = space.affine[:3, order]
        sides = np.linalg.norm(steps, axis=0)
        axes = steps / sides
        within = axes[:, : mask.ndim]
        if np.abs(within.T @ within - np.eye(mask.ndim)).max() > _MOST_SHEAR:
            raise InputError(
                f"{label} has a sheared grid, whose axes are not at right angles. Resample it, "
                "for example with nilearn.image.resample_img."
            )
        spacing = sides[: mask.ndim].astype(np.float32)
        return cls(mask, spacing, space.affine[:3] @ [*low, 1], axes, sides[-1])

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Put (..., voxels) values on the box's grid, with 0 outside the mask."""
        grid = np.zeros(values.shape[:-1] + self.mask.shape, values.dtype)
        grid[..., self.mask] = values
        return grid

    def to_world(self, position: np.ndarray) -> np.ndarray:
        """(points, 3) world coordinates of (points, dimensions) positions."""
        return self._origin + position @ self._axes[:, : self.mask.ndim].T

    def locate(self, world: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions of (points, 3) world coordinates, and each one's voxel, or -1 outside the mask.

        A point on the face of a voxel of the mask is moved just inside that voxel.
        """
        along = np.linalg.solve(self._axes, (world - self._origin).T).T
        position, depth = np.split(along, [self.mask.ndim], axis=1)
        in_plane = np.all(np.abs(depth) <= self._thickness / 2 + _ROUNDING, axis=1)
        numbers = np.pad(self.spread(np.arange(self.mask.sum()) + 1), 1) - 1
        voxel = np.full(len(world), -1)
        for nudge in itertools.product((0, _ROUNDING, -_ROUNDING), repeat=self.mask.ndim):
            index = np.clip(np.floor((position + nudge) / self.spacing + 0.5), -1, self.mask.shape)
            found = numbers[tuple(index.astype(int).T + 1)]
            new = in_plane & (voxel < 0) & (found >= 0)
            centre, reach = index[new] * self.spacing, self.spacing / 2 - _ROUNDING / 100
            voxel[new], position[new] = (
                found[new],
                position[new].clip(centre - reach, centre + reach),
            )
        return position, voxel
