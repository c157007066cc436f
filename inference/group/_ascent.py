"""The ascent's state, and the steps of a pass that lie above the subjects."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .._algebra import put_block
from ._local import Contribution, Expected, replace_rows
from ._places import Field, Membership, fit_counts, level_evidence
from ._population import Population, Summary, expect, start_population, summarise
from ._schedule import SETTLING_PASSES, held_passes
from ._voxels import cast
from .data import Data, Shared


class VBState(NamedTuple):
    """The variational distribution.

    Attributes:
        subjects: Each subject's factors, with subjects on the first axis.
        population: The shared factors.
        passes: How many have been made.
    """

    subjects: Any
    population: Population
    passes: Any


class VBInfo(NamedTuple):
    """By-products of a pass.

    Attributes:
        elbo: (visits,) the ELBO after each visit to the voxels.
        atom_voxels: (conditions, atoms) expected active voxels on each atom.
        population: The atoms and the sparsity, as the last visit saw them.
    """

    elbo: Any
    atom_voxels: jax.Array
    population: Summary


def first_population(data: Data) -> Population:
    """At the rough estimates."""
    return start_population(data.shared, jnp.sum(data.subjects.observed, axis=0).swapaxes(0, 1))


def look_ahead(population: Population, passes: jax.Array, shared: Shared) -> Any:
    """What :func:`expect` gives; then whether this pass fits ranges, and the blocks it visits."""
    leading = shared.start.leading_blocks
    blocks = len(shared.neighbours) if leading is None else leading
    extent = passes >= held_passes(shared.prior), jnp.asarray(blocks)
    return expect(population, shared.prior), extent


def update_population(
    state: VBState,
    contributions: Contribution,
    before: tuple[Expected, jax.Array],
    shared: Shared,
    condition: jax.Array | None,
) -> tuple[Population, VBInfo]:
    """From every subject's contribution, and what :func:`expect` gave before their update."""
    (expected, elbo), prior = before, shared.prior
    total = jax.tree.map(lambda one: jnp.sum(one, axis=0), contributions._replace(membership=None))
    atoms = replace_rows(state.population.atoms, total.atoms, condition)
    active = jnp.where(state.passes < SETTLING_PASSES, state.population.active, total.active)
    field, members = state.population.field, contributions.membership
    if prior.places is not None:
        field = _with_members(field, members, state.passes >= SETTLING_PASSES)
        field = field._replace(counts=fit_counts(prior.places, field))
    summary = summarise(state.population, expected, prior)
    info = VBInfo(elbo + total.elbo, total.atom_voxels, summary)
    return Population(atoms, active, total.observed, field), info


def _with_members(field: Field, members: Membership, is_free: jax.Array) -> Field:
    """The levels' new evidence, a condition at a time so that its double precision stays small."""

    def replace(condition: jax.Array, evidence: jax.Array) -> jax.Array:
        own = jax.tree.map(lambda each: each[:, condition], members)
        # Rounded only after the sum, which then does not depend on how subjects are sharded.
        return put_block(evidence, condition, cast(level_evidence(own), evidence))

    conditions = jnp.where(is_free, len(field.evidence), 0)
    return field._replace(evidence=lax.fori_loop(0, conditions, replace, field.evidence))
