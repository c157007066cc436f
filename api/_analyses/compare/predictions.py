"""Fit a candidate to one fold, and say what it expects of the other."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._fit import fit_loaded
from ..._job import Job
from ..._methods import Method
from ...models._predictive import Effects, Noise, autoregressive_noise, wavelet_noise
from ...models.hrf import regressors
from ...results import diagnose, posterior_group
from ...study import Study
from ..smoothing.problem import run_regressors
from ..smoothing.settings import SmoothingModel, TimeVaryingModel
from ..spike_slab.settings import SpikeSlab
from ..time_series import TimeSeriesModel
from .folds import Part, censoring_all_but, cut, only

_DELAY_STEP = 0.1  # seconds between the regressors that are interpolated


class Prediction(NamedTuple):
    """A fit, as far as it bears on other scans.

    Attributes:
        designs: Gives a part's (delays, scans, coefficients) regressors.
        effects: The posterior of their coefficients.
        noise: The noise's covariance.
        notes: The fit's warnings.
    """

    designs: Callable[[Part], np.ndarray]
    effects: Effects
    noise: Noise
    notes: Sequence[str]


def predict(
    study: Study, training: Sequence[Part], model: TimeSeriesModel, method: Method, job: Job
) -> Prediction:
    """Fit the model to the training parts of a study alone."""
    if isinstance(model, SpikeSlab):
        return _spike_slab(study, training, model, method, job)
    assert isinstance(model, SmoothingModel)
    return _smoothing(study, training, model, method, job)


def _spike_slab(
    study: Study, training: Sequence[Part], model: SpikeSlab, method: Method, job: Job
) -> Prediction:
    result = fit_loaded(only(study, training), model, method, {}, job)
    stored = result.groups["effects"]
    mean = stored["mean"].values
    sd = np.array([result.values("effect_sd", name) for name in study.conditions])

    def moments(voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if "covariance" in stored:
            return mean[:, voxels], stored["covariance"].values[..., voxels]
        # Each condition has a posterior of its own, which says nothing of the others.
        return mean[:, voxels], np.eye(len(mean))[..., None] * sd[:, voxels] ** 2

    delay = result.values("delay")
    delays = np.arange(delay.min(), delay.max() + _DELAY_STEP, _DELAY_STEP, dtype=float)

    def designs(part: Part) -> np.ndarray:
        run = cut(study, part)
        return regressors(run.events, run.frame_times, len(mean), model.hrf, delays)

    effects = Effects(
        moments,
        np.sum([result.values("probability", name) for name in study.conditions], axis=0),
        np.interp(delay, delays, np.arange(len(delays))),
    )
    levels = np.array(result.settings["prior"]["level_variance"])
    noise = wavelet_noise(result.values("variance"), result.values("memory"), levels, model.wavelet)
    return Prediction(designs, effects, noise, result.warnings)


def _smoothing(
    study: Study, training: Sequence[Part], model: SmoothingModel, method: Method, job: Job
) -> Prediction:
    from ..smoothing.fitting import fit_posterior

    # A walk must run through the held-out scans to say anything about them.
    varies = isinstance(model, TimeVaryingModel)
    seen = censoring_all_but(study, training) if varies else only(study, training)
    fitted, problem, fit = fit_posterior(seen, model, method, job)
    starts = np.cumsum([0, *(len(run.series) for run in study.runs)])

    def designs(part: Part) -> np.ndarray:
        if varies:
            return problem.design.columns[None, starts[part.run] :][:, part.start : part.stop]
        (every,) = run_regressors(only(study, [part]), model)
        return every[None, :, [study.conditions.index(name) for name in fitted.conditions]]

    notes = [*fitted.warnings, *fit.warnings]
    if fit.path is None:
        notes += diagnose(posterior_group({"log_precision": fit.log_precision}))[1]
    size = study.space.size
    effects = Effects(fit.posterior.coefficient_moments, np.ones(size), np.zeros(size))
    return Prediction(designs, effects, autoregressive_noise(fit.variance, problem.partials), notes)
