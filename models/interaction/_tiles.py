"""A coloured cell list, with which far-apart cells of a pattern can be updated at once.

A point changes the neighbour counts within one radius of it. Cells of one colour are two radii
apart, so given the rest of the pattern they are independent. A *tile* is a cell together with the
margin whose points it can touch.
"""

import dataclasses
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from ..peaks.window import Array
from .process import EMPTY, Pattern, Process

_NO_TILE = -1
_POINTS_PER_CELL = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tiling:
    """The cells that meet a window, by colour.

    Attributes:
        side: A cell's side in mm.
        margin: Width in mm of the margin around a cell.
        period: Distance in mm from one cell to the next of its colour.
        origin: (colours, dimensions) lowest corner of each colour's first cell.
        corner: (colours, tiles, dimensions) lowest corner of each cell. Colours with fewer cells
            are filled up with cells outside the window.
        tile: (colours, *periods per axis) the number of the tile in each period, if any.
        slots: Most points that a tile can hold.
    """

    side: Array
    margin: Array
    period: Array
    origin: Array
    corner: Array
    tile: Array
    slots: int = dataclasses.field(metadata={"static": True})


class Tiles(NamedTuple):
    """One colour's tiles. Each lists its margin's points, then its cell's, then empty slots.

    Attributes:
        points: Arrays with leading axes (tiles, slots).
        fixed: (tiles,) number of points in the margin.
        used: (tiles,) number of points in all.
    """

    points: Pattern
    fixed: jax.Array
    used: jax.Array


class Layout(NamedTuple):
    """The sizes of the simulator's arrays. They change its speed, never its distribution.

    Attributes:
        side: A cell's side, in margins. A margin is the larger of the radius and the hard core.
        slots: Most points in a tile.
        capacity: Most points in a pattern.
    """

    side: int
    slots: int
    capacity: int

    @classmethod
    def for_density(cls, process: Process, density: float, points: float) -> "Layout":
        """Sizes for about ``points`` points, at ``density`` per mm² or mm³ where most crowded."""
        dimensions, margin = process.window.mask.ndim, _margin(process)
        longest = float(np.max(np.array(process.window.mask.shape) * process.window.spacing))
        side = min((_POINTS_PER_CELL / density) ** (1 / dimensions), longest)
        side = max(1, round(side / margin))
        return cls(side, _room(density * ((side + 2) * margin) ** dimensions), _room(points))

    def enlarged(self, factor: int) -> "Layout":
        """The same cells with ``factor`` times the room."""
        return self._replace(slots=factor * self.slots, capacity=factor * self.capacity)


def plan_layout(position: np.ndarray, process: Process) -> Layout:
    """Sizes for simulating patterns like the one with these (points, dimensions) positions."""
    tree, margin = KDTree(position), _margin(process)

    def most_in_box(side: float) -> float:
        return tree.query_ball_point(position, side / 2, p=np.inf, return_length=True).max()

    density = most_in_box(6 * margin) / (6 * margin) ** position.shape[1]
    layout = Layout.for_density(process, density, 1.25 * len(position))
    return layout._replace(slots=_room(most_in_box((layout.side + 2) * margin)))


def _room(expected: float) -> int:
    """What a Poisson count rarely exceeds, rounded up so that compiled programs are reused."""
    needed = expected + 5 * math.sqrt(expected) + 1
    step = max(16, 2 ** (math.floor(math.log2(needed)) - 1))
    return step * math.ceil(needed / step)


def _margin(process: Process) -> float:
    return 1.001 * float(max(process.radius, process.hard_core))


def build_tiling(process: Process, layout: Layout) -> Tiling:
    """Cover the window with cubic cells of the layout's size."""
    window, margin = process.window, _margin(process)
    side, stride = layout.side * margin, 1 + math.ceil(2 / layout.side)
    low = np.asarray(window.bounds[0])
    needed = _cells_in_window(np.asarray(window.mask), np.asarray(window.spacing), side)
    needed = np.pad(needed, [(0, -length % stride) for length in needed.shape])

    origins, lists, tables = [], [], []
    for colour in itertools.product(range(stride), repeat=needed.ndim):
        mine = needed[tuple(slice(first, None, stride) for first in colour)]
        if mine.any():
            origins.append(low + side * np.array(colour))
            lists.append(origins[-1] + stride * side * np.argwhere(mine))
            tables.append(np.where(mine, mine.cumsum().reshape(mine.shape) - 1, _NO_TILE))
    corner = np.tile(low - 2 * side, (len(lists), max(map(len, lists)), 1))
    for row, corners in zip(corner, lists, strict=True):
        row[: len(corners)] = corners
    lengths = (np.asarray(x, np.float32) for x in (side, margin, stride * side, origins, corner))
    return Tiling(*lengths, np.array(tables, np.int32), layout.slots)  # type: ignore[call-arg,arg-type]


