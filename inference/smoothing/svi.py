"""Stochastic variational inference for the spatial model.

The family is q(effects) q(λ) Π q(1/σᵢ²). The effects' factor is Gaussian with the full spatial
precision, since independent voxels would badly understate a smooth field's uncertainty. It is
exact given the others, which are gamma. The ELBO's gradient in their log means is estimated from
one draw of the effects per step, and followed with optax.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from .. import _random
from . import _fields
from ._algorithm import as_arrays
from ._evidence import Evidence, evidence_of, transform
from ._field_prior import FieldPrior
from ._guide import prior_share
from .spatial import Info, Target, build_target

__all__ = ["Info", "Parameters", "State", "Target", "build_kernel", "build_target", "init"]


class Parameters(NamedTuple):
    """The variational parameters, or a gradient in them.

    Attributes:
        log_precision: (precisions,) log E[λ].
        log_noise_precision: (voxels,) log E[1/σ²].
    """

    log_precision: jax.Array
    log_noise_precision: jax.Array


class State(NamedTuple):
    """The optimisation's state.

    Attributes:
        parameters: The gamma factors' log means.
        mean: (conditions, voxels) the mean of q(effects) before the last step.
        gradient: That step's gradient, scaled to lie between −2 and 2.
        optimiser: optax's state.
    """

    parameters: Parameters
    mean: jax.Array
    gradient: Parameters
    optimiser: optax.OptState


def init(target: Target, optimiser: optax.GradientTransformation) -> State:
    """Start where prior and data weigh the same."""
    target = as_arrays(target)
    start = Parameters(target.fields.hyperprior.typical, -jnp.log(target.rough_variance))
    mean = jnp.zeros((len(target.fields.group), target.fields.lattice.size))
    return State(start, mean, jax.tree.map(jnp.zeros_like, start), optimiser.init(start))


def build_kernel(optimiser: optax.GradientTransformation) -> Callable[..., tuple[State, Info]]:
    """Build ``step(key, state, target)``. A plain step of size 1 is about a Newton step."""

    def step(key: jax.Array, state: State, target: Target) -> tuple[State, Info]:
        statistics, prior, fields, _ = as_arrays(target)
        draw_key, local_key = _random.split(key)
        precision, noise_precision = map(jnp.exp, state.parameters)
        evidence = evidence_of(statistics, noise_precision)
        stiffness = fields.stiffness(state.parameters.log_precision)

        system = fields.system(evidence, stiffness)
        score = _fields.score(state.mean, stiffness, evidence, fields)
        perturbed = score + _fields.perturbation(draw_key, stiffness, evidence, fields)
        steps, iterations = jax.lax.map(system.solve, jnp.stack([score, perturbed]))
        mean, draw = state.mean + steps

        def by_precision(values: jax.Array) -> jax.Array:
            return jax.ops.segment_sum(values, fields.group, len(precision))

        # rank − λ tr(QP⁻¹): the number of directions that the data, not the prior, decide
        share = _prior_share(draw - mean, stiffness, evidence, fields)
        decided = by_precision(fields.rank * (1 - share))
        roughness = by_precision(jnp.sum(mean * fields.times(mean), axis=-1))
        errors = statistics.coordinates - transform(statistics.design, draw)
        squares = statistics.residual + jnp.sum(errors**2, axis=0)
        gradient = Parameters(
            _scaled_gradient(prior.shape + decided / 2, precision * (prior.rate + roughness / 2)),
            _scaled_gradient(
                prior.noise_shape + statistics.count / 2,
                noise_precision * (prior.noise_rate + squares / 2),
            ),
        )

        updates, memory = optimiser.update(gradient, state.optimiser, state.parameters)
        parameters = Parameters(*optax.apply_updates(state.parameters, updates))
        moments = _fields.local_moments(local_key, draw, stiffness, evidence, fields)
        return State(parameters, mean, gradient, memory), Info(*moments, iterations.max())

    return step


def _prior_share(
    fluctuation: jax.Array, stiffness: jax.Array, evidence: Evidence, prior: FieldPrior
) -> jax.Array:
    """(fields,) tr(ΛQP⁻¹) / rank, estimated from one N(0, P⁻¹) draw."""
    from_prior = stiffness * jnp.sum(fluctuation * prior.times(fluctuation), axis=-1)
    from_data = jnp.sum(fluctuation * evidence.times(fluctuation), axis=-1)
    return prior_share(from_prior, from_data - (prior.size - prior.rank))


def _scaled_gradient(gain: jax.Array, cost: jax.Array) -> jax.Array:
    """The negative ELBO's gradient, ``cost − gain``, over an estimate of its curvature."""
    return 2 * (cost - gain) / (cost + gain)
