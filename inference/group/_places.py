"""The conditionals of the voxels' levels, their weights and the subjects' ranges.

Voxels are on one axis here, in the order of the flattened blocks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy import special

from ...models.group.places import Places
from .. import _gamma, _random
from .._algebra import product
from ._voxels import cast, einsum, normalise
from .data import Start

# Weights and levels hold each other in place, and are cheap: they take several turns in a sweep.
_DRAW_TURNS, _ASCENT_TURNS = 4, 10


class Membership(NamedTuple):
    """What one subject, or with a new first axis several, says of the voxels' levels.

    Attributes:
        active: (..., voxels) γ, or its expectation.
        observed: (..., voxels) 1 where there are data.
        sparsity: (..., levels) the subject's d at each level, or its expectation.
        log_partition: (..., levels) the same of the log normaliser.
    """

    active: jax.Array
    observed: jax.Array
    sparsity: jax.Array
    log_partition: jax.Array


def level_evidence(members: Membership, weights: jax.Array | None = None) -> jax.Array:
    """(..., levels, voxels) each level's log likelihood, summed over (weighted) subjects."""
    weights = jnp.ones(len(members.active)) if weights is None else weights
    tables = jnp.stack([members.sparsity, -members.log_partition], axis=1)
    indicators = jnp.stack([members.active, members.observed], axis=1)
    return einsum("s,se...l,se...v->...lv", weights, tables, indicators)


def count_by_level(levels: jax.Array, *indicators: jax.Array) -> tuple[jax.Array, ...]:
    """(..., levels) sums of each (..., voxels) array, by (..., levels, voxels) probabilities."""
    return tuple(einsum("...lv,...v->...l", levels, one) for one in indicators)


def range_logits(places: Places, active: jax.Array, observed: jax.Array) -> jax.Array:
    """(..., ranges) log p(range, γ), given (..., levels) numbers of voxels."""
    gain = einsum("rl,...l->...r", places.sparsity, active)
    return places.range_log_prior + gain - einsum("rl,...l->...r", places.log_partition, observed)


def mean_sparsity(weight: jax.Array, sparsity: jax.Array) -> jax.Array:
    """One d that stands for the values along the last axis: the log odds of their mean share."""
    return special.logit(jnp.sum(weight * jax.nn.sigmoid(sparsity), axis=-1))


