"""The sampler of Zhang et al. (2014)'s supplement, as a reference and a baseline for speed.

Add, delete and swap moves for (γ, β), a random walk for λ, and Neal's algorithm 8 with a random
walk for (ψ, α). The supplement's acceptance ratio drops the proposal densities; they are restored.
It has the state and the by-products of the Gibbs sampler, with draws in place of expectations.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...models.spike_slab.prior import Prior
from ...models.statistics import Statistics
from .. import _random
from .._algebra import indicators, lookup, product, residual_energy
from ._activation import Moments
from ._clusters import block_totals, cluster_precision, wide
from .gibbs import GibbsInfo, GibbsState, init
from .target import Target

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = ["as_top_level_api", "build_kernel", "init"]


class _Flat(NamedTuple):
    """The target with all blocks' slots on one last axis: these moves take a voxel at a time."""

    statistics: Statistics
    prior: Prior
    neighbours: jax.Array
    valid: jax.Array


def build_kernel(
    moves: int = 12, delay_step: int = 3, noise_step: float = 0.02
) -> Callable[[jax.Array, GibbsState, Target], tuple[GibbsState, GibbsInfo]]:
    """Build ``kernel(key, state, target) -> (state, info)``.

    Args:
        moves: Add, delete or swap moves per sweep; the paper used 12.
        delay_step: Largest step of λ, in grid points.
        noise_step: σ₀, the SD of a step of ψ, and of α as a share of its range.
    """

    def kernel(key: jax.Array, state: GibbsState, target: Target) -> tuple[GibbsState, GibbsInfo]:
        target = jax.tree.map(jnp.asarray, target)
        statistics = target.statistics._replace(
            energy=_flatten(target.statistics.energy), cross=_flatten(target.statistics.cross)
        )
        flat = _Flat(
            statistics, target.prior, _flatten(target.neighbours), target.voxel.ravel() >= 0
        )
        active, effect, delay, cluster = map(_flatten, state[:4])
        keys = _random.split(key, 5)

        precision = lookup(cluster_precision(state.variance, state.memory, flat.prior), cluster)
        regression = _regression(statistics, precision, delay)
        active, effect = _add_delete_swap(keys[0], active, effect, regression, flat, moves)
        effect = _redraw_effects(keys[1], active, effect, regression, flat.prior)
        delay = _walk_delays(keys[2], effect, delay, precision, statistics, delay_step)
        residual = residual_energy(statistics, effect, delay)
        cluster, variance, memory = _reassign(
            keys[3], cluster, state.variance, state.memory, residual, flat
        )
        variance, memory, count = _walk_noise(
            keys[4], cluster, variance, memory, residual, flat, noise_step
        )

        def blocked(values: jax.Array) -> jax.Array:
            return jnp.moveaxis(values.reshape(*values.shape[:-1], *target.voxel.shape), -2, 0)

        drawn = (
            active.astype(effect.dtype),
            effect,
            effect[:, None] * effect,
            flat.prior.delays[delay],
        )
        voxelwise = map(blocked, (active, effect, delay, cluster))
        return (
            GibbsState(*voxelwise, variance, memory, state.log_weight, blocked(residual)),  # type: ignore[call-arg]
            GibbsInfo(Moments(*map(blocked, drawn)), count.astype(jnp.int32)),
        )

    return kernel


def as_top_level_api(target: Target, clusters: int = 32, moves: int = 12) -> "SamplingAlgorithm":
    """The sampler as a blackjax algorithm; start it with ``init(None, key)``."""
    from blackjax.base import SamplingAlgorithm

    kernel = build_kernel(moves)
    return SamplingAlgorithm(
        lambda position, rng_key=None: init(rng_key, target, clusters),
        lambda rng_key, state: kernel(rng_key, state, target),
    )


def _flatten(blocks: jax.Array) -> jax.Array:
    return jnp.moveaxis(blocks, 0, -2).reshape(*blocks.shape[1:-1], -1)


