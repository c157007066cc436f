"""Sample every subject's units, annealing on the way to find the most probable ones."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...models.peaks.bells import Bells
from ...models.peaks.window import Array
from .. import _random
from .._compiling import one_kernel
from ..runner import Chains, Record, Sampler
from . import _batches, reversible_jump
from ._close_calls import CloseCalls
from ._growth import run_until_roomy
from ._padding import pad
from ._plan import HOTTEST, make_plan
from .target import State, Target, log_posterior

COOLING_SWEEPS = 50
_SNAPSHOT_BYTES = 32 * 2**20
_RAMP = 1 / 3  # of the warm-up, over which the temperature falls to 1
_SURVEY = 2 / 3  # of the warm-up, during which close calls are collected
_COLDEST = 0.01
_SURE_GAIN = 6.0  # in log density, for which a unit is removed outright while surveying
_BATCH = 4  # proposals whose random numbers are drawn together
# Proposals in a sweep, per unit: where units are weak, and where they are strongest. Units so
# strong that warm-up has to be hot come and go by regrouping alone.
_JUMPS, _VISITS, _REGROUPINGS = (0.7, 0.07), (0.45, 0.4), (0.003, 0.14)
_SHARE_IN_WARM_UP = (0.35, 0.85)  # of those jumps and visits
_MORE_WHILE_SEARCHING = 2.5  # of those regroupings
_JUMPS_PER_TILE, _JUMPS_PER_TILE_AT_FIRST = 0.04, 0.3
_LEAST_UNITS = 32


class _Subject(NamedTuple):
    z: Array
    weight: Array
    favourites: Array
    units: Array  # as the plan guesses them
    tiles: Array
    is_real: Array  # and not padding


class _Data(NamedTuple):
    subjects: _Subject
    target: Target
    warmup: int
    hottest: float


class _Best(NamedTuple):
    bells: Bells
    count: jax.Array  # type: ignore[assignment]  # hides tuple.count
    log_posterior: jax.Array


class _Walk(NamedTuple):
    """One subject's part of a chain."""

    state: State
    best: _Best
    warm: tuple[Bells, jax.Array]  # the units and their count, as warm-up left them
    close_calls: CloseCalls


class _Chain(NamedTuple):
    subjects: _Walk
    sweeps: jax.Array


def sample(
    z: np.ndarray,
    target: Target,
    *,
    warmup: int,
    capacity: int | None = None,
    checkpoint: Path | None = None,
    **options: Any,
) -> Chains:
    """Sample the units of (subjects, *lattice) maps, NaN where unobserved.

    Args:
        z: The maps.
        target: The posterior, with one weight per subject.
        warmup: Sweeps to discard, besides the ``COOLING_SWEEPS`` of annealing.
        capacity: Slots per subject to start with, if not as many as the maps seem to need.
        checkpoint: A file in which to save progress.
        options: Passed to the runner's ``run_chains``.

    Returns:
        Traces of each subject's ``count``, ``log_posterior`` and accepted moves; snapshots of
        ``centre`` and ``count``. The traces that ``converged`` sees may end in subjects of zeros.
    """
    real = len(z)
    z, target = pad(z, target)
    index, weight = np.arange(len(z)), np.asarray(target.weight)
    plan = make_plan(z[:real], dataclasses.replace(target, weight=weight[:real]))
    own = (part[index % real] for part in (plan.favourites, plan.units, plan.tiles))
    subjects = _Subject._make((z, weight, *own, index < real))
    shared = dataclasses.replace(target, weight=1.0, favourites=plan.favourites[0])
    data = _Data(subjects, shared, warmup, plan.hottest)

    chains, _ = run_until_roomy(
        lambda growth: (_sampler(growth * (capacity or plan.capacity)), data),
        checkpoint,
        warmup=warmup + COOLING_SWEEPS,
        memory_budget=_SNAPSHOT_BYTES,
        small_operations=True,
        **options,
    )
    trace, snapshot = jax.tree.map(lambda x: x[:, :, :real], (chains.trace, chains.snapshot))
    ends = [jax.tree.map(lambda x: x[:real], end.subjects) for end in chains.state]
    return Chains(trace, {}, snapshot, ends)


