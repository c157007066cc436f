"""Running each model's kernel, and turning what the chains keep into a posterior."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._job import Job
from ..._methods import MCMC
from ...inference._watching import watching
from ...inference.runner import Chains, Record, Sampler, run_chains
from ...inference.smoothing import spatial, spatiotemporal, temporal
from ...inference.smoothing._moments import FieldPosterior, Moments, WalkPosterior
from ...inference.smoothing._padding import pad_target, padded_voxels, without_spare_voxels
from ...inference.smoothing._traces import effect_draws, watch
from ...results import effective_sample_size, r_hat
from .problem import Problem

_WARMUP = 40
_DRAWS = 150
_COLLAPSED_DRAWS = 100  # where the effects are integrated out, and so have no sampling error
_MOST_DRAWS = 1500
_R_HAT_GOAL = 1.03
_ESS_GOAL = 100
_MIXTURE_SIZE = 32  # draws of λ and σ over which the walks' conditionals are averaged
_BLOCK = 10


class Traces(NamedTuple):
    """Some (places,) voxels' (chains, draws, conditions, places) effects, and the log density."""

    voxels: np.ndarray
    effect: np.ndarray
    log_density: np.ndarray


@dataclasses.dataclass(frozen=True)
class Fit:
    """What a method found.

    Attributes:
        posterior: Gives the effects' moments.
        log_precision: (chains, draws, precisions), in the order of the design's groups.
        variance: (voxels,) the posterior mean of σ².
        iterations: The most that a joint draw of the fields took.
        path: For SVI, (steps, precisions) log E[λ] after each step.
        widening: (conditions, voxels) the factors by which calibration raised the SDs.
        warnings: What went wrong, in plain words.
        traces: For MCMC, what is kept for a look at the chains.
    """

    posterior: FieldPosterior | WalkPosterior
    log_precision: np.ndarray
    variance: np.ndarray
    iterations: int
    path: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    widening: np.ndarray | None = None
    traces: Traces | None = None


def sample(problem: Problem, target: Any, method: MCMC, job: Job, places: np.ndarray) -> Fit:
    """Run the chains; unless told how many draws to make, go on until they agree."""
    design, voxels = problem.design, problem.series.shape[1]
    chains = run_chains(
        watching(sampler_of(design.model), watch),
        (pad_target(target), places),
        seed=job.seed,
        chains=method.chains,
        warmup=_WARMUP if method.warmup is None else method.warmup,
        draws=method.draws or (_COLLAPSED_DRAWS if design.model == "temporal" else _DRAWS),
        max_draws=method.draws or _MOST_DRAWS,
        converged=_converged,
        block=_BLOCK,
        memory_budget=_MIXTURE_SIZE * 8 * (padded_voxels(voxels) + design.group.max() + 1),
        progress=job.progress,
        checkpoint=job.checkpoint,
        small_operations=True,
    )
    chains = without_spare_voxels(chains, voxels)
    variance = chains.average["variance"].mean(axis=0)
    levels = None
    if "offset" in chains.average:
        levels = pooled_moments(
            chains, [state.fields.guide.mean[:, :voxels] for state in chains.state]
        )
    posterior: FieldPosterior | WalkPosterior
    if levels is not None and not design.independent.any():
        posterior = FieldPosterior(design, *levels)
    else:
        walks = (target if levels is None else target.walks).walks
        posterior = WalkPosterior(
            design, problem.statistics, walks, *_mixture(chains, variance), levels
        )
    iterations = int(np.max(chains.trace.get("iterations", 0)))
    effect = effect_draws(design, target, chains.trace, places, job.seed)
    traces = Traces(places, effect, chains.trace["lp"])
    return Fit(posterior, chains.trace["log_precision"], variance, iterations, traces=traces)


@functools.cache
def sampler_of(model: str) -> Sampler:
    """A model's kernel, and what to keep of each sweep."""
    if model == "temporal":
        return Sampler(temporal.init, temporal.build_kernel(), lambda s, *_: _record_walks(s))
    kernel: Any = spatiotemporal if model == "spatiotemporal" else spatial
    return Sampler(
        kernel.init,
        kernel.build_kernel(),
        _record_additive if model == "spatiotemporal" else _record_spatial,
        lambda state, info, sweep, target: kernel.adapt(state, target, sweep),
    )


def record_fields(log_precision: Any, variance: Any, info: spatial.Info, centre: Any) -> Record:
    """Keep the fields' moments about a fixed centre, so that float32 loses nothing."""
    offset = (info.mean - centre).astype(jnp.float32)
    return Record(
        {"log_precision": log_precision, "iterations": info.iterations},
        {
            "variance": variance,
            "offset": offset,
            "square": info.covariance + offset[:, None] * offset,
        },
        {},
    )


def pooled_moments(chains: Chains, centres: list[np.ndarray]) -> Moments:
    """The fields' mean and covariance over all chains, from each one's moments about its centre."""
    offsets = chains.average["offset"]
    means = np.array(centres) + offsets
    mean = means.mean(axis=0)
    covariance = chains.average["square"].mean(axis=0)
    for offset, own in zip(offsets, means - mean, strict=True):
        for row in range(len(mean)):
            covariance[row] += (own[row] * own - offset[row] * offset) / len(offsets)
    return mean, covariance


def _record_spatial(state: spatial.State, info: spatial.Info, _: Any) -> Record:
    fields = state.fields
    return record_fields(fields.log_precision, 1 / state.noise_precision, info, fields.guide.mean)


def _record_walks(state: temporal.State) -> Record:
    variance = {"variance": 1 / state.noise_precision}
    return Record({"log_precision": state.log_precision}, variance, state._asdict())


def _record_additive(state: spatiotemporal.State, info: spatial.Info, _: Any) -> Record:
    fields, walks = state
    log_precision = jnp.concatenate([fields.log_precision, walks.log_precision])
    record = record_fields(log_precision, 1 / walks.noise_precision, info, fields.guide.mean)
    return record._replace(snapshot=walks._asdict())


def _mixture(chains: Chains, variance: np.ndarray) -> temporal.State:
    """The kept draws, with each voxel's σ² rescaled to have the mean that all draws have."""
    kept: dict[str, Any] = {name: np.concatenate(own) for name, own in chains.snapshot.items()}
    kept["noise_precision"] *= np.mean(1 / kept["noise_precision"], axis=0) / variance
    return temporal.State(**kept)


def _converged(chains: Chains) -> bool:
    traces = np.moveaxis(chains.trace["log_precision"], -1, 0)
    return not any(r_hat(x) > _R_HAT_GOAL or effective_sample_size(x) < _ESS_GOAL for x in traces)
