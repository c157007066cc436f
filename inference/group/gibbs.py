"""Blocked Gibbs sampling of the many-subject model. See docs/group.md for the steps."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...models.group.prior import Prior
from ...models.noise import level_precision
from ...models.statistics import Statistics
from .. import _random
from .._algebra import product, residual_energy, take_block, weighted_sum
from ..runner import Record, Sampler
from ._conjugate import draw_atoms, draw_sticks, sparsity_logits
from ._density import effects, log_density
from ._places import draw_levels, draw_places, mean_sparsity
from ._voxels import (
    Evidence,
    Moments,
    Slab,
    cast,
    einsum,
    explained,
    map_subjects,
    noise_posterior,
    normalise,
    prior_log_odds,
    quadratic_row,
    slab_log_ratio,
    weigh_slab,
)
from .data import Data, Shared, Subject

__all__ = [
    "GibbsInfo",
    "GibbsState",
    "Hierarchy",
    "as_top_level_api",
    "build_kernel",
    "init",
    "sampler",
]

_UNCLIPPED_SWEEPS = 40


class Hierarchy(NamedTuple):
    """All that lies above the voxels; every array has conditions on its first axis.

    Attributes:
        atoms: (·, atoms) φ.
        atom_log_weight: (·, atoms) log ξ.
        assignment: (·, subjects, components) s, each component's atom.
        component_log_weight: (·, subjects, components) log π.
        sparsity: (·,) d; if subjects share places, the one value that stands for all levels.
        level_log_weight: (·, levels) log w, if subjects share places. The voxels' levels are drawn
            whenever they are needed, and not kept.
        ranges: (·, subjects) each subject's range of levels, likewise.
    """

    atoms: jax.Array
    atom_log_weight: jax.Array
    assignment: jax.Array
    component_log_weight: jax.Array
    sparsity: jax.Array
    level_log_weight: Any = None
    ranges: Any = None


class GibbsState(NamedTuple):
    """A state of the chain. Voxels' arrays are (subjects, blocks, ..., width).

    Attributes:
        component: (·, ·, conditions, ·) c, or −1 where γ = 0.
        delay: Index of λ.
        variance: ψ.
        memory: α.
        hierarchy: The rest.
    """

    component: jax.Array
    delay: jax.Array
    variance: jax.Array
    memory: jax.Array
    hierarchy: Hierarchy


class GibbsInfo(NamedTuple):
    """By-products of a sweep.

    Attributes:
        moments: Conditional expectations, whose means over sweeps are the posterior maps.
        atom_voxels: (conditions, atoms) active voxels on each atom.
    """

    moments: Moments
    atom_voxels: jax.Array


class _Slabs(NamedTuple):
    """One subject's view of the hierarchy, while one condition is drawn."""

    effects: jax.Array  # (conditions, components)
    by_component: Slab
    by_atom: Slab


class _Odds(NamedTuple):
    """One subject's block, given all but one condition's effects; each is (delays, width)."""

    rest: jax.Array  # the other conditions' log likelihood ratio
    log_odds: jax.Array  # of γ = 1, but for d
    score: jax.Array
    information: jax.Array


def init(key: jax.Array, data: Data, components: int = 20) -> GibbsState:
    """Start with no active voxel, and atoms and sparsity scattered around rough estimates."""
    prior, start = data.shared.prior, data.shared.start
    subjects, blocks, conditions, width = data.subjects.observed.shape
    atom_key, sparsity_key, memory_key = _random.split(key, 3)
    size = jnp.abs(start.atoms)
    size += start.standard_error[:, None] * _random.normal(atom_key, size.shape) / 2
    atoms = jnp.sign(start.atoms) * jnp.maximum(size, prior.smallest_effect[:, None])
    sparsity = jax.scipy.special.logit(start.active_share)
    sparsity += _random.normal(sparsity_key, sparsity.shape)
    shape = (conditions, subjects, components)
    hierarchy = Hierarchy(
        atoms,
        jnp.full(atoms.shape, -jnp.log(atoms.shape[1])),
        jnp.broadcast_to(jnp.arange(components, dtype=jnp.int32) % atoms.shape[1], shape),
        jnp.full(shape, -jnp.log(components)),
        jnp.clip(sparsity, prior.sparsity.values[0], prior.sparsity.values[-1]),
    )
    if prior.places is not None:
        spread = _random.normal(sparsity_key, (conditions, len(prior.places.concentration)))
        hierarchy = hierarchy._replace(
            level_log_weight=jax.nn.log_softmax(spread.astype(float)),
            ranges=jnp.zeros((conditions, subjects), jnp.int32),
        )

    energy, dof = data.subjects.energy, data.subjects.dof
    memory = cast(
        jnp.asarray(prior.memory)[_random.categorical(memory_key, prior.memory_log_prior)], energy
    )
    whitened = einsum("l,sblw->sbw", level_precision(memory, dof.shape[1]), energy)
    variance = (prior.variance_scale + whitened / 2) / (1 + jnp.sum(dof, axis=1)[:, None, None] / 2)
    return GibbsState(
        jnp.full((subjects, blocks, conditions, width), -1, jnp.int32),
        jnp.zeros(variance.shape, jnp.int32),
        cast(variance, energy),
        jnp.full(variance.shape, memory),
        hierarchy,
    )


