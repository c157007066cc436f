"""Pilot runs that locate the posterior and choose the length of the inner simulations.

Fisher scoring finds the maximum pseudo-likelihood, and goes on from there with the likelihood's
own score and information, which are the mean and covariance of simulated statistics.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...models.interaction import simulator
from ...models.interaction.prior import Prior, intensity_parameters, weights_of
from ...models.interaction.process import Pattern, Process, build_pattern, statistics
from ._pseudo_likelihood import poisson_likelihood, pseudo_likelihood
from .posterior import Approximation, Posterior

__all__ = ["prepare"]

MOST_INNER_SWEEPS = 64
_ROUNDS = 8
_LONGEST_STEP = 4.0  # posterior SDs, over which simulated moments can be trusted
_WIDENING = 2.0  # of the approximation's variance, so that its tails are not the lighter ones
_FORGETTING = 3.0  # an inner simulation keeps exp(-3), or 5%, of its start


class _Scoring(NamedTuple):
    """Fisher scoring for the parameters marked ``free``, within the prior's range."""

    process: Process
    prior: Prior
    free: np.ndarray

    def expand(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (terms,) weights, and their Jacobian."""
        weights, jacobian = _weights_and_jacobian(parameters, self.process, self.prior)
        return np.asarray(weights, float), np.asarray(jacobian, float)

    def step(
        self, parameters: np.ndarray, score: np.ndarray, information: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """From the weights' score and information: new parameters, precision, distance in SDs."""
        is_gamma = np.arange(len(parameters)) >= intensity_parameters(self.process)
        low, high = math.log(self.prior.gamma_low), math.log(self.prior.gamma_high)
        # A Gaussian as wide as γ's uniform prior keeps the step finite where data say nothing.
        mean = np.where(is_gamma, (low + high) / 2, self.prior.log_beta_mean)
        variance = np.where(is_gamma, (high - low) ** 2 / 12, self.prior.log_beta_sd**2)
        _, jacobian = self.expand(parameters)
        gradient = jacobian.T @ score - (parameters - mean) / variance
        precision = jacobian.T @ information @ jacobian + np.diag(1 / variance)

        pinned = is_gamma & np.where(gradient > 0, parameters >= high, parameters <= low)
        moving = self.free & ~pinned
        change = np.zeros(len(parameters))
        change[moving] = np.linalg.solve(precision[np.ix_(moving, moving)], gradient[moving])
        distance = math.sqrt(max(0.0, change @ gradient))
        moved = parameters + change / max(1.0, distance / _LONGEST_STEP, np.abs(change).max())
        return np.where(is_gamma, np.clip(moved, low, high), moved), precision, distance

    def maximise(self, parameters: np.ndarray, score: Callable[..., tuple]) -> np.ndarray:
        """Iterate on an exactly known score."""
        for _ in range(200):
            parameters, _, distance = self.step(parameters, *score(self.expand(parameters)[0]))
            if distance < 1e-2:
                break
        return parameters

    def approximation(self, centre: np.ndarray, precision: np.ndarray) -> Approximation:
        """The widened Gaussian with this precision among the free parameters."""
        block, scale = np.ix_(self.free, self.free), np.zeros_like(precision)
        scale[block] = np.linalg.cholesky(_WIDENING * np.linalg.inv(precision[block]))
        return Approximation(
            *(x.astype(np.float32) for x in (centre, scale, np.linalg.pinv(scale)))
        )


def prepare(
    position: np.ndarray,
    subject: np.ndarray,
    process: Process,
    prior: Prior,
    *,
    seed: int,
    joint: bool = True,
    layout: simulator.Layout | None = None,
) -> Posterior:
    """Make the :class:`Posterior` that the samplers take.

    Args:
        position: (points, dimensions) observed positions in mm.
        subject: (points,) their subjects, counted from 0.
        process: The window and the fixed settings, as NumPy arrays.
        prior: The parameters' prior.
        seed: Seed of the pilot runs.
        joint: Whether β is inferred with γ. If not, it is fixed where a Poisson process fits best.
        layout: The simulator's sizes, if not those that suit the observed pattern.
    """
    generator = np.random.default_rng(seed)
    layout = layout or simulator.plan_layout(position, process)
    pattern = build_pattern(position, subject, process, layout.capacity)
    tiling = simulator.build_tiling(process, layout)
    observed = np.concatenate(jax.jit(statistics)(pattern, process), dtype=float)

    ends = intensity_parameters(process)
    is_beta = np.arange(ends + process.regions) < ends
    neutral = np.clip(0.0, math.log(prior.gamma_low), math.log(prior.gamma_high))
    parameters = _Scoring(process, prior, is_beta).maximise(
        np.where(is_beta, prior.log_beta_mean, neutral), poisson_likelihood(observed, process).score
    )
    scoring = _Scoring(process, prior, ~is_beta | joint)
    pseudo = pseudo_likelihood(pattern, process, generator)
    parameters = scoring.maximise(parameters, pseudo.score)

    sweeps = least = max(80, 10 * len(parameters))
    for _ in range(_ROUNDS):
        weights, _ = scoring.expand(parameters)
        draws = _simulate(generator, pattern, parameters, process, prior, tiling, sweeps)
        memory = _memory(draws)
        # The pseudo-likelihood's information stands in for one draw, to keep the rank full.
        information = np.cov(draws.T) + pseudo.score(weights)[1] / len(draws)
        parameters, precision, distance = scoring.step(
            parameters, observed - draws.mean(axis=0), information
        )
        if distance > 1 + math.sqrt(len(parameters)) / 2:
            continue
        if sweeps >= min(16 * memory, 8 * least):
            break
        sweeps *= 2
    inner_sweeps = min(MOST_INNER_SWEEPS, math.ceil(_FORGETTING * memory))
    approximation = scoring.approximation(parameters, precision)
    return Posterior(pattern, process, prior, tiling, approximation, inner_sweeps)


@jax.jit
def _weights_and_jacobian(
    parameters: jax.Array, process: Process, prior: Prior
) -> tuple[jax.Array, jax.Array]:
    def flat(at: jax.Array) -> jax.Array:
        return jnp.concatenate(weights_of(at, process, prior))

    return flat(parameters), jax.jacfwd(flat)(parameters)


def _simulate(
    generator: np.random.Generator,
    pattern: Pattern,
    parameters: np.ndarray,
    process: Process,
    prior: Prior,
    tiling: simulator.Tiling,
    sweeps: int,
) -> np.ndarray:
    """(draws, terms) statistics of one run from the observed pattern, without its first tenth."""
    weights, process, tiling = jax.device_put(
        (jax.jit(weights_of)(parameters, process, prior), process, tiling)
    )
    measure, draws = jax.jit(statistics), []
    for seed in generator.integers(2**31, size=sweeps):
        pattern, _ = simulator.run(jax.random.key(seed), pattern, weights, process, tiling, 1)
        draws.append(np.concatenate(measure(pattern, process), dtype=float))
    return np.array(draws[sweeps // 10 :])


def _memory(draws: np.ndarray) -> float:
    """Sweeps in which the slowest statistic's autocorrelation falls by a factor of e."""
    centred = (draws - draws.mean(axis=0))[:, draws.std(axis=0) > 0]
    for lag in range(1, len(draws) // 2):
        products = np.sum(centred[lag:] * centred[:-lag], axis=0) / np.sum(centred**2, axis=0)
        correlation = products.max(initial=0.01)
        if correlation < 0.3:
            return lag / -math.log(correlation)
    return len(draws) / 2
