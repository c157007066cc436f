"""Fit the spike-and-slab model to a study."""

from collections.abc import Mapping

import jax
import numpy as np

from ..._job import Job
from ..._methods import MCMC, SVI, Method
from ...results import (
    Result,
)
from ...study import Study
from .estimates import Estimates
from .optimising import optimise
from .problem import Problem, build_problem
from .sampling import sample
from .settings import SpikeSlab
from .summary import assemble


def fit_study(
    study: Study, model: SpikeSlab, method: Method, contrasts: Mapping[str, np.ndarray], job: Job
) -> Result:
    """Fit one subject. ``contrasts`` maps each name to its (conditions,) weights."""
    problem = build_problem(study, model, method.batch_size if isinstance(method, SVI) else None)
    estimates = estimate(study, problem, model, method, job)
    return assemble(study, problem, estimates, model, method, contrasts, job)


def estimate(
    study: Study, problem: Problem, model: SpikeSlab, method: Method, job: Job
) -> Estimates:
    """Run the method, with float64 available for the clusters' sums."""
    with jax.enable_x64(True):
        if isinstance(method, MCMC):
            return sample(problem.target, study.conditions, model, method, job)
        return optimise(problem.target, model, method, job)
