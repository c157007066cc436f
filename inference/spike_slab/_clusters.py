"""The Dirichlet process on (ψ, α), given the partition of voxels into a fixed number of slots.

A cluster's log likelihood runs to millions, so this algebra uses float64 where JAX allows it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from ...models.spike_slab.prior import Prior
from .. import _random
from .._algebra import product, sums_by


class Totals(NamedTuple):
    """Each cluster's (clusters,) number of voxels and (levels, clusters) residual energy."""

    size: jax.Array
    energy: jax.Array


class Clusters(NamedTuple):
    """Each slot's ψ, index of α, and log mixture weight, all (clusters,)."""

    variance: jax.Array
    memory: jax.Array
    log_weight: jax.Array


def wide(values: jax.Array) -> jax.Array:
    """Convert to the widest float that is enabled."""
    return jnp.asarray(values).astype(float)


def cluster_precision(variance: jax.Array, memory: jax.Array, prior: Prior) -> jax.Array:
    """(levels, clusters) noise precision, from ψ and indices of α."""
    return prior.unit_precision(prior.memory[memory]) / variance


def block_totals(membership: jax.Array, residual: jax.Array) -> Totals:
    """Totals of (levels, size) energy, for (clusters, size) memberships that are 0 for padding."""
    return Totals(wide(jnp.sum(membership, axis=1)), wide(product(membership, residual.T).T))


def slot_totals(slot: jax.Array, residual: jax.Array, clusters: int) -> Totals:
    """Totals of (levels, size) energy, for (size,) slots that are ``clusters`` for padding."""
    sums = wide(sums_by(slot, jnp.concatenate([jnp.ones_like(residual[:1]), residual]), clusters))
    return Totals(sums[0], sums[1:])


def no_totals(levels: int, clusters: int) -> Totals:
    """Totals of empty clusters."""
    return Totals(jnp.zeros(clusters), jnp.zeros((levels, clusters)))


def variance_posterior(
    totals: Totals, dof: jax.Array, prior: Prior
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each cluster's posterior, for every value of α.

    Returns:
        ψ's inverse-gamma shape (clusters,) and scale (points, clusters), and the log of the joint
        probability of α and the residuals with ψ integrated out (points, clusters), less the
        terms in 2π.
    """
    unit = prior.unit_precision(wide(prior.memory)).T
    a0, b0, dof = wide(prior.variance_shape), wide(prior.variance_scale), wide(dof)
    shape = a0 + totals.size * jnp.sum(dof) / 2
    scale = b0 + product(unit, totals.energy) / 2
    log_joint = (
        prior.memory_log_prior[:, None]
        + product(jnp.log(unit), dof)[:, None] * totals.size / 2
        + (a0 * jnp.log(b0) - gammaln(a0) + gammaln(shape))
        - shape * jnp.log(scale)
    )
    return shape, scale, log_joint


def draw_clusters(key: jax.Array, totals: Totals, dof: jax.Array, prior: Prior) -> Clusters:
    """Draw α with ψ integrated out, then ψ, then the weights. Empty slots get the base measure."""
    memory_key, gamma_key, stick_key = _random.split(key, 3)
    shape, scale, log_joint = variance_posterior(totals, dof, prior)
    memory = _random.categorical(
        memory_key, (log_joint - jnp.max(log_joint, 0)).astype(jnp.float32)
    )

    empty = totals.size == 0
    sizes = jnp.where(empty, prior.concentration, totals.size)
    for_variance, mass = _random.gamma(gamma_key, jnp.stack([shape, sizes]))
    variance = jnp.take_along_axis(scale, memory[None], axis=0)[0] / for_variance
    # Given the partition, the weights of the clusters and of all the rest are Dirichlet(n, η)
    # (Pitman, 1996). The rest is a fresh Dirichlet process, broken over the empty slots.
    rest = jnp.log(mass[jnp.argmax(empty)]) + _break_stick(stick_key, empty, prior.concentration)
    log_weight = jnp.where(empty, rest, jnp.log(mass))
    return Clusters(variance.astype(jnp.float32), memory, log_weight.astype(jnp.float32))


def _break_stick(key: jax.Array, empty: jax.Array, concentration: jax.Array) -> jax.Array:
    """Log shares of the empty slots, with Beta(1, η) breaks; the last takes what is left."""
    log_left = jnp.where(empty, jnp.log(_random.uniform(key, empty.shape)) / concentration, 0.0)
    last = jnp.cumsum(empty) == jnp.sum(empty)
    return jnp.cumsum(log_left) - log_left + jnp.where(last, 0.0, jnp.log(-jnp.expm1(log_left)))


def seed_clusters(key: jax.Array, energy: jax.Array, valid: jax.Array, clusters: int) -> Totals:
    """Totals that put one random voxel of (blocks, levels, size) ``energy`` in most slots.

    Voxels are drawn by rank of energy, so the choice does not depend on the graph's colouring.
    """
    order = jnp.argsort(jnp.where(valid, jnp.sum(energy, axis=1), jnp.inf).ravel())
    rank = (_random.uniform(key, (clusters,)) * jnp.sum(valid)).astype(jnp.int32)
    block, slot = jnp.divmod(order[jnp.minimum(rank, jnp.sum(valid) - 1)], valid.shape[1])
    seeded = jnp.arange(clusters) < clusters - clusters // 4
    return Totals(wide(seeded), wide(energy[block, :, slot].T * seeded))
