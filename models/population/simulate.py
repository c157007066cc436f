"""Subjects' estimates from the population model, for given effects."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

__all__ = ["simulate_estimates"]


def simulate_estimates(
    key: jax.Array,
    design: ArrayLike,
    effect: ArrayLike,
    between_sd: ArrayLike,
    error: ArrayLike = 0.0,
    tail_dof: float | None = None,
) -> jax.Array:
    """Draw (subjects, voxels) estimates b = Xμ + τ u + s ε.

    Args:
        key: Random key.
        design: (subjects, terms) X.
        effect: (terms, voxels) μ.
        between_sd: τ, broadcast to (subjects, voxels).
        error: First-level standard errors s, broadcast likewise.
        tail_dof: Draw u from Student's t with this freedom, and not from a Gaussian.
    """
    mean = jnp.matmul(jnp.asarray(design), jnp.asarray(effect), precision="highest")
    own_key, error_key = jax.random.split(key)
    if tail_dof is None:
        own = jax.random.normal(own_key, mean.shape)
    else:
        own = jax.random.t(own_key, tail_dof, mean.shape)
    return mean + own * between_sd + jax.random.normal(error_key, mean.shape) * error
