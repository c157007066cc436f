"""Birth-and-death Metropolis–Hastings for the Geyer process, in many cells at once.

In each cell of one colour, a step proposes with equal odds the birth of a point at a uniform place
for a uniform subject, or the death of one of the cell's points (Geyer and Møller, 1994).
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ._tiles import Layout, Tiles, Tiling, build_tiling, join, plan_layout, split
from .process import EMPTY, Pattern, Process, Terms, build_pattern

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = [
    "Info",
    "Layout",
    "State",
    "Tiling",
    "as_top_level_api",
    "build_kernel",
    "build_tiling",
    "init",
    "plan_layout",
    "run",
    "simulate",
]

_STEPS_PER_VISIT = 32

State = Pattern


class Info(NamedTuple):
    """What happened in a sweep.

    Attributes:
        proposals: Proposals made, counted in proportion to each cell's share of the window.
        filled: Whether a tile or the pattern ran out of slots, which voids the sweep.
    """

    proposals: jax.Array
    filled: jax.Array


class _Points(NamedTuple):
    """Points as the inner loop holds them; ``traits`` is (traits, tiles, slots)."""

    traits: jax.Array
    neighbours: jax.Array


class _Proposal(NamedTuple):
    """One step's random numbers for each tile."""

    is_birth: jax.Array
    newborn: jax.Array  # traits
    inside: jax.Array
    pick: jax.Array  # uniform; chooses the point to die
    log_uniform: jax.Array


def init(position: np.ndarray, subject: np.ndarray, process: Process, capacity: int) -> State:
    """Start from (points, dimensions) positions that keep the hard core."""
    return jax.tree.map(jnp.asarray, build_pattern(position, subject, process, capacity))


def build_kernel() -> Callable[..., tuple[State, Info]]:
    """Return ``kernel(key, state, weights, process, tiling)``, which visits every cell once."""
    return _sweep


def as_top_level_api(weights: Terms, process: Process, layout: Layout) -> "SamplingAlgorithm":
    """The simulator as a blackjax algorithm, whose ``init`` takes ``(position, subject)``."""
    from blackjax.base import SamplingAlgorithm

    tiling = build_tiling(process, layout)
    return SamplingAlgorithm(
        lambda position, rng_key=None: init(*position, process, layout.capacity),  # type: ignore
        lambda key, state: _sweep(key, state, weights, process, tiling),  # type: ignore
    )


@jax.jit
def run(
    key: jax.Array, state: State, weights: Terms, process: Process, tiling: Tiling, sweeps: int
) -> tuple[State, Info]:
    """Make a number of sweeps, which need not be known when compiling."""

    def advance(index: jax.Array, carry: tuple[State, Info]) -> tuple[State, Info]:
        state, info = _sweep(jax.random.fold_in(key, index), carry[0], weights, process, tiling)
        return state, jax.tree.map(jnp.add, carry[1], info)

    return jax.lax.fori_loop(0, sweeps, advance, (state, Info(jnp.float32(0), jnp.bool_(False))))


def simulate(
    key: jax.Array, weights: Terms, process: Process, sweeps: int = 200
) -> tuple[np.ndarray, np.ndarray]:
    """Draw a pattern by running the kernel from an empty one, with as much room as it needs.

    Args:
        key: Random key.
        weights: log β of each level, in points per subject and mm² or mm³; log γ of each region.
        process: The window and the fixed settings.
        sweeps: Length of the run. Strong clustering needs more.

    Returns:
        (points, dimensions) positions in mm, and each point's subject.
    """
    window = process.window
    nothing = np.zeros((0, window.mask.ndim)), np.zeros(0, int)
    density = process.subjects * float(np.exp(weights.level).max())
    layout = Layout.for_density(process, 2 * density, 2 * density * float(window.volume))
    while True:
        start = init(*nothing, process, layout.capacity)
        pattern, info = run(key, start, weights, process, build_tiling(process, layout), sweeps)
        if not info.filled:
            used = np.asarray(pattern.subject) != EMPTY
            return np.asarray(pattern.position)[used], np.asarray(pattern.subject)[used]
        layout = layout.enlarged(2)


def _sweep(
    key: jax.Array, state: State, weights: Terms, process: Process, tiling: Tiling
) -> tuple[State, Info]:
    def visit(pattern: State, turn: tuple[jax.Array, jax.Array]) -> tuple[State, Info]:
        key, colour = turn
        tiles, rest, crowded = split(pattern, tiling, colour)
        proposals = _propose(key, jnp.asarray(tiling.corner)[colour], tiling, weights, process)
        tiles, blocked = _update(tiles, proposals, tiling, weights, process)
        pattern, full = join(tiles, rest)
        return pattern, Info(proposals.inside.sum(dtype=jnp.float32), crowded | blocked | full)

    colours = len(tiling.origin)
    state, info = jax.lax.scan(visit, state, (jax.random.split(key, colours), jnp.arange(colours)))
    return state, Info(info.proposals.sum(), info.filled.any())


