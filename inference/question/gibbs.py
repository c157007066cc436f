"""Gibbs sampling of the indicators, all voxels of one colour at once."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

from .. import _random
from .._algebra import take_block
from .target import Target, sweep

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = ["GibbsInfo", "GibbsState", "as_top_level_api", "build_kernel", "init"]


class GibbsState(NamedTuple):
    """``active``: (colours, size) γ, as bytes."""

    active: jax.Array


class GibbsInfo(NamedTuple):
    """``probability``: (colours, size) P(γ = 1 | neighbours), whose mean is Rao-Blackwellised."""

    probability: jax.Array


def init(key: jax.Array, target: Target) -> GibbsState:
    """Start as if one random share, under a half, of every voxel's neighbours were active."""
    share_key, active_key = _random.split(key)
    support = _random.uniform(share_key) / 2 * target.neighbours.shape[1]
    log_odds = target.log_odds + target.coupling * support
    return GibbsState((_random.logistic(active_key, log_odds.shape) < log_odds).astype(jnp.int8))


def build_kernel() -> Callable[[jax.Array, GibbsState, Target], tuple[GibbsState, GibbsInfo]]:
    """Build ``kernel(key, state, target) -> (state, info)``: one sweep over all voxels."""

    def kernel(key: jax.Array, state: GibbsState, target: Target) -> tuple[GibbsState, GibbsInfo]:
        target = jax.tree.map(jnp.asarray, target)
        keys = _random.split(key, len(state.active))

        def draw(colour: jax.Array, probability: jax.Array) -> jax.Array:
            return _random.uniform(take_block(keys, colour), probability.shape) < probability

        active, probability = sweep(state.active, target, draw)
        return GibbsState(active), GibbsInfo(probability)

    return kernel


def as_top_level_api(target: Target) -> "SamplingAlgorithm":
    """The sampler as a blackjax algorithm; start it with ``init(None, key)``."""
    from blackjax.base import SamplingAlgorithm

    kernel = build_kernel()
    return SamplingAlgorithm(
        lambda position, rng_key=None: init(rng_key, target),
        lambda rng_key, state: kernel(rng_key, state, target),
    )
