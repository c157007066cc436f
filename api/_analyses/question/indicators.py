"""Run the chosen method on one question's indicators."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._methods import MCMC, VB, Method
from ...inference._compiling import BRIEF, on_cpu
from ...inference._watching import watching
from ...inference.question import gibbs, vb
from ...inference.question.target import Target, build_target, log_density
from ...inference.runner import Chains, Record, Sampler, run_chains
from ...results import effective_sample_size, r_hat
from ...results._diagnostics import LEAST_EFFECTIVE_DRAWS
from ...study import Graph

_WARMUP, _DRAWS = 50, 150
_FEW_VOXELS = 5000  # below this, three times the sweeps cost nothing
_LONGEST = 8  # times the first draws
_SETTLED_R_HAT = 1.03
_BLOCK = 50
_PASSES = 300
_TOLERANCE = 1e-5  # mean change of probability


class Indicators(NamedTuple):
    """What a method found.

    Attributes:
        probability: (voxels,) that the quantity is not zero.
        active_voxels: For MCMC, (chains, draws) counts.
        elbo: For VB and SVI, (passes,) nats.
        converged: Whether the method's own rule for stopping was met.
        log_density: For MCMC, (chains, draws) of the indicators, up to a constant.
        watched: For MCMC, (chains, draws, n) indicators of the voxels that were asked for.
    """

    probability: np.ndarray
    active_voxels: np.ndarray | None
    elbo: np.ndarray | None
    converged: bool
    log_density: np.ndarray | None = None
    watched: np.ndarray | None = None


def infer_indicators(
    log_factor: np.ndarray,
    sparsity: float | np.ndarray,
    coupling: float,
    graph: Graph,
    method: Method,
    seed: int,
    watched: np.ndarray | None = None,
) -> Indicators:
    """Find where a quantity is not zero, from its (voxels,) log Bayes factors and Ising prior.

    Indicators are local variables, which SVI updates exactly, so it takes VB's steps here.
    """
    target, position = build_target(log_factor, sparsity, coupling, graph.neighbours, graph.colours)
    # The same program in a fit and on a stored one, whatever precision the caller has chosen
    with jax.enable_x64(False):
        if isinstance(method, MCMC):
            found = _sample(
                target, position[[0] if watched is None else watched], len(position), method, seed
            )
        else:
            passes = method.iterations if isinstance(method, VB) else None
            found = _ascend(target, len(position), passes or _PASSES)
    return found._replace(probability=np.minimum(found.probability.ravel()[position], 1.0))


def _record(state: gibbs.GibbsState, info: gibbs.GibbsInfo, target: Target) -> Record:
    count = jnp.sum(state.active, dtype=jnp.int32)
    return Record({"active_voxels": count}, {"probability": info.probability}, {})


def _watch(state: gibbs.GibbsState, target: Target, slots: jax.Array) -> dict[str, jax.Array]:
    return {"watched": state.active.ravel()[slots], "lp": log_density(state.active, target)}


_SAMPLER = watching(Sampler(gibbs.init, gibbs.build_kernel(), _record), _watch)


def _sample(target: Target, slots: np.ndarray, voxels: int, method: MCMC, seed: int) -> Indicators:
    length = 3 if voxels < _FEW_VOXELS else 1
    chains = run_chains(
        _SAMPLER,
        (target, slots),
        seed=seed,
        chains=method.chains,
        warmup=length * _WARMUP if method.warmup is None else method.warmup,
        draws=method.draws or length * _DRAWS,
        max_draws=method.draws or _LONGEST * length * _DRAWS,
        converged=_has_settled,
        block=_BLOCK,
    )
    probability = chains.average["probability"].mean(axis=0)
    counts, lp, watched = (chains.trace[name] for name in ("active_voxels", "lp", "watched"))
    return Indicators(probability, counts, None, _has_settled(chains), lp, watched)


def _has_settled(chains: Chains) -> bool:
    """Whether the count of active voxels is well mixed, or never changes."""
    count = chains.trace["active_voxels"]
    return not (
        r_hat(count) > _SETTLED_R_HAT or effective_sample_size(count) < LEAST_EFFECTIVE_DRAWS
    )


@functools.cache
def _vb_programs() -> tuple[Callable[..., Any], ...]:
    jit = functools.partial(jax.jit, compiler_options=on_cpu(BRIEF))
    return jit(vb.init), jit(vb.build_kernel())


def _ascend(target: Target, voxels: int, passes: int) -> Indicators:
    target, (start, step) = jax.device_put(target), _vb_programs()
    state, settled = start(target), False
    elbo: list[float] = []
    while len(elbo) < passes and not settled:
        state, info = step(state, target)
        elbo.append(float(info.elbo))
        settled = float(info.change) < _TOLERANCE * voxels
    return Indicators(np.asarray(state.probability, float), None, np.array(elbo), settled)
