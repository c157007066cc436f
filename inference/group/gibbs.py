"""Blocked Gibbs sampling of the many-subject model. See docs/group.md for the steps."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...models.group.prior import Prior
from ...models.noise import level_precision
from .. import _random
from .._algebra import take_block
from ..runner import Record, Sampler
from ._block_draws import Slabs, draw_block, draw_noise, fit_by_delay, weigh_block
from ._conjugate import draw_atoms, draw_sticks, sparsity_logits
from ._density import effects, log_density
from ._places import draw_levels, draw_places, mean_sparsity
from ._voxels import (
    Evidence,
    Moments,
    Slab,
    cast,
    einsum,
    map_subjects,
    prior_log_odds,
    suits_one_at_a_time,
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

        def turn(carry: tuple[GibbsState, Any], inputs: Any) -> tuple[Any, Any]:
            return _draw_condition(inputs[0], inputs[1], carry[0], carry[1], data)

        keys, rest = _random.split(key, conditions + 1), None
        if conditions > 1:
            voxels = (state.component, state.variance, state.memory)
            rest = _in_each_block(fit_by_delay, state, data, voxels).swapaxes(0, 1)
        turns = (keys[:-1], jnp.arange(conditions))
        (state, _), (moments, atom_voxels) = lax.scan(turn, (state, rest), turns)

        subjects, blocks, _ = state.delay.shape
        own_keys = _random.split(keys[-1], subjects * blocks).reshape(subjects, blocks, -1)
        voxels = (state.component, state.delay, own_keys)
        variance, memory, mean_variance = _in_each_block(draw_noise, state, data, voxels)
        probability, effect, product = (jnp.moveaxis(one, 0, 2) for one in moments[:3])
        moments = Moments(probability, effect, product, moments.delay[-1], mean_variance, memory)
        return state._replace(variance=variance, memory=memory), GibbsInfo(moments, atom_voxels)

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


def _in_each_block(
    function: Callable[..., Any], state: GibbsState, data: Data, voxels: tuple[jax.Array, ...]
) -> Any:
    """``function(block, components' effects, voxels, shared)``, as (subjects, blocks, ...)."""
    subjects, shared = jax.tree.map(jnp.asarray, data)
    values = cast(_subject_slabs(state.hierarchy, jnp.int32(0)).effects, state.variance)

    count, blocks, _ = state.delay.shape
    # With an axis for a single condition, XLA would copy all statistics into another layout.
    statistics = subjects._replace(cross=lax.collapse(subjects.cross, 2, -1))[:3]
    parts = jax.tree.map(lambda one: one.reshape(-1, *one.shape[2:]), (statistics, voxels))

    def in_block(inputs: Any) -> Any:
        subject, ((energy, cross, observed), own) = inputs
        gram, dof, effects = take_block((subjects.gram, subjects.dof, values), subject)
        block = Subject(energy, cross.reshape(subjects.cross.shape[2:]), observed, gram, dof)
        return function(block, effects, own, shared)

    inputs = (jnp.arange(count * blocks) // blocks, parts)
    at_once = None if suits_one_at_a_time(subjects) else count
    found = lax.map(in_block, inputs, batch_size=at_once)
    return jax.tree.map(lambda one: one.reshape(count, blocks, *one.shape[1:]), found)


def _block(whole: jax.Array, index: jax.Array) -> jax.Array:
    return lax.dynamic_index_in_dim(whole, index, 1, False)


def _draw_condition(
    key: jax.Array, condition: jax.Array, state: GibbsState, rest: Any, data: Data
) -> tuple[tuple[GibbsState, Any], tuple[Moments, jax.Array]]:
    """Draw one condition's voxels and the delays, then that condition's hierarchy.

    ``rest`` is each delay's log likelihood without the condition whose turn came last, if any has.
    """
    voxel_key, hierarchy_key, sparsity_key = _random.split(key, 3)
    (own, delay), rest, moments, evidence = _draw_voxels(voxel_key, condition, state, rest, data)
    active = cast(own >= 0, state.variance).reshape(len(own), -1)
    old = take_block(state.hierarchy, condition)
    drawn, atom_voxels = _draw_hierarchy(hierarchy_key, old, evidence, condition, data.shared)
    observed = cast(jnp.asarray(data.subjects.observed)[:, :, condition], active)
    drawn = _draw_sparsity(
        sparsity_key, drawn, active, observed.reshape(active.shape), data.shared.prior
    )
    hierarchy = jax.tree.map(
        lambda all, one: all.at[condition].set(one.astype(all.dtype)), state.hierarchy, drawn
    )
    component = lax.dynamic_update_index_in_dim(state.component, own, condition, 2)
    state = state._replace(component=component, delay=delay, hierarchy=hierarchy)
    return (state, rest), (moments, atom_voxels)


def _subject_slabs(hierarchy: Hierarchy, condition: jax.Array) -> Slabs:
    """Each subject's slab, with subjects on the first axis."""
    uses = jax.nn.one_hot(hierarchy.assignment, hierarchy.atoms.shape[1])
    values = einsum("psck,pk->spc", uses, hierarchy.atoms)
    log_weight = hierarchy.component_log_weight[condition]
    atom_weight = einsum("sc,sck->sk", jnp.exp(log_weight), uses[condition])
    atoms = jnp.broadcast_to(hierarchy.atoms[condition], atom_weight.shape)
    return Slabs(
        values,
        Slab(log_weight, values[:, condition], values[:, condition] ** 2),
        Slab(jnp.log(atom_weight), atoms, atoms**2),
    )


def _draw_voxels(
    key: jax.Array, condition: jax.Array, state: GibbsState, rest: Any, data: Data
) -> tuple[tuple[jax.Array, jax.Array], Any, Moments, Evidence]:
    """Visit each block in all subjects; the first results are their components and delays."""
    subjects, shared = jax.tree.map(jnp.asarray, data)
    count, blocks, width = state.delay.shape
    hierarchy, places = take_block(state.hierarchy, condition), shared.prior.places
    slabs = cast(_subject_slabs(state.hierarchy, condition), state.variance)

    def visit(active: jax.Array, inputs: Any) -> tuple[jax.Array, Any]:
        index, key, rest = inputs
        keys = _random.split(key, count + 1)
        voxels = [_block(one, index) for one in (state.component, state.variance, state.memory)]
        cross = _block(subjects.cross, index)
        block = subjects._replace(
            energy=_block(subjects.energy, index), cross=cross[:, :, condition], observed=None
        )
        before = None if rest is None else (cross[:, :, condition - 1], rest)
        seen = _block(subjects.observed, index)[:, condition]
        pull = prior_log_odds(
            active, shared.neighbours[index], seen, jnp.zeros(()), shared.prior.coupling
        )
        weigh = functools.partial(weigh_block, condition=condition, shared=shared)
        odds, log_ratio = map_subjects(weigh, block, slabs, voxels, pull, before)
        if places is None:
            sparsity = jnp.full_like(pull, hierarchy.sparsity)
        else:
            sparsity = draw_levels(
                keys[-1], places, *hierarchy[-2:], log_ratio, cast(seen, log_ratio)
            )
        draw = functools.partial(draw_block, condition=condition, shared=shared)
        outputs = map_subjects(draw, block, slabs, odds, sparsity, keys[:-1])
        own = cast(outputs[0] >= 0, active)
        active = lax.dynamic_update_slice_in_dim(active, own, index * width, axis=1)
        return active, (None if rest is None else odds.rest, *outputs)

    active = cast(state.component[:, :, condition] >= 0, state.variance).reshape(count, -1)
    turns = (jnp.arange(blocks), _random.split(key, blocks), rest)
    padded = jnp.pad(active, ((0, 0), (0, 1)))
    rest, *by_block, evidence = lax.scan(visit, padded, turns)[1]
    component, delay, moments = jax.tree.map(lambda one: one.swapaxes(0, 1), by_block)
    by_component = jnp.sum(evidence, axis=0, dtype=float).swapaxes(0, 1)
    return (component, delay), rest, moments, Evidence(*by_component)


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
