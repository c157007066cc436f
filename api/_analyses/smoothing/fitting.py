"""Fit one of the smoothing models to a study."""

import dataclasses
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ..._importing import later_imports
from ..._job import Job
from ..._methods import MCMC, SVI, Method
from ...inference._compiling import BRIEF_SUMS, on_cpu
from ...inference._precision import at_this_precision
from ...inference.smoothing import _calibration, spatial, spatiotemporal, temporal
from ...inference.smoothing._moments import FieldPosterior
from ...inference.smoothing._padding import pad_target, pad_voxels, padded_voxels
from ...inference.smoothing._traces import signal_strength
from ...models._threads import side_by_side
from ...models.smoothing._decorrelation import decorrelating_matrix, in_conditions
from ...models.smoothing.lattice import build_lattice
from ...results import Result
from ...results._traces import traced_places
from ...study import Study
from ..conditions import with_conditions
from .memory import require_room
from .problem import Problem, build_problem, fittable_conditions, run_regressors
from .sampling import Fit, sample
from .settings import SmoothingModel, Spatial, SpatioTemporal, Temporal
from .summary import build_result

_BATCHES = 4  # of made-up designs, solved side by side


def fit_study(
    study: Study,
    model: SmoothingModel,
    method: Method,
    contrasts: Mapping[str, np.ndarray],
    job: Job,
) -> Result:
    """Fit the model, and map each condition and each of the named (conditions,) weights."""
    require_room(study, model, method, len(contrasts))
    model = dataclasses.replace(model, hrf=model.hrf or "spm")
    fitted, problem, fit = fit_posterior(study, model, method, job)
    kept = [study.conditions.index(name) for name in fitted.conditions]
    weights = {name: np.asarray(own)[..., kept] for name, own in contrasts.items()}
    return build_result(fitted, model, method, job, problem, fit, weights)


def fit_posterior(
    study: Study, model: SmoothingModel, method: Method, job: Job
) -> tuple[Study, Problem, Fit]:
    """Fit without making maps. The study comes back with only the conditions that were fitted."""
    study = _without_silent_conditions(study, model)
    responses = np.concatenate(run_regressors(study, model))
    if not (isinstance(model, Spatial) and model.decorrelate and len(study.conditions) > 1):
        return _fit_responses(study, model, responses, method, job)
    matrix = decorrelating_matrix(responses, [run.nuisance for run in study.runs])
    study, problem, fit = _fit_responses(study, model, responses @ matrix, method, job)
    design = problem.design._replace(columns=responses)
    reduced = np.einsum("ra...,ac->rc...", problem.statistics.design, np.linalg.inv(matrix))
    statistics = problem.statistics._replace(design=reduced)
    problem = dataclasses.replace(problem, design=design, statistics=statistics)
    assert isinstance(fit.posterior, FieldPosterior)
    mean, covariance, widening = in_conditions(
        matrix, fit.posterior.mean, fit.posterior.covariance, fit.widening
    )
    posterior = FieldPosterior(design, mean, covariance)
    traces = fit.traces and fit.traces._replace(effect=matrix @ fit.traces.effect)
    fit = dataclasses.replace(fit, posterior=posterior, widening=widening, traces=traces)
    return study, problem, fit


def _fit_responses(
    study: Study, model: SmoothingModel, responses: np.ndarray, method: Method, job: Job
) -> tuple[Study, Problem, Fit]:
    problem = build_problem(study, model, responses)
    with jax.enable_x64(True), ThreadPoolExecutor(1) as background:
        target, notes = build_target(study, model, problem)
        calibration = None
        if isinstance(model, Spatial) and model.calibrate:
            # Prepared while the sampler compiles, which leaves a core idle
            prepare = at_this_precision(_prepare_calibration)
            calibration = background.submit(prepare, problem, target, job.seed)
        background.submit(later_imports())
        if isinstance(method, MCMC):
            strength = signal_strength(problem.design, problem.statistics)
            places = traced_places(study.space, strength, job.traced)
            fit = sample(problem, target, method, job, places)
        else:
            from .optimising import optimise  # imports optax

            assert isinstance(method, SVI)
            fit = optimise(problem, target, method, job)
        if calibration is not None:
            fit = calibration.result()(fit)
    return dataclasses.replace(study, warnings=(*study.warnings, *notes)), problem, fit


def _without_silent_conditions(study: Study, model: SmoothingModel) -> Study:
    """Leave out conditions of which the scans hold no trace, since their priors are flat."""
    kept = fittable_conditions(study, run_regressors(study, model))
    notes = [
        f"The condition {name!r} is left out, and has no maps: the scans cannot show its effect."
        for index, name in enumerate(study.conditions)
        if index not in kept
    ]
    return dataclasses.replace(with_conditions(study, kept), warnings=(*study.warnings, *notes))


def build_target(study: Study, model: SmoothingModel, problem: Problem) -> tuple[Any, list[str]]:
    """The kernel's target, and any warning about the neighbours."""
    if isinstance(model, Temporal):
        return temporal.build_target(problem.design, problem.prior, problem.statistics), []
    lattice = build_lattice(study.space.graph(model.neighbourhood).neighbours)
    notes = []
    if lattice.rank == 0:
        notes = ["No two voxels or regions are neighbours, so nothing is smoothed in space."]
    kernel: Any = spatiotemporal if isinstance(model, SpatioTemporal) else spatial
    return kernel.build_target(problem.design, problem.prior, lattice, problem.statistics), notes


def _prepare_calibration(
    problem: Problem, target: spatial.Target, seed: int
) -> Callable[[Fit], Fit]:
    """Return the function that widens a fit's posterior to the spread of made-up designs."""
    conditions, voxels = problem.design.conditions, problem.series.shape[1]
    if problem.statistics.count <= 2 * conditions:
        note = (
            "There are too few scans for the number of conditions to calibrate the posterior SDs. "
            "If the noise is smooth in space, they are too small."
        )
        return lambda fit: dataclasses.replace(fit, warnings=(*fit.warnings, note))
    # Compiled first, which takes no GIL from the sampler's tracing
    padded, size = pad_target(target), padded_voxels(voxels)
    batch = jax.ShapeDtypeStruct((_calibration.DESIGNS // _BATCHES, conditions, size), np.float32)
    blanks = [jax.ShapeDtypeStruct(shape, float) for shape in (problem.prior.rate.shape, (size,))]
    lowered = _calibration.null_variance.lower(batch, *blanks, padded)
    null_variance = at_this_precision(lowered.compile(on_cpu(BRIEF_SUMS)))
    coordinates = _calibration.null_coordinates(
        problem.series, problem.design.columns, problem.nuisance, problem.partials, seed
    )
    batches = np.split(pad_voxels(coordinates, 0), _BATCHES)

    def widen(fit: Fit) -> Fit:
        assert isinstance(fit.posterior, FieldPosterior)
        covariance = fit.posterior.covariance
        typical = np.median(fit.log_precision, axis=(0, 1)), pad_voxels(1 / fit.variance)
        each = side_by_side(lambda own: np.asarray(null_variance(own, *typical, padded)), batches)
        variance = np.mean(each, axis=0)[:, :voxels]
        factor = _calibration.widening(variance, covariance, target.fields.lattice)
        wider = dataclasses.replace(fit.posterior, covariance=covariance * factor[:, None] * factor)
        return dataclasses.replace(fit, posterior=wider, widening=factor)

    return widen
