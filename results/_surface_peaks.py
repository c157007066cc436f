"""Clusters and peaks on surfaces, where what is near is judged along the mesh."""

import numpy as np
import pandas as pd

from ..study import SurfaceSpace


def surface_patches(space: SurfaceSpace, sign: np.ndarray) -> np.ndarray:
    """Number, from 1, the sets of grayordinates of one sign that edges join; 0 elsewhere."""
    from scipy.sparse import csgraph, csr_array

    first, second = space.edges.T
    joins = (sign[first] != 0) & (sign[first] == sign[second])
    adjacency = csr_array((joins[joins], (first[joins], second[joins])), shape=(space.size,) * 2)
    piece = csgraph.connected_components(adjacency, directed=False)[1]
    patch = np.zeros(space.size, int)
    patch[sign != 0] = 1 + np.unique(piece[sign != 0], return_inverse=True)[1]
    return patch


def surface_peaks(
    space: SurfaceSpace, height: np.ndarray, ranked: np.ndarray, count: int, separation: float
) -> np.ndarray:
    """The first local maxima among ``ranked`` that are ``separation`` mm apart along edges."""
    from scipy.sparse import csgraph, csr_array

    nearby = np.append(height, -np.inf)[space.graph().neighbours[:, ranked]].max(axis=0)
    candidates = ranked[height[ranked] >= nearby]
    ends = np.concatenate([space.edges, space.edges[:, ::-1]]).astype(np.int32)
    lengths = csr_array((np.tile(space.edge_lengths, 2), tuple(ends.T)), shape=(space.size,) * 2)
    peaks: list[int] = []
    while candidates.size and len(peaks) < count:
        peaks.append(candidates[0])
        distance = csgraph.dijkstra(lengths, indices=peaks[-1], limit=separation)
        candidates = candidates[distance[candidates] >= separation]
    return np.array(peaks, int)


def surface_places(space: SurfaceSpace, numbers: np.ndarray) -> dict[str, pd.Series]:
    """The columns ``hemisphere``, ``structure`` and ``vertex`` of some grayordinates."""
    structures = [space.layout.structures[index] for index in space.structure[numbers]]
    vertex = pd.Series(space.vertex[numbers], dtype="Int64")
    kinds = [one.title.removeprefix(f"{one.side} ") for one in structures]
    return {
        "hemisphere": pd.Series([one.side for one in structures], dtype=object),
        "structure": pd.Series(kinds, dtype=object),
        "vertex": vertex.where(vertex >= 0),
    }
