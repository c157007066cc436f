"""The log density of a state of the Gibbs sampler, for ArviZ's ``sample_stats``."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ...models.group.prior import Prior
from ...models.ising import neighbour_sum
from ...models.noise import level_precision
from ...models.statistics import Statistics
from .._algebra import residual_energy
from ._places import Membership, level_evidence
from ._voxels import cast, map_subjects
from .data import Data, Shared, Subject


def effects(component: jax.Array, hierarchy: Any) -> jax.Array:
    """β, from (subjects, conditions, ...) components, which are −1 where γ = 0."""
    values = jnp.take_along_axis(hierarchy.atoms[:, None], hierarchy.assignment, axis=2)
    return _at_component(values, component)


def log_density(state: Any, data: Data) -> jax.Array:
    """The program's log density up to a constant, with what the sampler does not keep summed out.

    That is the voxels' levels, and the components of inactive voxels.
    """
    hierarchy, prior = state.hierarchy, jax.tree.map(jnp.asarray, data.shared.prior)
    component = state.component.swapaxes(1, 2)
    effect = cast(effects(component, hierarchy), state.variance).swapaxes(1, 2)
    voxels = (effect, state.delay, state.variance, state.memory)
    total = jnp.sum(map_subjects(partial(_voxels, shared=data.shared), data.subjects, voxels))

    total += jnp.sum(_at_component(hierarchy.component_log_weight, component))
    total += jnp.sum(
        jnp.take_along_axis(hierarchy.atom_log_weight[:, None], hierarchy.assignment, 2)
    )
    total -= jnp.sum(hierarchy.atoms**2 / prior.slab_variance[:, None]) / 2
    # The last weight is the product of what each stick leaves.
    total += (prior.subject_concentration - 1) * jnp.sum(hierarchy.component_log_weight[..., -1])
    total += (prior.group_concentration - 1) * jnp.sum(hierarchy.atom_log_weight[..., -1])

    flat = (*component.shape[:2], -1)
    active = cast(component >= 0, effect).reshape(flat)
    observed = cast(data.subjects.observed, effect).swapaxes(1, 2).reshape(flat)
    neighbours = jnp.swapaxes(data.shared.neighbours, 0, 1).reshape(-1, active.shape[-1])
    total += prior.coupling * jnp.sum(active * neighbour_sum(active, neighbours), dtype=float) / 2
    return total + _sparsity(active, observed, hierarchy, prior)


def _at_component(values: jax.Array, component: jax.Array) -> jax.Array:
    """Look up (conditions, subjects, components) values; 0 where a voxel is inactive."""
    index = jnp.maximum(component, 0).reshape(*component.shape[:2], -1)
    found = jnp.take_along_axis(values.swapaxes(0, 1), index, axis=2).reshape(component.shape)
    return jnp.where(component >= 0, found, 0)


def _voxels(subject: Subject, voxels: tuple[jax.Array, ...], shared: Shared) -> jax.Array:
    """One subject's likelihood, and the prior of their noise."""
    prior = cast(shared.prior, subject.energy)

    def block(parts: tuple[jax.Array, ...]) -> jax.Array:
        energy, cross, observed, effect, delay, variance, memory = parts
        statistics = Statistics(energy, cross, subject.gram, shared.basis, subject.dof)
        precision = level_precision(memory, len(subject.dof)) / variance
        misfit = precision * residual_energy(statistics, effect, delay)
        terms = jnp.sum(subject.dof[:, None] * jnp.log(precision) - misfit, axis=0) / 2
        terms -= (prior.variance_shape + 1) * jnp.log(variance) + prior.variance_scale / variance
        terms += prior.memory_log_prior[jnp.argmax(prior.memory[:, None] == memory, axis=0)]
        return jnp.sum(terms, where=observed.any(axis=0), dtype=float)

    return jnp.sum(lax.map(block, (*subject[:3], *voxels)))


def _sparsity(active: jax.Array, observed: jax.Array, hierarchy: Any, prior: Prior) -> jax.Array:
    """The terms in d, for (subjects, conditions, voxels) γ and where there are data."""
    if (places := prior.places) is None:
        grid = prior.sparsity
        node = jnp.argmin(jnp.abs(grid.values[:, None] - hierarchy.sparsity), axis=0)
        on, seen = (jnp.sum(one, axis=(0, 2), dtype=float) for one in (active, observed))
        return jnp.sum(
            grid.log_prior[node] + on * grid.values[node] - seen * grid.log_partition[node]
        )
    ranges, log_weight = hierarchy.ranges.T, hierarchy.level_log_weight
    members = Membership(active, observed, places.sparsity[ranges], places.log_partition[ranges])
    by_voxel = jax.nn.logsumexp(log_weight[..., None] + level_evidence(members), axis=1)
    above = jnp.sum(places.range_log_prior[ranges]) + jnp.sum(
        (places.concentration - 1) * log_weight
    )
    return jnp.sum(by_voxel) + above
