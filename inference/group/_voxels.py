"""The likelihood of one block of voxels, as the sampler and the variational methods need it.

At delay g, effects β add βᵀ score − ½ βᵀ information β to a voxel's log likelihood.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...models.group.prior import Prior
from ...models.ising import neighbour_sum
from ...models.noise import level_precision
from .._algebra import product
from .._gamma import log_gamma
from .data import Subject

einsum = functools.partial(jnp.einsum, precision="highest")
_NEVER = -1e4  # log odds; finite, so that it vanishes when multiplied by its probability
_NARROW_BLOCK = 64


class Moments(NamedTuple):
    """Posterior expectations in each voxel; the last axis of each is voxels.

    Attributes:
        probability: (conditions, ·) of γ = 1.
        effect: (conditions, ·) β.
        product: (conditions, conditions, ·) ββᵀ; but see ``Shared.products``.
        delay: λ, in seconds.
        variance: ψ.
        memory: α.
    """

    probability: Any
    effect: Any
    product: Any
    delay: Any
    variance: Any
    memory: Any


class Evidence(NamedTuple):
    """What a set of voxels says of an effect φ that they share: φ score − ½ φ² information."""

    size: jax.Array
    score: jax.Array
    information: jax.Array


class Slab(NamedTuple):
    """A discrete slab: each option's log weight, effect and squared effect, all (options,)."""

    log_weight: jax.Array
    effect: jax.Array
    square: jax.Array


class NoiseTerms(NamedTuple):
    """What the noise's posterior has in common in all of a subject's voxels.

    Attributes:
        memory: (memories,) α.
        weights: (levels, memories) 2^(αm).
        shape: Of the inverse gamma distribution of ψ.
        prior_scale: Its scale before the data.
        constant: (memories,) the part of log p(residuals, α) that the residuals do not change.
    """

    memory: jax.Array
    weights: jax.Array
    shape: jax.Array
    prior_scale: jax.Array
    constant: jax.Array


def quadratic_row(
    block: Subject, precision: jax.Array, basis: jax.Array, condition: jax.Array | int
) -> tuple[jax.Array, jax.Array]:
    """One condition's score (delays, width) and information (conditions, delays, width)."""
    score = product(basis, jnp.sum(precision[:, None] * block.cross[:, condition], axis=0))
    return score, product(block.gram[:, :, condition].T, precision)


def explained(effect: jax.Array, information: jax.Array, among: jax.Array) -> jax.Array:
    """(delays, width) the part of a score that the effects of some conditions account for."""
    terms = (one * keep * row for one, keep, row in zip(effect, among, information, strict=True))
    return functools.reduce(jnp.add, terms)


def noise_terms(dof: jax.Array, prior: Prior) -> NoiseTerms:
    """For a subject's (levels,) degrees of freedom, and in their precision."""
    memory, levels = jnp.asarray(prior.memory, float), jnp.asarray(dof, float)
    weights = level_precision(memory, len(dof))
    shape = prior.variance_shape + jnp.sum(levels) / 2
    constant = (
        prior.memory_log_prior
        + jnp.sum(levels[:, None] * jnp.log(weights / (2 * math.pi)), axis=0) / 2
        + prior.variance_shape * jnp.log(prior.variance_scale)
        + jnp.diff(log_gamma(jnp.stack([prior.variance_shape, shape])))
    )
    return cast(NoiseTerms(memory, weights, shape, prior.variance_scale, constant), dof)


def noise_posterior(residual: jax.Array, terms: NoiseTerms) -> tuple[jax.Array, jax.Array]:
    """Integrate ψ out of the likelihood of (levels, width) residual energies.

    Returns:
        Each (memories, width): log p(residuals, α), and the scale of ψ's inverse gamma given α.
    """
    scale = terms.prior_scale + product(terms.weights.T, residual) / 2
    return terms.constant[:, None] - terms.shape * jnp.log(scale), scale


def prior_log_odds(
    active: jax.Array,
    neighbours: jax.Array,
    observed: jax.Array,
    sparsity: jax.Array,
    coupling: jax.Array,
) -> jax.Array:
    """(..., width) d + e Σ γ over a block's neighbours, from a field that ends in a zero."""
    sparsity, coupling = cast((sparsity, coupling), active)
    log_odds = sparsity + coupling * neighbour_sum(active, neighbours, padded=True)
    return lax.optimization_barrier(jnp.where(observed, log_odds, _NEVER))


def weigh_slab(slab: Slab, score: jax.Array, information: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each option's weight times its likelihood ratio: where a fit spends most of its time.

    Returns:
        (options, *score.shape) weights relative to the largest, and the log of the largest.
    """
    # XLA runs a matrix product several times faster than the broadcast that it stands for.
    terms = jnp.stack([jnp.ones_like(score), score, -information / 2])
    logits = product(jnp.stack(slab, axis=1), terms)
    peak = jnp.max(logits, axis=0)
    return jnp.exp(logits - peak), peak


def slab_log_ratio(slab: Slab, score: jax.Array, information: jax.Array) -> jax.Array:
    """The log likelihood ratio of the slab as a whole."""
    weights, peak = weigh_slab(slab, score, information)
    return peak + jnp.log(product(jnp.ones_like(slab.effect), weights))


def normalise(logits: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Probabilities along the first axis, and the log of their normaliser."""
    peak = jnp.max(logits, axis=0)
    weights = jnp.exp(logits - peak)
    total = jnp.sum(weights, axis=0)
    return weights / total, peak + jnp.log(total)


def cast(tree: Any, like: jax.Array) -> Any:
    """Give every leaf the precision of ``like``: voxels stay float32 when the rest is float64."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, like.dtype), tree)


def suits_one_at_a_time(subjects: Subject) -> bool:
    """A CPU is fastest on one cached block at a time, unless blocks are as small as a table."""
    return jax.default_backend() == "cpu" and subjects.energy.shape[-1] >= _NARROW_BLOCK


def map_subjects(function: Callable[..., Any], subjects: Subject, *others: Any) -> Any:
    """Apply ``function(subject, *others)`` along the first axis."""
    if suits_one_at_a_time(subjects):
        return lax.map(lambda one: function(*one), (subjects, *others))
    return jax.vmap(function)(subjects, *others)
