"""The estimates that the population model takes: ordinary least squares at one delay.

Whitening, or a delay of the voxel's own, weighs a response's misfit differently in each subject,
so their estimates would not be of one quantity. The standard errors still allow for long memory.
"""

import numpy as np

from ..question._regression import wide_covariance
from ..question._scores import Estimator, Scores, WideFit, nearest, usual_delay
from ..statistics import Statistics


def common_delay(fit: WideFit, hrf: str, delays: np.ndarray) -> int:
    """The index of the HRF's usual delay; as Poisson's has none, of the subject's median one."""
    delay = np.median(fit.delay) if hrf == "poisson" else usual_delay(hrf)
    return int(nearest(delays, np.array(delay)))


def least_squares(statistics: Statistics, delay: int) -> np.ndarray:
    """(conditions, voxels) effects."""
    covariance = wide_covariance(
        statistics.gram[:, delay].astype(float), np.ones(len(statistics.dof))
    )
    cross = np.sum(statistics.basis[delay] @ statistics.cross, axis=0, dtype=float)
    return (covariance @ cross).astype(np.float32)


def least_squares_sum(
    scores: Scores, estimate: np.ndarray, delay: int, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A (voxels,) weighted sum of those effects, and its variance under the scores' noise.

    Both are 0 if the design cannot estimate it.
    """
    alike = {"memory": np.zeros(1), "delay": np.array([delay])}
    unweighted = np.ones((1, len(scores.noise)))
    return Estimator(scores._replace(estimate=estimate, weights=unweighted, **alike))(weights)
