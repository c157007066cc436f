"""A fit as a result: its maps, its checks and its record."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..._job import Job
from ..._methods import Method
from ...models._residuals import Courses, courses, residual_spectrum
from ...models.spike_slab.prior import Prior
from ...results import (
    Map,
    Result,
    background_group,
    contrast_maps,
    course_group,
    design_group,
    effect_group,
    find_peak_voxels,
    select_fdr,
)
from ...study import Study
from ..activation.checks import delay_warnings, transition_warnings
from .estimates import Estimates
from .problem import Problem
from .settings import SpikeSlab

_SPECTRUM_VOXELS = 256
_COURSES = 12
_CLEAR = 4.0  # posterior SDs from zero, for an effect that can speak for its delay


def assemble(
    study: Study,
    problem: Problem,
    estimates: Estimates,
    model: SpikeSlab,
    method: Method,
    contrasts: Mapping[str, np.ndarray],
    job: Job,
) -> Result:
    """Select voxels, and gather the maps, the checks and the record."""
    covariance = estimates.effect_square - estimates.effect[:, None] * estimates.effect
    spread = np.sqrt(np.maximum(np.einsum("ccv->cv", covariance), 0))
    active = np.array(
        [select_fdr(one.astype(np.float32), job.fdr) for one in estimates.probability]
    )
    effects = effect_group(study.conditions, estimates.effect, covariance, estimates.draws)
    maps = _maps(study, estimates, spread, active)
    for name, weights in contrasts.items():
        maps += contrast_maps(effects, weights, name, job.fdr)

    clarity = np.max(active * np.abs(estimates.effect) / np.maximum(spread, 1e-30), axis=0)
    peaks = find_peak_voxels(study.space, clarity, active.sum(axis=0) > 0, _COURSES)
    observed, fitted = zip(*_courses(study, problem, estimates, peaks), strict=True)
    rising = np.any(active & (estimates.effect > _CLEAR * spread), axis=0)
    prior = problem.target.prior
    return Result(
        model=model.name,
        space=study.space,
        maps=maps,
        groups={
            **estimates.groups,
            "effects": effects,
            "design": _design(study, problem, estimates.delay[active.any(axis=0)]),
            "courses": course_group(peaks, np.concatenate(observed), np.concatenate(fitted)),
            "spectrum": _spectrum(study, problem, estimates, model.wavelet),
            **({} if study.mean is None else {"background": background_group(study.mean)}),
        },
        conditions=study.conditions,
        settings={
            "model": model._describe(),
            "method": method._describe(),
            "prior": _describe(prior, study.conditions),
        },
        inputs=study.inputs,
        seed=job.seed,
        fdr=job.fdr,
        units=study.units,
        warnings=[
            *study.warnings,
            *transition_warnings(model, problem.graph, float(prior.coupling.max())),
            *delay_warnings(estimates.delay[rising], model),
            *estimates.warnings,
            *_truncation_warnings(estimates, model),
        ],
        diagnostics=estimates.diagnostics,
    )


def _truncation_warnings(estimates: Estimates, model: SpikeSlab) -> list[str]:
    if estimates.clusters_in_use < model.clusters:
        return []
    return [
        f"All {model.clusters} noise clusters are in use, as is usual with real scans, where noise "
        "varies by degrees. Read the cluster map as bands of similar noise, not as distinct "
        "groups. --set clusters=N allows more."
    ]


def _maps(study: Study, estimates: Estimates, spread: np.ndarray, active: np.ndarray) -> list[Map]:
    by_condition = {
        "probability": np.minimum(estimates.probability, 1.0),
        "active": active,
        "effect": estimates.effect,
        "effect_sd": spread,
    }
    return [
        *(
            Map(stat, values[index], name)
            for index, name in enumerate(study.conditions)
            for stat, values in by_condition.items()
        ),
        Map("delay", estimates.delay),
        Map("variance", np.exp(estimates.log_variance)),
        Map("memory", estimates.memory),
        Map("cluster", estimates.cluster + 1),
    ]


def _design(study: Study, problem: Problem, active_delays: np.ndarray) -> xr.Dataset:
    """The design at the active voxels' usual delay, and the regressors at every delay."""
    delays = problem.target.prior.delays
    usual = np.argmin(np.abs(delays - np.median(active_delays if active_delays.size else delays)))
    group = design_group(study, [design[usual] for design in problem.designs])
    by_delay = np.concatenate(problem.designs, axis=1).astype(np.float32)
    group["regressors_by_delay"] = (("delay", "scan", "condition"), by_delay)
    return group.assign_coords(delay=delays)


def _describe(prior: Prior, conditions: tuple[str, ...]) -> dict[str, Any]:
    """The values used for whatever can be learnt."""
    return {
        **{
            key: dict(zip(conditions, getattr(prior, key).tolist(), strict=True))
            for key in ("sparsity", "coupling", "slab_variance")
        },
        "variance_scale": prior.variance_scale.item(),
        "level_variance": prior.level_variance.tolist(),
    }


def _courses(study: Study, problem: Problem, estimates: Estimates, voxels: np.ndarray) -> Courses:
    effect, delay = estimates.effect[:, voxels], estimates.delay[voxels]
    return courses(study.runs, problem.designs, problem.target.prior.delays, voxels, effect, delay)


def _spectrum(study: Study, problem: Problem, estimates: Estimates, wavelet: str) -> xr.Dataset:
    """The residuals' spectrum at evenly spaced voxels."""
    voxels = np.arange(0, study.space.size, -(-study.space.size // _SPECTRUM_VOXELS))
    level_variance = problem.target.prior.level_variance
    scale = np.arange(len(level_variance))[:, None]
    variance = level_variance[:, None] * np.exp2(-scale * estimates.memory[voxels])
    frequency, curves = residual_spectrum(
        study.runs,
        [run.tr for run in study.runs],
        _courses(study, problem, estimates, voxels),
        variance * np.exp(estimates.log_variance[voxels]),
        problem.target.statistics.dof,
        wavelet,
    )
    return xr.Dataset(
        {name: ("frequency", values) for name, values in curves.items()}, {"frequency": frequency}
    )
