"""The model of Zhang et al. (2014) as a NumPyro program: the definition that the kernels serve."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike

from ..distributions import ising_indicators
from .prior import Prior

__all__ = ["observe", "spike_slab"]


def spike_slab(
    design: ArrayLike,
    scale: ArrayLike,
    neighbours: ArrayLike,
    colours: ArrayLike,
    prior: Prior,
    coefficients: ArrayLike | None = None,
    *,
    dof: ArrayLike | None = None,
    clusters: int = 32,
) -> None:
    """Equations 6 to 12, in the wavelet domain, with α and λ on grids.

    Args:
        design: (delays, scans, conditions) wavelet coefficients X* of the regressors.
        scale: (scans,) each coefficient's level m.
        neighbours: (degree, voxels) indices, padded with the number of voxels.
        colours: (voxels,) integers from 0 that differ between any two neighbours.
        prior: The hyperparameters. Here ``sparsity`` may also be (conditions, voxels).
        coefficients: (scans, voxels) wavelet coefficients Y* of the data; ``None`` simulates them.
        dof: (levels,) degrees of freedom left, if nuisance terms were projected out of both.
        clusters: Where the stick-breaking is truncated.
    """
    prior = jax.tree.map(jnp.asarray, prior)
    conditions, voxels = len(prior.sparsity), jnp.shape(colours)[0]

    sparsity, coupling = prior.sparsity.reshape(conditions, -1), prior.coupling[..., None]
    active = ising_indicators("active", sparsity, coupling, neighbours, colours)
    with numpyro.plate("conditions", conditions):
        width = jnp.sqrt(prior.slab_variance)[:, None]
        slab = numpyro.sample("slab", dist.Normal(jnp.zeros(voxels), width).to_event(1))
    observe(active * slab, design, scale, prior, coefficients, dof=dof, clusters=clusters)


def observe(
    effect: ArrayLike,
    design: ArrayLike,
    scale: ArrayLike,
    prior: Prior,
    coefficients: ArrayLike | None = None,
    *,
    dof: ArrayLike | None = None,
    clusters: int = 32,
) -> None:
    """The delays, the clustered noise and the data: all of :func:`spike_slab` but β's prior.

    Args:
        effect: (conditions, voxels) β, which is recorded as the site ``effect``.
        design: As in :func:`spike_slab`, like all that follow.
        scale: (scans,) each coefficient's level.
        prior: The hyperparameters.
        coefficients: (scans, voxels), or ``None`` to simulate them.
        dof: (levels,) degrees of freedom left.
        clusters: Where the stick-breaking is truncated.
    """
    prior = jax.tree.map(jnp.asarray, prior)
    design, scale = jnp.asarray(design), jnp.asarray(scale)
    effect = jnp.asarray(numpyro.deterministic("effect", effect))

    with numpyro.plate("breaks", clusters - 1):
        stick = numpyro.sample("stick", dist.Beta(1.0, prior.concentration))
    with numpyro.plate("clusters", clusters):
        variance = numpyro.sample(
            "variance", dist.InverseGamma(prior.variance_shape, prior.variance_scale)
        )
        memory = numpyro.sample("memory", dist.Categorical(logits=prior.memory_log_prior))
    weights = jnp.append(stick, 1.0) * jnp.cumprod(jnp.append(1.0, 1 - jnp.asarray(stick)))

    with numpyro.plate("voxels", effect.shape[1]):
        delay = numpyro.sample("delay", dist.Categorical(logits=jnp.zeros(len(prior.delays))))
        cluster = numpyro.sample("cluster", dist.Categorical(weights))
    precision = (prior.unit_precision(prior.memory[memory]) / variance)[:, cluster]

    by_delay = jax.nn.one_hot(delay, len(design), axis=0)[:, None] * effect
    signal = jnp.einsum("gtc,gcv->tv", design, by_delay, precision="highest")
    noise = dist.Normal(signal, jax.lax.rsqrt(precision)[scale])
    with numpyro.handlers.scale(scale=prior.likelihood_weight):
        numpyro.sample("coefficients", noise.to_event(2), obs=coefficients)
        if dof is not None:
            # Dimensions that the projection emptied are no evidence about the variance.
            lost = jnp.bincount(scale, length=len(precision)) - jnp.asarray(dof)
            log_normaliser = jnp.log(precision / (2 * jnp.pi)) / 2
            numpyro.factor("projection", -jnp.sum(lost[:, None] * log_normaliser, axis=0))
