"""A whole sampler for a program: blackjax's NUTS for the continuous sites, then the Gibbs sweep.

A slab is pinned by the data while its indicator is on, and as wide as its prior while it is off, so
no one mass matrix suits it. Here the masses are set anew in each sweep, from the log density's
curvature given the discrete sites. That is measured at a reference point which is fixed after
warm-up, not at the current one, so each NUTS step leaves its conditional distribution invariant.
"""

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

_PROBES = 3  # random directions per site in which the curvature is measured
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
        sites = target.unconstrain(state.values)
        if not sites:
            return state.values, NUTSInfo(jnp.ones(()), jnp.zeros((), int), jnp.zeros((), bool))
        position, unravel = ravel_pytree(sites)
        current = target.evaluate(state.values).terms

        def log_density(position: jax.Array) -> jax.Array:
            values, log_jacobian = target.constrain(unravel(position), state.values)
            terms = target.evaluate(values).terms
            # Differences by voxel keep the digits that a float32 sum of all terms would lose.
            return log_jacobian + sum(jnp.sum(terms[name] - current[name]) for name in terms)

        probe_key, nuts_key = jax.random.split(key)
        sizes = [leaf.size for leaf in jax.tree.leaves(sites)]
        mass = jnp.fmax(
            _curvature(probe_key, log_density, state.reference, sizes), 1 / state.variance
        )
        start = blackjax_nuts.init(position, log_density)
        end, info = nuts_step(
            nuts_key, start, log_density, state.step_size, 1 / mass, max_doublings
        )
        values, _ = target.constrain(unravel(end.position), state.values)
        return values, NUTSInfo(info.acceptance_rate, info.num_integration_steps, info.is_divergent)

    def kernel(key: jax.Array, state: NUTSState, target: Target) -> tuple[NUTSState, NUTSInfo]:
        move_key, gibbs_key = jax.random.split(key)
        values, info = move(move_key, state, target)
        return state._replace(values=gibbs_step(gibbs_key, values, target)[0]), info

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


def _curvature(
    key: jax.Array, log_density: Callable[[jax.Array], jax.Array], at: jax.Array, sizes: list[int]
) -> jax.Array:
    """(n,) estimated norms of the Hessian's rows, each within its own site's block."""
    owner = jnp.repeat(jnp.arange(len(sizes)), np.array(sizes), total_repeat_length=at.size)
    signs = jnp.where(_random.uniform(key, (_PROBES, at.size)) < 0.5, 1, -1).astype(at.dtype)
    _, hessian_times = jax.linearize(jax.grad(log_density), at)

    def add(probe: jax.Array, total: jax.Array) -> jax.Array:
        own = owner == probe // _PROBES
        return total + jnp.where(own, hessian_times(own * signs[probe % _PROBES]) ** 2, 0)

    total = lax.fori_loop(0, _PROBES * len(sizes), add, jnp.zeros_like(at))
    return jnp.where(jnp.isfinite(total), jnp.sqrt(total / _PROBES), 0)
