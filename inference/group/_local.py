"""Coordinate ascent within one subject, given the population. See docs/group.md for the steps."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...models.group.prior import Prior
from ...models.ising import neighbour_sum
from ...models.noise import level_precision
from .._algebra import product, put_block, take_block
from ._conjugate import expect_sticks
from ._places import update_range
from ._voxels import (
    Evidence,
    Moments,
    Slab,
    cast,
    einsum,
    explained,
    noise_posterior,
    normalise,
    prior_log_odds,
    quadratic_row,
    weigh_slab,
)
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


class Voxels(NamedTuple):
    """What is kept of the voxels' factors; each array has blocks first and width last.

    Attributes:
        moments: The posterior maps.
        effect_by_delay: (·, conditions, delays, ·) E[β | λ].
        precision: (·, levels, ·) E[2^(αm) / ψ].
        elbo: (·, ·) each voxel's terms of the ELBO, as of its last visit.
    """

    moments: Moments
    effect_by_delay: jax.Array
    precision: jax.Array
    elbo: jax.Array


class Local(NamedTuple):
    """One subject's factors.

    Attributes:
        voxels: q(γ, c, λ) and q(ψ, α).
        counts: (conditions, components) expected voxels in each component, which define q(π).
        assignment: (conditions, components, atoms) q(s).
        ranges: (conditions, ranges) q(range), if subjects share places.
    """

    voxels: Voxels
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


class _Conditionals(NamedTuple):
    """q(γ, c | λ) in a block, as (conditions, delays, width) moments."""

    active: jax.Array
    effect: jax.Array
    square: jax.Array
    log_mass: jax.Array  # (delays, width) log q(λ), up to a constant


def start_subject(subject: Subject, shared: Shared, components: int) -> Local:
    """No activation, so that all is noise, and one component on each atom."""
    blocks, conditions, width = subject.observed.shape
    atoms = shared.start.atoms.shape[1]

    def zeros(*shape: int) -> jax.Array:
        return jnp.zeros((blocks, *shape, width), subject.energy.dtype)

    precision, _, _, elbo = lax.map(
        lambda all: _fit_noise(all, subject.dof, shared.prior), subject.energy
    )
    elbo = jnp.where(subject.observed.any(axis=1), elbo, 0)
    by_condition = zeros(conditions)
    moments = Moments(by_condition, by_condition, zeros(conditions, conditions), *[zeros()] * 3)
    assignment = jax.nn.one_hot(jnp.arange(components) % atoms, atoms)
    ranges = None
    if (places := shared.prior.places) is not None:
        ranges = jnp.zeros((conditions, len(places.sparsity))).at[:, 0].set(1)
    return Local(
        Voxels(moments, zeros(conditions, len(shared.basis)), precision, elbo),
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
) -> tuple[Local, Contribution]:
    """Update the voxels, then one condition's components, or with ``None`` all conditions'.

    The ELBO is that between the two. Conditions are to be taken in falling order, wrapping
    round, so that the voxels' update begins with the one whose components changed last.

    With ``blocks``, only so many of the first are visited. The others must be as they started.
    """
    log_weight, divergence = expect_sticks(local.counts, shared.prior.subject_concentration)
    components = Slab(
        log_weight, *(einsum("pck,pk->pc", local.assignment, one) for one in expected.atoms[1:])
    )
    sparsity = _expected_sparsity(subject, local, expected, shared.prior)
    last = jnp.int32(0) if condition is None else condition
    voxels, evidence, elbo = _update_voxels(
        subject, local.voxels, components, sparsity, last, shared, blocks
    )
    observed = jnp.sum(subject.observed, axis=(0, 2), dtype=jnp.int32).astype(float)
    active = jnp.sum(voxels.moments.probability, axis=(0, 2), dtype=float)
    assigned = jax.scipy.special.entr(local.assignment)
    assigned += local.assignment * expected.atoms.log_weight[:, None]
    elbo += jnp.sum((observed > 0) * (jnp.sum(assigned, axis=(1, 2)) - divergence))
    ranges, membership = local.ranges, None
    if shared.prior.places is None:
        elbo += jnp.sum(expected.sparsity * active)
    else:
        on = _by_condition(voxels.moments.probability)
        seen = cast(_by_condition(subject.observed), on)
        ranges, membership, gain = update_range(
            shared.prior.places, expected.levels, on, seen, ranges, fit_range
        )
        elbo += gain

    terms = jnp.stack([jnp.ones_like(evidence.score), evidence.score, -evidence.information / 2])
    assignment = jax.nn.softmax(einsum("epc,epk->pck", terms, jnp.stack(expected.atoms)))
    uses = evidence._replace(size=jnp.ones_like(evidence.size) * (observed > 0)[:, None])
    counts, kept = replace_rows(
        (local.counts, local.assignment), (evidence.size, assignment), condition
    )
    local = Local(voxels, counts, kept, ranges)
    by_atom = Evidence(*einsum("epc,pck->epk", jnp.stack(uses), assignment))
    atom_voxels = einsum("pc,pck->pk", evidence.size, assignment)
    return local, Contribution(by_atom, atom_voxels, active, observed, elbo, membership)


def replace_rows(old: Any, new: Any, condition: jax.Array | None) -> Any:
    """Take one condition's row of each array from ``new``, or with ``None`` every row."""
    if condition is None:
        return new
    return jax.tree.map(lambda kept, fresh: kept.at[condition].set(fresh[condition]), old, new)


