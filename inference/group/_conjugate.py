"""The conjugate posteriors above the voxels: of sticks, of atoms and of the sparsity."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special

from ...models.group.prior import SparsityGrid
from .. import _gamma, _random
from .._algebra import product

_FAR_TAIL = 4.0  # standard deviations beyond which the normal CDF is not inverted directly
_MILLS_TERMS = 12


def _stick_parameters(counts: jax.Array, concentration: jax.Array) -> jax.Array:
    """(2, ..., options − 1) Beta parameters of each break; the last option takes what is left."""
    later = product(counts, _comes_after(counts.shape[-1], counts))
    return jnp.stack([1 + counts[..., :-1], concentration + later])


def _log_weights(log_taken: jax.Array, log_left: jax.Array) -> jax.Array:
    before = product(log_left, _comes_after(log_left.shape[-1] + 1, log_left).T)
    return before + jnp.concatenate([log_taken, jnp.zeros_like(before[..., :1])], axis=-1)


def _comes_after(options: int, like: jax.Array) -> jax.Array:
    """(options, breaks) ones. A product with it is one kernel; a cumulative sum is five."""
    return jnp.asarray(np.tri(options, options - 1, -1), like.dtype)


def expect_sticks(counts: jax.Array, concentration: jax.Array) -> tuple[jax.Array, jax.Array]:
    """E[log weight] (..., options) given counts, and the (...,) KL divergence from the prior."""
    taken, left = _stick_parameters(counts, concentration)
    arguments = jnp.stack([taken, left, taken + left])
    digamma, log_gamma = _gamma.digamma(arguments), _gamma.log_gamma(arguments)
    log_taken, log_left = digamma[:2] - digamma[2]
    log_beta = log_gamma[0] + log_gamma[1] - log_gamma[2]
    divergence = (taken - 1) * log_taken + (left - concentration) * log_left
    divergence -= log_beta + jnp.log(concentration)
    return _log_weights(log_taken, log_left), jnp.sum(divergence, axis=-1)


def mean_weights(counts: jax.Array, concentration: jax.Array) -> jax.Array:
    """E[weight] (..., options) given counts."""
    parameters = _stick_parameters(counts, concentration)
    return jnp.exp(_log_weights(*jnp.log(parameters / jnp.sum(parameters, axis=0))))


def draw_sticks(key: jax.Array, counts: jax.Array, concentration: jax.Array) -> jax.Array:
    """Draw log weights (..., options) given counts."""
    gammas = _random.gamma(key, _stick_parameters(counts, concentration))
    gammas = jnp.maximum(gammas, jnp.finfo(jnp.float32).tiny)
    return _log_weights(*(jnp.log(gammas) - jnp.log(jnp.sum(gammas, axis=0))))


def _log_mills(z: jax.Array) -> jax.Array:
    """log ∫₀^∞ exp(−zt − t²/2) dt, which neither overflows nor underflows."""
    near, far = jnp.minimum(z, _FAR_TAIL), jnp.maximum(z, _FAR_TAIL)
    direct = near**2 / 2 + jnp.log(lax.erfc(near / math.sqrt(2)) * math.sqrt(math.pi / 2))
    fraction = far  # Laplace's continued fraction, good to 1e-9
    for term in range(_MILLS_TERMS, 0, -1):
        fraction = far + term / fraction
    return jnp.where(z < _FAR_TAIL, direct, -jnp.log(fraction))


def _sides(
    score: jax.Array, precision: jax.Array, smallest: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Split exp(φ score − ½ φ² precision), |φ| ≥ smallest, into its positive and negative side.

    Returns:
        Each (2, ...): by how many SDs the side's edge lies beyond the mode, the log Mills ratio
        there, and the side's log mass.
    """
    outward = jnp.stack([score, -score])
    edge = (precision * smallest - outward) * lax.rsqrt(precision)
    log_mills = _log_mills(edge)
    at_edge = outward * smallest - precision * smallest**2 / 2
    return edge, log_mills, at_edge + log_mills - jnp.log(precision) / 2


def expect_atoms(
    score: jax.Array, information: jax.Array, variance: jax.Array, smallest: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """E[φ], E[φ²] and the KL divergence from the prior N(0, variance), |φ| ≥ smallest."""
    precision = information + 1 / variance
    edge, log_mills, log_mass = _sides(score, precision, smallest)
    log_total = jnp.logaddexp(*log_mass)
    positive, negative = share = jnp.exp(log_mass - log_total)
    beyond = jnp.exp(-log_mills) - edge  # the mean distance past the edge, in SDs
    size = smallest + beyond * lax.rsqrt(precision)
    spread = jnp.maximum(1 - edge * beyond - beyond**2, 0) / precision
    mean = positive * size[0] - negative * size[1]
    square = jnp.sum(share * (size**2 + spread), axis=0)
    prior_mass = jnp.sqrt(2 * math.pi * variance) * lax.erfc(smallest * lax.rsqrt(2 * variance))
    divergence = score * mean - information * square / 2 - log_total + jnp.log(prior_mass)
    return mean, square, divergence


def draw_atoms(
    key: jax.Array,
    score: jax.Array,
    information: jax.Array,
    variance: jax.Array,
    smallest: jax.Array,
) -> jax.Array:
    """Draw φ from the distribution of :func:`expect_atoms`."""
    side_key, size_key = _random.split(key)
    precision = information + 1 / variance
    edges, _, log_mass = _sides(score, precision, smallest)
    positive = _random.logistic(side_key, score.shape) < log_mass[0] - log_mass[1]
    edge = jnp.where(positive, edges[0], edges[1])
    beyond = _tail_quantile(edge, _random.uniform(size_key, score.shape))
    return jnp.where(positive, 1, -1) * (smallest + beyond * lax.rsqrt(precision))


def _tail_quantile(edge: jax.Array, share: jax.Array) -> jax.Array:
    """The t for which a standard normal that exceeds ``edge`` exceeds edge + t with ``share``."""
    near, far = jnp.minimum(edge, _FAR_TAIL), jnp.maximum(edge, _FAR_TAIL)
    direct = -special.ndtri(share * special.ndtr(-near)) - near
    target = -jnp.log(share)

    def newton(_: int, t: jax.Array) -> jax.Array:
        log_mills = _log_mills(jnp.stack([far, far + t]))
        excess = far * t + t**2 / 2 + log_mills[0] - log_mills[1] - target
        return t - excess * jnp.exp(log_mills[1])

    refined = lax.fori_loop(0, 3, newton, 2 * target / (far + jnp.sqrt(far**2 + 2 * target)))
    return jnp.maximum(jnp.where(edge < _FAR_TAIL, direct, refined), 0)


def sparsity_logits(grid: SparsityGrid, active: jax.Array, observed: jax.Array) -> jax.Array:
    """(..., values) log p(d, γ) without its coupling term, given (...,) numbers of voxels."""
    likelihood = active[..., None] * grid.values - observed[..., None] * grid.log_partition
    return grid.log_prior + likelihood
