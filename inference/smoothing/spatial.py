"""Gibbs sampler for the spatial model.

A sweep draws all effects jointly, then the precisions together with a matching change of the
effects, then each voxel's noise. Call :func:`adapt` after each warm-up sweep: without it the chain
is still exact, but λ mixes slowly when smoothing is strong.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
from jax.typing import ArrayLike

from ...models.smoothing.design import Design
from ...models.smoothing.lattice import Lattice
from ...models.smoothing.prior import Prior
from ...models.smoothing.statistics import Statistics
from .. import _random
from . import _fields
from ._algorithm import as_algorithm, as_arrays
from ._evidence import draw_noise_precision, evidence_of, transform
from ._field_prior import FieldPrior, build_field_prior

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = [
    "Info",
    "State",
    "Target",
    "adapt",
    "as_top_level_api",
    "build_kernel",
    "build_target",
    "init",
]


class Target(NamedTuple):
    """The posterior to sample, from :func:`build_target`."""

    statistics: Statistics
    prior: Prior
    fields: FieldPrior
    rough_variance: Any


class State(NamedTuple):
    """A point in the chain.

    Attributes:
        fields: Its ``values`` are the (coefficients, voxels) effects, and its ``log_precision``
            the (precisions,) log λ.
        noise_precision: (voxels,) 1/σ².
    """

    fields: _fields.Fields
    noise_precision: jax.Array


class Info(NamedTuple):
    """By-products of a sweep.

    Attributes:
        mean: (fields, voxels) each voxel's mean given its neighbours.
        covariance: (fields, fields, voxels) its covariance given them.
        iterations: Conjugate gradient iterations that the joint draw took.
    """

    mean: jax.Array
    covariance: jax.Array
    iterations: jax.Array


def build_target(design: Design, prior: Prior, lattice: Lattice, statistics: Statistics) -> Target:
    """The posterior of a spatial or non-additive design, given its columns' statistics."""
    fields = build_field_prior(design, statistics, prior, lattice)
    return Target(statistics, prior, fields, statistics.rough_variance())


def init(key: jax.Array, target: Target) -> State:
    """A start whose precisions are dispersed by the key."""
    target = as_arrays(target)
    return State(_fields.start_fields(key, target.fields), 1 / target.rough_variance)


def build_kernel() -> Callable[..., tuple[State, Info]]:
    """Build ``kernel(key, state, target)``."""

    def kernel(key: jax.Array, state: State, target: Target) -> tuple[State, Info]:
        statistics, prior, field_prior, _ = as_arrays(target)
        value_key, local_key, precision_key, noise_key = _random.split(key, 4)
        evidence = evidence_of(statistics, state.noise_precision)
        fields, iterations = _fields.draw_values(value_key, state.fields, evidence, field_prior)
        stiffness = field_prior.stiffness(fields.log_precision)
        moments = _fields.local_moments(local_key, fields.values, stiffness, evidence, field_prior)
        fields = _fields.draw_precisions(precision_key, fields, evidence, field_prior)
        errors = statistics.coordinates - transform(statistics.design, fields.values)
        noise_precision = draw_noise_precision(noise_key, errors, statistics, prior)
        return State(fields, noise_precision), Info(*moments, iterations)

    return kernel


def adapt(state: State, target: Target, sweep: ArrayLike) -> State:
    """Tune the move of the precisions after warm-up sweep number ``sweep``, from 0."""
    return state._replace(fields=_fields.move_guide(state.fields, sweep))


def as_top_level_api(target: Target) -> "SamplingAlgorithm":
    """The sampler as a blackjax algorithm; start it with ``init(None, key)``."""
    return as_algorithm(init, build_kernel(), target)
