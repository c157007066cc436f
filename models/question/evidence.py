"""What one voxel's score says of its effect, with the slab integrated out."""

import numpy as np
from scipy import special

from .prior import Prior

__all__ = ["effect_posterior", "log_bayes_factor", "slab_posterior"]


def log_bayes_factor(estimate: np.ndarray, variance: np.ndarray, prior: Prior) -> np.ndarray:
    """(voxels,) evidence for the slab over the spike, in nats.

    Args:
        estimate: (voxels,) unshrunk effects; or (directions, voxels), for independent estimates
            that share one indicator and one slab variance.
        variance: Their sampling variances, in the same shape.
        prior: Its slab variance and likelihood weight are used.
    """
    variance = np.atleast_2d(variance) / prior.likelihood_weight
    unshrunk = variance / (variance + prior.slab_variance)
    return np.sum(estimate**2 / variance * (1 - unshrunk) + np.log(unshrunk), axis=0) / 2


def slab_posterior(
    estimate: np.ndarray, variance: np.ndarray, prior: Prior
) -> tuple[np.ndarray, np.ndarray]:
    """The (voxels,) mean and variance of an effect, given that it is not zero."""
    variance = variance / prior.likelihood_weight
    kept = prior.slab_variance / (variance + prior.slab_variance)
    return kept * estimate, kept * variance


def effect_posterior(
    estimate: np.ndarray, variance: np.ndarray, prior: Prior, inclusion: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An effect's posterior mean, SD and probability of being above zero, each (voxels,).

    Args:
        estimate: (voxels,) unshrunk effects.
        variance: (voxels,) their sampling variances.
        prior: Its slab variance and likelihood weight are used.
        inclusion: (voxels,) posterior probability of not being zero.
    """
    mean, variance = slab_posterior(estimate, variance, prior)
    sd = np.sqrt(inclusion * (variance + (1 - inclusion) * mean**2))
    return inclusion * mean, sd, inclusion * special.ndtr(mean / np.sqrt(variance))
