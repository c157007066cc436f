"""The estimates that the population model takes: ordinary least squares at one delay.

Whitening, or a delay of the voxel's own, weighs a response's misfit differently in each subject,
so their estimates would not be of one quantity. The standard errors still allow for long memory.
"""

import numpy as np

from ..question._regression import regress
from ..question._scores import Estimator, Scores, WideFit, nearest, usual_delay
from ..statistics import Statistics


def common_delay(fit: WideFit, hrf: str, delays: np.ndarray) -> int:
    """The index of the HRF's usual delay; as Poisson's has none, of the subject's median one."""
    delay = np.median(fit.delay) if hrf == "poisson" else usual_delay(hrf)
    return int(nearest(delays, np.array(delay)))


def least_squares(statistics: Statistics, delay: int) -> np.ndarray:
    """(conditions, voxels) effects."""
    return regress(statistics, *_unweighted(statistics.energy.shape, delay)).estimate


def least_squares_estimator(scores: Scores, estimate: np.ndarray, delay: int) -> Estimator:
    """Gives weighted sums of those effects, with their variances under the scores' noise."""
    weights, memory, index = _unweighted(scores.noise.shape, delay)
    return Estimator(
        scores._replace(estimate=estimate, weights=weights, memory=memory, delay=index)
    )


def _unweighted(shape: tuple[int, ...], delay: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    levels, voxels = shape
    return np.ones((1, levels)), np.zeros(voxels, int), np.full(voxels, delay)
