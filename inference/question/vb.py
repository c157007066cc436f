"""Mean-field variational Bayes for the indicators. Every step is exact, so the ELBO never falls."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import entr

from .target import Target, log_density, sweep

__all__ = ["VBInfo", "VBState", "build_kernel", "init"]


class VBState(NamedTuple):
    """``probability``: (colours, size) q(γ = 1)."""

    probability: jax.Array


class VBInfo(NamedTuple):
    """By-products of a pass.

    Attributes:
        elbo: The bound on log Σ_γ of the target's unnormalised probability, in nats.
        change: The sum over voxels of how far their probabilities moved.
    """

    elbo: jax.Array
    change: jax.Array


def init(target: Target) -> VBState:
    """Start with even odds."""
    return VBState(jnp.where(jnp.isfinite(target.log_odds), 0.5, 0.0).astype(jnp.float32))


def build_kernel() -> Callable[[VBState, Target], tuple[VBState, VBInfo]]:
    """Build ``kernel(state, target) -> (state, info)``: one pass over all voxels."""

    def kernel(state: VBState, target: Target) -> tuple[VBState, VBInfo]:
        target = jax.tree.map(jnp.asarray, target)
        probability, _ = sweep(state.probability, target, lambda colour, own: own)
        change = jnp.sum(jnp.abs(probability - state.probability))
        return VBState(probability), VBInfo(_elbo(probability, target), change)

    return kernel


def _elbo(probability: jax.Array, target: Target) -> jax.Array:
    return log_density(probability, target) + jnp.sum(entr(probability) + entr(1 - probability))
