"""Fit the model by MCMC."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._job import Job
from ..._methods import MCMC
from ...inference._watching import watching
from ...inference.runner import Chains, Record, Sampler, run_chains
from ...inference.spike_slab import gibbs, paper
from ...inference.spike_slab._density import log_density
from ...inference.spike_slab.target import Target
from ...results import consensus_clusters, diagnose, effective_sample_size, posterior_group, r_hat
from ...results._diagnostics import LEAST_EFFECTIVE_DRAWS
from ...results._traces import sample_stats
from .estimates import Estimates, draws_to_keep
from .settings import SpikeSlab

_SWEEPS = {"gibbs": (120, 300), "paper": (5000, 5000)}  # warm-up and first draws
_NOISE_SWEEPS = (50, 150)
_FEW_EFFECTS = 5000  # below this, the Gibbs sampler can afford three times the sweeps
_LONGEST = 4  # times the first draws
_SETTLED_R_HAT = 1.03
_CLUSTER_SAMPLES = 24


@functools.cache
def sampler_for(name: str, clusters: int) -> Sampler:
    """A kernel, with what to keep of each sweep; cached, so that a second fit compiles nothing."""
    algorithm = gibbs if name == "gibbs" else paper
    return Sampler(
        lambda key, target: algorithm.init(key, target, clusters), algorithm.build_kernel(), _record
    )


def sample(
    target: Target, conditions: tuple[str, ...] | None, model: SpikeSlab, method: MCMC, job: Job
) -> Estimates:
    """Run the chains, for longer than the default if they have not settled, and summarise them.

    Without conditions, the target is of noise alone, whose means settle within a few sweeps.
    """
    warmup, draws = _SWEEPS[model.sampler] if conditions else _NOISE_SWEEPS
    kept = draws_to_keep(len(conditions)) if conditions else _CLUSTER_SAMPLES
    sampler = sampler_for(model.sampler, model.clusters)
    data: Any = target
    if conditions:
        slots = target.to_voxels(np.arange(target.voxel.size).reshape(target.voxel.shape))
        sampler, data = watching(sampler, _watch), (target, slots[list(job.traced)])
    conditions = conditions or ("none",)
    if model.sampler == "gibbs" and target.voxel.size * len(conditions) < _FEW_EFFECTS:
        warmup, draws = 3 * warmup, 3 * draws
    warmup = warmup if method.warmup is None else method.warmup
    snapshot_bytes = target.voxel.size * (4 * len(conditions) + 1)
    chains = run_chains(
        sampler,
        data,
        seed=job.seed,
        chains=method.chains,
        warmup=warmup,
        draws=method.draws or draws,
        max_draws=method.draws or _LONGEST * draws,
        converged=_has_settled,
        memory_budget=snapshot_bytes * kept,
        progress=job.progress,
        checkpoint=job.checkpoint,
    )
    means = {name: target.to_voxels(value.mean(0)) for name, value in chains.average.items()}
    effects, labels = (
        chains.snapshot[name].reshape(-1, *chains.snapshot[name].shape[2:])
        for name in ("effect", "cluster")
    )
    labels = labels[:: -(-len(labels) // _CLUSTER_SAMPLES)]
    trace = dict(chains.trace)
    statistics = {"sample_stats": sample_stats(trace.pop("lp"))} if "lp" in trace else {}
    dims = {"active_voxels": ["condition"], "effect": ["condition", "place"], "delay": ["place"]}
    posterior = posterior_group(trace, dims, {"condition": conditions})
    diagnostics, _ = diagnose(posterior)
    in_use = int(np.quantile(chains.trace["clusters"], 0.9))
    # The partition mixes far more slowly than activation, and matters to other maps.
    _, warnings = diagnose(posterior[["active_voxels"]])
    return Estimates(
        **means,
        cluster=consensus_clusters(target.to_voxels(labels, batch_axes=1).astype(np.int32)),
        clusters_in_use=in_use,
        draws=target.to_voxels(effects, batch_axes=1),
        groups={"posterior": posterior, **statistics},
        diagnostics={**diagnostics, "warmup": warmup},
        warnings=warnings,
    )


def _record(state: gibbs.GibbsState, info: gibbs.GibbsInfo, target: Target) -> Record:
    return Record(
        trace={
            "active_voxels": jnp.sum(state.active, axis=(0, 2), dtype=jnp.int32),
            "clusters": jnp.count_nonzero(info.cluster_size).astype(jnp.int32),
        },
        average={
            **info.moments._asdict(),
            "log_variance": jnp.log(state.variance)[state.cluster],
            "memory": target.prior.memory[state.memory][state.cluster],
        },
        snapshot={"effect": state.effect, "cluster": state.cluster.astype(jnp.uint8)},
    )


def _watch(state: gibbs.GibbsState, target: Target, slots: jax.Array) -> dict[str, jax.Array]:
    block, slot = jnp.divmod(slots, target.voxel.shape[1])
    return {
        "effect": state.effect[block, :, slot].T,
        "delay": target.prior.delays[state.delay[block, slot]],
        "lp": log_density(state, target),
    }


def _has_settled(chains: Chains) -> bool:
    """Whether every condition's count of active voxels is well mixed, or never changes."""
    return not any(
        r_hat(count) > _SETTLED_R_HAT or effective_sample_size(count) < LEAST_EFFECTIVE_DRAWS
        for count in np.moveaxis(chains.trace["active_voxels"], -1, 0)
    )
