"""The spatial model by stochastic variational inference."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..._job import Job
from ..._methods import SVI
from ...inference.runner import Record, Sampler, run_chains
from ...inference.smoothing import svi
from ...inference.smoothing._moments import FieldPosterior
from .problem import Problem
from .sampling import Fit, record_fields

_STEPS = 60
_LEARNING_RATE = 1.0
_DRAWS = 100  # from the final q(effects), for its variances
_SETTLED = 0.25  # of the scaled gradient, averaged over those draws


def optimise(problem: Problem, target: svi.Target, method: SVI, job: Job) -> Fit:
    """Take the steps, whose size falls to zero, then average draws from the result."""
    steps = method.steps or _STEPS
    precisions = len(problem.prior.rate)
    chains = run_chains(
        _sampler(steps, method.learning_rate or _LEARNING_RATE),
        (target, method.learning_rate),  # so that a checkpoint knows the rate
        seed=job.seed,
        chains=1,
        warmup=steps,
        draws=_DRAWS,
        block=10,
        progress=job.progress and "Optimising",
        checkpoint=job.checkpoint,
    )
    state, path = chains.state[0]
    shape = problem.prior.shape + np.bincount(problem.design.group) * target.fields.lattice.rank / 2
    spread = np.random.default_rng(job.seed).gamma(
        shape + 1, 1 / (shape + 1), (1, _DRAWS, precisions)
    )
    warnings: tuple[str, ...] = ()
    if not np.all(np.abs(chains.trace["gradient"].mean(axis=(0, 1))) < _SETTLED):
        warnings = (
            "The optimiser stopped before the smoothing precisions had settled. "
            "Raise --set steps=N, or use --method mcmc.",
        )
    return Fit(
        FieldPosterior(problem.design, state.mean, chains.average["square"][0]),
        path[-1] + np.log(spread),
        chains.average["variance"][0],
        int(chains.trace["iterations"].max()),
        path,
        warnings,
    )


@functools.cache
def _sampler(steps: int, learning_rate: float) -> Sampler:
    """The optimisation as a chain whose warm-up is the steps, and whose state holds their path."""
    optimiser = optax.sgd(optax.cosine_decay_schedule(learning_rate, steps))
    kernel = svi.build_kernel(optimiser)

    def init(key: jax.Array, data: Any) -> Any:
        return svi.init(data[0], optimiser), jnp.zeros((steps, len(data[0].prior.rate)))

    def step(key: jax.Array, state: Any, data: Any) -> tuple[Any, svi.Info]:
        moved, info = kernel(key, state[0], data[0])
        return (moved, state[1]), info

    def remember(state: Any, info: svi.Info, sweep: jax.Array, data: Any) -> Any:
        return state[0], state[1].at[sweep].set(state[0].parameters.log_precision)

    return Sampler(init, step, lambda state, info, data: _record(state[0], info), remember)


def _record(state: svi.State, info: svi.Info) -> Record:
    log_precision, log_noise_precision = state.parameters
    record = record_fields(log_precision, jnp.exp(-log_noise_precision), info, state.mean)
    return record._replace(trace={**record.trace, "gradient": state.gradient.log_precision})