def most_probable(chains: Chains) -> list[Bells]:
    """Each subject's maximum-posterior units, highest first: the best that any chain found."""
    found = []
    for subject, chain in enumerate(np.argmax([end.best.log_posterior for end in chains.state], 0)):
        best = chains.state[chain].best
        bells = best.bells.take(subject).take(slice(best.count[subject]))
        found.append(bells.take(np.argsort(-bells.height)))
    return found


@functools.cache
def _sampler(capacity: int) -> Sampler:
    step = jax.jit(_step)  # traced once, though the runner asks twice
    return Sampler(functools.partial(_start, capacity), step, _record)


def _own_target(subject: _Subject, data: _Data) -> Target:
    return dataclasses.replace(data.target, weight=subject.weight, favourites=subject.favourites)


def _start(capacity: int, key: jax.Array, data: _Data) -> _Chain:
    def scatter(key: jax.Array, subject: _Subject) -> _Walk:
        """A random number of random bells, where deaths are tried often enough to weed them."""
        target, prior = _own_target(subject, data), data.target.prior
        where, height, size, wanted = _random.uniform(key, (4, capacity))
        centre = target.favourites[(where * len(target.favourites)).astype(int)]
        clash = jnp.linalg.norm(centre - centre[:, None], axis=-1) <= prior.hard_core
        kept = target.window.contains(centre) & ~jnp.tril(clash, -1).any(axis=1)
        kept &= subject.is_real & (jnp.arange(capacity) < wanted[0] * (subject.units / 2 + 8))
        size = prior.size_low + size * (prior.size_high - prior.size_low)
        bells = Bells(centre, (1 + height) / 8 * prior.height_high, size).take(jnp.argsort(~kept))
        state = reversible_jump.init(bells, kept.sum(), subject.z, target)
        none_yet = _Best(*state[:2], jnp.float32(-jnp.inf))
        return _Walk(state, none_yet, state[:2], CloseCalls.none(len(target.tile)))

    keys = _random.split(key, len(data.subjects.z))
    return _Chain(jax.lax.map(lambda own: scatter(*own), (keys, data.subjects)), jnp.int32(0))


def _temperature(sweep: jax.Array, data: _Data) -> jax.Array:
    """Warm-up starts hot, so that strong units can rearrange. After it comes cooling to near 0."""
    ramp = _RAMP * data.warmup
    warm = data.hottest ** jnp.where(sweep < ramp, 1 - sweep / ramp, 0)
    cooled = (sweep - data.warmup + 1) / COOLING_SWEEPS
    return jnp.where((cooled > 0) & (cooled <= 1), _COLDEST**cooled, warm)


def _step(key: jax.Array, chain: _Chain, data: _Data) -> tuple[_Chain, dict[str, jax.Array]]:
    # One after another, since under vmap each subject would pay for the busiest, and each proposal
    # for the longest.
    walks, trace = jax.lax.map(
        lambda own: _advance(*own, sweeps=chain.sweeps, data=data),
        (_random.split(key, len(data.subjects.z)), chain.subjects, data.subjects),
    )
    return _Chain(walks, chain.sweeps + 1), trace


def _advance(
    key: jax.Array, walk: _Walk, subject: _Subject, *, sweeps: jax.Array, data: _Data
) -> tuple[_Walk, dict[str, jax.Array]]:
    """One subject's sweep, and what the chain keeps of it."""
    target = _own_target(subject, data)
    # Cooling is a detour: a chain would take hundreds of sweeps to forget it.
    state = jax.lax.cond(
        sweeps == data.warmup + COOLING_SWEEPS,
        lambda: reversible_jump.init(*walk.warm, subject.z, target),
        lambda: walk.state,
    )
    walk, moves = _sweep(key, walk._replace(state=state), subject, sweeps, data)
    now = _Best(walk.state.bells, walk.state.count, log_posterior(walk.state, target))
    better = now.log_posterior > walk.best.log_posterior
    best = jax.tree.map(functools.partial(jnp.where, better), now, walk.best)
    warm = jax.tree.map(functools.partial(jnp.where, sweeps < data.warmup), now[:2], walk.warm)
    trace = {"count": now.count, "log_posterior": now.log_posterior, **moves}
    return walk._replace(best=best, warm=warm), trace