def _regression(
    statistics: Statistics, precision: jax.Array, delay: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """(conditions, slots) XᵀΣ⁻¹y and (conditions, conditions, slots) XᵀΣ⁻¹X."""
    cross = jnp.sum(statistics.cross * statistics.basis[delay].T, axis=2)
    gram = lookup(jnp.moveaxis(statistics.gram, 1, -1), delay)
    return jnp.sum(precision[:, None] * cross, 0), jnp.sum(precision[:, None, None] * gram, 0)


def _effect_conditional(
    condition: jax.Array | int, effect: jax.Array, score: jax.Array, gram: jax.Array, prior: Prior
) -> tuple[jax.Array, jax.Array]:
    """Mean and variance of one active effect given the others (supplement, equations 3 and 4)."""
    others = jnp.sum(gram[condition] * effect.at[condition].set(0.0), axis=0)
    variance = 1 / (gram[condition, condition] + 1 / prior.slab_variance[condition])
    return (score[condition] - others) * variance, variance


def _add_delete_swap(
    key: jax.Array,
    active: jax.Array,
    effect: jax.Array,
    regression: tuple[jax.Array, jax.Array],
    flat: _Flat,
    moves: int,
) -> tuple[jax.Array, jax.Array]:
    score, gram = regression
    prior = flat.prior

    def switch(
        key: jax.Array, state: tuple, among: jax.Array, on: bool, wanted: jax.Array
    ) -> tuple:
        """Turn one of ``among`` on or off; return the state and the log ratio of that step."""
        active, effect = state
        pick_key, effect_key = _random.split(key)
        pick = jnp.argmax(jnp.where(among, _random.uniform(pick_key, among.shape), 0.0))
        at = condition, voxel = jnp.divmod(pick, among.shape[1])
        mean, variance = _effect_conditional(
            condition, effect[:, voxel], score[:, voxel], gram[..., voxel], prior
        )
        support = active[condition].at[flat.neighbours[:, voxel]].get(mode="fill", fill_value=False)
        log_odds = prior.sparsity[condition] + prior.coupling[condition] * jnp.sum(support)
        log_odds += (mean**2 / variance + jnp.log(variance / prior.slab_variance[condition])) / 2
        value = on * (mean + jnp.sqrt(variance) * _random.normal(effect_key))
        active = active.at[at].set(jnp.where(wanted, on, active[at]))
        effect = effect.at[at].set(jnp.where(wanted, value, effect[at]))
        return (active, effect), jnp.where(wanted, log_odds if on else -log_odds, 0.0)

    def move(state: tuple, key: jax.Array) -> tuple[tuple, None]:
        kind_key, delete_key, add_key, accept_key = _random.split(key, 4)
        kind = 3 * _random.uniform(kind_key)
        adds, deletes = kind < 2, kind > 1  # both, in a swap
        on, off = state[0], ~state[0] & flat.valid
        proposal, of_delete = switch(delete_key, state, on, False, deletes)
        proposal, of_add = switch(add_key, proposal, off, True, adds)
        count_on, count_off = jnp.sum(on), jnp.sum(off)
        forward = jnp.where(adds, count_off, 1) * jnp.where(deletes, count_on, 1)
        reverse = jnp.where(adds & deletes, forward, jnp.where(adds, count_on, count_off) + 1)
        log_ratio = of_delete + of_add + jnp.log(forward / reverse)
        accepted = (forward > 0) & (jnp.log(_random.uniform(accept_key)) < log_ratio)
        return jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposal, state), None

    return lax.scan(move, (active, effect), _random.split(key, moves))[0]


def _redraw_effects(
    key: jax.Array,
    active: jax.Array,
    effect: jax.Array,
    regression: tuple[jax.Array, jax.Array],
    prior: Prior,
) -> jax.Array:
    noise = _random.normal(key, effect.shape)
    for condition in range(len(effect)):
        mean, variance = _effect_conditional(condition, effect, *regression, prior)
        draw = mean + jnp.sqrt(variance) * noise[condition]
        effect = effect.at[condition].set(jnp.where(active[condition], draw, 0.0))
    return effect


