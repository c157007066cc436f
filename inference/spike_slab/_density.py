"""The log density of a state of the samplers, for diagnostics."""

import jax
import jax.numpy as jnp
from jax import lax

from .._algebra import product, take_block
from ._clusters import cluster_precision, slot_totals
from .gibbs import GibbsState
from .target import Target, field_of, occupied, prior_log_odds


def log_density(state: GibbsState, target: Target) -> jax.Array:
    """log p(data, β, γ, λ | each voxel's ψ and α), up to a constant, tempered as the target is."""
    prior, field = target.prior, field_of(state.active)
    precision = cluster_precision(state.variance, state.memory, prior)
    log_determinant = product(target.statistics.dof, jnp.log(precision))
    slab = prior.slab_variance[:, None]

    def add_block(block: jax.Array, total: jax.Array) -> jax.Array:
        active, effect, cluster, residual = take_block(
            (state.active, state.effect, state.cluster, state.residual), block
        )
        valid, clusters = occupied(target, block), len(state.variance)
        size, energy = slot_totals(jnp.where(valid, cluster, clusters), residual, clusters)
        total += (jnp.sum(size * log_determinant) - jnp.sum(energy * precision)) / 2
        # Averaging a voxel's log odds with d counts each edge once.
        ising = (prior_log_odds(target, field, block) + prior.sparsity[:, None]) / 2
        of_prior = jnp.where(active, ising - (effect**2 / slab + jnp.log(2 * jnp.pi * slab)) / 2, 0)
        return total + jnp.sum(jnp.where(valid, of_prior, 0)).astype(float)

    return lax.fori_loop(0, target.blocks, add_block, jnp.zeros(()))
