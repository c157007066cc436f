"""The parameters of the Geyer process, their prior, and the weights that they stand for.

Parameters are one vector: log β at the lowest and at the highest level (a single value if there
is one level), then log γ for each region.
"""

import dataclasses

import jax
import jax.numpy as jnp

from ..peaks.window import Array
from .process import Process, Terms

__all__ = ["Prior", "weights_of"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Prior:
    """Log-normal β at the end levels, and uniform γ.

    Attributes:
        log_beta_mean: Mean of log β, with β in points per subject and mm² or mm³.
        log_beta_sd: Its standard deviation.
        gamma_low: Least γ.
        gamma_high: Greatest γ.
        linear: Whether β is linear in the level, ψ₁ + ψ₂ level, or else the exponential of that.
    """

    log_beta_mean: float
    log_beta_sd: float = 3.0
    gamma_low: float = 0.5
    gamma_high: float = 2.0
    linear: bool = dataclasses.field(default=True, metadata={"static": True})


def intensity_parameters(process: Process) -> int:
    """How many of the parameters describe β."""
    return min(process.levels, 2)


def weights_of(parameters: Array, process: Process, prior: Prior) -> Terms:
    """Each level's log β and each region's log γ, from the (parameters,) vector."""
    ends = intensity_parameters(process)
    first, last = parameters[0], parameters[ends - 1]
    share = jnp.linspace(0, 1, process.levels)
    if prior.linear:
        log_beta = first + jnp.log(1 - share + share * jnp.exp(last - first))
    else:
        log_beta = first + share * (last - first)
    return Terms(log_beta, parameters[ends:])


def log_prior(parameters: Array, process: Process, prior: Prior) -> jax.Array:
    """Log density of the parameter vector, up to a constant."""
    log_beta, log_gamma = jnp.split(parameters, [intensity_parameters(process)])
    allowed = (log_gamma >= jnp.log(prior.gamma_low)) & (log_gamma <= jnp.log(prior.gamma_high))
    standardised = (log_beta - prior.log_beta_mean) / prior.log_beta_sd
    return jnp.where(allowed, log_gamma, -jnp.inf).sum() - jnp.sum(standardised**2) / 2
