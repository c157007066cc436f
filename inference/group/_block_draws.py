"""The Gibbs sampler's draws in one block of one subject's voxels, one condition at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...models.noise import level_precision
from ...models.statistics import Statistics
from .. import _random
from .._algebra import pairs, product, residual_energy, weighted_sum
from ._voxels import (
    Moments,
    Slab,
    cast,
    einsum,
    noise_posterior,
    noise_terms,
    normalise,
    slab_log_ratio,
    weigh_slab,
)
from .data import Products, Shared, Subject


class Slabs(NamedTuple):
    """One subject's view of the hierarchy, while one condition is drawn."""

    effects: jax.Array  # (conditions, components)
    by_component: Slab
    by_atom: Slab


class _Odds(NamedTuple):
    """One subject's block, given all but one condition's effects; each is (delays, width)."""

    rest: jax.Array  # the other conditions' log likelihood ratio
    log_odds: jax.Array  # of γ = 1, but for d
    score: jax.Array
    information: jax.Array
    others: jax.Array  # (conditions, width) their effects, and 0 for its own


def _effects(values: jax.Array, component: jax.Array) -> jax.Array:
    """(conditions, width) β, from the (conditions, components) values."""
    found = jnp.take_along_axis(values, jnp.maximum(component, 0), axis=1)
    return jnp.where(component < 0, 0, found)


def weigh_block(
    block: Subject,
    slabs: Slabs,
    voxels: list[jax.Array],
    pull: jax.Array,
    before: tuple[jax.Array, jax.Array] | None,
    *,
    condition: jax.Array,
    shared: Shared,
) -> tuple[_Odds, jax.Array]:
    """Sum out the atom; also return the (width,) log odds with λ summed out too.

    The block's ``cross`` is this condition's alone. ``before`` is the previous condition's, and the
    ``rest`` of its turn: adding one term to that spares a sum over all pairs of conditions.
    """
    component, variance, memory = voxels
    effect = _effects(slabs.effects, component)
    precision = level_precision(memory, len(block.dof)) / variance

    def given_others(cross: jax.Array, which: jax.Array) -> tuple[jax.Array, jax.Array]:
        row = block.gram[:, :, which]
        score = product(shared.basis, jnp.sum(precision[:, None] * cross, axis=0))
        if len(effect) > 1:
            overlap = product(jnp.where(jnp.arange(len(effect)) == which, 0, row), effect)
            score -= weighted_sum(precision, overlap)
        return score, product(row[..., which].T, precision)

    def share(own: jax.Array, score: jax.Array, information: jax.Array) -> jax.Array:
        return own * (score - own * information / 2)

    score, information = given_others(block.cross, condition)
    rest = jnp.zeros_like(score)
    if before is not None:
        previous = jnp.where(condition > 0, effect[condition - 1], 0)
        rest = before[1] + share(previous, *given_others(before[0], condition - 1))
        rest -= share(effect[condition], score, information)
        rest -= jnp.max(rest, axis=0)
    log_odds = pull + slab_log_ratio(slabs.by_atom, score, information)
    log_ratio = normalise(rest + log_odds)[1] - normalise(rest)[1]
    others = jnp.where((jnp.arange(len(effect)) == condition)[:, None], 0, effect)
    return _Odds(rest, log_odds, score, information, others), log_ratio


def draw_block(
    _: Subject,
    slabs: Slabs,
    odds: _Odds,
    sparsity: jax.Array,
    key: jax.Array,
    *,
    condition: jax.Array,
    shared: Shared,
) -> tuple[jax.Array, jax.Array, Moments, jax.Array]:
    """Return the (width,) components and delays, their moments but the noise's, and evidence."""
    delay_key, active_key, component_key = _random.split(key, 3)

    # λ with γ and the atom summed out, then γ, then the component.
    rest, log_odds, score, information, others = odds
    log_odds += sparsity
    if_inactive, if_active = jnp.split(normalise(jnp.concatenate([rest, rest + log_odds]))[0], 2)
    delay_weights, probability = if_inactive + if_active, jnp.sum(if_active, axis=0)
    delay = _random.choose(delay_key, delay_weights)

    def at_delay(values: jax.Array) -> jax.Array:
        return jnp.take_along_axis(values, delay[None], axis=0)[0]

    is_active = _random.logistic(active_key, delay.shape) < at_delay(log_odds)
    slab = slabs.by_component
    weights = weigh_slab(slab, at_delay(score), at_delay(information))[0]
    chosen = jnp.where(is_active, _random.choose(component_key, weights), -1)

    terms = jnp.stack([jnp.ones_like(probability), at_delay(score), at_delay(information)])
    members = jax.nn.one_hot(chosen, len(weights), dtype=terms.dtype, axis=0)
    evidence = einsum("ew,cw->ec", terms, members)

    mean, square = product(jnp.stack(slab[1:]), weights) / jnp.sum(weights, axis=0)
    mean, square = jax.nn.sigmoid(at_delay(log_odds)) * jnp.stack([mean, square])
    mean_delay = product(cast(shared.prior.delays, mean), delay_weights)
    row = jnp.where((jnp.arange(len(others)) == condition)[:, None], square, mean * others)
    row = square[None] if shared.products is Products.SQUARES else row
    return chosen, delay, Moments(probability, mean, row, mean_delay, None, None), evidence


def fit_by_delay(
    block: Subject, values: jax.Array, voxels: tuple[jax.Array, ...], shared: Shared
) -> jax.Array:
    """(delays, width) the log likelihood ratio of all conditions' effects against none."""
    component, variance, memory = voxels
    effect = _effects(values, component)
    precision = level_precision(memory, len(block.dof)) / variance
    cross = weighted_sum(effect, weighted_sum(precision, block.cross))
    fitted = product(block.gram.reshape(*block.gram.shape[:2], -1), pairs(effect))
    return product(shared.basis, cross) - weighted_sum(precision, fitted) / 2


def draw_noise(
    block: Subject, values: jax.Array, voxels: tuple[jax.Array, ...], shared: Shared
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Draw α with ψ integrated out, then ψ. Return ψ, α and E[ψ | α]."""
    component, delay, key = voxels
    effect, (memory_key, variance_key) = _effects(values, component), _random.split(key)
    statistics = Statistics(block.energy, block.cross, block.gram, shared.basis, block.dof)
    residual = residual_energy(statistics, effect, delay)
    terms = noise_terms(block.dof, shared.prior)
    logits, scale = noise_posterior(residual, terms)
    index = _random.categorical(memory_key, logits)
    scale = jnp.take_along_axis(scale, index[None], axis=0)[0]
    variance = scale / _random.many_gammas(variance_key, terms.shape, scale.shape)
    return variance, terms.memory[index], scale / (terms.shape - 1)
