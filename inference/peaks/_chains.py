"""Sample all subjects' units at once, annealing on the way to find the most probable ones."""

import dataclasses
import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...models.peaks.bells import Bells
from ...models.peaks.window import Array
from .. import _random
from ..runner import Chains, Record, Sampler
from . import reversible_jump
from ._close_calls import CloseCalls
from ._growth import run_until_roomy
from ._plan import make_plan
from .target import State, Target, log_posterior

COOLING_SWEEPS = 50
_SNAPSHOT_BYTES = 32 * 2**20
_RAMP = 1 / 3  # of the warm-up, over which the temperature falls to 1
_SURVEY = 2 / 3  # of the warm-up, during which close calls are collected
_COLDEST = 0.01


class _Data(NamedTuple):
    z: Array  # (subjects, *lattice)
    target: Target  # with a weight and favourites for each subject
    warmup: int
    hottest: float


class _Best(NamedTuple):
    bells: Bells
    count: jax.Array  # type: ignore[assignment]  # hides tuple.count
    log_posterior: jax.Array


class _Chain(NamedTuple):
    subjects: State
    best: _Best
    warm: tuple[Bells, jax.Array]  # the units and their count, as warm-up left them
    close_calls: CloseCalls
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
        ``centre`` and ``count``.
    """
    plan = make_plan(z, target)
    slots = capacity or plan.capacity
    data = _Data(z, dataclasses.replace(target, favourites=plan.favourites), warmup, plan.hottest)

    def set_up(growth: int) -> tuple[Sampler, _Data]:
        return _sampler(growth * slots, plan.rounds), data

    chains, _ = run_until_roomy(
        set_up, checkpoint, warmup=warmup + COOLING_SWEEPS, memory_budget=_SNAPSHOT_BYTES, **options
    )
    return chains


def most_probable(chains: Chains) -> list[Bells]:
    """Each subject's maximum-posterior units, highest first: the best that any chain found."""
    found = []
    for subject, chain in enumerate(np.argmax([end.best.log_posterior for end in chains.state], 0)):
        best = chains.state[chain].best
        bells = best.bells.take(subject).take(slice(best.count[subject]))
        found.append(bells.take(np.argsort(-bells.height)))
    return found


@functools.cache
def _sampler(capacity: int, rounds: int) -> Sampler:
    step = jax.jit(functools.partial(_step, rounds))  # traced once, though the runner asks twice
    return Sampler(functools.partial(_start, capacity), step, _record)


def _per_subject(function: Any, target: Target, *batched: Any) -> Any:
    """``vmap`` of ``function(*arguments, target)``, also over the target's per-subject parts."""

    def one(weight: Array | float, favourites: Array, *arguments: Any) -> Any:
        own = dataclasses.replace(target, weight=weight, favourites=favourites)
        return function(*arguments, own)

    return jax.vmap(one)(target.weight, target.favourites, *batched)


def _start(capacity: int, key: jax.Array, data: _Data) -> _Chain:
    def scatter(key: jax.Array, z: jax.Array, target: Target) -> State:
        """A random number of random bells, where deaths are tried often enough to weed them."""
        prior = target.prior
        where, height, size, wanted = _random.uniform(key, (4, capacity))
        centre = target.favourites[(where * len(target.favourites)).astype(int)]
        clash = jnp.linalg.norm(centre - centre[:, None], axis=-1) <= prior.hard_core
        kept = target.window.contains(centre) & ~jnp.tril(clash, -1).any(axis=1)
        kept &= jnp.arange(capacity) < wanted[0] * capacity / 4
        size = prior.size_low + size * (prior.size_high - prior.size_low)
        bells = Bells(centre, (1 + height) / 8 * prior.height_high, size)
        return reversible_jump.init(bells.take(jnp.argsort(~kept)), kept.sum(), z, target)

    states = _per_subject(scatter, data.target, _random.split(key, len(data.z)), data.z)
    none_yet = _Best(states.bells, states.count, jnp.full(len(data.z), -jnp.inf))
    calls = jax.vmap(lambda _: CloseCalls.none(len(data.target.tile)))(data.z)
    return _Chain(states, none_yet, (states.bells, states.count), calls, jnp.int32(0))


def _temperature(sweep: jax.Array, data: _Data) -> jax.Array:
    """Warm-up starts hot, so that strong units can rearrange. After it comes cooling to near 0."""
    ramp = _RAMP * data.warmup
    warm = data.hottest ** jnp.where(sweep < ramp, 1 - sweep / ramp, 0)
    cooled = (sweep - data.warmup + 1) / COOLING_SWEEPS
    return jnp.where((cooled > 0) & (cooled <= 1), _COLDEST**cooled, warm)


def _step(
    rounds: int, key: jax.Array, chain: _Chain, data: _Data
) -> tuple[_Chain, dict[str, jax.Array]]:
    is_surveying = chain.sweeps < _SURVEY * data.warmup
    focused = jax.vmap(CloseCalls.mix_into)(chain.close_calls, data.target.favourites)
    target = dataclasses.replace(
        data.target,
        temperature=_temperature(chain.sweeps, data),
        favourites=jnp.where(is_surveying, data.target.favourites, focused),
    )
    kernel = functools.partial(reversible_jump.build_kernel(), rounds=rounds)
    states, info = _per_subject(kernel, target, _random.split(key, len(data.z)), chain.subjects)
    moves = info._asdict()
    places = jnp.where(is_surveying, moves.pop("close_calls"), jnp.nan)
    calls = jax.vmap(CloseCalls.add)(chain.close_calls, places)

    now = _Best(states.bells, states.count, _per_subject(log_posterior, data.target, states))
    better = now.log_posterior > chain.best.log_posterior
    best = jax.tree.map(jax.vmap(jnp.where), jax.tree.map(lambda _: better, now), now, chain.best)

    # Cooling is a detour: a chain would take hundreds of sweeps to forget it.
    warm = jax.tree.map(
        functools.partial(jnp.where, chain.sweeps < data.warmup), now[:2], chain.warm
    )
    states = jax.lax.cond(
        chain.sweeps + 1 == data.warmup + COOLING_SWEEPS,
        lambda: _per_subject(reversible_jump.init, data.target, *warm, data.z),
        lambda: states,
    )
    trace = {"count": now.count, "log_posterior": now.log_posterior, **moves}
    return _Chain(states, best, warm, calls, chain.sweeps + 1), trace


def _record(chain: _Chain, trace: dict[str, jax.Array], _: _Data) -> Record:
    return Record(trace, {}, {"centre": chain.subjects.bells.centre, "count": trace["count"]})
