"""The reversible-jump kernel for one map's units."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from ...models.peaks.bells import Bells, surface
from ...models.peaks.window import Array
from .. import _random
from . import _batches
from .target import State, Target

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = ["Info", "State", "as_top_level_api", "build_kernel", "init"]

VISITS_PER_ROUND = 3
_ROUNDS_PER_REGROUPING = 4


class Info(NamedTuple):
    """What happened in a sweep.

    Attributes:
        shifts: Visits that moved a unit.
        jumps: Accepted births and deaths.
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

    A round is one birth or death, and visits to three units, each of which is redrawn on a
    small grid. For every four rounds there is one regrouping.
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
    keys = _random.split(key, 3)
    state, jumps, filled = _batches.jump(keys[0], state, target, rounds)
    state, shifts = _batches.visit(keys[1], state, target, VISITS_PER_ROUND * rounds)
    times = math.ceil(rounds / _ROUNDS_PER_REGROUPING)
    state, regroupings, close_calls = _batches.regroup(keys[2], state, target, times)
    return state, Info(shifts, jumps, regroupings, filled, close_calls)
