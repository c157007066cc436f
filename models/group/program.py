"""The model of Zhang et al. (2016) as a NumPyro program: the definition that the kernels serve."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.handlers import scope

from ..distributions import ising_indicators
from .prior import Prior
from .slab import GappedNormal, hdp_slab

__all__ = ["group"]


def group(
    designs: Sequence[ArrayLike],
    scales: Sequence[ArrayLike],
    neighbours: ArrayLike,
    colours: ArrayLike,
    prior: Prior,
    coefficients: Sequence[ArrayLike] | None = None,
    *,
    dof: ArrayLike | None = None,
    atoms: int = 15,
    components: int = 20,
    likelihood_weight: float = 1.0,
) -> None:
    """Equations 2.3 to 2.6, in the wavelet domain, with d, α and λ on grids.

    Sites are named ``condition0/...`` and ``subject0/...``; ``effect`` is (subjects, conditions,
    voxels). With ``prior.places``, subjects share places: d varies by voxel and by subject.

    Args:
        designs: Per subject, (delays, scans, conditions) wavelet coefficients X* of the regressors.
        scales: Per subject, (scans,) each coefficient's level m.
        neighbours: (degree, voxels) indices, padded with the number of voxels.
        colours: (voxels,) integers from 0 that differ between any two neighbours.
        prior: The hyperparameters.
        coefficients: Per subject, (scans, voxels) wavelet coefficients Y*; ``None`` simulates them.
        dof: (subjects, levels) degrees of freedom left, if nuisance terms were projected out.
        atoms: The truncation across subjects.
        components: The truncation within a subject.
        likelihood_weight: ω, the power to which the likelihood is raised; 1 in the paper.
    """
    prior = jax.tree.map(jnp.asarray, prior)
    subjects, voxels = len(designs), jnp.shape(colours)[0]

    effects = []
    for condition, variance in enumerate(prior.slab_variance):
        with scope(prefix=f"condition{condition}"):
            sparsity, log_partition = _sparsity(prior, subjects, voxels)
            active = ising_indicators("active", sparsity, prior.coupling, neighbours, colours)
            numpyro.factor("normaliser", -jnp.sum(log_partition, axis=0))
            slab = hdp_slab(
                GappedNormal(jnp.sqrt(variance), prior.smallest_effect[condition]),
                subjects,
                voxels,
                subject_concentration=prior.subject_concentration,
                group_concentration=prior.group_concentration,
                atoms=atoms,
                components=components,
            )
        effects.append(slab * active)
    effect = jnp.asarray(numpyro.deterministic("effect", jnp.stack(effects, axis=1)))

    for subject in range(subjects):
        with scope(prefix=f"subject{subject}"):
            _observe(
                jnp.asarray(designs[subject]),
                jnp.asarray(scales[subject]),
                effect[subject],
                prior,
                None if coefficients is None else coefficients[subject],
                None if dof is None else jnp.asarray(dof)[subject],
                likelihood_weight,
            )


def _sparsity(prior: Prior, subjects: int, voxels: int) -> tuple[jax.Array, jax.Array]:
    """(subjects, voxels) d, and each voxel's part of the Ising prior's log normaliser."""
    if prior.places is None:
        node = numpyro.sample("sparsity", dist.Categorical(logits=prior.sparsity.log_prior))
        everywhere = jnp.full((subjects, voxels), node)
        return prior.sparsity.values[everywhere], prior.sparsity.log_partition[everywhere]
    places = prior.places
    weight = numpyro.sample("level_weight", dist.Dirichlet(places.concentration))
    level = numpyro.sample("level", dist.Categorical(weight).expand([voxels]))
    ranges = dist.Categorical(logits=places.range_log_prior).expand([subjects])
    own = jnp.asarray(numpyro.sample("range", ranges))[:, None]
    return places.sparsity[own, level], places.log_partition[own, level]


def _observe(
    design: jax.Array,
    scale: jax.Array,
    effect: jax.Array,
    prior: Prior,
    coefficients: ArrayLike | None,
    dof: jax.Array | None,
    likelihood_weight: float,
) -> None:
    """One subject's delays, noise and data."""
    with numpyro.plate("voxels", effect.shape[1]):
        delay = numpyro.sample("delay", dist.Categorical(logits=jnp.zeros(len(prior.delays))))
        node = numpyro.sample("memory", dist.Categorical(logits=prior.memory_log_prior))
        variance = numpyro.sample(
            "variance", dist.InverseGamma(prior.variance_shape, prior.variance_scale)
        )

    def spread(level: jax.Array) -> jax.Array:
        return jnp.sqrt(variance * jnp.exp2(-jnp.outer(level, prior.memory[node])))

    signal = jnp.einsum("vtc,cv->tv", design[delay], effect, precision="highest")
    with numpyro.handlers.scale(scale=likelihood_weight):
        noise = dist.Normal(signal, spread(scale)).to_event(2)
        numpyro.sample("coefficients", noise, obs=coefficients)
        if dof is not None:
            # Dimensions that the projection emptied are no evidence about the variance.
            lost = jnp.bincount(scale, length=len(dof)) - dof
            at_zero = dist.Normal(0.0, spread(jnp.arange(len(dof)))).log_prob(0.0)
            numpyro.factor("projection", -jnp.sum(lost[:, None] * at_zero))
