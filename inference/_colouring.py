"""A graph's voxels in blocks of one colour.

Voxels of one colour are never neighbours, so their indicators are independent given the rest.
"""

from typing import Any, NamedTuple

import numpy as np


class Colouring(NamedTuple):
    """A neighbour graph, laid out by colour so that an update reads and writes slices.

    Attributes:
        members: (colours, size) each colour's voxels, padded with voxel 0.
        member_neighbours: (colours, degree, size) their neighbours, as positions in the flattened
            ``members``, padded with its length.
        position: (voxels,) each voxel's position in the flattened ``members``.
    """

    members: Any
    member_neighbours: Any
    position: Any


def colour_graph(
    neighbours: np.ndarray, colours: np.ndarray, largest: int | None = None
) -> Colouring:
    """Lay out a graph by colour.

    Args:
        neighbours: (degree, voxels) indices, padded with the number of voxels.
        colours: (voxels,) integers that differ between any two neighbours.
        largest: If given, a colour with more voxels than this is divided into several.
    """
    groups = [np.flatnonzero(colours == colour) for colour in np.unique(colours)]
    size = padded_size(max(map(len, groups)))
    size = min(size, largest or size)
    # Dealing a colour out in turn makes each part a fair sample of the brain.
    parts = [-(-len(group) // size) for group in groups]
    groups = [group[at::n] for group, n in zip(groups, parts, strict=True) for at in range(n)]
    members = np.zeros((len(groups), size), np.int32)
    position = np.empty(colours.size + 1, np.int32)
    for colour, group in enumerate(groups):
        members[colour, : len(group)] = group
        position[group] = colour * size + np.arange(len(group))
    position[-1] = members.size
    member_neighbours = position[neighbours[:, members]].swapaxes(0, 1).copy()
    return Colouring(members, member_neighbours, position[:-1])


def padded_size(size: int, steps: int = 8) -> int:
    """Round up to one of ``steps`` sizes per doubling, so that like masks share a compilation."""
    granule = max(1, (1 << size.bit_length()) // (2 * steps))
    return -(-size // granule) * granule
