"""The variational factors that all subjects share: atoms, their weights and the sparsity."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ...models.group.prior import Prior
from ._conjugate import expect_atoms, expect_sticks, mean_weights, sparsity_logits
from ._local import Expected
from ._places import expect_levels, mean_sparsity, start_field
from ._voxels import Evidence, Moments, Slab, cast, einsum, normalise
from .data import Shared

_START_PRECISION = 100.0  # as if this many voxels sat on each atom


class Population(NamedTuple):
    """The sums over subjects that define q(φ), q(ξ) and q(d).

    Attributes:
        atoms: (conditions, atoms) components that use each atom, and their evidence.
        active: (conditions,) expected number of active voxels.
        observed: (conditions,) number of voxels that could be.
        field: What takes the place of those two if subjects share places.
    """

    atoms: Evidence
    active: jax.Array
    observed: jax.Array
    field: Any = None


class Summary(NamedTuple):
    """The population's posterior means.

    Attributes:
        atom: (conditions, atoms) E[φ].
        atom_sd: Their standard deviations.
        atom_weight: (conditions, atoms) E[ξ].
        sparsity: (conditions,) E[d].
    """

    atom: Any
    atom_sd: Any
    atom_weight: Any
    sparsity: Any


class Fit(NamedTuple):
    """The outcome of a variational fit, on the host.

    Attributes:
        moments: The posterior maps, each (subjects, blocks, ..., width).
        population: The atoms and the sparsity.
        atom_voxels: (conditions, atoms) expected active voxels on each atom.
        elbo: (steps,) the ELBO; under SVI an unbiased estimate, exact at the last step.
        converged: Whether the ELBO had levelled off.
    """

    moments: Moments
    population: Summary
    atom_voxels: np.ndarray
    elbo: np.ndarray
    converged: bool


def start_population(shared: Shared, observed: ArrayLike) -> Population:
    """Atoms and sparsity at their rough estimates.

    Args:
        shared: What all subjects have in common.
        observed: (conditions, voxels) subjects with data, in the order of the flattened blocks.
            Unless subjects share places, the (conditions,) sums will do.
    """
    start, places = shared.start, shared.prior.places
    by_voxel = jnp.asarray(observed, float).reshape(len(start.atoms), -1)
    observed, field = jnp.sum(by_voxel, axis=1), None
    if places is not None:
        field = start_field(places, start, cast(by_voxel, shared.basis))
    information = (
        jnp.ones(start.atoms.shape) * _START_PRECISION / start.standard_error[:, None] ** 2
    )
    atoms = Evidence(jnp.ones(start.atoms.shape), information * start.atoms, information)
    return Population(atoms, start.active_share * observed, observed, field)


def expect(population: Population, prior: Prior) -> tuple[Expected, jax.Array]:
    """What subjects need of the population, and its terms of the ELBO."""
    count, score, information = population.atoms
    log_weight, stick_divergence = expect_sticks(count, prior.group_concentration)
    effect, square, atom_divergence = expect_atoms(
        score, information, prior.slab_variance[:, None], prior.smallest_effect[:, None]
    )
    atoms = Slab(log_weight, effect, square)
    elbo = -jnp.sum(stick_divergence) - jnp.sum(atom_divergence)
    if prior.places is not None:
        levels, divergence = expect_levels(prior.places, population.field)
        weight = prior.places.concentration + population.field.counts
        weight /= jnp.sum(weight, axis=1, keepdims=True)
        sparsity = mean_sparsity(weight, prior.places.sparsity[0])
        return Expected(atoms, sparsity, levels), elbo - divergence
    logits = sparsity_logits(prior.sparsity, population.active, population.observed)
    weights, log_mass = normalise(logits.T)
    sparsity = einsum("v,vp->p", prior.sparsity.values, weights)
    return Expected(atoms, sparsity), elbo + jnp.sum(log_mass - sparsity * population.active)


def summarise(population: Population, expected: Expected, prior: Prior) -> Summary:
    """The population's posterior means."""
    _, effect, square = expected.atoms
    weight = mean_weights(population.atoms.size, prior.group_concentration)
    return Summary(effect, jnp.sqrt(jnp.maximum(square - effect**2, 0)), weight, expected.sparsity)
