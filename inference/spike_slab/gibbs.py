"""The collapsed, coloured Gibbs sampler, with split and merge moves for the noise clusters.

One sweep, as in docs/spike-slab.md:

1. per block of voxels, draw each voxel's noise cluster, then its γ, λ and β;
2. now and then, split and merge clusters;
3. draw each cluster's α, ψ and weight.

Use it under ``jax.enable_x64(True)`` for more than a few thousand voxels: the voxels' arrays stay
in float32, but the clusters' sums need the digits.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .. import _random
from .._algebra import lookup, product, put_block, residual_energy, take_block
from ._activation import Activation, Moments, draw_activation
from ._clusters import (
    Totals,
    cluster_precision,
    draw_clusters,
    no_totals,
    seed_clusters,
    slot_totals,
)
from ._split_merge import split_and_merge
from .target import Target, block_statistics, field_of, occupied, prior_log_odds, put_field

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = ["GibbsInfo", "GibbsState", "as_top_level_api", "build_kernel", "init"]


class GibbsState(NamedTuple):
    """The chain's position; per-voxel arrays are in the target's blocks.

    Attributes:
        active: (blocks, conditions, size) γ.
        effect: (blocks, conditions, size) β.
        delay: (blocks, size) index of λ in ``prior.delays``.
        cluster: (blocks, size) each voxel's slot.
        variance: (clusters,) each slot's ψ.
        memory: (clusters,) index of its α in ``prior.memory``.
        log_weight: (clusters,) its mixture weight, up to a constant.
        residual: (blocks, levels, size) residual energy, which follows from β and λ.
    """

    active: jax.Array
    effect: jax.Array
    delay: jax.Array
    cluster: jax.Array
    variance: jax.Array
    memory: jax.Array
    log_weight: jax.Array
    residual: jax.Array


class GibbsInfo(NamedTuple):
    """By-products of a sweep.

    Attributes:
        moments: Conditional expectations in blocks: ``probability``, ``effect``, ``effect_square``
            and ``delay``. Their averages are Rao-Blackwellised estimates.
        cluster_size: (clusters,) voxels in each slot.
    """

    moments: Moments
    cluster_size: jax.Array


def init(key: jax.Array, target: Target, clusters: int = 32) -> GibbsState:
    """Start with no effects, a random share of voxels active, and clusters at random voxels.

    Args:
        key: Random key.
        target: The posterior.
        clusters: Slots for noise clusters, the Dirichlet process's truncation; rounded up to even.
    """
    share_key, active_key, seed_key, draw_key = _random.split(key, 4)
    statistics, valid = target.statistics, target.voxel >= 0
    blocks, _, conditions, _, size = statistics.cross.shape
    share = _random.uniform(share_key) / 2
    active = (_random.uniform(active_key, (blocks, conditions, size)) < share) & valid[:, None]
    seeds = seed_clusters(seed_key, jnp.asarray(statistics.energy), valid, clusters + clusters % 2)
    return GibbsState(
        active,
        jnp.zeros(active.shape, jnp.float32),
        jnp.full(valid.shape, len(target.prior.delays) // 2, jnp.int32),
        jnp.zeros(valid.shape, jnp.int32),
        *draw_clusters(draw_key, seeds, statistics.dof, jax.tree.map(jnp.asarray, target.prior)),
        jnp.asarray(statistics.energy),
    )


def build_kernel(
    split_merge_rate: float = 0.5,
) -> Callable[[jax.Array, GibbsState, Target], tuple[GibbsState, GibbsInfo]]:
    """Build ``kernel(key, state, target) -> (state, info)``.

    Args:
        split_merge_rate: Share of sweeps that try to split and merge clusters.
    """

    def kernel(key: jax.Array, state: GibbsState, target: Target) -> tuple[GibbsState, GibbsInfo]:
        target = jax.tree.map(jnp.asarray, target)
        voxel_key, coin_key, move_key, cluster_key = _random.split(key, 4)
        state, moments = _draw_voxels(voxel_key, state, target)
        state, totals = _total_residuals(state, target)
        cluster, totals = lax.cond(
            _random.uniform(coin_key) < split_merge_rate,
            lambda: split_and_merge(move_key, state.cluster, totals, state.residual, target),
            lambda: (state.cluster, totals),
        )
        clusters = draw_clusters(cluster_key, totals, target.statistics.dof, target.prior)
        state = state._replace(cluster=cluster, **clusters._asdict())
        return state, GibbsInfo(moments, totals.size.astype(jnp.int32))

    return kernel


def as_top_level_api(
    target: Target, clusters: int = 32, split_merge_rate: float = 0.5
) -> "SamplingAlgorithm":
    """The sampler as a blackjax algorithm; start it with ``init(None, key)``."""
    from blackjax.base import SamplingAlgorithm

    kernel = build_kernel(split_merge_rate)
    return SamplingAlgorithm(
        lambda position, rng_key=None: init(rng_key, target, clusters),
        lambda rng_key, state: kernel(rng_key, state, target),
    )


def _draw_voxels(key: jax.Array, state: GibbsState, target: Target) -> tuple[GibbsState, Moments]:
    """Draw each voxel's cluster, and then its activation."""
    blocks, conditions, size = state.active.shape
    keys = _random.split(key, 2 * blocks).reshape(blocks, 2, -1)
    precision = cluster_precision(state.variance, state.memory, target.prior)
    log_share = state.log_weight + product(target.statistics.dof, jnp.log(precision)) / 2

    def draw_block(block: jax.Array, carry: tuple) -> tuple:
        field, stored = carry
        (cluster_key, activation_key), residual, current = take_block(
            (keys, state.residual, stored[0]), block
        )
        logits = log_share[:, None] - product(precision.T / 2, residual)
        cluster = _random.categorical(cluster_key, logits)
        drawn, moments = draw_activation(
            activation_key,
            current,
            block_statistics(target, block),
            lookup(precision, cluster),
            prior_log_odds(target, field, block),
            target.prior,
        )
        return put_field(field, block, drawn.active), put_block(
            stored, block, (drawn, cluster, moments)
        )

    shapes = ((conditions,), (conditions,), (conditions, conditions), ())
    moments = Moments(*(jnp.zeros((blocks, *shape, size), jnp.float32) for shape in shapes))
    start = (field_of(state.active), (Activation(*state[:3]), state.cluster, moments))
    _, (drawn, cluster, moments) = lax.fori_loop(0, target.blocks, draw_block, start)
    return state._replace(**drawn._asdict(), cluster=cluster), moments


def _total_residuals(state: GibbsState, target: Target) -> tuple[GibbsState, Totals]:
    """A loop of its own: fused with the draws, it would repeat them for each level."""
    clusters = len(state.variance)

    def add_block(block: jax.Array, carry: tuple) -> tuple:
        stored, totals = carry
        effect, delay, cluster = take_block((state.effect, state.delay, state.cluster), block)
        residual = residual_energy(block_statistics(target, block), effect, delay)
        slot = jnp.where(occupied(target, block), cluster, clusters)
        totals = jax.tree.map(jnp.add, totals, slot_totals(slot, residual, clusters))
        return put_block(stored, block, residual), totals

    start = (state.residual, no_totals(state.residual.shape[1], clusters))
    residual, totals = lax.fori_loop(0, target.blocks, add_block, start)
    return state._replace(residual=residual), totals