def _by_condition(values: jax.Array) -> jax.Array:
    """(blocks, conditions, width) to (conditions, voxels)."""
    return jnp.swapaxes(values, 0, 1).reshape(values.shape[1], -1)


def _expected_sparsity(
    subject: Subject, local: Local, expected: Expected, prior: Prior
) -> jax.Array:
    """(blocks, conditions, width) E[d]."""
    blocks, conditions, width = subject.observed.shape
    if prior.places is None:
        return jnp.broadcast_to(expected.sparsity[:, None], subject.observed.shape)
    by_level = cast(product(local.ranges, prior.places.sparsity), expected.levels)
    sparsity = einsum("pl,plv->pv", by_level, expected.levels)
    return sparsity.reshape(conditions, blocks, width).swapaxes(0, 1)


def _update_voxels(
    subject: Subject,
    voxels: Voxels,
    components: Slab,
    sparsity: jax.Array,
    condition: jax.Array,
    shared: Shared,
    blocks: jax.Array | None,
) -> tuple[Voxels, Evidence, jax.Array]:
    """Visit blocks in turn; also return (conditions, components) evidence, and the ELBO terms."""
    components = cast(components, subject.energy)
    width = subject.energy.shape[-1]
    by_block = {key: getattr(subject, key) for key in ("energy", "cross", "observed")}
    # Read from the loop's own state, all of the precision would be copied for each block.
    before = voxels.precision, sparsity

    def visit(index: jax.Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        active, voxels, total, pairs = carry
        own, neighbours, state = take_block(
            (by_block, shared.neighbours, (voxels.effect_by_delay, *before)), index
        )
        new, evidence = _update_block(
            components, condition, shared, active, subject._replace(**own), neighbours, state
        )
        on = new.moments.probability
        active = lax.dynamic_update_slice_in_dim(active, on, index * width, axis=-1)
        # Each pair of neighbours is counted at the later one's visit, when both are up to date.
        earlier = jnp.where(neighbours < index * width, neighbours, active.shape[1] - 1)
        pairs += jnp.sum(on * neighbour_sum(active, earlier, padded=True))
        return active, put_block(voxels, index, new), total + evidence, pairs

    active = jnp.pad(_by_condition(voxels.moments.probability), ((0, 0), (0, 1)))
    start = (active, voxels, jnp.zeros((3, *components.effect.shape)), jnp.zeros(()))
    last = len(subject.energy) if blocks is None else blocks
    _, voxels, evidence, pairs = lax.fori_loop(0, last, visit, start)
    elbo = jnp.sum(voxels.elbo, dtype=float) + shared.prior.coupling * pairs
    return voxels, Evidence(*evidence), elbo


def _update_block(
    components: Slab,
    condition: jax.Array,
    shared: Shared,
    active: jax.Array,
    block: Subject,
    neighbours: jax.Array,
    state: tuple[jax.Array, ...],
) -> tuple[Voxels, jax.Array]:
    effect_by_delay, old_precision, sparsity = state
    prior, basis = shared.prior, shared.basis
    log_odds = prior_log_odds(active, neighbours, block.observed, sparsity, prior.coupling)
    row = functools.partial(quadratic_row, block, old_precision, basis)
    given, weights, scales = _fit_conditions(components, log_odds, row, effect_by_delay, condition)
    delay, log_mass = normalise(given.log_mass)

    effect, conditions = delay * given.effect, jnp.arange(len(log_odds))
    square = (effect * given.effect[:, None]).at[conditions, conditions].set(delay * given.square)
    residual = _expected_residual(block, effect, square, basis)
    precision, variance, memory, log_evidence = _fit_noise(residual, block.dof, prior)
    moments = Moments(
        jnp.sum(delay * given.active, axis=1),
        jnp.sum(effect, axis=1),
        jnp.sum(square, axis=2),
        product(cast(prior.delays, delay), delay),
        variance,
        memory,
    )

    # log_mass counts the old likelihood and the neighbours; without them it is −KL of q(γ, c, λ).
    old_likelihood = jnp.sum(old_precision * (block.energy - residual), axis=0) / 2
    elbo = log_evidence + log_mass - jnp.log(len(delay)) - old_likelihood
    elbo -= jnp.sum(log_odds * moments.probability, axis=0)

    def gather(parts: tuple[jax.Array, ...]) -> jax.Array:
        condition, weights, scale = parts
        score, information = quadratic_row(block, precision, basis, condition)
        score -= explained(given.effect, information, conditions != condition)
        share, weights = delay * scale, weights.reshape(len(weights), -1)
        terms = (share, share * score, share * information[condition])
        return jnp.stack([product(weights, term.ravel()) for term in terms])

    visited = (conditions + condition + 1) % len(conditions)
    evidence = _each(lambda _, parts: (None, gather(parts)), None, (visited, weights, scales))[1]
    evidence = evidence[jnp.argsort(visited)].swapaxes(0, 1)
    elbo = jnp.where(block.observed.any(axis=0), elbo, 0)
    return Voxels(moments, given.effect, precision, elbo), evidence


def _fit_conditions(
    components: Slab,
    log_odds: jax.Array,
    row: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    effect: jax.Array,
    last: jax.Array,
) -> tuple[_Conditionals, jax.Array, jax.Array]:
    """Set q(γ, c | λ) for each condition in turn.

    The turns end with ``last``. Each one's is also returned in full, in that order, as the product
    of (components, delays, width) weights and a (delays, width) scale.
    """
    conditions = len(effect)
    turn = (jnp.arange(conditions) - last - 1) % conditions

    def fit(given: _Conditionals, condition: jax.Array) -> Any:
        score, information = row(condition)
        earlier = explained(given.effect, information, turn < turn[condition])
        later = explained(given.effect, information, turn > turn[condition])
        slab = Slab(*(one[condition] for one in components))
        weights, peak = weigh_slab(slab, score - earlier - later, information[condition])
        total, mean, square = product(jnp.stack([jnp.ones_like(slab.effect), *slab[1:]]), weights)
        log_ratio = log_odds[condition] + peak + jnp.log(total)
        active = jax.nn.sigmoid(log_ratio)
        scale = active / total
        own = put_block(given[:3], condition, (active, scale * mean, scale * square))
        # The overlap with later conditions is given back: they will count it, up to date.
        log_mass = given.log_mass + jax.nn.softplus(log_ratio) + scale * mean * later
        given = _Conditionals(*own, log_mass)
        return given, (weights, scale)

    given = _Conditionals(effect, effect, effect, jnp.zeros_like(effect[0]))
    given, (weights, scales) = _each(fit, given, (jnp.arange(conditions) + last + 1) % conditions)
    return given, weights, scales


def _each(step: Callable[[Any, Any], Any], carry: Any, rows: Any) -> tuple[Any, Any]:
    """``lax.scan``, but with no loop, and so no copy, for a single row."""
    if len(jax.tree.leaves(rows)[0]) > 1:
        return lax.scan(step, carry, rows)
    carry, outputs = step(carry, jax.tree.map(lambda one: one[0], rows))
    return carry, jax.tree.map(lambda one: one[None], outputs)


def _expected_residual(
    block: Subject, effect: jax.Array, square: jax.Array, basis: jax.Array
) -> jax.Array:
    """(levels, width) expected squared residuals.

    Args:
        block: The statistics.
        effect: (conditions, delays, width) E[β 1(λ = g)].
        square: (conditions, conditions, delays, width) E[ββᵀ 1(λ = g)].
        basis: (delays, rank).
    """
    levels, width = block.energy.shape
    by_basis = jnp.sum(basis[..., None] * effect[:, :, None], axis=1).reshape(-1, width)
    cross = jnp.sum(by_basis * block.cross.reshape(levels, -1, width), axis=1)
    gram = jnp.moveaxis(block.gram, 1, 3).reshape(len(block.gram), -1)
    fitted = product(gram, square.reshape(-1, square.shape[-1]))
    return jnp.maximum(block.energy - 2 * cross + fitted, 0)


def _fit_noise(
    residual: jax.Array, dof: jax.Array, prior: Prior
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """Set q(ψ, α); return the levels' expected precision, E[ψ], E[α] and the log evidence."""
    logits, shape, scale = noise_posterior(residual, dof, prior)
    weights, log_evidence = normalise(logits)
    memory = cast(prior.memory, residual)
    precision = product(level_precision(memory, len(dof)), weights * shape / scale)
    variance = jnp.sum(weights * scale, axis=0) / (shape - 1)
    return precision, variance, product(memory, weights), log_evidence
