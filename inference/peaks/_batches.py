"""Runs of one kind of move, from which a sweep is put together.

Visits and regroupings draw their random numbers first. Inside the loop, the generator would be
compiled into every operation that uses it. Most deaths are refused before they need theirs.
"""

import jax
import jax.numpy as jnp

from ...models.peaks.window import Array
from .. import _random
from . import _birth, _regroup, _shift
from .target import State, Target


def jump(
    key: jax.Array, state: State, target: Target, times: int
) -> tuple[State, jax.Array, jax.Array]:
    """Births and deaths; also returns how many were accepted, and whether slots ran out."""

    def one(state: State, key: jax.Array) -> tuple[State, tuple]:
        state, accepted, filled = _birth.birth_or_death(key, state, target)
        return state, (accepted, filled)

    state, (accepted, filled) = jax.lax.scan(one, state, _random.split(key, times))
    return state, accepted.sum(dtype=jnp.int32), filled.any()


def visit(key: jax.Array, state: State, target: Target, times: int) -> tuple[State, jax.Array]:
    """Visits to random units; also returns how many of them moved."""
    keys = _random.split(key, times)
    noise = jax.vmap(lambda key: _shift.draw_noise(key, len(target.tile)))(keys)
    state, moved = jax.lax.scan(lambda now, own: _shift.shift(now, own, target), state, noise)
    return state, moved.sum(dtype=jnp.int32)


def regroup(
    key: jax.Array, state: State, target: Target, times: int, sure_gain: Array | float = jnp.inf
) -> tuple[State, jax.Array, jax.Array]:
    """Regroupings; also returns how many were accepted, and their places if close calls, or NaN."""

    def one(state: State, noise: _regroup.Noise) -> tuple[State, tuple]:
        state, accepted, is_close_call = _regroup.regroup(state, noise, target, sure_gain)
        return state, (accepted, jnp.where(is_close_call, noise.middle, jnp.nan))

    noise = jax.vmap(_regroup.draw_noise, (0, None))(_random.split(key, times), target)
    state, (accepted, places) = jax.lax.scan(one, state, noise)
    return state, accepted.sum(dtype=jnp.int32), places
