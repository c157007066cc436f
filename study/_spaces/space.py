"""Where a study's series come from: the voxels of a mask, named regions, or surfaces."""

import dataclasses
import functools
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .graph import Graph, Neighbourhood, edge_graph, grid_graph
from .surface_space import SurfaceSpace

if TYPE_CHECKING:
    from nibabel import Nifti1Image

ALIGNED_CODES = (2, 0)  # what nibabel gives an image that is made from an affine
_MNI_CODE = 4


@dataclasses.dataclass(frozen=True, eq=False)
class VoxelSpace:
    """The voxels of a mask, numbered in C order.

    Attributes:
        mask: (x, y, z) bool. A mask with fewer axes gains trailing ones.
        affine: (4, 4), from voxel indices to world millimetres.
        codes: NIfTI's sform and qform codes, which say what world that is.
        qform: (4, 4), the scans' qform if it is not ``affine``.
        template: The ``space`` entity of the scans' BIDS name, such as ``"MNI152NLin6Asym"``.
        tr: Seconds between the volumes of a 4D map, if known; 0 if the runs differ in it.
    """

    mask: np.ndarray
    affine: np.ndarray
    codes: tuple[int, int] = ALIGNED_CODES
    qform: np.ndarray | None = None
    template: str | None = None
    tr: float | None = None
    is_lattice: ClassVar[bool] = True

    def __post_init__(self) -> None:
        mask = np.asarray(self.mask, bool)
        object.__setattr__(self, "mask", mask.reshape(mask.shape + (1,) * (3 - mask.ndim)))
        object.__setattr__(self, "affine", np.asarray(self.affine, float))

    @functools.cached_property
    def size(self) -> int:
        """Number of voxels."""
        return int(np.count_nonzero(self.mask))

    @functools.cached_property
    def indices(self) -> np.ndarray:
        """(voxels, 3) positions on the grid."""
        return np.argwhere(self.mask)

    @functools.cached_property
    def coordinates(self) -> np.ndarray:
        """(voxels, 3) positions in world millimetres."""
        return self.indices @ self.affine[:3, :3].T + self.affine[:3, 3]

    @property
    def is_mni(self) -> bool:
        """Whether the scans' header or their BIDS name says that they are in MNI space."""
        sform, qform = self.codes
        return (sform or qform) == _MNI_CODE or (self.template or "").startswith("MNI")

    def with_mask(self, mask: np.ndarray) -> "VoxelSpace":
        """Return the space of another (x, y, z) mask on the same grid."""
        return dataclasses.replace(self, mask=mask)

    def graph(self, neighbourhood: Neighbourhood = "face") -> Graph:
        """Return the voxels' neighbour graph; see :func:`grid_graph`."""
        return grid_graph(self.mask, neighbourhood)

    def image(self, values: ArrayLike) -> "Nifti1Image":
        """Put (voxels,) or (voxels, volumes) values in a float32 image, 0 outside the mask."""
        from nibabel import Nifti1Image

        array = np.asarray(values)
        volume = np.zeros(self.mask.shape + array.shape[1:], np.float32)
        volume[self.mask] = array
        image = Nifti1Image(volume, self.affine)
        image.set_sform(self.affine, self.codes[0])
        image.set_qform(self.affine if self.qform is None else self.qform, self.codes[1])
        if not np.allclose(image.affine, self.affine, atol=1e-4):  # Only an sform can hold it.
            image.set_sform(self.affine, ALIGNED_CODES[0])
        image.header.set_xyzt_units("mm", "sec")
        if self.tr is not None and volume.ndim == 4:
            image.header.set_zooms((*image.header.get_zooms()[:3], self.tr))
        return image

    def _nifti_bytes(self, values: np.ndarray) -> bytes:
        """``image(values).to_bytes()`` for (voxels,) values, many times sooner."""
        header, offsets = self._layout
        volume = np.zeros(self.mask.size, np.float32)
        volume[offsets] = values
        return header + volume.data

    @functools.cached_property
    def _layout(self) -> tuple[bytes, np.ndarray]:
        header = self.image(np.zeros(self.size)).to_bytes()[: -4 * self.mask.size]
        return header, np.ravel_multi_index(np.nonzero(self.mask), self.mask.shape, order="F")


@dataclasses.dataclass(frozen=True, eq=False)
class RegionSpace:
    """Named regions.

    Attributes:
        names: One per region.
        edges: (edges, 2) indices of the regions that are neighbours; none by default.
        coordinates: (regions, 3) centroids in world millimetres, if known.
    """

    names: tuple[str, ...]
    edges: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 2), np.int32))
    coordinates: np.ndarray | None = None
    is_lattice: ClassVar[bool] = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "names", tuple(map(str, self.names)))
        object.__setattr__(self, "edges", np.asarray(self.edges, np.int32).reshape(-1, 2))

    @property
    def size(self) -> int:
        """Number of regions."""
        return len(self.names)

    def graph(self, neighbourhood: Neighbourhood = "face") -> Graph:
        """Return the graph of ``edges``; ``neighbourhood`` matters only for voxels."""
        return edge_graph(self.size, self.edges)


Space = VoxelSpace | RegionSpace | SurfaceSpace
"""Each has ``is_lattice``: whether its places are small and alike, as regions are not."""


def place_noun(space: Space) -> str:
    """What a space is made of: ``"voxel"``, ``"grayordinate"`` or ``"region"``."""
    if isinstance(space, SurfaceSpace):
        return "grayordinate"
    return "voxel" if space.is_lattice else "region"