def build_kernel() -> Callable[[jax.Array, GibbsState, Data], tuple[GibbsState, GibbsInfo]]:
    """Return ``kernel(key, state, data) -> (state, info)``, one sweep over every parameter."""

    def kernel(key: jax.Array, state: GibbsState, data: Data) -> tuple[GibbsState, GibbsInfo]:
        conditions = len(state.hierarchy.atoms)

        def turn(state: GibbsState, inputs: Any) -> tuple[GibbsState, Any]:
            return _draw_condition(inputs[0], inputs[1], state, data)

        turns = (_random.split(key, conditions), jnp.arange(conditions))
        state, (moments, atom_voxels) = lax.scan(turn, state, turns)
        by_condition = (jnp.moveaxis(one, 0, 2) for one in moments[:3])
        return state, GibbsInfo(
            Moments(*by_condition, *(one[-1] for one in moments[3:])), atom_voxels
        )

    return kernel


def as_top_level_api(data: Data, components: int = 20) -> Any:
    """The sampler as a blackjax algorithm; start it with ``init(None, key)``."""
    from blackjax.base import SamplingAlgorithm

    kernel = build_kernel()
    return SamplingAlgorithm(
        lambda position, rng_key=None: init(rng_key, data, components),
        lambda rng_key, state: kernel(rng_key, state, data),
    )


@functools.cache
def sampler(components: int = 20) -> Sampler:
    """The kernel as :func:`~boldjax.inference.runner.run_chains` takes it."""
    return Sampler(functools.partial(init, components=components), build_kernel(), _record, _unclip)


def _unclip(state: GibbsState, info: GibbsInfo, sweep: jax.Array, data: Data) -> GibbsState:
    """Keep the ranges open early in the warm-up: one that closes before places emerge stays so."""
    if state.hierarchy.ranges is None:
        return state
    ranges = jnp.where(sweep < _UNCLIPPED_SWEEPS, 0, state.hierarchy.ranges)
    return state._replace(hierarchy=state.hierarchy._replace(ranges=ranges))


def _record(state: GibbsState, info: GibbsInfo, data: Data) -> Record:
    hierarchy = state.hierarchy
    has_data = jnp.any(data.subjects.observed, axis=2)
    active = jnp.sum(info.atom_voxels, axis=1)
    trace = {
        "active_count": active,
        "effect_size": jnp.sum(info.atom_voxels * jnp.abs(hierarchy.atoms), axis=1)
        / jnp.maximum(active, 1),
        "mean_memory": jnp.mean(state.memory, where=has_data),
        "sparsity": hierarchy.sparsity,
        "atom": hierarchy.atoms,
        "atom_weight": jnp.exp(hierarchy.atom_log_weight),
        "atom_voxels": info.atom_voxels,
        "lp": log_density(state, data),
    }
    if (traced := data.shared.traced) is not None:
        trace |= _trace_voxels(state, data, traced)
    return Record(trace, info.moments._asdict(), {})


