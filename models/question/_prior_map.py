"""Let a map of expectations shift each voxel's prior odds, as far as the data bear it out."""

import numpy as np
from scipy import special

from ..spike_slab._learning import learn_sparsity

_MOST_VOXELS = 20_000
_FARTHEST = 4.0  # SDs; a few extreme values must not set the weight
_LEAST_GAIN = 3.0  # nats, for the map to be used at all
_LOG_ODDS = (-7.6, 2.0)  # of a voxel's share
_LEAN_TO_ACTIVE = 0.5  # of the log odds, where most voxels are expected to be active


def standardised(values: np.ndarray) -> np.ndarray:
    """(voxels,) a map in SDs from its mean."""
    return np.clip((values - values.mean()) / values.std(), -_FARTHEST, _FARTHEST).astype(
        np.float32
    )


def learn_weight(
    log_factor: np.ndarray, prior_map: np.ndarray, likelihood_weight: float
) -> tuple[float, float]:
    """Fit logit P(active) = a + b × map to the voxels one by one, with b half-normal a priori.

    Returns:
        a and b; b is 0 unless the map clearly predicts the activation.
    """
    from scipy import optimize  # slow to import, and most fits have no prior map

    step = -(-len(log_factor) // _MOST_VOXELS)
    log_factor, prior_map = log_factor[::step], prior_map[::step]

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        log_odds = parameters[0] + parameters[1] * prior_map
        value = np.sum(np.logaddexp(0, log_odds) - np.logaddexp(0, log_odds + log_factor))
        error = special.expit(log_odds) - special.expit(log_odds + log_factor)
        slope = likelihood_weight * np.array([error.sum(), error @ prior_map])
        return likelihood_weight * value + parameters[1] ** 2 / 2, slope + np.array(
            [0, parameters[1]]
        )

    without, found = (
        optimize.minimize(loss, [-3.0, 0.0], jac=True, bounds=[(-12, 0), (0, most)])
        for most in (0, 10)
    )
    best = found if without.fun - found.fun > _LEAST_GAIN else without
    return float(best.x[0]), float(best.x[1])


def shifted_sparsity(
    log_odds: np.ndarray, coupling: float, degree: float, lean: float
) -> np.ndarray:
    """(voxels,) d for these log odds of a voxel's being active."""
    log_odds = np.clip(log_odds, *_LOG_ODDS)
    share = special.expit(np.minimum(log_odds, 0))
    return learn_sparsity(share, coupling, degree, lean) + _LEAN_TO_ACTIVE * np.maximum(log_odds, 0)
