"""Fit the model by variational Bayes, with coordinate ascent or stochastic steps."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import xarray as xr

from ..._job import Job
from ..._methods import SVI, VB
from ...inference._compiling import Compiling
from ...inference._progress import progress_bar
from ...inference.spike_slab import vb
from ...inference.spike_slab.target import Target
from ...results import consensus_clusters
from ..activation.checks import correlation_warnings, elbo_warnings
from .estimates import Estimates, draws_to_keep
from .settings import SpikeSlab

_PASSES = 300
_SVI_PASSES = 60
_TOLERANCE = 1e-2  # nats per voxel


def optimise(target: Target, model: SpikeSlab, method: VB | SVI, job: Job) -> Estimates:
    """Raise the ELBO until it settles, and summarise the approximation."""
    voxels = np.count_nonzero(target.voxel >= 0)
    if isinstance(method, VB):
        passes = method.iterations or _PASSES
        tolerance = voxels * (_TOLERANCE if method.tolerance is None else method.tolerance)
        state, elbo = _ascend(*_coordinate(model.clusters), target, passes, tolerance, job)
        settled = len(elbo) > 1 and elbo[-1] - elbo[-2] < tolerance
    else:
        passes = -(-method.steps // int(target.blocks)) if method.steps else _SVI_PASSES
        state, elbo = _ascend(
            *_stochastic(model.clusters, method.learning_rate or 1.0), target, passes, -np.inf, job
        )
        # Stochastic steps make the bound wander, so only a clear upward trend counts.
        settled = len(elbo) > 5 and elbo[-1] - elbo[-6] < 5 * _TOLERANCE * voxels

    local = jax.device_get(state.local)
    means = {**local.moments._asdict(), "log_variance": local.log_variance, "memory": local.memory}
    means = {name: target.to_voxels(value).astype(float) for name, value in means.items()}
    cluster = consensus_clusters(target.to_voxels(local.cluster)[None])
    gram = target.statistics.gram.sum(axis=0)[len(target.prior.delays) // 2]
    return Estimates(
        **means,
        cluster=cluster,
        clusters_in_use=int(cluster.max()) + 1,
        draws=_draw_effects(
            job.seed, means["probability"], means["effect"], means["effect_square"]
        ),
        groups={"optimisation": xr.Dataset({"elbo": ("iteration", elbo)})},
        diagnostics={"iterations": len(elbo), "elbo": elbo[-1], "converged": bool(settled)},
        warnings=[*correlation_warnings(gram), *elbo_warnings(bool(settled), method)],
    )


# Cached, so that a second fit compiles nothing.
@functools.cache
def _coordinate(clusters: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    init, kernel = functools.partial(vb.init, clusters=clusters), vb.build_kernel()
    return init, lambda key, state, target: kernel(state, target)


@functools.cache
def _stochastic(clusters: int, rate: float) -> tuple[Callable[..., Any], Callable[..., Any]]:
    from ...inference.spike_slab import svi  # imports optax

    optimiser = svi.default_optimiser(rate)
    init = functools.partial(svi.init, optimiser=optimiser, clusters=clusters)
    return init, svi.build_kernel(optimiser)


def _ascend(
    init: Callable[..., Any],
    step: Callable[..., Any],
    target: Target,
    passes: int,
    tolerance: float,
    job: Job,
) -> tuple[Any, list[float]]:
    """Make passes until one gains less than ``tolerance``; return the state and the ELBO's path."""
    target = jax.device_put(target)
    keys = np.random.default_rng(job.seed).integers(2**32, size=(passes + 1, 2), dtype=np.uint32)
    with ThreadPoolExecutor(1) as background:
        start = Compiling(background, {}, jax.jit(init), keys[0], target)
        advance = jax.jit(step, donate_argnums=1).lower(keys[0], start.shapes, target).compile()
    state = start(keys[0], target)
    elbo: list[float] = []
    with progress_bar(desc="Optimising", unit=" passes", disable=not job.progress) as bar:
        for key in keys[1:]:
            state, info = advance(key, state, target)
            elbo.append(float(info.elbo))
            bar.update()
            if len(elbo) > 1 and elbo[-1] - elbo[-2] < tolerance:
                break
    return state, elbo


def _draw_effects(
    seed: int, probability: np.ndarray, effect: np.ndarray, effect_square: np.ndarray
) -> np.ndarray:
    """(samples, conditions, voxels) from spikes and Gaussian slabs that have q's moments."""
    rng = np.random.default_rng(seed)
    weight = np.maximum(probability, 1e-12)
    mean = (effect / weight).astype(np.float32)
    spread = np.sqrt(np.maximum(np.einsum("ccv->cv", effect_square) / weight - mean**2, 0))
    draws = np.zeros((draws_to_keep(len(effect)), *effect.shape), np.float32)
    for draw in draws:
        active = np.flatnonzero(rng.random(effect.shape, np.float32) < probability)
        noise = rng.standard_normal(len(active), np.float32)
        draw.flat[active] = mean.take(active) + spread.take(active) * noise
    return draws
