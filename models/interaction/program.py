"""The interaction model as a NumPyro program: the definition that the samplers are tested on."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from ..peaks.window import Array
from .prior import Prior, intensity_parameters, weights_of
from .process import EMPTY, Process, Terms

__all__ = ["program"]


def program(
    position: Array,
    subject: Array,
    process: Process,
    prior: Prior,
    log_normaliser: Callable[[Terms], jax.Array] | None = None,
) -> None:
    """The joint density of ``log_beta``, ``gamma`` and a pattern, comparing all pairs of points.

    Args:
        position: (points, dimensions) in mm.
        subject: (points,), ``EMPTY`` in unused slots.
        process: The window and the fixed settings.
        prior: The parameters' prior.
        log_normaliser: The log of the process's normalising constant, given its weights. It is
            known only in tiny windows. Without it the density is right as a function of the
            pattern but not of the parameters, so do not sample them from it.
    """
    with numpyro.plate("end_level", intensity_parameters(process)):
        log_beta = numpyro.sample("log_beta", dist.Normal(prior.log_beta_mean, prior.log_beta_sd))
    with numpyro.plate("region", process.regions):
        gamma = numpyro.sample("gamma", dist.Uniform(prior.gamma_low, prior.gamma_high))
    weights = weights_of(jnp.hstack([log_beta, jnp.log(gamma)]), process, prior)

    used = subject != EMPTY
    pair = used & used[:, None] & ~jnp.eye(len(subject), dtype=bool)
    same_subject = subject == subject[:, None]
    distance = jnp.linalg.norm(position - position[:, None], axis=-1)
    eligible = pair & ~same_subject if process.between_subjects else pair
    neighbours = jnp.sum(eligible & (distance <= process.reach), axis=1)
    too_close = jnp.any(pair & same_subject & (distance < process.hard_core))
    outside = jnp.any(used & ~process.window.contains(position))

    voxel = process.window.voxel(position)
    own_log_beta = weights.level[jnp.asarray(process.level)[process.level_index(voxel, subject)]]
    own_log_gamma = weights.region[jnp.asarray(process.region)[voxel]]
    each = own_log_beta + own_log_gamma * jnp.minimum(neighbours, process.saturation)
    numpyro.factor("points", jnp.where(too_close | outside, -jnp.inf, jnp.sum(used * each)))
    if log_normaliser is not None:
        numpyro.factor("normaliser", -log_normaliser(weights))