def _walk_delays(
    key: jax.Array,
    effect: jax.Array,
    delay: jax.Array,
    precision: jax.Array,
    statistics: Statistics,
    step: int,
) -> jax.Array:
    for_step, for_accept = _random.uniform(key, (2, len(delay)))
    proposal = delay + (for_step * (2 * step + 1)).astype(delay.dtype) - step
    proposal = jnp.where((proposal >= 0) & (proposal < len(statistics.basis)), proposal, delay)
    gain = residual_energy(statistics, effect, delay) - residual_energy(
        statistics, effect, proposal
    )
    return jnp.where(jnp.log(for_accept) < jnp.sum(precision * gain, 0) / 2, proposal, delay)


def _reassign(
    key: jax.Array,
    cluster: jax.Array,
    variance: jax.Array,
    memory: jax.Array,
    residual: jax.Array,
    flat: _Flat,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Neal's (2000) algorithm 8, with one auxiliary cluster."""
    prior, dof = flat.prior, flat.statistics.dof
    slots, clusters = len(cluster), len(variance)
    variance_key, memory_key, choice_key = _random.split(key, 3)
    fresh_variance = prior.variance_scale / _random.gamma(
        variance_key, jnp.full(slots, prior.variance_shape)
    )
    cumulative = jnp.cumsum(jnp.exp(prior.memory_log_prior))[:-1]
    fresh_memory = jnp.searchsorted(cumulative, _random.uniform(memory_key, (slots,)))
    gumbel = _random.gumbel(choice_key, (slots, clusters))

    def visit(carry: tuple, voxel: tuple) -> tuple[tuple, jax.Array]:
        count, variance, memory = carry
        own, valid, energy, new_variance, new_memory, gumbel = voxel
        count = count.at[own].add(-valid)
        # A voxel that was alone offers its own parameters as the auxiliary ones.
        spare = jnp.where(count[own] == 0, own, jnp.argmin(count))
        auxiliary = (jnp.arange(clusters) == spare) & (count == 0)
        variance = jnp.where(auxiliary & (spare != own), new_variance, variance)
        memory = jnp.where(auxiliary & (spare != own), new_memory, memory)
        precision = cluster_precision(variance, memory, prior)
        logits = jnp.log(jnp.where(auxiliary, prior.concentration, count))
        logits += (product(dof, jnp.log(precision)) - product(energy, precision)) / 2
        chosen = jnp.argmax(logits + gumbel).astype(own.dtype)
        return (count.at[chosen].add(valid), variance, memory), chosen

    weight = flat.valid.astype(jnp.float32)
    count = jnp.zeros(clusters, jnp.float32).at[cluster].add(weight)
    voxels = (
        cluster,
        weight,
        residual.T,
        fresh_variance,
        fresh_memory.astype(memory.dtype),
        gumbel,
    )
    (_, variance, memory), cluster = lax.scan(visit, (count, variance, memory), voxels)
    return cluster, variance, memory


def _walk_noise(
    key: jax.Array,
    cluster: jax.Array,
    variance: jax.Array,
    memory: jax.Array,
    residual: jax.Array,
    flat: _Flat,
    step: float,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    prior, clusters = flat.prior, len(variance)
    count, energy = block_totals(indicators(cluster, clusters) * flat.valid, residual)

    def log_density(variance: jax.Array, memory: jax.Array) -> jax.Array:
        precision = cluster_precision(wide(variance), memory, prior)
        fit = flat.statistics.dof[:, None] * count * jnp.log(precision) - precision * energy
        base = -(prior.variance_shape + 1) * jnp.log(variance) - prior.variance_scale / variance
        return jnp.sum(fit, axis=0) / 2 + base + prior.memory_log_prior[memory]

    step_key, accept_key = _random.split(key)
    for_variance, for_memory = step * _random.normal(step_key, (2, clusters))
    new_variance = variance + for_variance
    new_memory = memory + jnp.round(for_memory * len(prior.memory)).astype(memory.dtype)
    inside = (new_variance > 0) & (new_memory >= 0) & (new_memory < len(prior.memory))
    log_ratio = log_density(new_variance, new_memory) - log_density(variance, memory)
    accepted = inside & (jnp.log(_random.uniform(accept_key, (clusters,))) < log_ratio)
    return (
        jnp.where(accepted, new_variance, variance),
        jnp.where(accepted, new_memory, memory),
        count,
    )
