"""From a study and a model's settings to the arrays that the kernels take."""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from ...models.hrf import regressors
from ...models.smoothing.autoregression import estimate_partials
from ...models.smoothing.design import Design, Model, Role, build_design
from ...models.smoothing.prior import Prior, build_prior
from ...models.smoothing.statistics import Statistics, reduce_series
from ...study import InputError, Study, require_estimable
from ..conditions import with_conditions
from .settings import SmoothingModel, Spatial, TimeVaryingModel

_LEAST_SPARE_SCANS = 4
_SCANS_PER_LAG = 10
_NOISE_MEMORY = 4.0  # seconds


@dataclasses.dataclass(frozen=True)
class Problem:
    """One study under one model.

    Attributes:
        series: (scans, voxels), runs end to end.
        nuisance: Per run, (scans, terms).
        partials: The noise's partial autocorrelations, (order,) or (order, voxels).
    """

    series: np.ndarray
    nuisance: list[np.ndarray]
    partials: np.ndarray
    design: Design
    statistics: Statistics
    prior: Prior


def run_regressors(study: Study, model: SmoothingModel) -> list[np.ndarray]:
    """Each run's (scans, conditions) expected responses."""
    count = len(study.conditions)
    hrf = model.hrf or "spm"
    return [regressors(run.events, run.frame_times, count, hrf) for run in study.runs]


def fittable_conditions(study: Study, responses: Sequence[np.ndarray]) -> list[int]:
    """The conditions that leave a trace in the scans. Refuses any that cannot be told apart."""
    kept = []
    for index in range(len(study.conditions)):
        try:
            require_estimable(
                with_conditions(study, [index]), [x[:, [index]] for x in responses], {}
            )
        except InputError:
            continue
        kept.append(index)
    unit = np.eye(len(study.conditions))
    require_estimable(study, responses, {study.conditions[index]: unit[index] for index in kept})
    return kept


def build_problem(study: Study, model: SmoothingModel, responses: np.ndarray) -> Problem:
    """Estimate the noise's autocorrelation, and reduce the series to statistics."""
    design = _design_of(model, responses)
    runs = [run.series for run in study.runs]
    series = runs[0] if len(runs) == 1 else np.concatenate(runs)
    nuisance = [np.asarray(run.nuisance, float) for run in study.runs]

    partials = _noise_partials(study, model, design, responses, series, nuisance)
    statistics = reduce_series(series, design.columns, nuisance, partials)
    prior = build_prior(
        design,
        statistics,
        shape=model.precision_shape,
        rate=model.precision_rate,
        noise_shape=model.noise_shape,
        noise_rate=model.noise_rate,
    )
    return Problem(series, nuisance, partials, design, statistics, prior)


def _noise_partials(
    study: Study,
    model: SmoothingModel,
    design: Design,
    responses: np.ndarray,
    series: np.ndarray,
    nuisance: list[np.ndarray],
) -> np.ndarray:
    """The noise's autocorrelation, of no higher an order than the scans can support."""
    fixed = design.columns[:, design.role != Role.WALK]  # levels and slopes
    fixed = fixed if fixed.shape[1] >= design.conditions else responses
    spare = len(series) - sum(terms.shape[1] for terms in nuisance) - fixed.shape[1]
    if spare < _LEAST_SPARE_SCANS:
        raise InputError(
            f"The {len(series)} scans are too few for the {model.name} model: the conditions and "
            f"nuisance terms leave {max(spare, 0)} to estimate the noise from. Use more scans, or "
            "fewer conditions or confounds."
        )
    order = model.autoregression
    if order is None:
        order = max(1, round(_NOISE_MEMORY / min(run.tr for run in study.runs)))
    supported = max(spare - design.conditions, 0) // _SCANS_PER_LAG
    order = min(order, supported, min(map(len, nuisance)) - 1)
    # Without the derivatives, a response a little early or late would pass for slow noise.
    fixed = np.column_stack([fixed, np.gradient(responses, axis=0)])
    partials = estimate_partials(series, fixed, nuisance, order, not isinstance(model, Spatial))
    # If all were shrunk to their mean, the kernel can use its quicker form.
    return partials[:, 0] if partials.ndim > 1 and not np.ptp(partials, axis=1).any() else partials


def _design_of(model: SmoothingModel, responses: np.ndarray) -> Design:
    walk: dict[str, Any] = {}
    if isinstance(model, TimeVaryingModel):
        walk = {"modes": model.modes, "start": model.start, "baseline_walk": model.baseline_walk}
    name = cast(Model, model.name)
    return build_design(name, responses, shared_precision=model.shared_precision, **walk)