@one_kernel
def _sweep(
    key: jax.Array, walk: _Walk, subject: _Subject, sweeps: jax.Array, data: _Data
) -> tuple[_Walk, dict[str, jax.Array]]:
    """Moves in proportion to the subject's units, as counted in warm-up so that draws are exact."""
    target = dataclasses.replace(_own_target(subject, data), temperature=_temperature(sweeps, data))
    units, is_surveying = jnp.maximum(walk.warm[1], _LEAST_UNITS), sweeps < _SURVEY * data.warmup
    favourites = walk.close_calls.mix_into(target.favourites)
    focused = dataclasses.replace(
        target, favourites=jnp.where(is_surveying, target.favourites, favourites)
    )
    is_cooling = target.temperature < 1
    sure_gain = jnp.select([is_surveying, is_cooling], [_SURE_GAIN, 0.0], jnp.inf)

    def repeat(batch: Callable[..., Any], key: jax.Array, proposals: Array, start: Any) -> Any:
        def once(_: jax.Array, carry: tuple) -> tuple:
            key, own = _random.split(carry[0])
            return key, batch(own, *carry[1])

        key, rounding_key = _random.split(key)
        batches = subject.is_real * jnp.int32(proposals / _BATCH + _random.uniform(rounding_key))
        return jax.lax.fori_loop(0, batches, once, (key, start))[1]

    def jump(key: jax.Array, state: State, total: jax.Array, filled: jax.Array) -> tuple:
        state, accepted, is_full = _batches.jump(key, state, target, _BATCH)
        return state, total + accepted, filled | is_full

    def visit(key: jax.Array, state: State, total: jax.Array) -> tuple:
        state, moved = _batches.visit(key, state, target, _BATCH)
        return state, total + moved

    def regroup(key: jax.Array, state: State, total: jax.Array, calls: CloseCalls) -> tuple:
        state, accepted, places = _batches.regroup(key, state, focused, _BATCH, sure_gain)
        return state, total + accepted, calls.add(jnp.where(is_surveying, places, jnp.nan))

    def suited(ends: tuple[float, float]) -> float:
        return ends[0] + (ends[1] - ends[0]) * (data.hottest - 1) / (HOTTEST - 1)

    keys, zero = _random.split(key, 3), jnp.int32(0)
    busy = units * jnp.where(sweeps < data.warmup, suited(_SHARE_IN_WARM_UP), 1)
    per_tile = jnp.where(sweeps < _RAMP * data.warmup, _JUMPS_PER_TILE_AT_FIRST, _JUMPS_PER_TILE)
    wanted = suited(_JUMPS) * busy + per_tile * jnp.maximum(subject.tiles, _LEAST_UNITS)
    state, jumps, filled = repeat(jump, keys[0], wanted, (walk.state, zero, False))
    state, shifts = repeat(visit, keys[1], suited(_VISITS) * busy, (state, zero))
    wanted = suited(_REGROUPINGS) * units
    wanted *= jnp.where(is_surveying | is_cooling, _MORE_WHILE_SEARCHING, 1)
    state, regroupings, calls = repeat(regroup, keys[2], wanted, (state, zero, walk.close_calls))
    moves = {"shifts": shifts, "jumps": jumps, "regroupings": regroupings, "filled": filled}
    return walk._replace(state=state, close_calls=calls), moves


def _record(chain: _Chain, trace: dict[str, jax.Array], _: _Data) -> Record:
    centre = chain.subjects.state.bells.centre
    return Record(trace, {}, {"centre": centre, "count": trace["count"]})
