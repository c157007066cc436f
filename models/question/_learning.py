"""Empirical Bayes for one question's prior, by the recipe of the single-condition model."""

import numpy as np

from ..spike_slab._learning import NARROWEST_SLAB, best_slab
from .evidence import log_bayes_factor
from .prior import Prior

_MOST_VOXELS = 20_000
_SMOOTH = 0.4  # correlation of neighbours' noise from which the likelihood's weight counts in full


def learn_slab(
    estimate: np.ndarray, variance: np.ndarray, slab_variance: float | None
) -> tuple[float, float]:
    """Fit the share of non-zero voxels and, unless it is given, the slab's variance.

    Voxels count one by one here, so noise that neighbours share needs no allowance.

    Args:
        estimate: (directions, voxels) unshrunk effects.
        variance: (directions, voxels) their sampling variances.
        slab_variance: τ, if it is not to be learnt.
    """
    step = -(-estimate.shape[1] // _MOST_VOXELS)
    estimate, variance = estimate[:, ::step], variance[:, ::step]
    # Many directions tell a narrow slab from the spike as well as one direction tells a wide one.
    narrowest = NARROWEST_SLAB**2 * float(np.median(variance)) / np.sqrt(len(estimate))
    return best_slab(
        lambda slab: log_bayes_factor(estimate, variance, Prior(0.0, 0.0, slab)),
        narrowest,
        slab_variance,
    )


def likelihood_weight(full: float, smoothness: float) -> float:
    """ω for noise with this correlation between neighbours: 1 for none, ``full`` when smooth."""
    return float(full ** np.clip(smoothness / _SMOOTH, 0, 1))
