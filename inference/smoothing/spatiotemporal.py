"""Collapsed Gibbs sampler for the additive spatio-temporal model.

The walks are integrated out throughout. A sweep draws the levels and their precisions as the
spatial sampler does, then the walks' precisions and the noise as the temporal sampler does. Call
:func:`adapt` after each warm-up sweep.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from ...models.smoothing.design import Design
from ...models.smoothing.lattice import Lattice
from ...models.smoothing.prior import Prior
from ...models.smoothing.statistics import Statistics
from .. import _random
from . import _fields, temporal
from ._algorithm import as_algorithm, as_arrays
from ._evidence import Evidence, product
from ._field_prior import FieldPrior, build_field_prior
from ._moments import WalkPosterior
from .spatial import Info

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
    "effect_moments",
    "init",
]


class Target(NamedTuple):
    """The posterior to sample, from :func:`build_target`."""

    walks: temporal.Target
    fields: FieldPrior
    level_design: jax.Array


class State(NamedTuple):
    """A point in the chain.

    Attributes:
        fields: Its ``values`` are the (conditions, voxels) levels, and its ``log_precision``
            their log λ.
        walks: The walks' log λ, and the noise precisions.
    """

    fields: _fields.Fields
    walks: temporal.State


def build_target(design: Design, prior: Prior, lattice: Lattice, statistics: Statistics) -> Target:
    """The posterior of a spatio-temporal design, given its columns' statistics."""
    return Target(
        temporal.build_target(design, prior, statistics),
        build_field_prior(design, statistics, prior, lattice),
        statistics.design[:, ~design.independent],
    )


def init(key: jax.Array, target: Target) -> State:
    """A start whose precisions are dispersed by the key."""
    field_key, walk_key = _random.split(key)
    fields = _fields.start_fields(field_key, as_arrays(target.fields))
    return State(fields, temporal.init(walk_key, target.walks))


def build_kernel() -> Callable[..., tuple[State, Info]]:
    """Build ``kernel(key, state, target)``."""
    update_walks = temporal.build_kernel()

    def kernel(key: jax.Array, state: State, target: Target) -> tuple[State, Info]:
        target = as_arrays(target)
        value_key, local_key, precision_key, walk_key = _random.split(key, 4)
        evidence = _level_evidence(state.walks, target)
        fields, iterations = _fields.draw_values(value_key, state.fields, evidence, target.fields)
        stiffness = target.fields.stiffness(fields.log_precision)
        moments = _fields.local_moments(
            local_key, fields.values, stiffness, evidence, target.fields
        )
        fields = _fields.draw_precisions(precision_key, fields, evidence, target.fields)
        walks, _ = update_walks(walk_key, state.walks, without_levels(fields.values, target))
        return State(fields, walks), Info(*moments, iterations)

    return kernel


def adapt(state: State, target: Target, sweep: ArrayLike) -> State:
    """Tune the move of the levels' precisions after warm-up sweep number ``sweep``, from 0."""
    return state._replace(fields=_fields.move_guide(state.fields, sweep))


def effect_moments(
    design: Design, target: Target, draws: temporal.State, levels: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The effects' posterior moments.

    Args:
        design: The model's coefficients.
        target: The posterior.
        draws: The ``walks`` of some states, stacked on a first axis.
        levels: The levels' (conditions, voxels) means and (conditions, conditions, voxels)
            covariances.

    Returns:
        (conditions, voxels, scans) means and (conditions, conditions, voxels, scans) covariances.
    """
    statistics, _, walks, _ = target.walks
    return WalkPosterior(design, statistics, walks, *draws, levels).moments(design.basis)


def as_top_level_api(target: Target) -> "SamplingAlgorithm":
    """The sampler as a blackjax algorithm; start it with ``init(None, key)``."""
    return as_algorithm(init, build_kernel(), target)


def _level_evidence(walks: temporal.State, target: Target) -> Evidence:
    """What the data say about the levels, when the walks count as noise."""
    rotation, weight = target.walks.walks.spectrum(*walks)
    rotated = product(rotation, target.walks.statistics.coordinates)
    return Evidence(product(rotation, target.level_design), weight, rotated)


def without_levels(levels: jax.Array, target: Target) -> temporal.Target:
    """The temporal model of what the levels leave unexplained."""
    statistics = target.walks.statistics
    remainder = statistics.coordinates - product(target.level_design, levels)
    return target.walks._replace(statistics=statistics._replace(coordinates=remainder))
