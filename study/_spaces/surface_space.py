"""Grayordinates: the vertices of cortical meshes, and any subcortical voxels beside them."""

import dataclasses
import functools
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._surfaces.layout import Layout
from .graph import Graph, Neighbourhood, graph_edges, grid_graph, mesh_graph


@dataclasses.dataclass(frozen=True, eq=False)
class SurfaceSpace:
    """The grayordinates of a surface file that are analysed, in the file's order.

    Attributes:
        layout: All of the file's places, with the meshes.
        mask: (places,) bool, which of them are analysed.
        tr: Seconds between the scans of a map in time, if known; 0 if the runs differ in it.
    """

    layout: Layout
    mask: np.ndarray
    tr: float | None = None
    is_lattice: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "mask", np.asarray(self.mask, bool).reshape(self.layout.size))

    @functools.cached_property
    def size(self) -> int:
        """Number of grayordinates."""
        return int(np.count_nonzero(self.mask))

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        """(places,) each place's number among the grayordinates, or −1."""
        return np.where(self.mask, np.cumsum(self.mask) - 1, -1)

    @functools.cached_property
    def structure(self) -> np.ndarray:
        """(grayordinates,) indices into ``layout.structures``."""
        sizes = [len(one.indices) for one in self.layout.structures]
        return np.repeat(np.arange(len(sizes)), sizes)[self.mask]

    @functools.cached_property
    def vertex(self) -> np.ndarray:
        """(grayordinates,) each one's number in its mesh, from 0; −1 for a voxel."""
        vertex = np.full(self.layout.size, -1)
        for one, own in self.layout.stretches():
            if one.vertices:
                vertex[own] = one.indices
        return vertex[self.mask]

    @functools.cached_property
    def coordinates(self) -> np.ndarray:
        """(grayordinates, 3) positions in millimetres: on the meshes, or in the voxels' world."""
        points, affine = np.full((self.layout.size, 3), np.nan), self.layout.affine
        for one, own in self.layout.stretches():
            if one.mesh is not None:
                points[own] = one.mesh.coordinates[one.indices]
            elif not one.vertices and affine is not None:
                points[own] = one.indices @ affine[:3, :3].T + affine[:3, 3]
        return points[self.mask]

    @functools.cached_property
    def edges(self) -> np.ndarray:
        """(edges, 2) the pairs that share an edge of a mesh, or a face within one structure."""
        return self._edges("face")

    @functools.cached_property
    def edge_lengths(self) -> np.ndarray:
        """(edges,) in millimetres."""
        return np.linalg.norm(np.subtract(*self.coordinates[self.edges.T]), axis=1)

    def with_mask(self, mask: np.ndarray) -> "SurfaceSpace":
        """Return the space of another (places,) mask on the same layout."""
        return dataclasses.replace(self, mask=mask)

    def graph(self, neighbourhood: Neighbourhood = "face") -> Graph:
        """Return the neighbour graph; ``neighbourhood`` matters only for subcortical voxels."""
        if neighbourhood == "face":
            return self._usual_graph
        return mesh_graph(self.size, self._edges(neighbourhood))

    def place_name(self, number: int) -> str:
        """One grayordinate in words, such as ``"left cortex, vertex 530"``."""
        title, vertex = self.layout.structures[self.structure[number]].title, self.vertex[number]
        if vertex >= 0:
            return f"{title}, vertex {vertex}"
        return f"{title}, ({', '.join(f'{part:z.0f}' for part in self.coordinates[number])}) mm"

    def spread(self, values: ArrayLike) -> np.ndarray:
        """Put (grayordinates, ...) values at all places of the layout, as float32, 0 elsewhere."""
        array = np.asarray(values)
        whole = np.zeros((self.layout.size, *array.shape[1:]), np.float32)
        whole[self.mask] = array
        return whole

    def image(self, values: ArrayLike, name: str = "") -> Any:
        """Give (grayordinates,) or (grayordinates, scans) values the form in which the data came.

        That is a ``Cifti2Image``; a ``GiftiImage``, or for two hemispheres a dict of them under
        ``"left"`` and ``"right"``; or nilearn's ``SurfaceImage``. It is 0 outside the mask.
        """
        from .._surfaces.writing import image_on

        return image_on(self.layout, self.spread(values), name, self.tr)

    @functools.cached_property
    def _usual_graph(self) -> Graph:
        return mesh_graph(self.size, self.edges)

    def _edges(self, neighbourhood: Neighbourhood) -> np.ndarray:
        pairs = [np.zeros((0, 2), int)]
        for one, own in self.layout.stretches():
            if one.mesh is not None:
                numbers = np.full(one.vertices, -1)
                numbers[one.indices] = self.numbers[own]
                pairs.append(numbers[one.mesh.edges])
            elif not one.vertices:
                corner = one.indices.min(axis=0)
                box = np.full(one.indices.max(axis=0) - corner + 1, -1)
                box[tuple((one.indices - corner).T)] = self.numbers[own]
                pairs.append(box[box >= 0][graph_edges(grid_graph(box >= 0, neighbourhood))])
        edges = np.concatenate(pairs)
        return edges[edges.min(axis=1) >= 0]
