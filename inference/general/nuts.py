"""A whole sampler for a program: blackjax's NUTS for the continuous sites, then the Gibbs sweep.

A slab is pinned by the data while its indicator is on, and as wide as its prior while it is off, so
no one mass matrix suits it. Here the masses are set anew in each sweep, from the log density's
curvature given the discrete sites. That is measured at a reference point which is fixed after
warm-up, not at the current one, so each NUTS step leaves its conditional distribution invariant.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.base import SamplingAlgorithm
from blackjax.mcmc import nuts as blackjax_nuts
from jax import lax
from jax.flatten_util import ravel_pytree

from .. import _random
from ..runner import Record, Sampler, run_chains
from . import gibbs
from ._continuous import Continuous
from ._tracing import Values
from .target import Target, build_target

__all__ = [
    "Draws",
    "NUTSInfo",
    "NUTSState",
    "adapt",
    "as_top_level_api",
    "build_kernel",
    "init",
    "sample",
]

_ACCEPTANCE = 0.8


class NUTSState(NamedTuple):
    """A chain's state, with what warm-up tunes.

    Attributes:
        values: Every latent site, by name.
        step_size: Of the leapfrog steps.
        reference: (n,) a running mean of the continuous sites, flattened and unconstrained.
        variance: (n,) their running variance, whose inverse is the least mass.
    """

    values: Values
    step_size: jax.Array
    reference: jax.Array
    variance: jax.Array


class NUTSInfo(NamedTuple):
    """NUTS's mean acceptance, its leapfrog steps, and whether it diverged, by ArviZ's names."""

    acceptance_rate: jax.Array
    n_steps: jax.Array
    diverging: jax.Array


class Draws(NamedTuple):
    """What :func:`sample` returns; every array is (chains, draws, ...).

    Attributes:
        sites: The latent and the deterministic sites, by name.
        statistics: ``lp``, the log density up to a constant, and the fields of :class:`NUTSInfo`.
    """

    sites: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]


def init(key: jax.Array, target: Target) -> NUTSState:
    """Start near the prior's centre, with a random share of the indicators on."""
    values = gibbs.init(key, target)
    position, _ = ravel_pytree(target.unconstrain(values))
    return NUTSState(values, jnp.asarray(0.1, float), position, jnp.ones_like(position))


def build_kernel(
    max_doublings: int = 7,
) -> Callable[[jax.Array, NUTSState, Target], tuple[NUTSState, NUTSInfo]]:
    """Build ``kernel(key, state, target) -> (state, info)``: one update of every site."""
    nuts_step, gibbs_step = blackjax_nuts.build_kernel(), gibbs.build_kernel()

    def move(key: jax.Array, state: NUTSState, target: Target) -> tuple[Values, NUTSInfo]:
        continuous = Continuous(state.values, target)
        probe_key, nuts_key = jax.random.split(key)
        curvature = continuous.slopes(probe_key, state.reference, state.values)[1]
        mass = jnp.fmax(curvature, 1 / state.variance)
        log_density = functools.partial(continuous.log_density, values=state.values)
        start = blackjax_nuts.init(continuous.position, log_density)
        end, info = nuts_step(
            nuts_key, start, log_density, state.step_size, 1 / mass, max_doublings
        )
        values = continuous.placed(end.position, state.values)
        return values, NUTSInfo(info.acceptance_rate, info.num_integration_steps, info.is_divergent)

    def kernel(key: jax.Array, state: NUTSState, target: Target) -> tuple[NUTSState, NUTSInfo]:
        move_key, gibbs_key, *keys = jax.random.split(key, 2 + len(target.one_by_one))
        info = NUTSInfo(jnp.ones(()), jnp.zeros((), int), jnp.zeros((), bool))
        if state.reference.size:
            for name, own_key in zip(target.one_by_one, keys, strict=True):
                state = state._replace(values=_jump_together(own_key, name, state, target))
            values, info = move(move_key, state, target)
            state = state._replace(values=values)
        return state._replace(values=gibbs_step(gibbs_key, state.values, target)[0]), info

    return kernel


