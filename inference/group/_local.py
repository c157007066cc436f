"""Coordinate ascent within one subject, given the population. See docs/group.md for the steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...models.group.prior import Prior
from .._algebra import product
from ._conjugate import expect_sticks
from ._places import Membership, update_range
from ._visit import Given, Tally, start_voxels, visit_voxels
from ._voxels import Evidence, Slab, cast, einsum, noise_terms
from .data import Shared, Subject


class Expected(NamedTuple):
    """What a subject needs of q(population).

    Attributes:
        atoms: (conditions, atoms) E[log ξ], E[φ] and E[φ²].
        sparsity: (conditions,) E[d].
        levels: (conditions, levels, voxels) q(level), which takes its place if subjects share
            places.
    """

    atoms: Slab
    sparsity: jax.Array
    levels: Any = None


class Local(NamedTuple):
    """One subject's factors.

    Attributes:
        voxels: The ``Voxels``: q(γ, c, λ) and q(ψ, α).
        counts: (conditions, components) expected voxels in each component, which define q(π).
        assignment: (conditions, components, atoms) q(s).
        ranges: (conditions, ranges) q(range), if subjects share places.
    """

    voxels: Any
    counts: jax.Array
    assignment: jax.Array
    ranges: Any = None


class Contribution(NamedTuple):
    """What subjects add to the population's statistics.

    Attributes:
        atoms: (conditions, atoms) components that use each atom, and their evidence.
        atom_voxels: (conditions, atoms) expected active voxels on each atom.
        active: (conditions,) expected number of active voxels.
        observed: (conditions,) number of voxels that could be.
        elbo: Their terms of the ELBO.
        membership: If subjects share places, what one says of them. It does not add up.
    """

    atoms: Evidence
    atom_voxels: jax.Array
    active: jax.Array
    observed: jax.Array
    elbo: jax.Array
    membership: Any = None


class Stages(NamedTuple):
    """A subject's update in three parts, of which only the second sees the voxels."""

    prepare: Callable[..., Any]
    visit: Callable[..., Any]
    conclude: Callable[..., Any]


def start_subject(subject: Subject, shared: Shared, components: int) -> Local:
    """No activation, so that all is noise, and one component on each atom."""
    conditions, atoms = shared.start.atoms.shape
    assignment = jax.nn.one_hot(jnp.arange(components) % atoms, atoms)
    ranges = None
    if (places := shared.prior.places) is not None:
        ranges = jnp.zeros((conditions, len(places.sparsity))).at[:, 0].set(1)
    return Local(
        start_voxels(subject, noise_terms(subject.dof, shared.prior), shared),
        jnp.ones((conditions, components)),
        jnp.broadcast_to(assignment, (conditions, components, atoms)),
        ranges,
    )


def update_subject(
    subject: Subject,
    local: Local,
    expected: Expected,
    condition: jax.Array | None,
    shared: Shared,
    fit_range: jax.Array | bool = True,
    blocks: jax.Array | None = None,
    *,
    stages: Stages | None = None,
) -> tuple[Local, Contribution]:
    """Update the voxels, then one condition's components, or with ``None`` all conditions'.

    The ELBO is that between the two. Conditions are to be taken in falling order, wrapping
    round, so that the voxels' update begins with the one whose components changed last.

    With ``blocks``, only so many of the first are visited. The others must be as they started.
    ``stages`` may stand in for :data:`STAGES`, each compiled in the way that suits it.
    """
    prepare, visit, conclude = stages or STAGES
    own, common = local._replace(voxels=None), expected._replace(levels=None)
    given, elbo = prepare(subject.dof, own, common, shared.prior)
    voxels, tally, indicators = visit(
        subject, local.voxels, given, expected.levels, condition, shared, blocks
    )
    own, contribution, tables = conclude(
        own, common, tally, elbo, condition, shared.prior, fit_range
    )
    membership = None if tables is None else Membership(*indicators, *tables)
    return own._replace(voxels=voxels), contribution._replace(membership=membership)


def _prepare(
    dof: jax.Array, local: Local, expected: Expected, prior: Prior
) -> tuple[Given, jax.Array]:
    """Also return the components' (conditions,) terms of the ELBO."""
    log_weight, divergence = expect_sticks(local.counts, prior.subject_concentration)
    components = Slab(
        log_weight, *(jnp.sum(local.assignment * one[:, None], -1) for one in expected.atoms[1:])
    )
    assigned = jax.scipy.special.entr(local.assignment)
    assigned += local.assignment * expected.atoms.log_weight[:, None]
    places = prior.places
    sparsity = expected.sparsity if places is None else product(local.ranges, places.sparsity)
    given = Given(components, sparsity, noise_terms(dof, prior), prior.delays, prior.coupling)
    return cast(given, dof), jnp.sum(assigned, axis=(1, 2)) - divergence


def _conclude(
    local: Local,
    expected: Expected,
    tally: Tally,
    elbo: jax.Array,
    condition: jax.Array | None,
    prior: Prior,
    fit_range: jax.Array | bool,
) -> tuple[Local, Contribution, Any]:
    """Update the range and the components; also return the tables of a ``Membership``."""
    evidence, ranges, tables = Evidence(*tally.evidence), local.ranges, None
    if prior.places is None:
        gain = expected.sparsity * tally.active
    else:
        active, observed = tally.by_level
        ranges, tables, gain = update_range(prior.places, active, observed, ranges, fit_range)
    has_data = tally.observed > 0
    elbo = tally.elbo + jnp.sum(has_data * (elbo + gain))

    terms = jnp.stack([jnp.ones_like(evidence.score), evidence.score, -evidence.information / 2])
    assignment = jax.nn.softmax(einsum("epc,epk->pck", terms, jnp.stack(expected.atoms)))
    uses = evidence._replace(size=jnp.ones_like(evidence.size) * has_data[:, None])
    counts, kept = replace_rows(
        (local.counts, local.assignment), (evidence.size, assignment), condition
    )
    *by_atom, atom_voxels = einsum("epc,pck->epk", jnp.stack([*uses, evidence.size]), assignment)
    contribution = Contribution(Evidence(*by_atom), atom_voxels, tally.active, tally.observed, elbo)
    return Local(None, counts, kept, ranges), contribution, tables


STAGES = Stages(_prepare, visit_voxels, _conclude)


def replace_rows(old: Any, new: Any, condition: jax.Array | None) -> Any:
    """Take one condition's row of each array from ``new``, or with ``None`` every row."""
    if condition is None:
        return new
    return jax.tree.map(lambda kept, fresh: kept.at[condition].set(fresh[condition]), old, new)