def _traits(position: jax.Array, subject: jax.Array, weights: Terms, process: Process) -> jax.Array:
    """Stack what never changes about points: subject, log β, log γ and coordinates.

    One array costs the inner loop one read and one write, where six would cost six of each.
    """
    voxel = process.window.voxel(position)
    level = jnp.asarray(process.level)[process.level_index(voxel, subject.astype(jnp.int32))]
    log_beta = jnp.asarray(weights.level)[level]
    log_gamma = jnp.asarray(weights.region)[jnp.asarray(process.region)[voxel]]
    coordinates = jnp.moveaxis(position, -1, 0)
    return jnp.stack([subject, log_beta, log_gamma, *coordinates], dtype=jnp.float32)


def _propose(
    key: jax.Array, corner: jax.Array, tiling: Tiling, weights: Terms, process: Process
) -> _Proposal:
    tiles, dimensions = corner.shape
    uniform = jax.random.uniform(key, (2 + dimensions, _STEPS_PER_VISIT, tiles), jnp.float32)
    position = corner + tiling.side * jnp.moveaxis(uniform[2:], 0, -1)
    is_birth, pick = uniform[0] < 0.5, 2 * uniform[0] % 1
    newborn = _traits(position, jnp.floor(pick * process.subjects), weights, process)
    inside = process.window.contains(position)
    return _Proposal(is_birth, newborn.swapaxes(0, 1), inside, pick, jnp.log(uniform[1]))


def _log_conditional_intensity(
    point: jax.Array, others: jax.Array, points: _Points, leaving: jax.Array, process: Process
) -> tuple[jax.Array, jax.Array]:
    """Papangelou's ratio for one point per tile, and which slots hold the point's neighbours.

    Args:
        point: (traits, tiles).
        others: (tiles, slots), true where a slot holds another point.
        points: The tiles' contents.
        leaving: (tiles,), true if the others' neighbour counts include the point.
        process: The fixed settings.
    """
    subject, log_beta, log_gamma, *position = point
    their_subject, _, their_log_gamma, *their_position = points.traits
    squared = sum((a - b[:, None]) ** 2 for a, b in zip(their_position, position, strict=True))
    same_subject = others & (their_subject == subject[:, None])
    near = (others & ~same_subject if process.between_subjects else others) & (
        squared <= process.reach**2
    )
    unsaturated = points.neighbours - leaving[:, None] < process.saturation
    theirs = jnp.where(near & unsaturated, their_log_gamma, 0)
    theirs = jnp.where(same_subject & (squared < process.hard_core**2), -jnp.inf, theirs)
    own = log_gamma * jnp.minimum(near.sum(axis=1, dtype=jnp.float32), process.saturation)
    return log_beta + own + theirs.sum(axis=1), near


def _update(
    tiles: Tiles, proposals: _Proposal, tiling: Tiling, weights: Terms, process: Process
) -> tuple[Tiles, jax.Array]:
    """Make one visit's steps; also say whether a birth found no slot."""
    count, slots, dimensions = tiles.points.position.shape
    tile, slot = jnp.arange(count), jnp.arange(slots)
    log_birth_volume = jnp.log(process.subjects * tiling.side**dimensions)

    def read(array: jax.Array, index: jax.Array) -> jax.Array:
        return array.at[..., tile, index].get(mode="clip")

    def step(carry: tuple, proposal: _Proposal) -> tuple[tuple, None]:
        points, used, most = carry
        is_birth, in_cell = proposal.is_birth, used - tiles.fixed
        chosen = jnp.where(
            is_birth, used, tiles.fixed + (proposal.pick * in_cell).astype(used.dtype)
        )
        point = jnp.where(is_birth, proposal.newborn, read(points.traits, chosen))
        others = (slot < used[:, None]) & (slot != chosen[:, None])
        log_intensity, near = _log_conditional_intensity(point, others, points, ~is_birth, process)
        log_ratio = log_intensity + log_birth_volume - jnp.log(in_cell + is_birth)
        born = is_birth & proposal.inside & (proposal.log_uniform < log_ratio)
        died = ~is_birth & (in_cell > 0) & (proposal.log_uniform < -log_ratio)
        change = born.astype(used.dtype) - died

        # A newborn takes the first empty slot; a death's slot goes to the tile's last point.
        neighbours = points.neighbours + near * change[:, None]
        target = jnp.where(born | died, chosen, slots)
        traits = jnp.where(is_birth, point, read(points.traits, used - 1))
        theirs = jnp.where(
            is_birth, near.sum(axis=1, dtype=jnp.float32), read(neighbours, used - 1)
        )
        points = _Points(
            points.traits.at[:, tile, target].set(traits, mode="drop", unique_indices=True),
            neighbours.at[tile, target].set(theirs, mode="drop", unique_indices=True),
        )
        return (points, jnp.minimum(used + change, slots), jnp.maximum(most, used + change)), None

    position, subject, neighbours = map(jnp.asarray, tiles.points)
    start = _Points(_traits(position, subject, weights, process), neighbours.astype(jnp.float32))
    (points, used, most), _ = jax.lax.scan(step, (start, tiles.used, tiles.used), proposals)
    subject, _, _, *position = points.traits
    pattern = Pattern(
        jnp.stack(position, axis=-1), subject.astype(jnp.int32), points.neighbours.astype(jnp.int32)
    )
    return Tiles(pattern, tiles.fixed, used), jnp.any(most > slots)
