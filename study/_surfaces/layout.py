"""What the columns of a surface file stand for: vertices of meshes, and voxels of structures."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Literal

import numpy as np

CORTEX = "CORTEX"  # of a file that does not say which hemisphere it holds
SIDES = ("left", "right")
Format = Literal["cifti", "gifti", "nilearn"]


@dataclasses.dataclass(frozen=True, eq=False)
class Mesh:
    """A triangulated surface.

    Attributes:
        coordinates: (vertices, 3) in millimetres.
        faces: (triangles, 3) vertex numbers.
    """

    coordinates: np.ndarray
    faces: np.ndarray

    @functools.cached_property
    def edges(self) -> np.ndarray:
        """(edges, 2) vertex numbers, the lower first."""
        size = len(self.coordinates)
        low, high = np.sort(self.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2).astype(np.int64)).T
        keys = np.sort((low * size + high)[low < high])
        return np.column_stack(np.divmod(keys[np.diff(keys, prepend=-1) > 0], size))


@dataclasses.dataclass(frozen=True, eq=False)
class Structure:
    """One hemisphere's cortex, or one subcortical structure.

    Attributes:
        name: As in CIFTI, without its prefix: ``"CORTEX_LEFT"``, ``"THALAMUS_RIGHT"``.
        indices: (places,) vertex numbers, or (places, 3) positions on the layout's grid.
        vertices: How many the whole mesh has, medial wall included; 0 for voxels.
        mesh: That mesh, if it is known.
    """

    name: str
    indices: np.ndarray
    vertices: int = 0
    mesh: Mesh | None = None

    @property
    def side(self) -> str | None:
        """``"left"``, ``"right"``, or ``None`` for a structure of neither hemisphere."""
        return next((side for side in SIDES if self.name.endswith(side.upper())), None)

    @property
    def title(self) -> str:
        """The name in words, such as ``"left cortex"``."""
        words = [word for word in self.name.lower().split("_") if word != self.side]
        return " ".join(filter(None, (self.side, *words)))


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The places of a surface file, in the file's order.

    Attributes:
        structures: Each holds a stretch of consecutive places.
        format: How the data came, and so how maps are given back.
        shape: (x, y, z) of the voxels' grid, if there are voxels.
        affine: (4, 4) from that grid to world millimetres.
    """

    structures: tuple[Structure, ...]
    format: Format
    shape: tuple[int, ...] | None = None
    affine: np.ndarray | None = None

    @property
    def size(self) -> int:
        """Number of places."""
        return sum(len(one.indices) for one in self.structures)

    @property
    def surfaces(self) -> list[Structure]:
        """The structures that are made of vertices: left, right, then any others."""
        order = (*SIDES, None)
        surfaces = (one for one in self.structures if one.vertices)
        return sorted(surfaces, key=lambda one: order.index(one.side))

    def stretches(self) -> Iterator[tuple[Structure, slice]]:
        """Each structure with its places."""
        start = 0
        for one in self.structures:
            yield one, slice(start, start := start + len(one.indices))

    def describe(self) -> str:
        """The structures in words, for messages."""
        parts = [f"{one.title} ({one.vertices:,} vertices)" for one in self.surfaces]
        if self.shape is not None:
            parts.append(f"voxels on a grid of {self.shape}")
        return ", ".join(parts)

    def numbered_grid(self) -> np.ndarray:
        """(x, y, z) each voxel's place, or −1."""
        grid = np.full(self.shape or (0, 0, 0), -1, np.int32)
        for one, own in self.stretches():
            if not one.vertices:
                grid[tuple(one.indices.T)] = np.arange(own.start, own.stop)
        return grid

    def places_in(self, other: "Layout") -> np.ndarray | None:
        """(places,) where each is in ``other``, or −1; ``None`` if the two cannot be matched."""
        found, grid = np.full(self.size, -1), other.numbered_grid()
        if self.affine is not None and other.affine is not None:
            is_same = self.shape == other.shape and np.allclose(
                self.affine, other.affine, atol=0.01
            )
            if not is_same:
                return None
        theirs = {one.name: (one, own) for one, own in other.stretches() if one.vertices}
        if len(self.surfaces) == len(theirs) == 1 and CORTEX in (self.surfaces[0].name, *theirs):
            theirs = {self.surfaces[0].name: theirs.popitem()[1]}
        for one, own in self.stretches():
            if not one.vertices and grid.size:
                found[own] = grid[tuple(one.indices.T)]
            elif one.vertices and one.name in theirs:
                twin, there = theirs[one.name]
                if twin.vertices != one.vertices:
                    return None
                numbers = np.full(one.vertices, -1)
                numbers[twin.indices] = np.arange(there.start, there.stop)
                found[own] = numbers[one.indices]
        return found if found.max() >= 0 else None
