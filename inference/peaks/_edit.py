"""What the moves share: patches of the residual, and changes to the list of bells."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ...models.peaks.bells import Bells, log_unit_density, profile
from ...models.peaks.window import Array
from .target import State, Target

_LONGEST_SUM = 32
_SLOTS_AT_ONCE = 32

Carry = TypeVar("Carry")


class Patch(NamedTuple):
    """A block of the residual.

    Attributes:
        residual: 0 where not observed.
        observed: 1 where observed, else 0.
        start: (dimensions,) lattice index of its first point.
        places: Its points' positions in mm along each axis.
    """

    residual: jax.Array
    observed: jax.Array
    start: jax.Array
    places: tuple[jax.Array, ...]

    def plus(self, values: jax.Array) -> "Patch":
        """Add to the residual where it is observed."""
        return self._replace(residual=self.residual + self.observed * values)


def cut_patch(
    state: State, middle: Array, slack: Array, shape: tuple[int, ...], target: Target
) -> Patch:
    """The patch that holds any bell centred within ``slack`` of ``middle``."""
    first = jnp.ceil((middle - slack - target.prior.reach) / target.spacing).astype(jnp.int32)
    start = jnp.clip(first, 0, jnp.array(state.residual.shape) - jnp.array(shape))
    places = tuple(
        (start[axis] + jnp.arange(length)) * target.spacing[axis]
        for axis, length in enumerate(shape)
    )
    block = jax.lax.dynamic_slice(state.residual, start, shape, allow_negative_indices=False)
    missing = jnp.isnan(block)
    return Patch(jnp.where(missing, 0, block), 1 - missing.astype(block.dtype), start, places)


def paste(state: State, patch: Patch) -> State:
    """Write a patch back."""
    block = jnp.where(patch.observed > 0, patch.residual, jnp.nan)
    residual = jax.lax.dynamic_update_slice(
        state.residual, block, patch.start, allow_negative_indices=False
    )
    return state._replace(residual=residual)


def render(patch: Patch, bells: Bells, sign: jax.Array, target: Target) -> jax.Array:
    """The sum of a few bells on a patch, each times its sign of 1, -1 or 0."""
    # A bell that plays no part may be any numbers at all, and NaN times 0 is NaN.
    size, scale = jnp.where(sign != 0, bells.size, 1), jnp.where(sign != 0, sign * bells.height, 0)
    profiles = [
        profile(places, centre, size, target.prior)
        for places, centre in zip(patch.places, bells.centre.T, strict=True)
    ]
    terms = (
        functools.reduce(jnp.multiply, jnp.ix_(*(one[bell] for one in profiles)), scale[bell])
        for bell in range(len(sign))
    )
    return functools.reduce(jnp.add, terms)


def log_gain(patch: Patch, centre: Array, size: Array, target: Target) -> Callable[..., jax.Array]:
    """The log likelihood ratio for adding a bell to a patch, as a function of its height.

    ``centre`` is (..., dimensions) and ``size`` is (...); their leading axes broadcast.
    """
    profiles = [
        profile(places, centre[..., axis], size, target.prior)
        for axis, places in enumerate(patch.places)
    ]
    overlap = contract(patch.residual, profiles)
    squared_norm = contract(patch.observed, [one**2 for one in profiles])
    return lambda height: target.weight * height * (overlap - height * squared_norm / 2)


def contract(block: jax.Array, profiles: list[jax.Array]) -> jax.Array:
    """Inner products of a block with bells that are given as (..., places) per axis."""
    for axis, one in enumerate(profiles):
        later = len(profiles) - 1 - axis
        block = inner(one.reshape(one.shape + (1,) * later), block, -1 - later)
    return block


def contract_grid(block: jax.Array, profiles: list[jax.Array]) -> jax.Array:
    """Inner products of a block with every combination of (n, places) profiles, one per axis."""
    for axis, one in enumerate(profiles):
        later = len(profiles) - 1 - axis
        one = one.reshape(one.shape + (1,) * later)
        block = inner(one, jnp.expand_dims(block, axis), -1 - later)
    return block


def inner(left: jax.Array, right: jax.Array, axis: int) -> jax.Array:
    """The sum of a product along a negative axis. A matrix library is slow to start on so little.

    XLA stores the whole product before a long sum, so that is made in parts.
    """
    length = right.shape[axis]
    ends = np.linspace(0, length, math.ceil(length / _LONGEST_SUM) + 1).astype(int)
    parts = (
        (..., slice(first, last), *[slice(None)] * (-axis - 1))
        for first, last in itertools.pairwise(ends)
    )
    return functools.reduce(jnp.add, (jnp.sum(left[part] * right[part], axis) for part in parts))


def log_ratio(log_likelihood: Array, bells: Bells, sign: jax.Array, target: Target) -> jax.Array:
    """The tempered posterior ratio when bells of sign 1 come and those of sign -1 go."""
    units = log_unit_density(bells.height, bells.size, target.prior)
    log_prior = jnp.sum(sign * units, where=sign != 0)
    reference = sign.sum() * target.log_reference
    return (log_likelihood + log_prior + reference) / target.temperature - reference


def fold_units(state: State, step: Callable[..., Carry], start: Carry) -> Carry:
    """Apply ``step(carry, slots, centres, used)`` to runs of slots, until the units end."""
    length = min(_SLOTS_AT_ONCE, len(state.used))

    def one_run(run: jax.Array, carry: Carry) -> Carry:
        first = jnp.minimum(run * length, len(state.used) - length)
        slots = first + jnp.arange(length, dtype=first.dtype)
        centres = jax.lax.dynamic_slice_in_dim(state.bells.centre, first, length)
        return step(carry, slots, centres, (slots >= run * length) & (slots < state.count))

    return jax.lax.fori_loop(0, -(-state.count // length), one_run, start)


def is_allowed(centre: Array, state: State, leaving: Array, target: Target) -> jax.Array:
    """Whether (..., dimensions) centres are in the window, and clear of all but some slots."""

    def clashes(found: jax.Array, slots: jax.Array, centres: Array, used: jax.Array) -> jax.Array:
        staying = functools.reduce(jnp.logical_and, (slots != slot for slot in leaving), used)
        close = squared_distances(centres, centre) < target.prior.hard_core**2
        return found | jnp.any(staying & close, axis=-1)

    clash = fold_units(state, clashes, jnp.zeros(centre.shape[:-1], bool))
    return target.window.contains(centre) & ~clash


def squared_distances(centres: Array, centre: Array) -> jax.Array:
    """(..., n) from (..., dimensions) centres to each of (n, dimensions)."""
    gaps = (centres[:, axis] - centre[..., axis, None] for axis in range(centres.shape[1]))
    return functools.reduce(jnp.add, (gap**2 for gap in gaps))


def pick(uniform: jax.Array, count: Array | int) -> jax.Array:
    """A uniform index below ``count``."""
    return jnp.maximum(jnp.minimum((uniform * count).astype(jnp.int32), count - 1), 0)


def where_largest(values: Array) -> jax.Array:
    """``argmax`` of a vector, as two plain reductions: on a CPU they are many times faster."""
    return jnp.max(jnp.where(values == values.max(), jnp.arange(len(values)), 0))


def stack(*bells: Bells) -> Bells:
    """Single bells as one array of them."""
    return jax.tree.map(lambda *parts: jnp.stack(parts), *bells)


def choose(condition: jax.Array, if_true: Bells, if_false: Bells) -> Bells:
    """One of two bells."""
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def read(state: State, *slots: Array) -> list[Bells]:
    """The bells in some slots, taken out now: read lazily, all slots are copied for each write."""
    return jax.lax.optimization_barrier([state.bells.take(slot) for slot in slots])


def put(state: State, slot: Array, bell: Bells) -> State:
    """Write a bell into a slot."""
    write = functools.partial(jax.lax.dynamic_update_index_in_dim, index=slot, axis=0)
    return state._replace(bells=jax.tree.map(write, state.bells, bell))


def only_if(condition: jax.Array, change: Callable[[State], State], state: State) -> State:
    """A loop of one turn or none changes the state in place, where a branch would copy it."""
    return jax.lax.fori_loop(0, condition.astype(jnp.int32), lambda _, now: change(now), state)
