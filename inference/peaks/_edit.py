"""What the moves share: patches of the residual, and changes to the list of bells."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...models.peaks.bells import Bells, log_unit_density, profile
from ...models.peaks.window import Array
from .target import State, Target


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
    first, *rest = (
        jnp.where(sign[:, None] != 0, profile(places, centre, bells.size, target.prior), 0)
        for places, centre in zip(patch.places, bells.centre.T, strict=True)
    )
    first *= jnp.where(sign != 0, sign * bells.height, 0)[:, None]
    product = "bx,by->xy" if len(rest) == 1 else "bx,by,bz->xyz"
    return jnp.einsum(product, first, *rest, precision="highest")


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
    # First axis first: any other order has the block transposed.
    first, *middle, last = profiles
    partial = jnp.tensordot(first, block, 1, precision="highest")
    for one in middle:
        partial = jnp.einsum("...y,...yz->...z", one, partial, precision="highest")
    return jnp.sum(last * partial, axis=-1)


def log_ratio(log_likelihood: Array, bells: Bells, sign: jax.Array, target: Target) -> jax.Array:
    """The tempered posterior ratio when bells of sign 1 come and those of sign -1 go."""
    units = log_unit_density(bells.height, bells.size, target.prior)
    log_prior = jnp.sum(sign * units, where=sign != 0)
    reference = sign.sum() * target.log_reference
    return (log_likelihood + log_prior + reference) / target.temperature - reference


def is_allowed(centre: Array, state: State, staying: jax.Array, target: Target) -> jax.Array:
    """Whether (..., dimensions) centres are in the window and clear of the units that stay."""
    clash = staying & (squared_distances(state, centre) < target.prior.hard_core**2)
    return target.window.contains(centre) & ~clash.any(axis=-1)


def squared_distances(state: State, centre: Array) -> jax.Array:
    """(..., capacity) from (..., dimensions) centres to every slot's."""
    gaps = (own - centre[..., axis, None] for axis, own in enumerate(state.bells.centre.T))
    return functools.reduce(jnp.add, (gap**2 for gap in gaps))


def pick(uniform: jax.Array, count: Array | int) -> jax.Array:
    """A uniform index below ``count``."""
    return jnp.maximum(jnp.minimum((uniform * count).astype(jnp.int32), count - 1), 0)


def where_largest(values: jax.Array) -> jax.Array:
    """``argmax`` of a vector, as two plain reductions: on a CPU they are many times faster."""
    return jnp.max(jnp.where(values == values.max(), jnp.arange(len(values)), 0))


def stack(*bells: Bells) -> Bells:
    """Single bells as one array of them."""
    return jax.tree.map(lambda *parts: jnp.stack(parts), *bells)


def choose(condition: jax.Array, if_true: Bells, if_false: Bells) -> Bells:
    """One of two bells."""
    return jax.tree.map(functools.partial(jnp.where, condition), if_true, if_false)


def put(state: State, slot: Array, bell: Bells, when: jax.Array) -> State:
    """Write bells into slots, where ``when``."""
    slot = jnp.where(when, slot, len(state.bells.height))
    bells = jax.tree.map(lambda all, one: all.at[slot].set(one, mode="drop"), state.bells, bell)
    return state._replace(bells=bells)
