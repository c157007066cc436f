"""A fit as a result: its maps, and the groups that the report and later contrasts need."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..._job import Job
from ..._methods import Method
from ...inference.smoothing._solver import MOST_ITERATIONS
from ...models.question._scores import usual_delay
from ...models.smoothing.design import Design, Role
from ...models.smoothing.statistics import Filter, voxel_filters
from ...results import (
    Map,
    Result,
    background_group,
    contrast_maps,
    course_group,
    design_group,
    diagnose,
    effect_group,
    find_peak_voxels,
    posterior_group,
)
from ...results._traces import sample_stats, with_places
from ...study import Study
from ..question.problem import Subject, summary_sample
from ..question.scoring import reduce_study
from ..question.stored import answer_from, subject_of, with_scores
from .problem import Problem, run_regressors
from .sampling import Fit, Traces
from .settings import SmoothingModel, Spatial, TimeVaryingModel

_PRECISIONS = {
    Role.LEVEL: "spatial_precision",
    Role.TREND: "trend_precision",
    Role.WALK: "walk_precision",
}
_COURSES = 8
_CHECKED_VOXELS = 200


def build_result(
    study: Study,
    model: SmoothingModel,
    method: Method,
    job: Job,
    problem: Problem,
    fit: Fit,
    contrasts: Mapping[str, np.ndarray],
) -> Result:
    """Gather everything that is kept of a fit."""
    weights = dict(zip(study.conditions, np.eye(len(study.conditions)), strict=True), **contrasts)
    groups = _effect_groups(study, model, problem, fit)
    maps = [Map("variance", fit.variance)]
    groups["effects"] = _with_scores(groups["effects"], study, model)
    subject = subject_of(groups["effects"])
    for name, own in weights.items():
        maps += answer_from(groups["effects"], own, name, job.fdr, subject).maps
    if "changes" in groups:
        maps += _change_maps(groups["changes"], study.conditions, job.fdr)
    if fit.widening is not None:
        maps += _widening_maps(fit.widening, study.conditions, subject)

    groups["posterior"] = _precision_group(study, problem.design, fit.log_precision)
    groups["design"] = design_group(study, run_regressors(study, model))
    groups["courses"] = _course_group(study, problem, fit, groups, maps)
    groups["residuals"] = _residual_group(problem, fit, job.seed)
    if study.mean is not None:
        groups["background"] = background_group(study.mean)

    diagnostics: dict[str, Any] = {}
    warnings: list[str] = []
    if fit.traces is not None:
        # Given λ and σ the effects are drawn afresh, so only the precisions can fail to mix.
        _, warnings = diagnose(groups["posterior"])
        groups |= _traced_groups(study, groups["posterior"], fit.traces)
        diagnostics, _ = diagnose(groups["posterior"])
    if fit.path is not None:
        path = _precision_group(study, problem.design, fit.path[None])
        groups["steps"] = path.isel(chain=0, drop=True).rename(draw="step")
    diagnostics["autoregression"] = len(problem.partials)
    if fit.iterations >= MOST_ITERATIONS:
        warnings.append(
            "The solver did not always converge, so the effects' SDs may be too small. Check "
            "that the mask holds only voxels with signal, and that the conditions differ enough."
        )
    return Result(
        model=model.name,
        space=study.space,
        maps=maps,
        groups=groups,
        conditions=study.conditions,
        settings={"model": model._describe(), "method": method._describe()},
        inputs=study.inputs,
        seed=job.seed,
        fdr=job.fdr,
        units=study.units,
        warnings=[*study.warnings, *fit.warnings, *warnings],
        diagnostics=diagnostics,
    )


def _effect_groups(
    study: Study, model: SmoothingModel, problem: Problem, fit: Fit
) -> dict[str, xr.Dataset]:
    """The effects' moments; if they vary in time, also those of their mean and their change."""
    basis = problem.design.basis
    freedom = max(float(problem.statistics.count) - len(study.conditions), 3.0)

    def group(mean: np.ndarray, covariance: np.ndarray, threshold: float | None) -> xr.Dataset:
        return effect_group(
            study.conditions,
            mean,
            covariance,
            selection=model.selection,
            threshold=threshold,
            degrees_of_freedom=freedom,
        )

    if not isinstance(model, TimeVaryingModel):
        mean, covariance = fit.posterior.moments(basis[:1])
        return {"effects": group(mean[..., 0], covariance[..., 0], model.threshold)}
    third = max(len(basis) // 3, 1)
    rows = np.stack([basis.mean(axis=0), basis[-third:].mean(axis=0) - basis[:third].mean(axis=0)])
    mean, covariance = fit.posterior.moments(rows)
    return {
        "effects": group(*fit.posterior.moments(basis), model.threshold),
        "mean_effects": group(mean[..., 0], covariance[..., 0], None),
        "changes": group(mean[..., 1], covariance[..., 1], None),
    }


def _with_scores(effects: xr.Dataset, study: Study, model: SmoothingModel) -> xr.Dataset:
    """Add the unshrunk estimates of constant effects, and what calibration needs of the noise."""
    hrf = model.hrf or "spm"
    reduced = reduce_study(study, hrf, np.array([usual_delay(hrf)]))
    scores, components = reduced.fit().scores, None
    if isinstance(model, Spatial) and model.calibrate:
        graph, sample = study.space.graph(), summary_sample(study.space.size)
        components = reduced.components(study, scores, graph, sample)
    return with_scores(effects, scores, components)


def _widening_maps(widening: np.ndarray, conditions: Sequence[str], subject: Subject) -> list[Map]:
    """Both steps of calibration together: by voxel, and by the shared noise in each map."""
    return [
        Map("widening", own * subject.shared_noise(weights)[0], name)
        for own, weights, name in zip(widening, np.eye(len(conditions)), conditions, strict=True)
    ]


def _change_maps(changes: xr.Dataset, conditions: Sequence[str], fdr: float) -> list[Map]:
    """Each effect's change from the first third of the scans to the last, and P(change < 0)."""
    maps = []
    for name, weights in zip(conditions, np.eye(len(conditions)), strict=True):
        loss = {one.stat: one.values for one in contrast_maps(changes, -weights, name, fdr)}
        stats = {
            "change": -loss["effect"],
            "change_sd": loss["effect_sd"],
            "fading": loss["probability"],
        }
        maps += [Map(stat, values, name) for stat, values in stats.items()]
    return maps


def _precision_group(study: Study, design: Design, log_precision: np.ndarray) -> xr.Dataset:
    """The λs by role: one per condition, or one in all if they are shared."""
    trace, dims = {}, {}
    for role, name in _PRECISIONS.items():
        own = np.unique(design.group[(design.role == role) & (design.course < design.conditions)])
        baseline = np.setdiff1d(design.group[design.role == role], own)
        if own.size == design.conditions:
            trace[name], dims[name] = np.exp(log_precision[..., own]), ["condition"]
        elif own.size:
            trace[name] = np.exp(log_precision[..., own[0]])
        if baseline.size:
            trace[f"baseline_{name}"] = np.exp(log_precision[..., baseline[0]])
    return posterior_group(trace, dims, {"condition": study.conditions} if dims else {})


def _traced_groups(study: Study, precisions: xr.Dataset, traces: Traces) -> dict[str, xr.Dataset]:
    effects = posterior_group(
        {"effect": traces.effect},
        {"effect": ["condition", "place"]},
        {"condition": study.conditions},
    )
    groups = {
        "posterior": precisions.assign(effect=effects["effect"]),
        "sample_stats": sample_stats(traces.log_density),
    }
    return with_places(groups, study.space, traces.voxels)


def _course_group(
    study: Study, problem: Problem, fit: Fit, groups: dict[str, xr.Dataset], maps: list[Map]
) -> xr.Dataset:
    """Data and fit at the strongest peaks, without the nuisance terms."""
    effects = groups.get("mean_effects", groups["effects"])
    score = np.abs(effects["mean"].values) / np.sqrt(np.diagonal(effects["covariance"].values).T)
    active = [
        one.values.reshape(len(one.values), -1).any(1) for one in maps if one.stat == "active"
    ]
    peaks = find_peak_voxels(study.space, score.max(axis=0), np.any(active, axis=0), _COURSES)
    if not peaks.size:
        peaks = score.max(axis=0).argmax(keepdims=True)
    clean = Filter(problem.nuisance, np.zeros(0))
    fitted = problem.design.columns @ fit.posterior.coefficient_means(peaks)
    return course_group(peaks, clean(problem.series[:, peaks]), clean(fitted))


def _residual_group(problem: Problem, fit: Fit, seed: int) -> xr.Dataset:
    """Whitened residuals of unit variance at random voxels; NaN at censored scans."""
    size = problem.series.shape[1]
    voxels = np.sort(np.random.default_rng(seed).permutation(size)[:_CHECKED_VOXELS])
    fitted = problem.design.columns @ fit.posterior.coefficient_means(voxels)
    errors = problem.series[:, voxels] - fitted
    partials = problem.partials[:, voxels] if problem.partials.ndim > 1 else problem.partials
    for clean, chunks in voxel_filters(problem.nuisance, partials, len(voxels)):
        own = np.concatenate(chunks)
        kept = np.where(clean.kept > 0.01, clean.kept, np.nan)
        errors[:, own] = clean(errors[:, own]) / np.sqrt(np.outer(kept, fit.variance[voxels[own]]))
    axes = ("scan", "voxel")
    return xr.Dataset(
        {"standardised": (axes, np.float32(errors)), "fitted": (axes, np.float32(fitted))},
        {"voxel": voxels},
    )
