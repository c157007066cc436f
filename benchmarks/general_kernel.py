"""The general kernels beside NumPyro's DiscreteHMCGibbs, on the spike-and-slab program.

agreement: both against the model's own Gibbs kernel, on a 4 × 4 slice.
speed: effective draws per CPU second on the paper's 30 × 30 slice, without compilation. A sweep of
DiscreteHMCGibbs is too slow there for a chain, so it is timed, and counted as one effective draw.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs

import boldjax
from boldjax.inference.general import nuts
from boldjax.inference.general.target import build_target
from boldjax.inference.spike_slab import gibbs, target
from boldjax.models.noise import memory_grid
from boldjax.models.spike_slab.program import spike_slab
from boldjax.models.statistics import reduce_runs
from boldjax.results import effective_sample_size

from ._harness import print_table, run_parts
from ._paper_study import simulate

_UNCERTAIN = (0.1, 0.9)


def agreement(warmup: int = 200, draws: int = 4000) -> None:
    simulated = simulate("block", 0)
    arguments = boldjax.program_arguments(
        simulated.bold[6:10, 10:14, :, :64],
        simulated.events[:4],
        mask=np.ones((4, 4, 1), bool),
        tr=1.0,
        model=boldjax.SpikeSlab.preset("paper", delay_points=3, clusters=2, slab_variance=1.0),
    )
    memory, log_prior = memory_grid(0, 1, 4)
    arguments["prior"] = arguments["prior"]._replace(memory=memory, memory_log_prior=log_prior)

    peer = DiscreteHMCGibbs(NUTS(spike_slab, max_tree_depth=6))
    mcmc = MCMC(peer, num_warmup=warmup, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0), **arguments)
    general = nuts.sample(spike_slab, arguments, chains=1, warmup=warmup, draws=draws)
    routes = {"DiscreteHMCGibbs": mcmc.get_samples(group_by_chain=True), "general": general.sites}
    reference = _own_gibbs(arguments, warmup, 20_000)
    probability = reference["active"].mean(axis=(0, 1))[0]
    uncertain = (probability > 0.02) & (probability < 0.98)
    rows = []
    for route, sites in routes.items():
        for name in ("active", "effect"):
            ours, theirs = (one[name][:, :, 0, uncertain] for one in (sites, reference))
            gap = ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))
            score = gap / np.hypot(_error(ours), _error(theirs))
            figures = np.abs(gap).max(), np.abs(score).max(), np.sqrt(np.mean(score**2))
            share = np.median(_sizes(ours)) / draws
            rows.append((route, name, *map(float, (*figures, share))))
    print_table(
        f"Against the Gibbs kernel, in the {uncertain.sum()} voxels that it leaves in any doubt",
        ["Sampler", "Site", "Largest gap", "In standard errors", "Their RMS", "ESS per sweep"],
        rows,
    )


def speed(warmup: int = 150, draws: int = 400) -> None:
    arguments = boldjax.program_arguments(
        **simulate("block", 0).inputs(), model=boldjax.SpikeSlab.preset("paper")
    )
    general, kernel = build_target(spike_slab, arguments), nuts.build_kernel()

    def run(key: jax.Array, general: Any) -> jax.Array:
        def sweep(state: nuts.NUTSState, index: jax.Array) -> tuple[nuts.NUTSState, jax.Array]:
            state, info = kernel(jax.random.fold_in(key, index + 1), state, general)
            tuned = nuts.adapt(state, info, index, general)
            active = state.values["active"]
            return jax.lax.cond(index < warmup, lambda: tuned, lambda: state), active

        start = nuts.init(jax.random.fold_in(key, 0), general)
        return jax.lax.scan(sweep, start, np.arange(warmup + draws))[1][None, warmup:, 0]

    active, seconds = _timed(run, jax.random.key(0), general)
    peer = DiscreteHMCGibbs(NUTS(spike_slab))
    state = peer.init(jax.random.key(0), warmup, None, (), arguments)
    _, peer_seconds = _timed(lambda state: peer.sample(state, (), arguments), state)

    active, per_sweep = np.asarray(active), seconds / (warmup + draws)
    probability = active.mean(axis=(0, 1))
    doubtful = active[..., (probability > _UNCERTAIN[0]) & (probability < _UNCERTAIN[1])]
    sizes = {
        "Count of active voxels": effective_sample_size(active.sum(axis=-1)),
        "Median uncertain indicator": float(np.median(_sizes(doubtful))),
    }
    print_table(
        f"CPU seconds per sweep: general {per_sweep:.3g}, DiscreteHMCGibbs {peer_seconds:.3g}",
        ["Quantity", "General: ESS per sweep", "ESS per second", "Times the peer's, at least"],
        [
            (name, size / draws, rate := size / draws / per_sweep, rate * peer_seconds)
            for name, size in sizes.items()
        ],
    )


def _own_gibbs(arguments: Any, warmup: int, draws: int) -> dict[str, np.ndarray]:
    prior, graph = arguments["prior"], (arguments["neighbours"], arguments["colours"])
    statistics = reduce_runs(arguments.study.runs, arguments.designs, np.eye(len(prior.delays)))
    own, kernel = target.build_target(statistics, prior, *graph), gibbs.build_kernel()

    def sweep(state: gibbs.GibbsState, key: jax.Array) -> tuple[gibbs.GibbsState, dict]:
        state, _ = kernel(key, state, device)
        return state, {"active": state.active, "effect": state.effect}

    device = jax.device_put(own)
    start = jax.jit(gibbs.init, static_argnums=2)(jax.random.key(1), device, arguments["clusters"])
    _, trace = jax.lax.scan(sweep, start, jax.random.split(jax.random.key(2), warmup + draws))
    return {name: own.to_voxels(one[warmup:], batch_axes=1)[None] for name, one in trace.items()}


def _sizes(draws: np.ndarray) -> np.ndarray:
    return np.array([effective_sample_size(one) for one in np.moveaxis(draws, -1, 0)])


def _error(draws: np.ndarray) -> np.ndarray:
    return np.std(draws, axis=(0, 1)) / np.sqrt(_sizes(draws))


def _timed(function: Callable[..., Any], *inputs: Any) -> tuple[Any, float]:
    compiled = jax.jit(function).lower(*inputs).compile()
    start = time.process_time()
    return jax.block_until_ready(compiled(*inputs)), time.process_time() - start


if __name__ == "__main__":
    run_parts(__doc__, agreement=agreement, speed=speed)
