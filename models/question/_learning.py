"""Empirical Bayes for one question's prior, by the recipe of the single-condition model."""

import numpy as np

from ..spike_slab._learning import NARROWEST_SLAB, best_slab
from .evidence import log_bayes_factor
from .prior import Prior

# With shared noise taken out, regions can hold together more firmly, and reach further.
PULL, LEAN_IN_VOLUMES = 9.0, 0.1  # log odds
_MOST_VOXELS = 20_000
_LEAN_PER_DOUBLING, _MOST_LEAN = 0.75, 2.0  # log odds
_SMOOTHEST = (0.6, 0.8)  # on a mesh, the correlations over which the weight falls further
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
    return best_slab(
        lambda slab: log_bayes_factor(estimate, variance, Prior(0.0, 0.0, slab)),
        _narrowest(variance),
        slab_variance,
    )


def extra_lean(slab_variance: float, variance: np.ndarray) -> float:
    """What to take off d, for a slab that is wide beside (directions, voxels) sampling variances.

    Strong effects draw their own edges. The Gaussian slab still expects unseen ones beyond those,
    and a selection would spend its false discoveries there twice over.
    """
    doublings = np.log2(slab_variance / _narrowest(variance))
    return float(np.clip(_LEAN_PER_DOUBLING * (doublings - 1), 0, _MOST_LEAN))


def _narrowest(variance: np.ndarray) -> float:
    # Many directions tell a narrow slab from the spike as well as one direction tells a wide one.
    typical = np.median(variance[:, :: -(-variance.shape[1] // _MOST_VOXELS)])
    return NARROWEST_SLAB**2 * float(typical) / np.sqrt(len(variance))


def likelihood_weight(full: float, smoothness: float, interpolated: bool = False) -> float:
    """ω for noise with this correlation between neighbours: 1 for none, ``full`` when smooth.

    Smooth scans that are then interpolated onto a mesh say each thing still more often.
    """
    beyond = np.interp(smoothness, _SMOOTHEST, (0, 0.4)) if interpolated else 0.0
    return float(full ** (np.clip(smoothness / _SMOOTH, 0, 1) + beyond))
