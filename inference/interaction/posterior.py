"""What the two samplers share: the posterior's ingredients, and the proposal for the parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...models.interaction import simulator
from ...models.interaction.prior import Prior, intensity_parameters, log_prior, weights_of
from ...models.interaction.process import Pattern, Process, Terms, statistics
from ...models.peaks.window import Array

__all__ = ["Approximation", "Info", "Posterior", "disperse"]

# A proposal this far below acceptance is rejected whether or not its simulation ran out of room.
_HOPELESS = -20.0


class Approximation(NamedTuple):
    """A Gaussian somewhat wider than the posterior. It shapes proposals and nothing else.

    Attributes:
        centre: (parameters,).
        scale: (parameters, parameters), a square root of the covariance. A parameter whose row
            is zero stays at the centre.
        whiten: The pseudo-inverse of ``scale``.
    """

    centre: Array
    scale: Array
    whiten: Array


class Posterior(NamedTuple):
    """Everything that a step needs besides its state.

    Attributes:
        pattern: The observed points, from which every simulation starts.
        process: The window and the fixed settings.
        prior: The parameters' prior.
        tiling: The simulator's cells.
        approximation: Shapes the proposals.
        inner_sweeps: Length of each simulation.
    """

    pattern: Pattern
    process: Process
    prior: Prior
    tiling: simulator.Tiling
    approximation: Approximation
    inner_sweeps: int

    def weights(self, parameters: Array) -> Terms:
        """Each level's log β and each region's log γ."""
        return weights_of(parameters, self.process, self.prior)


class Candidate(NamedTuple):
    """Proposed parameters, with a pattern simulated from them.

    Attributes:
        parameters: (parameters,).
        log_ratio: The prior's and the proposal's share of the log acceptance ratio.
        simulated: The statistics of the simulated pattern.
        filled: Whether the simulation ran out of room.
    """

    parameters: jax.Array
    log_ratio: jax.Array
    simulated: Terms
    filled: jax.Array


class Info(NamedTuple):
    """What happened in a step.

    Attributes:
        acceptance_rate: The probability with which the proposal was accepted.
        is_accepted: Whether it was.
        filled: Whether a simulation that mattered ran out of room, which voids the step.
    """

    acceptance_rate: jax.Array
    is_accepted: jax.Array
    filled: jax.Array


def disperse(key: jax.Array, posterior: Posterior) -> jax.Array:
    """A (parameters,) start: a draw from the approximation, kept inside the prior."""
    centre, scale, _ = posterior.approximation
    drawn = jnp.dot(scale, jax.random.normal(key, centre.shape), precision="highest") + centre
    low, high = jnp.log(posterior.prior.gamma_low), jnp.log(posterior.prior.gamma_high)
    slack = (high - low) / 1000
    ends = intensity_parameters(posterior.process)
    return drawn.at[ends:].set(jnp.clip(drawn[ends:], low + slack, high - slack))


def propose(key: jax.Array, parameters: Array, step: Array, posterior: Posterior) -> Candidate:
    """Propose parameters and simulate a pattern from them.

    The proposal is autoregressive and reversible with respect to the approximation: a ``step``
    of 1 is an independent draw from it, and a small one is nearly a random walk.
    """
    noise_key, pattern_key = jax.random.split(key)
    pattern, process, prior, tiling, (centre, scale, whiten), sweeps = posterior
    noise = jnp.dot(scale, jax.random.normal(noise_key, centre.shape), precision="highest")
    proposed = centre + jnp.sqrt(1 - step**2) * (parameters - centre) + step * noise

    def log_weight(at: Array) -> jax.Array:
        standardised = jnp.dot(whiten, at - centre, precision="highest")
        return log_prior(at, process, prior) + jnp.sum(standardised**2) / 2

    log_ratio = log_weight(proposed) - log_weight(parameters)
    needed = jnp.where(jnp.isfinite(log_ratio), sweeps, 0)
    weights = posterior.weights(proposed)
    simulated, info = simulator.run(pattern_key, pattern, weights, process, tiling, needed)
    return Candidate(proposed, log_ratio, statistics(simulated, process), info.filled)


def decide(key: jax.Array, candidate: Candidate, log_likelihood_ratio: jax.Array) -> Info:
    """Accept or reject a candidate, given the sampler's estimate of the likelihood ratio."""
    log_ratio = candidate.log_ratio + log_likelihood_ratio
    rate = jnp.exp(jnp.minimum(log_ratio, 0))
    return Info(rate, jax.random.uniform(key) < rate, candidate.filled & (log_ratio > _HOPELESS))
