"""One term of the population model as a NumPyro program: the definition that the kernels serve."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.typing import ArrayLike

from ..distributions import ising_indicators
from .prior import Prior

__all__ = ["population"]


def population(
    design: ArrayLike,
    weight: ArrayLike,
    neighbours: ArrayLike,
    colours: ArrayLike,
    prior: Prior,
    estimates: ArrayLike | None = None,
    *,
    term: int = 0,
) -> None:
    """b ~ Normal(Xμ, σ² / w), with a spike and slab on one term of μ and wide priors on the rest.

    Args:
        design: (subjects, terms) X.
        weight: (subjects, voxels) w, in proportion to 1 / (s² + τ²).
        neighbours: (degree, voxels) indices, padded with the number of voxels.
        colours: (voxels,) integers from 0 that differ between any two neighbours.
        prior: The hyperparameters.
        estimates: (subjects, voxels) b; ``None`` simulates them.
        term: The column that is tested.
    """
    design, weight = jnp.asarray(design), jnp.asarray(weight)
    gram = jnp.einsum("ij,iv,ik->vjk", design, weight, design, precision="highest")
    unit_variance = jnp.linalg.inv(gram)[:, term, term]
    others = jnp.delete(design, term, axis=1)

    active = ising_indicators("active", prior.sparsity, prior.coupling, neighbours, colours)
    with numpyro.plate("voxels", weight.shape[1]):
        half = prior.variance_dof / 2
        variance = numpyro.sample("variance", dist.InverseGamma(half, half * prior.variance_scale))
        part = dist.Categorical(jnp.asarray(prior.slab.weight))
        shape = dist.Normal(jnp.asarray(prior.slab.mean), jnp.asarray(prior.slab.sd))
        slab = numpyro.sample("slab", dist.MixtureSameFamily(part, shape))
        effect = numpyro.deterministic("effect", active * slab * jnp.sqrt(variance * unit_variance))
        mean = design[:, term, None] * effect
        if others.shape[1]:
            with numpyro.plate("other_terms", others.shape[1]):
                rest = numpyro.sample("other", dist.Normal(0.0, prior.wide_sd))
            mean += jnp.matmul(others, rest, precision="highest")
        with numpyro.plate("subjects", len(design)):
            numpyro.sample(
                "estimates", dist.Normal(mean, jnp.sqrt(variance / weight)), obs=estimates
            )