def _trace_voxels(state: GibbsState, data: Data, traced: jax.Array) -> dict[str, jax.Array]:
    """Means over the subjects who have data, at some positions in the flattened blocks."""
    block, slot = jnp.divmod(traced, state.delay.shape[-1])
    component, observed = (
        jnp.moveaxis(one[:, block, :, slot], 0, -1)
        for one in (state.component, data.subjects.observed)
    )
    count, has_data = jnp.maximum(jnp.sum(observed, axis=0), 1), jnp.any(observed, axis=1)
    delay = data.shared.prior.delays[state.delay[:, block, slot]]
    return {
        "effect": jnp.sum(effects(component, state.hierarchy), axis=0) / count,
        "prevalence": jnp.sum(component >= 0, axis=0) / count,
        "delay": jnp.sum(delay * has_data, axis=0) / jnp.maximum(jnp.sum(has_data, axis=0), 1),
    }


def _draw_condition(
    key: jax.Array, condition: jax.Array, state: GibbsState, data: Data
) -> tuple[GibbsState, tuple[Moments, jax.Array]]:
    """Draw one condition's voxels, the delays and noise, then that condition's hierarchy."""
    voxel_key, hierarchy_key, sparsity_key = _random.split(key, 3)
    active, voxels, moments, evidence = _draw_voxels(voxel_key, condition, state, data)
    old = take_block(state.hierarchy, condition)
    drawn, atom_voxels = _draw_hierarchy(hierarchy_key, old, evidence, condition, data.shared)
    observed = cast(jnp.asarray(data.subjects.observed)[:, :, condition], active)
    drawn = _draw_sparsity(
        sparsity_key, drawn, active, observed.reshape(active.shape), data.shared.prior
    )
    hierarchy = jax.tree.map(
        lambda all, one: all.at[condition].set(one.astype(all.dtype)), state.hierarchy, drawn
    )
    return GibbsState._make((*voxels, hierarchy)), (moments, atom_voxels)


def _subject_slabs(hierarchy: Hierarchy, condition: jax.Array) -> _Slabs:
    """Each subject's slab, with subjects on the first axis."""
    uses = jax.nn.one_hot(hierarchy.assignment, hierarchy.atoms.shape[1])
    values = einsum("psck,pk->spc", uses, hierarchy.atoms)
    log_weight = hierarchy.component_log_weight[condition]
    atom_weight = einsum("sc,sck->sk", jnp.exp(log_weight), uses[condition])
    atoms = jnp.broadcast_to(hierarchy.atoms[condition], atom_weight.shape)
    return _Slabs(
        values,
        Slab(log_weight, values[:, condition], values[:, condition] ** 2),
        Slab(jnp.log(atom_weight), atoms, atoms**2),
    )


def _draw_voxels(
    key: jax.Array, condition: jax.Array, state: GibbsState, data: Data
) -> tuple[jax.Array, tuple[jax.Array, ...], Moments, Evidence]:
    """Visit each block in all subjects; the first result is their (subjects, voxels) γ."""
    subjects, shared = jax.tree.map(jnp.asarray, data)
    count, blocks, width = state.delay.shape
    hierarchy, places = take_block(state.hierarchy, condition), shared.prior.places
    slabs = cast(_subject_slabs(state.hierarchy, condition), state.variance)

    def visit(active: jax.Array, inputs: Any) -> tuple[jax.Array, Any]:
        index, key = inputs
        keys = _random.split(key, count + 1)
        energy, cross, observed, *voxels = (
            lax.dynamic_index_in_dim(whole, index, 1, False)
            for whole in (*subjects[:3], state.component, state.variance, state.memory)
        )
        block = subjects._replace(energy=energy, cross=cross, observed=observed)
        seen = observed[:, condition]
        pull = prior_log_odds(
            active, shared.neighbours[index], seen, jnp.zeros(()), shared.prior.coupling
        )
        weigh = functools.partial(_weigh_block, condition=condition, shared=shared)
        odds, log_ratio = map_subjects(weigh, block, slabs, voxels, pull)
        if places is None:
            sparsity = jnp.full_like(pull, hierarchy.sparsity)
        else:
            sparsity = draw_levels(
                keys[-1], places, *hierarchy[-2:], log_ratio, cast(seen, log_ratio)
            )
        draw = functools.partial(_draw_block, condition=condition, shared=shared)
        own, outputs = map_subjects(draw, block, slabs, voxels[0], odds, sparsity, keys[:-1])
        return lax.dynamic_update_slice_in_dim(active, own, index * width, axis=1), outputs

    active = cast(state.component[:, :, condition] >= 0, state.variance).reshape(count, -1)
    turns = (jnp.arange(blocks), _random.split(key, blocks))
    active, (*by_block, evidence) = lax.scan(visit, jnp.pad(active, ((0, 0), (0, 1))), turns)
    voxels, moments = jax.tree.map(lambda one: one.swapaxes(0, 1), by_block)
    by_component = jnp.sum(evidence, axis=0, dtype=float).swapaxes(0, 1)
    return active[:, :-1], voxels, moments, Evidence(*by_component)


