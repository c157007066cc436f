"""Fit the spike-and-slab model to a study."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from ..._job import Job
from ..._methods import MCMC, SVI, Method
from ...inference.spike_slab.target import Target
from ...models.question._scores import Estimator, Scores
from ...results import (
    Result,
)
from ...results._traces import traced_places
from ...study import Study, SurfaceSpace
from .estimates import Estimates
from .joint import read_posterior
from .optimising import optimise
from .problem import NoiseProblem, Problem, build_noise_problem, build_problem
from .questions import ask_all
from .sampling import sample
from .settings import SpikeSlab
from .summary import assemble


def fit_study(
    study: Study, model: SpikeSlab, method: Method, contrasts: Mapping[str, np.ndarray], job: Job
) -> Result:
    """Fit one subject. ``contrasts`` maps each name to its weights, or to rows of them."""
    block_size = method.batch_size if isinstance(method, SVI) else None
    problem: Problem | NoiseProblem
    if _is_joint(study, model, job):
        problem = build_problem(study, model, block_size)
        job = _tracing_strongest(study, problem.scores, method, job)
        estimates = estimate(problem.target, study.conditions, model, method, job)
        outcome = read_posterior(study, problem, estimates, contrasts, job)
    else:
        problem = build_noise_problem(study, model, block_size)
        noise = estimate(problem.target, None, model, method, job)
        job = _tracing_strongest(study, problem.wide.scores, method, job)
        outcome = ask_all(study, problem, noise, model, method, contrasts, job)
    return assemble(study, problem, outcome, model, method, job)


def _is_joint(study: Study, model: SpikeSlab, job: Job) -> bool:
    if model.indicators is not None or model.sampler == "paper":
        return model.indicators != "question"
    # Surface data are so smooth that shared noise must be taken out, as only questions do.
    is_smooth = isinstance(study.space, SurfaceSpace) and model.shared_noise
    return len(study.conditions) == 1 and job.prior_map is None and not is_smooth


def _tracing_strongest(study: Study, scores: Scores, method: Method, job: Job) -> Job:
    if not isinstance(method, MCMC):
        return job
    places = traced_places(study.space, Estimator(scores).strength(), job.traced)
    return dataclasses.replace(job, traced=tuple(places.tolist()))


def estimate(
    target: Target, conditions: tuple[str, ...] | None, model: SpikeSlab, method: Method, job: Job
) -> Estimates:
    """Run the method, for some conditions or for noise alone, with float64 for the clusters."""
    with jax.enable_x64(True):
        if isinstance(method, MCMC):
            return sample(target, conditions, model, method, job)
        return optimise(target, model, method, job)
