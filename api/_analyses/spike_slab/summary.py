"""A fit as a result: its maps, its checks and its record."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ..._job import Job
from ..._methods import Method
from ...inference.spike_slab.target import Target
from ...models._residuals import Courses, courses, residual_spectrum
from ...models.spike_slab.prior import Prior
from ...results import (
    Map,
    Result,
    background_group,
    course_group,
    design_group,
    find_peak_voxels,
)
from ...results._traces import with_places
from ...study import Study
from ..activation.checks import delay_warnings, transition_warnings
from ..question.scoring import Reduced
from .estimates import Estimates, Outcome
from .problem import NoiseProblem, Problem
from .settings import SpikeSlab

_SPECTRUM_VOXELS = 256
_COURSES = 12
_CLEAR = 4.0  # posterior SDs from zero, for an effect that can speak for its delay


def assemble(
    study: Study,
    problem: Problem | NoiseProblem,
    outcome: Outcome,
    model: SpikeSlab,
    method: Method,
    job: Job,
) -> Result:
    """Gather the maps, the checks and the record."""
    estimates, answers = outcome.estimates, outcome.answers.values()
    effect, clarity, rising = outcome.effects["mean"].values, *_clearest(study, outcome)
    prior = _describe(problem.target.prior, outcome)

    def fits(voxels: np.ndarray) -> Courses:
        designs, delays = problem.reduced.designs, problem.reduced.delays
        own = effect[:, voxels], estimates.delay[voxels]
        return courses(study.runs, designs, delays, voxels, *own)

    peaks = find_peak_voxels(study.space, clarity, clarity > 0, _COURSES)
    observed, fitted = zip(*fits(peaks), strict=True)
    return Result(
        model=model.name,
        space=study.space,
        maps=[
            *(one for answer in answers for one in answer.maps),
            Map("delay", estimates.delay),
            Map("variance", np.exp(estimates.log_variance)),
            Map("memory", estimates.memory),
            Map("cluster", estimates.cluster + 1),
        ],
        groups={
            **with_places(estimates.groups, study.space, np.array(job.traced, int)),
            "effects": outcome.effects,
            "design": _design(study, problem.reduced, estimates.delay[clarity > 0]),
            "courses": course_group(peaks, np.concatenate(observed), np.concatenate(fitted)),
            "spectrum": _spectrum(study, problem.target, estimates, fits, model.wavelet),
            **({} if study.mean is None else {"background": background_group(study.mean)}),
        },
        conditions=study.conditions,
        settings={"model": model._describe(), "method": method._describe(), "prior": prior},
        inputs=study.inputs,
        seed=job.seed,
        fdr=job.fdr,
        units=study.units,
        warnings=[
            *study.warnings,
            *transition_warnings(model, problem.graph, max(prior["coupling"].values(), default=0)),
            *delay_warnings(estimates.delay[rising], model),
            *estimates.warnings,
            *(warning for answer in answers for warning in answer.warnings),
        ],
        diagnostics={**estimates.diagnostics, "clusters_in_use": estimates.clusters_in_use},
    )


def _clearest(study: Study, outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's largest selected effect in posterior SDs, and whether one clearly rises."""
    clarity, rising = np.zeros(study.space.size), np.zeros(study.space.size, bool)
    for name in study.conditions:
        own = {one.stat: one.values for one in outcome.answers[name].maps}
        score = own["active"] * own["effect"] / np.maximum(own["effect_sd"], 1e-30)
        clarity, rising = np.maximum(clarity, np.abs(score)), rising | (score > _CLEAR)
    return clarity, rising


def _design(study: Study, reduced: Reduced, active_delays: np.ndarray) -> xr.Dataset:
    """The design at the active voxels' usual delay, and the regressors at every delay."""
    delays = reduced.delays.astype(np.float32)
    usual = np.argmin(np.abs(delays - np.median(active_delays if active_delays.size else delays)))
    group = design_group(study, [design[usual] for design in reduced.designs])
    by_delay = np.concatenate(reduced.designs, axis=1).astype(np.float32)
    group["regressors_by_delay"] = (("delay", "scan", "condition"), by_delay)
    return group.assign_coords(delay=delays)


def _describe(prior: Prior, outcome: Outcome) -> dict[str, Any]:
    """The values used for whatever can be learnt."""
    records = {name: answer.record for name, answer in outcome.answers.items() if answer.record}
    return {
        **{
            key: {name: record[key] for name, record in records.items()}
            for key in next(iter(records.values()), ("sparsity", "coupling", "slab_variance"))
        },
        "likelihood_weight": outcome.likelihood_weight,
        "variance_scale": prior.variance_scale.item(),
        "level_variance": prior.level_variance.tolist(),
    }


def _spectrum(
    study: Study,
    target: Target,
    estimates: Estimates,
    fits: Callable[[np.ndarray], Courses],
    wavelet: str,
) -> xr.Dataset:
    """The residuals' spectrum at evenly spaced voxels."""
    voxels = np.arange(0, study.space.size, -(-study.space.size // _SPECTRUM_VOXELS))
    level_variance = target.prior.level_variance
    scale = np.arange(len(level_variance))[:, None]
    variance = level_variance[:, None] * np.exp2(-scale * estimates.memory[voxels])
    variance *= np.exp(estimates.log_variance[voxels])
    trs = [run.tr for run in study.runs]
    frequency, curves = residual_spectrum(
        study.runs, trs, fits(voxels), variance, target.statistics.dof, wavelet
    )
    return xr.Dataset(
        {name: ("frequency", values) for name, values in curves.items()}, {"frequency": frequency}
    )
