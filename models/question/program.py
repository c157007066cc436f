"""The spike on the question, as NumPyro programs: the definition that the kernels serve."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike

from ..distributions import ising_indicators
from .prior import Prior

__all__ = ["one_effect", "question"]


def question(
    design: ArrayLike,
    precision: ArrayLike,
    weights: ArrayLike,
    neighbours: ArrayLike,
    colours: ArrayLike,
    prior: Prior,
    coefficients: ArrayLike | None = None,
    *,
    wide_variance: float = 1e4,
) -> None:
    """One weighted sum of the conditions has a spike and a slab; all else has a wide prior.

    With one condition, these are equations 6 to 9 of Zhang et al. (2014) at given noise and delays.

    Args:
        design: (scans, conditions, voxels) wavelet coefficients of the regressors, each voxel's at
            its own delay.
        precision: (scans, voxels) of the noise in each coefficient.
        weights: (conditions,) the question.
        neighbours: (degree, voxels) indices, padded with the number of voxels.
        colours: (voxels,) integers from 0 that differ between any two neighbours.
        prior: The hyperparameters.
        coefficients: (scans, voxels) wavelet coefficients of the data; ``None`` simulates them.
        wide_variance: Of the effects in the directions that the question leaves open.
    """
    weights = jnp.asarray(weights, float)
    effect = _spike_and_slab(neighbours, colours, prior)
    effects = jnp.outer(weights / (weights @ weights), effect)
    if len(weights) > 1:
        open_directions = jnp.linalg.svd(weights[None])[2][1:].T
        wide = dist.Normal(jnp.zeros((len(weights) - 1, len(effect))), wide_variance**0.5)
        effects += jnp.matmul(open_directions, numpyro.sample("others", wide), precision="highest")
    signal = jnp.einsum("tcv,cv->tv", design, effects, precision="highest")
    with numpyro.handlers.scale(scale=prior.likelihood_weight):
        noise = dist.Normal(signal, jax.lax.rsqrt(jnp.asarray(precision)))
        numpyro.sample("coefficients", noise, obs=coefficients)


def one_effect(
    standard_error: ArrayLike,
    neighbours: ArrayLike,
    colours: ArrayLike,
    prior: Prior,
    estimate: ArrayLike | None = None,
) -> None:
    """:func:`question` with the other directions integrated out, which leaves one score per voxel.

    Args:
        standard_error: (voxels,) as in a result's ``estimate_se`` map.
        neighbours: (degree, voxels) indices, padded with the number of voxels.
        colours: (voxels,) integers from 0 that differ between any two neighbours.
        prior: The hyperparameters.
        estimate: (voxels,) as in a result's ``estimate`` map; ``None`` simulates it.
    """
    effect = _spike_and_slab(neighbours, colours, prior)
    with numpyro.handlers.scale(scale=prior.likelihood_weight):
        numpyro.sample("estimate", dist.Normal(effect, standard_error), obs=estimate)


def _spike_and_slab(neighbours: ArrayLike, colours: ArrayLike, prior: Prior) -> jax.Array:
    active = ising_indicators("active", prior.sparsity, prior.coupling, neighbours, colours)
    width = jnp.sqrt(prior.slab_variance)
    slab = numpyro.sample("slab", dist.Normal(jnp.zeros(jnp.shape(colours)), width))
    return jnp.asarray(numpyro.deterministic("effect", jnp.multiply(active, slab)))
