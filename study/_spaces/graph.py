"""Neighbour graphs, coloured so that voxels of one colour can be updated together."""

import dataclasses
import functools
import itertools
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError

Neighbourhood = Literal["face", "edge", "corner"]
_AXES_CROSSED = {"face": 1, "edge": 2, "corner": 3}


@dataclasses.dataclass(frozen=True, eq=False)
class Graph:
    """Which voxels are neighbours.

    Attributes:
        neighbours: (largest degree, voxels) int32. Empty places, which may be anywhere in a
            column, hold the number of voxels. There is always at least one row.
        colours: (voxels,) int32 from 0. No two neighbours share a colour.
    """

    neighbours: np.ndarray
    colours: np.ndarray

    @functools.cached_property
    def components(self) -> np.ndarray:
        """(voxels,) int32 from 0: which connected piece each voxel belongs to."""
        from scipy import sparse

        size = self.colours.size
        slot, voxel = np.nonzero(self.neighbours < size)
        edges = (np.ones(voxel.size, bool), (voxel, self.neighbours[slot, voxel]))
        adjacency = sparse.csr_array(edges, shape=(size, size))
        return sparse.csgraph.connected_components(adjacency, directed=False)[1].astype(np.int32)


def grid_graph(mask: ArrayLike, neighbourhood: Neighbourhood = "face") -> Graph:
    """Build the graph of a mask's voxels, numbered in C order.

    Args:
        mask: Boolean, with any number of axes.
        neighbourhood: What neighbours share: a face (6 in a volume, 4 in a slice), at least an
            edge (18, 8) or at least a corner (26, 8).
    """
    if neighbourhood not in _AXES_CROSSED:
        raise InputError(
            f"Unknown neighbourhood {neighbourhood!r}. Choose from: {', '.join(_AXES_CROSSED)}."
        )
    inside = np.asarray(mask, bool)
    size = np.count_nonzero(inside)
    number = np.full(np.add(inside.shape, 2), size, np.int32)
    positions = np.argwhere(inside) + 1
    number[tuple(positions.T)] = np.arange(size)

    rows = [
        number[tuple((positions + offset).T)]
        for offset in itertools.product((-1, 0, 1), repeat=inside.ndim)
        if 0 < np.count_nonzero(offset) <= _AXES_CROSSED[neighbourhood]
    ]
    rows = [row for row in rows if (row < size).any()] or rows[:1]
    return Graph(np.stack(rows), _grid_colours(positions - 1, neighbourhood))


def _grid_colours(positions: np.ndarray, neighbourhood: Neighbourhood) -> np.ndarray:
    """The fewest colours that a full grid needs: 2, 4 and 8 in a volume."""
    parity = positions % 2
    if neighbourhood == "face":
        colours = parity.sum(axis=1) % 2
    else:
        if neighbourhood == "edge" and parity.shape[1] == 3:
            # Opposite corners of a 2 × 2 × 2 cube are not neighbours, so they can share.
            parity = parity[:, :2] ^ parity[:, 2:]
        colours = parity @ 2 ** np.arange(parity.shape[1])
    return np.unique(colours, return_inverse=True)[1].astype(np.int32)


def edge_graph(size: int, pairs: ArrayLike) -> Graph:
    """Build the graph of ``size`` regions from (edges, 2) indices, colouring it greedily."""
    adjacent: list[set[int]] = [set() for _ in range(size)]
    for first, second in np.asarray(pairs, int).reshape(-1, 2).tolist():
        if first != second:
            adjacent[first].add(second)
            adjacent[second].add(first)
    neighbours = np.full((max([1, *map(len, adjacent)]), size), size, np.int32)
    colours = np.full(size, -1, np.int32)
    for region in sorted(range(size), key=lambda region: -len(adjacent[region])):
        others = sorted(adjacent[region])
        neighbours[: len(others), region] = others
        taken = set(colours[others].tolist())
        colours[region] = next(colour for colour in itertools.count() if colour not in taken)
    return Graph(neighbours, colours)


def graph_edges(graph: Graph) -> np.ndarray:
    """(edges, 2) each pair of neighbours once, the lower number first."""
    size = graph.colours.size
    slot, voxel = np.nonzero((graph.neighbours < size) & (graph.neighbours > np.arange(size)))
    return np.column_stack([voxel, graph.neighbours[slot, voxel]])


def mesh_graph(size: int, edges: np.ndarray) -> Graph:
    """Build a large graph of low degree from (edges, 2) distinct pairs."""
    ends, others = np.concatenate([edges, edges[:, ::-1]]).T
    order = np.argsort(ends * size + others)
    ends, others = ends[order], others[order]
    degree = np.bincount(ends, minlength=size)
    neighbours = np.full((max(degree.max(), 1), size), size, np.int32)
    neighbours[np.arange(len(ends)) - (np.cumsum(degree) - degree)[ends], ends] = others
    return Graph(neighbours, _evened(neighbours, _first_free_colours(neighbours)))


def _first_free_colours(neighbours: np.ndarray) -> np.ndarray:
    """Greedy colouring in a shuffled order, for all who wait on no neighbour at once."""
    size = neighbours.shape[1]
    turn = np.append(np.random.default_rng(0).permutation(size), size)
    colours, waiting = np.full(size + 1, -1, np.int32), np.arange(size)
    while waiting.size:
        is_ready = turn[waiting] < turn[neighbours[:, waiting]].min(axis=0)
        ready, waiting = waiting[is_ready], waiting[~is_ready]
        taken = np.zeros((len(neighbours) + 2, len(ready)), bool)
        taken[colours[neighbours[:, ready]], np.arange(len(ready))] = True
        colours[ready], turn[ready] = taken.argmin(axis=0), size
    return colours[:-1]


def _evened(neighbours: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """Kernels pad every colour to the size of the largest, so share the voxels out evenly."""
    colours, counts = np.append(colours, np.int32(-1)), np.bincount(colours)
    fair = -(-counts.sum() // len(counts))
    for large, small in itertools.product(range(len(counts)), reversed(range(len(counts)))):
        if (wanted := min(counts[large] - fair, fair - counts[small])) > 0:
            members = np.flatnonzero(colours == large)
            free = members[(colours[neighbours[:, members]] != small).all(axis=0)]
            moved = free[np.linspace(0, len(free) - 1, min(wanted, len(free))).astype(int)]
            colours[moved] = small
            counts[[large, small]] += -len(moved), len(moved)
    return colours[:-1]
