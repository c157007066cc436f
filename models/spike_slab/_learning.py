"""Empirical Bayes for the activation prior: sparsity, coupling and slab width from the data.

The share of active voxels and the slab's width maximise the likelihood of the voxels taken one by
one. Unlike a pseudo-likelihood of the indicators, that is not misled by spatially smooth noise,
whose chance excursions look like tight clusters of activation.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

NARROWEST_SLAB = 3.0  # in standard errors; any narrower and it would pass for the spike
_SLAB_DOUBLINGS = 16
_SHARES = (5e-4, 0.5)
STRONGEST_PULL = 8.0  # log odds between having no active neighbour and having only active ones
LEAN_TO_INACTIVE = 0.3  # log odds, at a straight edge of an active region
_FEWEST_NEIGHBOURS = 4


def learn_slab(
    estimate: np.ndarray, error_variance: np.ndarray, slab_variance: float | None = None
) -> tuple[float, float]:
    """Fit one condition's share of active voxels and, unless it is given, its slab variance.

    Args:
        estimate: (delays, voxels) least-squares effects.
        error_variance: (delays, voxels) their sampling variances.
        slab_variance: τ, if it is not to be learnt.
    """
    estimable = np.all(error_variance > 0, axis=0)
    if not estimable.any():
        return _SHARES[0], slab_variance or 1.0
    estimate, error_variance = estimate[:, estimable], error_variance[:, estimable]
    narrowest = NARROWEST_SLAB**2 * float(np.median(error_variance[len(error_variance) // 2]))
    return best_slab(
        lambda slab: _log_bayes_factor(estimate, error_variance, slab), narrowest, slab_variance
    )


def best_slab(
    log_factor: Callable[[float], np.ndarray], narrowest: float, slab_variance: float | None
) -> tuple[float, float]:
    """The likeliest share and slab variance, given the voxels' log Bayes factors at any slab."""
    candidates = [slab_variance] if slab_variance else narrowest * 2.0 ** np.arange(_SLAB_DOUBLINGS)
    best = (-np.inf, _SHARES[0], float(candidates[0]))
    for variance in map(float, candidates):
        fit = (*_fit_share(log_factor(variance)), variance)
        if fit[0] < best[0]:
            break
        best = fit
    return best[1:]


def learn_coupling(share: float, degree: float, pull: float = STRONGEST_PULL) -> float:
    """Choose e for a graph of this mean degree: weaker, the more common activation is.

    In a dense map a strong coupling would fill the thin inactive gaps between regions.
    """
    return pull * (1 - share) / max(degree, _FEWEST_NEIGHBOURS)


def learn_sparsity(
    share: Any, coupling: float, degree: float, lean: float = LEAN_TO_INACTIVE
) -> Any:
    """Choose d to give this share in the mean field, but so that no region grows unaided."""
    pull = coupling * degree
    return np.minimum(np.log(share / (1 - share)) - pull * share, -pull / 2 - lean)


def _log_bayes_factor(estimate: np.ndarray, error_variance: np.ndarray, slab: float) -> np.ndarray:
    """(voxels,) evidence for the slab over the spike, averaged over delays."""
    unshrunk = error_variance / (error_variance + slab)
    by_delay = (estimate**2 / error_variance * (1 - unshrunk) + np.log(unshrunk)) / 2
    largest = by_delay.max(axis=0)
    return largest + np.log(np.mean(np.exp(by_delay - largest), axis=0), dtype=float)


def _fit_share(log_factor: np.ndarray) -> tuple[float, float]:
    """The largest log likelihood of the two-part mixture, and the share that reaches it.

    One active and one inactive voxel are added, which matters only where voxels are few.
    """
    excess = np.exp(np.minimum(log_factor, 30.0)) - 1
    low, high = _SHARES
    for _ in range(14):
        share = np.sqrt(low * high)
        rising = np.sum(excess / (1 + share * excess)) + 1 / share - 1 / (1 - share) > 0
        low, high = (share, high) if rising else (low, share)
    return np.sum(np.logaddexp(np.log1p(-share), np.log(share) + log_factor)), float(share)
