"""Split and merge noise clusters, with their parameters integrated out.

Gibbs moves one voxel at a time, so two copies of a cluster would last for thousands of sweeps.
Here all slots are paired at random. A pair with one cluster, in its first slot, proposes to split
it, and a pair with two proposes to merge them. A split is either at random, which makes the reverse
merge of near copies likely, or along a direction in (ψ, α), which finds real structure.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln

from .. import _random
from .._algebra import lookup, put_block, sums_by, take_block, weighted_sum
from ._clusters import Totals, no_totals, slot_totals, variance_posterior
from .target import Target, occupied

_SHARPEST = 8.0  # largest log odds per standard deviation in a directed split


class _Pairs(NamedTuple):
    first: jax.Array  # (pairs,) slots
    second: jax.Array
    of_slot: jax.Array  # (clusters,) each slot's pair
    splitting: jax.Array  # (pairs,)


def split_and_merge(
    key: jax.Array, cluster: jax.Array, totals: Totals, residual: jax.Array, target: Target
) -> tuple[jax.Array, Totals]:
    """Try one move per pair of slots, of which there must be an even number.

    Args:
        key: Random key.
        cluster: (blocks, size) each voxel's slot.
        totals: The slots' totals.
        residual: (blocks, levels, size) residual energy.
        target: The posterior.
    """
    order_key, rule_key, divide_key, accept_key = _random.split(key, 4)
    order = jnp.argsort(_random.uniform(order_key, totals.size.shape)).astype(jnp.int32)
    first, second = order.reshape(2, -1)
    of_slot = (jnp.argsort(order) % len(first)).astype(jnp.int32)
    pairs = _Pairs(first, second, of_slot, totals.size[second] == 0)

    union = Totals(*(part[..., first] + part[..., second] for part in totals))
    rule = _directed_rule(rule_key, union, target.statistics.dof)
    divided, totals_apart, log_directed = _divide(
        divide_key, cluster, residual, pairs, rule, target
    )
    halves = [Totals(*(part[..., slots] for part in totals_apart)) for slots in (first, second)]
    union = Totals(*map(jnp.add, *halves))
    log_ratio = _split_log_ratio(
        halves[0], halves[1], union, log_directed[first] + log_directed[second], target
    )
    possible = (halves[0].size > 0) & (halves[1].size > 0)
    accepted = _accept(accept_key, log_ratio, possible, pairs.splitting, jnp.sum(totals.size == 0))

    apart = (accepted == pairs.splitting)[of_slot]  # the pair ends as two clusters
    is_first = first[of_slot] == jnp.arange(len(of_slot))
    totals = Totals(
        *(
            jnp.where(apart, part, jnp.where(is_first, whole[..., of_slot], 0.0))
            for part, whole in zip(totals_apart, union, strict=True)
        )
    )
    final_slot = jnp.where(apart, jnp.arange(len(of_slot), dtype=jnp.int32), first[of_slot])
    return final_slot[divided], totals


def _directed_rule(key: jax.Array, union: Totals, dof: jax.Array) -> jax.Array:
    """(1 + levels, pairs) intercept and slopes of a voxel's log odds of going to the second slot.

    They depend on the pair's union alone, so a split and its reverse see the same rule.
    """
    angle, sharpness, cut = _random.uniform(key, (3, len(union.size)))
    scale = jnp.arange(len(dof), dtype=dof.dtype)
    scale -= dof @ scale / jnp.sum(dof)
    # Changes of log variance per level whose score has unit variance within one cluster.
    for_variance = lax.rsqrt(jnp.sum(dof) / 2)
    for_memory = scale * lax.rsqrt(dof @ scale**2 / 2 + 1e-6)
    angle *= 2 * jnp.pi
    weight = (
        (jnp.cos(angle) * for_variance + jnp.sin(angle) * for_memory[:, None]) * dof[:, None] / 2
    )
    slopes = jnp.where(union.energy > 0, weight * union.size / union.energy, 0.0)
    intercept = 4 * cut - 2 - jnp.sum(weight, axis=0)
    return (_SHARPEST**sharpness * jnp.concatenate([intercept[None], slopes])).astype(jnp.float32)


def _divide(
    key: jax.Array,
    cluster: jax.Array,
    residual: jax.Array,
    pairs: _Pairs,
    rule: jax.Array,
    target: Target,
) -> tuple[jax.Array, Totals, jax.Array]:
    """Divide each pair in two: by a proposed split, or as it stands.

    Returns:
        Each voxel's slot, the slots' totals, and per slot the log probability that the directed
        rule sends its voxels there.
    """
    clusters = len(pairs.of_slot)
    keys = _random.split(key, len(cluster) + 1)
    coin, share = _random.uniform(keys[-1], (2, len(pairs.first)))
    rows = jnp.stack([pairs.first, pairs.second, pairs.splitting, coin < 0.5, share])
    by_slot = jnp.concatenate([rows.astype(jnp.float32), rule])[:, pairs.of_slot]

    def divide_block(block: jax.Array, carry: tuple) -> tuple:
        divided, *sums = carry
        own_key, own, energy = take_block((keys, cluster, residual), block)
        looked_up = lookup(by_slot, own)
        first, second, splitting, directed, share, intercept = looked_up[:6]
        log_odds = intercept + weighted_sum(looked_up[6:], energy)
        chance = jnp.where(directed > 0, jax.nn.sigmoid(log_odds), share)
        moves = jnp.where(
            splitting > 0, _random.uniform(own_key, own.shape) < chance, own == second
        )
        slot = jnp.where(moves, second, first).astype(own.dtype)
        counted = jnp.where(occupied(target, block), slot, clusters)
        log_chance = jax.nn.log_sigmoid(jnp.where(moves, log_odds, -log_odds))
        found = [
            slot_totals(counted, energy, clusters),
            sums_by(counted, log_chance[None], clusters)[0],
        ]
        return put_block(divided, block, slot), *jax.tree.map(jnp.add, sums, found)

    start = (cluster, no_totals(residual.shape[1], clusters), jnp.zeros(clusters))
    return lax.fori_loop(0, target.blocks, divide_block, start)


def _split_log_ratio(
    one: Totals, other: Totals, union: Totals, log_directed: jax.Array, target: Target
) -> jax.Array:
    """(pairs,) log Metropolis–Hastings ratio of each split, but for the choice of slot."""
    stacked = Totals(*(jnp.concatenate(parts, -1) for parts in zip(one, other, union, strict=True)))
    log_joint = variance_posterior(stacked, target.statistics.dof, target.prior)[2]
    log_gamma = gammaln(jnp.maximum(stacked.size, 1))
    log_one, log_other, log_union = (jax.nn.logsumexp(log_joint, 0) + log_gamma).reshape(3, -1)
    # A random split with a uniform share has probability B(n₁ + 1, n₂ + 1).
    log_random = jnp.array([1, 1, -1]) @ (log_gamma + jnp.log(stacked.size)).reshape(3, -1)
    log_random -= jnp.log1p(union.size)
    log_proposal = jnp.logaddexp(log_random, log_directed) - jnp.log(2)
    return jnp.log(target.prior.concentration) + log_one + log_other - log_union - log_proposal


def _accept(
    key: jax.Array, log_ratio: jax.Array, possible: jax.Array, splitting: jax.Array, free: jax.Array
) -> jax.Array:
    """Decide the pairs in turn: a new cluster could have taken any of the slots then free."""

    def decide(free: jax.Array, pair: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        log_ratio, possible, splitting, log_threshold = pair
        log_ratio -= jnp.log(jnp.where(splitting, free, free + 1))
        accepted = possible & (log_threshold < jnp.where(splitting, log_ratio, -log_ratio))
        return free + accepted * jnp.where(splitting, -1, 1).astype(free.dtype), accepted

    log_threshold = jnp.log(_random.uniform(key, log_ratio.shape))
    return lax.scan(decide, free, (log_ratio, possible, splitting, log_threshold))[1]