def _cells_in_window(mask: np.ndarray, spacing: np.ndarray, side: float) -> np.ndarray:
    """Mark the cells that overlap any voxel of the mask."""
    for axis, (length, step) in enumerate(zip(mask.shape, spacing, strict=True)):
        voxel = np.arange(length) * step
        cell = np.arange(math.ceil(length * step / side))[:, None] * side
        overlap = (voxel < cell + side) & (voxel + step > cell)
        mask = np.moveaxis(np.tensordot(overlap.astype(float), mask, (1, axis)) > 0, 0, axis)
    return mask


def split(pattern: Pattern, tiling: Tiling, colour: Array) -> tuple[Tiles, Pattern, jax.Array]:
    """Deal a pattern out to one colour's tiles.

    Returns:
        The tiles, a pattern of the points in no tile, and whether some tile was too small.
    """
    count = tiling.corner.shape[1]
    # Bin 0 is for points in no tile, then come each tile's margin and cell, then empty slots.
    bins = jnp.where(pattern.subject == EMPTY, 2 * count + 1, _bin(pattern, tiling, colour))
    order = _stable_order(bins, 2 * count + 2)
    sizes = jnp.bincount(bins, length=2 * count + 2).astype(jnp.int32)
    fixed, used = sizes[1:-1:2], sizes[1:-1:2] + sizes[2:-1:2]
    slot = jnp.arange(tiling.slots)
    source = order.at[(sizes[0] + jnp.cumsum(used) - used)[:, None] + slot].get(mode="clip")
    points = _take(pattern, source, slot < used[:, None])
    rest = _take(pattern, order, jnp.arange(len(order)) < sizes[0])
    tiles = Tiles(points, jnp.minimum(fixed, tiling.slots), jnp.minimum(used, tiling.slots))
    return tiles, rest, jnp.any(used > tiling.slots)


def join(tiles: Tiles, rest: Pattern) -> tuple[Pattern, jax.Array]:
    """Undo :func:`split`; also say whether the pattern's capacity was too small."""
    capacity, slots = len(rest.subject), tiles.points.subject.shape[1]
    kept = jnp.sum(rest.subject != EMPTY)
    end = kept + jnp.cumsum(tiles.used)
    index = jnp.arange(capacity)
    tile = jnp.cumsum(jnp.bincount(end[:-1], length=capacity))
    source = jnp.minimum(
        tile * slots + index - (end - tiles.used)[tile], tiles.used.size * slots - 1
    )
    flat = jax.tree.map(lambda part: part.reshape(-1, *part.shape[2:]), tiles.points)
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), rest, flat)
    pattern = _take(both, jnp.where(index < kept, index, capacity + source), index < end[-1])
    return pattern, end[-1] > capacity


def _bin(pattern: Pattern, tiling: Tiling, colour: Array) -> jax.Array:
    table = jnp.asarray(tiling.tile)[colour]
    shifted = pattern.position - jnp.asarray(tiling.origin)[colour] + tiling.margin
    period = jnp.floor(shifted / tiling.period).astype(jnp.int32)
    from_centre = shifted - period * tiling.period - tiling.margin - tiling.side / 2
    beyond_cell = jnp.abs(from_centre).max(axis=1) - tiling.side / 2
    tile = table.at[tuple(period.T)].get(
        mode="fill", fill_value=_NO_TILE, wrap_negative_indices=False
    )
    in_tile = (tile != _NO_TILE) & (beyond_cell <= tiling.margin)
    return jnp.where(in_tile, 1 + 2 * tile + (beyond_cell <= 0), 0)


def _stable_order(bins: jax.Array, count: int) -> jax.Array:
    """``argsort`` of numbers below ``count``; sorting one array is much faster than sorting two."""
    length = len(bins)
    if count * length >= 2**31:
        return jnp.argsort(bins)
    return jnp.sort(bins * length + jnp.arange(length, dtype=bins.dtype), stable=False) % length


def _take(pattern: Pattern, index: jax.Array, used: jax.Array) -> Pattern:
    taken = jax.tree.map(lambda part: jnp.asarray(part).at[index].get(mode="clip"), pattern)
    return taken._replace(subject=jnp.where(used, taken.subject, EMPTY))