def draw_levels(
    key: jax.Array, places: Places, log_weight: jax.Array, ranges: jax.Array, log_ratio: jax.Array,
    observed: jax.Array,
) -> jax.Array:  # fmt: skip
    """Draw a block's levels with every subject's γ summed out; return (subjects, width) d.

    Given γ, a voxel could never pass from all subjects inactive to all active.

    Args:
        key: Random key.
        places: The prior.
        log_weight: (levels,) log w.
        ranges: (subjects,) each one's range.
        log_ratio: (subjects, width) the log odds of γ = 1, but for d.
        observed: (subjects, width) where there are data.
    """
    tables = (jnp.asarray(one)[ranges] for one in (places.sparsity, places.log_partition))
    sparsity, log_partition = cast(tuple(tables), log_ratio)
    # Beyond these bounds the ratio is the same factor for all levels.
    odds = jnp.exp(jnp.clip(log_ratio, -40, 40)) * observed

    def add(total: jax.Array, own: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        return total + jnp.log(1 + own[0][:, None] * own[1]), None

    start = cast(log_weight, odds)[:, None] - einsum("sl,sw->lw", log_partition, observed)
    logits, _ = lax.scan(add, start, (jnp.exp(sparsity), odds))
    return sparsity[:, _random.categorical(key, logits)]


def draw_places(
    key: jax.Array, places: Places, log_weight: jax.Array, ranges: jax.Array, active: jax.Array,
    observed: jax.Array,
) -> tuple[jax.Array, jax.Array]:  # fmt: skip
    """Draw (levels,) log w and (subjects,) ranges, given (subjects, voxels) γ."""
    tables = (jnp.asarray(one)[ranges] for one in (places.sparsity, places.log_partition))
    evidence = level_evidence(Membership(active, observed, *tables))
    likelihood = cast(jnp.exp(evidence - jnp.max(evidence, axis=0)), active)
    has_data = jnp.max(observed, axis=0)
    keys = _random.split(key, 2 * _DRAW_TURNS + 1)

    def turn(index: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        weights = cast(jnp.exp(carry[0]), active)[:, None] * likelihood
        level = _random.choose(keys[2 * index], weights)
        counts = jnp.zeros_like(log_weight).at[level].add(has_data)
        gammas = _random.gamma(keys[2 * index + 1], places.concentration + counts)
        gammas = jnp.maximum(gammas, 1e-20)
        return cast(jnp.log(gammas / jnp.sum(gammas)), log_weight), level

    start = (log_weight, jnp.zeros(len(has_data), jnp.int32))
    log_weight, level = lax.fori_loop(0, _DRAW_TURNS, turn, start)
    levels = jax.nn.one_hot(level, len(log_weight), dtype=active.dtype, axis=0)
    logits = range_logits(places, *count_by_level(levels, active, observed))
    return log_weight, jnp.argmax(logits + _random.gumbel(keys[-1], logits.shape), axis=1)


class Field(NamedTuple):
    """What defines q(levels) and q(w); each array has conditions first.

    Attributes:
        evidence: (·, levels, voxels) from :func:`level_evidence`.
        counts: (·, levels) expected voxels on each level.
        has_data: (·, voxels) 1 where any subject has.
    """

    evidence: jax.Array
    counts: jax.Array
    has_data: jax.Array


def start_field(places: Places, start: Start, observed: jax.Array) -> Field:
    """From the first look at the levels, or else at the active share of (conditions, voxels)."""
    each = start.active_share[:, None] * places.sparsity[0] - places.log_partition[0]
    evidence = each[..., None] * observed[:, None] if start.levels is None else start.levels
    field = Field(cast(evidence, observed), jnp.zeros_like(each), jnp.sign(observed))
    if start.level_weights is None:
        return field._replace(counts=fit_counts(places, field))
    voxels = jnp.sum(field.has_data, axis=1, keepdims=True, dtype=float)
    return field._replace(counts=start.level_weights * voxels)


def _expected_log_weight(places: Places, counts: jax.Array) -> jax.Array:
    digamma = _gamma.digamma(_with_total(places.concentration + counts))
    return digamma[..., :-1] - digamma[..., -1:]


def _with_total(counts: jax.Array) -> jax.Array:
    return jnp.concatenate([counts, jnp.sum(counts, -1, keepdims=True)], -1)


def fit_counts(places: Places, field: Field) -> jax.Array:
    """Set q(levels) and q(w) in turn, several times; return the new counts."""

    def fit(own: Field) -> jax.Array:
        likelihood = jnp.exp(own.evidence - jnp.max(own.evidence, axis=0))

        def turn(_: int, counts: jax.Array) -> jax.Array:
            weight = jnp.exp(_expected_log_weight(places, counts))
            total = product(cast(weight, likelihood), likelihood)
            return weight * product(likelihood, own.has_data / total)

        return lax.fori_loop(0, _ASCENT_TURNS, turn, own.counts)

    return lax.map(fit, field)  # One condition's likelihood stays in the processor's cache.


def expect_levels(places: Places, field: Field) -> tuple[jax.Array, jax.Array]:
    """(conditions, levels, voxels) q(level), and the KL divergence of it and of q(w)."""
    log_weight = _expected_log_weight(places, field.counts)

    def weigh(own: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        log_weight, evidence, has_data = own
        levels, log_mass = normalise(cast(log_weight, evidence)[:, None] + evidence)
        by_voxel = jnp.sum(levels * evidence, axis=0) - log_mass
        return levels, jnp.sum(has_data * by_voxel, dtype=float)

    levels, divergence = lax.map(weigh, (log_weight, field.evidence, field.has_data))
    both = places.concentration + jnp.stack([jnp.zeros_like(field.counts), field.counts])
    log_gamma = _gamma.log_gamma(_with_total(both))
    before, after = jnp.sum(log_gamma[..., :-1], -1) - log_gamma[..., -1]
    return levels, jnp.sum(divergence + before - after) + jnp.sum(field.counts * log_weight)


def update_range(
    places: Places, active: jax.Array, observed: jax.Array, old: jax.Array,
    is_free: jax.Array | bool,
) -> tuple[jax.Array, tuple[jax.Array, ...], jax.Array]:  # fmt: skip
    """Set one subject's (conditions, ranges) q(range), or unless ``is_free`` keep the ``old``.

    The voxels come as (conditions, levels) numbers. Also return the tables of the subject's
    :class:`Membership`, and the (conditions,) terms of the ELBO in d and the range.
    """
    logits = range_logits(places, active, observed)
    ranges = jnp.where(is_free, jax.nn.softmax(logits), old)
    tables = (einsum("pr,rl->pl", ranges, one) for one in (places.sparsity, places.log_partition))
    return ranges, tuple(tables), jnp.sum(ranges * logits + special.entr(ranges), axis=1)