def _other_effects(
    slabs: _Slabs, component: jax.Array, condition: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """(conditions, 1) true at ``condition``, and the (conditions, width) effects with 0 there."""
    own = (jnp.arange(len(component)) == condition)[:, None]
    values = jnp.take_along_axis(slabs.effects, jnp.maximum(component, 0), axis=1)
    return own, jnp.where(own | (component < 0), 0, values)


def _given_others(
    block: Subject, precision: jax.Array, basis: jax.Array, others: jax.Array, condition: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """One condition's (delays, width) score and information."""
    score, information = quadratic_row(block, precision, basis, condition)
    among = jnp.arange(len(others)) != condition
    return score - explained(others, information, among), information[condition]


def _weigh_block(
    block: Subject,
    slabs: _Slabs,
    voxels: list[jax.Array],
    pull: jax.Array,
    *,
    condition: jax.Array,
    shared: Shared,
) -> tuple[_Odds, jax.Array]:
    """Sum out the atom; also return the (width,) log odds with λ summed out too."""
    component, variance, memory = voxels
    _, others = _other_effects(slabs, component, condition)
    precision = level_precision(memory, len(block.dof)) / variance
    score, information = _given_others(block, precision, shared.basis, others, condition)
    rest = _log_ratio(block, precision, shared.basis, others) if len(others) > 1 else 0 * score
    rest -= jnp.max(rest, axis=0)
    log_odds = pull + slab_log_ratio(slabs.by_atom, score, information)
    log_ratio = normalise(rest + log_odds)[1] - normalise(rest)[1]
    return _Odds(rest, log_odds, score, information), log_ratio


def _draw_block(
    block: Subject,
    slabs: _Slabs,
    component: jax.Array,
    odds: _Odds,
    sparsity: jax.Array,
    key: jax.Array,
    *,
    condition: jax.Array,
    shared: Shared,
) -> tuple[jax.Array, tuple[tuple[jax.Array, ...], Moments, jax.Array]]:
    delay_key, active_key, component_key, noise_key = _random.split(key, 4)
    prior, basis = shared.prior, shared.basis
    own, others = _other_effects(slabs, component, condition)

    # λ with γ and the atom summed out, then γ, then the component.
    rest, log_odds, score, information = odds
    log_odds += sparsity
    if_inactive, if_active = jnp.split(normalise(jnp.concatenate([rest, rest + log_odds]))[0], 2)
    delay_weights, probability = if_inactive + if_active, jnp.sum(if_active, axis=0)
    delay = _random.choose(delay_key, delay_weights)

    def at_delay(values: jax.Array) -> jax.Array:
        return jnp.take_along_axis(values, delay[None], axis=0)[0]

    is_active = _random.logistic(active_key, delay.shape) < at_delay(log_odds)
    slab = slabs.by_component
    weights = weigh_slab(slab, at_delay(score), at_delay(information))[0]
    chosen = jnp.where(is_active, _random.choose(component_key, weights), -1)
    effect = jnp.where(own & is_active, slab.effect[jnp.maximum(chosen, 0)], others)

    statistics = Statistics(block.energy, block.cross, block.gram, basis, block.dof)
    residual = residual_energy(statistics, effect, delay)
    variance, memory, mean_variance = _draw_noise(noise_key, residual, block.dof, shared)

    precision = level_precision(memory, len(block.dof)) / variance
    score, information = _given_others(block, precision, basis, others, condition)
    terms = jnp.stack([jnp.ones_like(variance), at_delay(score), at_delay(information)])
    members = jax.nn.one_hot(chosen, len(weights), dtype=terms.dtype, axis=0)
    evidence = einsum("ew,cw->ec", terms, members)

    mean, square = product(jnp.stack(slab[1:]), weights) / jnp.sum(weights, axis=0)
    mean, square = jax.nn.sigmoid(at_delay(log_odds)) * jnp.stack([mean, square])
    mean_delay = product(cast(prior.delays, mean), delay_weights)
    row = jnp.where(own, square, mean * others)
    moments = Moments(probability, mean, row, mean_delay, mean_variance, memory)
    voxels = (jnp.where(own, chosen, component), delay, variance, memory)
    return cast(is_active, variance), (voxels, moments, evidence)


def _log_ratio(
    block: Subject, precision: jax.Array, basis: jax.Array, effect: jax.Array
) -> jax.Array:
    """(delays, width) the log likelihood ratio of (conditions, width) effects against none."""
    cross = weighted_sum(effect, weighted_sum(precision, block.cross))
    pairs = (effect * effect[:, None]).reshape(-1, effect.shape[1])
    fitted = product(block.gram.reshape(*block.gram.shape[:2], -1), pairs)
    return product(basis, cross) - weighted_sum(precision, fitted) / 2


def _draw_noise(
    key: jax.Array, residual: jax.Array, dof: jax.Array, shared: Shared
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Draw α with ψ integrated out, then ψ; also return E[ψ | α]."""
    memory_key, variance_key = _random.split(key)
    logits, shape, scale = noise_posterior(residual, dof, shared.prior)
    index = _random.categorical(memory_key, logits)
    scale = jnp.take_along_axis(scale, index[None], axis=0)[0]
    variance = scale / _random.gamma(variance_key, jnp.full_like(scale, shape))
    return variance, cast(shared.prior.memory, scale)[index], scale / (shape - 1)


def _draw_hierarchy(
    key: jax.Array,
    old: Hierarchy,
    evidence: Evidence,
    condition: jax.Array,
    shared: Shared,
) -> tuple[Hierarchy, jax.Array]:
    """Draw one condition's slab from (subjects, components) evidence."""
    keys, prior = _random.split(key, 5), shared.prior
    occupied = evidence.size > 0
    # As a squared distance, the likelihood keeps its precision when the evidence is strong.
    estimate = evidence.score / jnp.where(evidence.information > 0, evidence.information, 1)
    misfit = evidence.information * (old.atoms[:, None, None] - estimate) ** 2 / 2
    assignment = _random.categorical(keys[0], old.atom_log_weight[:, None, None] - misfit)

    # Empty components are summed out while ξ is drawn, or they would hold it in place.
    uses = jax.nn.one_hot(assignment, len(old.atoms)) * occupied[..., None]
    atom_voxels, score, information = einsum("esc,sck->ek", jnp.stack(evidence), uses)
    slab_variance, smallest = (
        jnp.asarray(one)[condition] for one in (prior.slab_variance, prior.smallest_effect)
    )
    atoms = draw_atoms(keys[1], score, information, slab_variance, smallest)
    atom_log_weight = draw_sticks(keys[2], jnp.sum(uses, axis=(0, 1)), prior.group_concentration)
    weights = jnp.broadcast_to(jnp.exp(atom_log_weight)[:, None, None], misfit.shape)
    assignment = jnp.where(occupied, assignment, _random.choose(keys[3], weights))

    component_log_weight = draw_sticks(keys[4], evidence.size, prior.subject_concentration)
    return Hierarchy(
        atoms, atom_log_weight, assignment, component_log_weight, *old[4:]
    ), atom_voxels


def _draw_sparsity(
    key: jax.Array, old: Hierarchy, active: jax.Array, observed: jax.Array, prior: Prior
) -> Hierarchy:
    """Draw one condition's d, or its places, given (subjects, voxels) γ and where data are."""
    if prior.places is None:
        counts = (jnp.sum(one, dtype=float) for one in (active, observed))
        logits = sparsity_logits(prior.sparsity, *counts)
        index = jnp.argmax(logits + _random.gumbel(key, logits.shape))
        return old._replace(sparsity=jnp.asarray(prior.sparsity.values)[index])
    log_weight, ranges = draw_places(
        key, prior.places, old.level_log_weight, old.ranges, active, observed
    )
    by_subject = jnp.asarray(prior.places.sparsity)[ranges]
    sparsity = mean_sparsity(
        jnp.tile(jnp.exp(log_weight), len(ranges)) / len(ranges), by_subject.ravel()
    )
    return old._replace(sparsity=sparsity, level_log_weight=log_weight, ranges=ranges)
