"""One visit to a subject's voxels: steps 1 to 3 of the ascent in docs/group.md."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...models.ising import neighbour_sum
from .._algebra import product, put_block, take_block
from ._places import count_by_level
from ._voxels import (
    Moments,
    NoiseTerms,
    Slab,
    cast,
    einsum,
    explained,
    noise_posterior,
    normalise,
    prior_log_odds,
    quadratic_row,
    weigh_slab,
)
from .data import Products, Shared, Subject


class Voxels(NamedTuple):
    """What is kept of the voxels' factors; each array has blocks first and width last.

    Attributes:
        moments: The posterior maps.
        effect_by_delay: (·, conditions, delays, ·) E[β | λ].
        precision: (·, levels, ·) E[2^(αm) / ψ].
        elbo: (·, ·) each voxel's terms of the ELBO, as of its last visit.
    """

    moments: Moments
    effect_by_delay: jax.Array
    precision: jax.Array
    elbo: jax.Array


class Given(NamedTuple):
    """The subject's other factors, as the voxels need them and in their precision.

    Attributes:
        components: (conditions, components) E[log π], E[φ] and E[φ²].
        sparsity: (conditions,) E[d], or if subjects share places (conditions, levels).
        noise: For the noise's posterior.
        delays: (delays,) seconds.
        coupling: e.
    """

    components: Slab
    sparsity: jax.Array
    noise: NoiseTerms
    delays: jax.Array
    coupling: jax.Array


class Tally(NamedTuple):
    """Sums over the voxels, which are all that the subject's other factors need of them.

    Attributes:
        evidence: (3, conditions, components) the parts of an ``Evidence``.
        active: (conditions,) expected number of active voxels.
        observed: (conditions,) number of voxels that could be.
        by_level: If subjects share places, both again as (conditions, levels).
        elbo: The voxels' terms of the ELBO, but for those in d.
    """

    evidence: jax.Array
    active: jax.Array
    observed: jax.Array
    by_level: Any
    elbo: jax.Array


class _Conditionals(NamedTuple):
    """q(γ, c | λ) in a block, as (conditions, delays, width) moments."""

    active: jax.Array
    effect: jax.Array
    square: jax.Array
    log_mass: jax.Array  # (delays, width) log q(λ), up to a constant


def start_voxels(subject: Subject, noise: NoiseTerms, shared: Shared) -> Voxels:
    """No activation, so that all is noise."""
    blocks, conditions, width = subject.observed.shape

    def zeros(*shape: int) -> jax.Array:
        return jnp.zeros((blocks, *shape, width), subject.energy.dtype)

    precision, _, _, elbo = lax.map(lambda all: _fit_noise(all, noise), subject.energy)
    elbo = jnp.where(subject.observed.any(axis=1), elbo, 0)
    by_condition = zeros(conditions)
    products = zeros(conditions, 1 if shared.products is Products.SQUARES else conditions)
    moments = Moments(by_condition, by_condition, products, *[zeros()] * 3)
    return Voxels(moments, zeros(conditions, len(shared.basis)), precision, elbo)


def visit_voxels(
    subject: Subject,
    voxels: Voxels,
    given: Given,
    levels: jax.Array | None,
    condition: jax.Array | None,
    shared: Shared,
    blocks: jax.Array | None,
) -> tuple[Voxels, Tally, Any]:
    """Update all blocks in turn, or only the first ``blocks``, each ending with ``condition``.

    With (conditions, levels, voxels) ``levels``, the last result is the (conditions, voxels)
    indicators of the subject's ``Membership``.
    """
    width = subject.energy.shape[-1]
    by_block = {key: getattr(subject, key) for key in ("energy", "cross", "observed")}
    # Read from the loop's own state, all of the precision would be copied for each block.
    before = voxels.precision, _expected_sparsity(subject, given.sparsity, levels)
    last: Any = np.int32(0) if condition is None else condition

    def visit(index: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        active, voxels, total, pairs = carry
        own, neighbours, state = take_block(
            (by_block, shared.neighbours, (voxels.effect_by_delay, *before)), index
        )
        new, evidence = _update_block(
            given, last, shared, active, subject._replace(**own), neighbours, state
        )
        on = new.moments.probability
        active = lax.dynamic_update_slice_in_dim(active, on, index * width, axis=-1)
        # Each pair of neighbours is counted at the later one's visit, when both are up to date.
        earlier = jnp.where(neighbours < index * width, neighbours, active.shape[1] - 1)
        pairs += jnp.sum(on * neighbour_sum(active, earlier, padded=True), dtype=float)
        return active, put_block(voxels, index, new), total + evidence, pairs

    active = jnp.pad(_by_condition(voxels.moments.probability), ((0, 0), (0, 1)))
    start = (active, voxels, jnp.zeros((3, *given.components.effect.shape)), jnp.zeros(()))
    end = len(subject.energy) if blocks is None else blocks
    _, voxels, evidence, pairs = lax.fori_loop(0, end, visit, start)
    elbo = jnp.sum(voxels.elbo, dtype=float) + shared.prior.coupling * pairs
    own = voxels.moments.probability, cast(subject.observed, active)
    active, observed = (jnp.sum(one, axis=(0, 2), dtype=float) for one in own)
    if levels is None:
        return voxels, Tally(evidence, active, observed, None, elbo), None
    indicators = tuple(map(_by_condition, own))
    by_level = count_by_level(levels, *indicators)
    return voxels, Tally(evidence, active, observed, by_level, elbo), indicators


def _by_condition(values: jax.Array) -> jax.Array:
    """(blocks, conditions, width) to (conditions, voxels)."""
    return jnp.swapaxes(values, 0, 1).reshape(values.shape[1], -1)


def _expected_sparsity(
    subject: Subject, sparsity: jax.Array, levels: jax.Array | None
) -> jax.Array:
    """(blocks, conditions, width) E[d]."""
    blocks, conditions, width = subject.observed.shape
    if levels is None:
        return jnp.broadcast_to(sparsity[:, None], subject.observed.shape)
    by_voxel = einsum("pl,plv->pv", sparsity, levels)
    return by_voxel.reshape(conditions, blocks, width).swapaxes(0, 1)


def _update_block(
    given: Given,
    condition: jax.Array,
    shared: Shared,
    active: jax.Array,
    block: Subject,
    neighbours: jax.Array,
    state: tuple[jax.Array, ...],
) -> tuple[Voxels, jax.Array]:
    (effect_by_delay, old_precision, sparsity), basis = state, shared.basis
    log_odds = prior_log_odds(active, neighbours, block.observed, sparsity, given.coupling)
    row = functools.partial(quadratic_row, block, old_precision, basis)
    fitted, weights, scales = _fit_conditions(
        given.components, log_odds, row, effect_by_delay, condition
    )
    delay, log_mass = normalise(fitted.log_mass)

    effect, conditions = delay * fitted.effect, jnp.arange(len(log_odds))
    square = (effect * fitted.effect[:, None]).at[conditions, conditions].set(delay * fitted.square)
    residual = _expected_residual(block, effect, square, basis)
    precision, variance, memory, log_evidence = _fit_noise(residual, given.noise)
    kept = (delay * fitted.square)[:, None] if shared.products is Products.SQUARES else square
    moments = Moments(
        jnp.sum(delay * fitted.active, axis=1),
        jnp.sum(effect, axis=1),
        jnp.sum(kept, axis=2),
        product(given.delays, delay),
        variance,
        memory,
    )

    # log_mass counts the old likelihood and the neighbours; without them it is −KL of q(γ, c, λ).
    old_likelihood = jnp.sum(old_precision * (block.energy - residual), axis=0) / 2
    elbo = log_evidence + log_mass - jnp.log(len(delay)) - old_likelihood
    elbo -= jnp.sum(log_odds * moments.probability, axis=0)

    def gather(parts: tuple[jax.Array, ...]) -> jax.Array:
        condition, weights, scale = parts
        score, information = quadratic_row(block, precision, basis, condition)
        score -= explained(fitted.effect, information, conditions != condition)
        share, weights = delay * scale, weights.reshape(len(weights), -1)
        terms = (share, share * score, share * information[condition])
        return jnp.stack([product(weights, term.ravel()) for term in terms])

    visited = (conditions + condition + 1) % len(conditions)
    evidence = _each(lambda _, parts: (None, gather(parts)), None, (visited, weights, scales))[1]
    evidence = jnp.roll(evidence, condition + 1, axis=0).swapaxes(0, 1)
    elbo = jnp.where(block.observed.any(axis=0), elbo, 0)
    return Voxels(moments, fitted.effect, precision, elbo), evidence


def _fit_conditions(
    components: Slab,
    log_odds: jax.Array,
    row: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    effect: jax.Array,
    last: jax.Array,
) -> tuple[_Conditionals, jax.Array, jax.Array]:
    """Set q(γ, c | λ) for each condition in turn.

    The turns end with ``last``. Each one's is also returned in full, in that order, as the product
    of (components, delays, width) weights and a (delays, width) scale.
    """
    conditions = len(effect)
    turn = (jnp.arange(conditions) - last - 1) % conditions

    def fit(fitted: _Conditionals, condition: jax.Array) -> Any:
        score, information = row(condition)
        earlier = explained(fitted.effect, information, turn < turn[condition])
        later = explained(fitted.effect, information, turn > turn[condition])
        slab = Slab(*(one[condition] for one in components))
        weights, peak = weigh_slab(slab, score - earlier - later, information[condition])
        total, mean, square = product(jnp.stack([jnp.ones_like(slab.effect), *slab[1:]]), weights)
        log_ratio = log_odds[condition] + peak + jnp.log(total)
        active = jax.nn.sigmoid(log_ratio)
        scale = active / total
        own = put_block(fitted[:3], condition, (active, scale * mean, scale * square))
        # JAX's own softplus does not vectorise.
        softplus = jnp.maximum(log_ratio, 0) - jnp.log(jnp.maximum(active, 1 - active))
        # The overlap with later conditions is given back: they will count it, up to date.
        log_mass = fitted.log_mass + softplus + scale * mean * later
        return _Conditionals(*own, log_mass), (weights, scale)

    fitted = _Conditionals(effect, effect, effect, jnp.zeros_like(effect[0]))
    fitted, (weights, scales) = _each(fit, fitted, (jnp.arange(conditions) + last + 1) % conditions)
    return fitted, weights, scales


def _each(step: Callable[[Any, Any], Any], carry: Any, rows: Any) -> tuple[Any, Any]:
    """``lax.scan``, but with no loop, and so no copy, for a single row."""
    if len(jax.tree.leaves(rows)[0]) > 1:
        return lax.scan(step, carry, rows)
    carry, outputs = step(carry, jax.tree.map(lambda one: one[0], rows))
    return carry, jax.tree.map(lambda one: one[None], outputs)


def _expected_residual(
    block: Subject, effect: jax.Array, square: jax.Array, basis: jax.Array
) -> jax.Array:
    """(levels, width) expected squared residuals.

    Args:
        block: The statistics.
        effect: (conditions, delays, width) E[β 1(λ = g)].
        square: (conditions, conditions, delays, width) E[ββᵀ 1(λ = g)].
        basis: (delays, rank).
    """
    levels, width = block.energy.shape
    by_basis = jnp.sum(basis[..., None] * effect[:, :, None], axis=1).reshape(-1, width)
    cross = jnp.sum(by_basis * block.cross.reshape(levels, -1, width), axis=1)
    gram = jnp.moveaxis(block.gram, 1, 3).reshape(len(block.gram), -1)
    fitted = product(gram, square.reshape(-1, square.shape[-1]))
    return jnp.maximum(block.energy - 2 * cross + fitted, 0)


def _fit_noise(
    residual: jax.Array, terms: NoiseTerms
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """Set q(ψ, α); return the levels' expected precision, E[ψ], E[α] and the log evidence."""
    logits, scale = noise_posterior(residual, terms)
    weights, log_evidence = normalise(logits)
    precision = product(terms.weights, weights * terms.shape / scale)
    variance = jnp.sum(weights * scale, axis=0) / (terms.shape - 1)
    return precision, variance, product(terms.memory, weights), log_evidence
