"""Collapsed Gibbs sampler for the temporal model.

The walks are integrated out: a sweep draws their precisions, then each voxel's noise. Given those,
the walks are Gaussian, and :func:`effect_moments` gives their exact means and covariances.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from ...models.smoothing.design import Design
from ...models.smoothing.prior import Prior
from ...models.smoothing.statistics import Statistics
from .. import _random
from . import _walks
from ._algorithm import as_algorithm, as_arrays
from ._evidence import draw_noise_precision, product
from ._moments import WalkPosterior

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = [
    "Info",
    "State",
    "Target",
    "as_top_level_api",
    "build_kernel",
    "build_target",
    "effect_moments",
    "init",
]


class Target(NamedTuple):
    """The posterior to sample, from :func:`build_target`."""

    statistics: Statistics
    prior: Prior
    walks: _walks.WalkPrior
    rough_variance: Any


class State(NamedTuple):
    """A point in the chain.

    Attributes:
        log_precision: (precisions,) log λ of the walks.
        noise_precision: (voxels,) 1/σ².
    """

    log_precision: jax.Array
    noise_precision: jax.Array


class Info(NamedTuple):
    """By-products of a sweep.

    Attributes:
        parameters: (voxels,) the effective number of parameters that each voxel's walks use.
    """

    parameters: jax.Array


def build_target(design: Design, prior: Prior, statistics: Statistics) -> Target:
    """The posterior of a temporal design, given its columns' statistics."""
    walks = _walks.build_walk_prior(design, statistics, prior)
    return Target(statistics, prior, walks, statistics.rough_variance())


def init(key: jax.Array, target: Target) -> State:
    """A start whose precisions are dispersed by the key."""
    target = as_arrays(target)
    return State(target.walks.hyperprior.start(key), 1 / target.rough_variance)


def build_kernel() -> Callable[..., tuple[State, Info]]:
    """Build ``kernel(key, state, target)``."""

    def kernel(key: jax.Array, state: State, target: Target) -> tuple[State, Info]:
        statistics, prior, walks, _ = as_arrays(target)
        precision_key, error_key, noise_key = _random.split(key, 3)
        log_precision = _walks.draw_precisions(precision_key, *state, statistics.coordinates, walks)
        rotation, weight = walks.spectrum(log_precision, state.noise_precision)
        rotated = product(rotation, statistics.coordinates)
        errors = _walks.draw_errors(error_key, rotated, weight, state.noise_precision)
        noise_precision = draw_noise_precision(noise_key, errors, statistics, prior)
        parameters = (1 - weight / state.noise_precision).sum(axis=0)
        return State(log_precision, noise_precision), Info(parameters)

    return kernel


def effect_moments(design: Design, target: Target, draws: State) -> tuple[np.ndarray, np.ndarray]:
    """The effects' posterior moments, Rao-Blackwellised over states stacked on a first axis.

    Returns:
        (conditions, voxels, scans) means and (conditions, conditions, voxels, scans) covariances.
    """
    return WalkPosterior(design, target.statistics, target.walks, *draws).moments(design.basis)


def as_top_level_api(target: Target) -> "SamplingAlgorithm":
    """The sampler as a blackjax algorithm; start it with ``init(None, key)``."""
    return as_algorithm(init, build_kernel(), target)