def adapt(state: NUTSState, info: NUTSInfo, sweep: jax.Array, target: Target) -> NUTSState:
    """Tune after warm-up sweep number ``sweep``; the running moments span the last quarter."""
    position, _ = ravel_pytree(target.unconstrain(state.values))
    weight, offset = 4 / (sweep + 8), position - state.reference
    excess = jnp.nan_to_num(info.acceptance_rate) - _ACCEPTANCE
    return NUTSState(
        state.values,
        jnp.minimum(state.step_size * jnp.exp(2 * excess / (sweep + 1) ** 0.6), 2.0),
        state.reference + weight * offset,
        (1 - weight) * (state.variance + weight * offset**2),
    )


def as_top_level_api(target: Target, max_doublings: int = 7) -> SamplingAlgorithm:
    """The sampler as a blackjax algorithm: ``init(None, key)``, then :func:`adapt` in warm-up."""
    kernel = build_kernel(max_doublings)
    return SamplingAlgorithm(
        lambda position, rng_key=None: init(rng_key, target),
        lambda rng_key, state: kernel(rng_key, state, target),
    )


def sample(
    program: Callable[..., Any],
    arguments: Mapping[str, Any],
    *,
    chains: int = 2,
    warmup: int = 300,
    draws: int = 500,
    seed: int = 0,
    max_doublings: int = 7,
    progress: bool = False,
) -> Draws:
    """Draw from the posterior of ``program(**arguments)``. Every draw of every site is kept.

    Args:
        program: A NumPyro program; see :func:`~boldjax.inference.general.target.build_target`.
        arguments: Its arguments by name, such as :func:`boldjax.program_arguments` gives.
        chains: Number of chains, run side by side.
        warmup: Sweeps that tune the sampler and are discarded, per chain.
        draws: Sweeps kept per chain.
        seed: The same seed gives the same draws.
        max_doublings: NUTS takes under 2 to this power leapfrog steps in a sweep.
        progress: Show a progress bar on standard error.

    Raises:
        UnsuitableProgramError: If the program does not factorise over voxels.
    """
    if min(chains, draws, max_doublings) < 1 or warmup < 0:
        raise ValueError("chains, draws and max_doublings must be 1 or more, and warmup 0 or more.")
    trace = run_chains(
        Sampler(init, build_kernel(max_doublings), _record, adapt),
        build_target(program, arguments),
        seed=seed,
        chains=chains,
        warmup=warmup,
        draws=draws,
        progress=progress,
    ).trace
    return Draws(
        *(
            {name.removeprefix(part): one for name, one in trace.items() if name.startswith(part)}
            for part in ("site/", "statistic/")
        )
    )


def _record(state: NUTSState, info: NUTSInfo, target: Target) -> Record:
    evaluation = target.evaluate(state.values)
    statistics = {"lp": sum(map(jnp.sum, evaluation.terms.values())), **info._asdict()}
    trace = {f"site/{name}": one for name, one in (state.values | evaluation.computed).items()}
    return Record(trace | {f"statistic/{name}": one for name, one in statistics.items()}, {}, {})


def _jump_together(key: jax.Array, name: str, state: NUTSState, target: Target) -> Values:
    """Change one element of a discrete site, and shift the continuous sites to suit it.

    A noise cluster's memory, say, cannot move without its variance. The shift is a Newton step for
    the change in the gradient at the reference, so the reverse jump undoes it exactly.
    """
    which_key, proposal_key, probe_key, accept_key = _random.split(key, 4)
    old, continuous = state.values[name], Continuous(state.values, target)
    chosen = jnp.arange(old.size) == jnp.int32(_random.uniform(which_key) * old.size)
    proposal = gibbs._propose(proposal_key, old, target.evaluate(state.values).options[name])
    both = jnp.stack([old, jnp.where(chosen.reshape(old.shape), proposal, old)])

    gradients, curvatures = lax.map(
        lambda own: continuous.slopes(probe_key, state.reference, {**state.values, name: own}), both
    )
    shift = (gradients[1] - gradients[0]) / jnp.fmax(curvatures.mean(axis=0), 1 / state.variance)
    positions = jnp.stack([continuous.position, continuous.position + shift])
    before, after = lax.map(
        lambda own: continuous.log_density(own[0], {**state.values, name: own[1]}),
        (positions, both),
    )
    accepted = jnp.log(_random.uniform(accept_key)) < after - before
    new = continuous.placed(positions[1], {**state.values, name: both[1]})
    return jax.tree.map(functools.partial(jnp.where, accepted), new, state.values)
