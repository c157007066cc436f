"""The reversible-jump kernel for one map's units. It has no branches, so ``vmap`` batches it."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from ...models.peaks.bells import Bells, surface
from ...models.peaks.window import Array
from .. import _random
from . import _birth, _regroup, _shift
from .target import State, Target

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = ["Info", "State", "as_top_level_api", "build_kernel", "init"]

VISITS_PER_ROUND = 3
_ROUNDS_PER_REGROUPING = 4


class Info(NamedTuple):
    """What happened in a sweep.

    Attributes:
        shifts: Accepted shifts.
        jumps: Accepted births, deaths and moves.
        regroupings: Accepted gains and losses of a unit for which its neighbours made way.
        filled: Whether a birth found no free slot, which voids the sweep.
        close_calls: (regroupings tried, dimensions) where one had a chance but no certainty of
            being accepted; NaN for the others. They make good ``Target.favourites``.
    """

    shifts: jax.Array
    jumps: jax.Array
    regroupings: jax.Array
    filled: jax.Array
    close_calls: jax.Array


def init(bells: Bells, count: Array | int, z: Array, target: Target) -> State:
    """Start from the first ``count`` bells. ``z`` is on the target's lattice, NaN if unobserved."""
    bells = jax.tree.map(lambda part: jnp.asarray(part, jnp.float32), bells)
    fitted = surface(bells, count, z.shape, target.spacing, target.prior)
    return State(bells, jnp.asarray(count, jnp.int32), z - fitted)


def build_kernel() -> Callable[..., tuple[State, Info]]:
    """Return ``kernel(key, state, target, rounds)``.

    A round is one birth, death or move, and visits to three units, each of which takes several
    small steps. For every four rounds there is one regrouping.
    """
    return _sweep


def as_top_level_api(z: Array, target: Target, rounds: int = 20) -> "SamplingAlgorithm":
    """The sampler as a blackjax algorithm, whose ``init`` takes ``(bells, count)``."""
    from blackjax.base import SamplingAlgorithm

    return SamplingAlgorithm(
        lambda position, rng_key=None: init(*position, z, target),  # type: ignore
        lambda key, state: _sweep(key, state, target, rounds),  # type: ignore
    )


@functools.partial(jax.jit, static_argnames="rounds")
def _sweep(key: jax.Array, state: State, target: Target, rounds: int) -> tuple[State, Info]:
    def draw_noise(key: jax.Array) -> tuple:
        keys = _random.split(key, 1 + VISITS_PER_ROUND)
        return (
            _birth.draw_noise(keys[0], len(state.bells.height), target),
            jax.vmap(lambda key: _shift.draw_noise(key, len(target.tile)))(keys[1:]),
        )

    def one_round(state: State, noise: tuple) -> tuple[State, tuple]:
        state, jumped, filled = _birth.birth_death_move(state, noise[0], target)
        visit = functools.partial(_shift.shift, target=target)
        state, shifted = jax.lax.scan(visit, state, noise[1])
        return state, (shifted, jumped, filled)

    def regroup(state: State, noise: _regroup.Noise) -> tuple[State, tuple]:
        state, accepted, is_close_call = _regroup.regroup(state, noise, target)
        return state, (accepted, jnp.where(is_close_call, noise.middle, jnp.nan))

    # Drawn inside the loops, the generator would be compiled into every operation that uses it.
    keys = _random.split(key, rounds + math.ceil(rounds / _ROUNDS_PER_REGROUPING))
    for_rounds = jax.vmap(draw_noise)(keys[:rounds])
    for_groups = jax.vmap(lambda key: _regroup.draw_noise(key, target))(keys[rounds:])
    state, (shifts, jumps, filled) = jax.lax.scan(one_round, state, for_rounds)
    state, (regroupings, close_calls) = jax.lax.scan(regroup, state, for_groups)
    return state, Info(shifts.sum(), jumps.sum(), regroupings.sum(), filled.any(), close_calls)
