"""Empirical Bayes for the share of voxels with an effect, and for the slab's shape."""

import numpy as np

from .evidence import Evidence
from .prior import Slab

# Rises and falls that a study could just detect, and two wide parts that leave large ones unshrunk
USUAL_SLAB = Slab(
    weight=np.array([0.4, 0.4, 0.15, 0.05]),
    mean=np.array([3.5, -3.5, 0.0, 0.0]),
    sd=np.array([2.5, 2.5, 8.0, 40.0]),
)
_USUAL_PART = 0.3  # of the weights, so that a map of rises can still show a fall
_SHARES = (5e-4, 0.9)
_STEPS = 100


def learn_mixture(score: np.ndarray, evidence: Evidence) -> tuple[float, Slab]:
    """Fit the share and the slab's weights to (voxels,) normal scores taken one by one, by EM.

    One voxel with an effect and one without are added, which matters only where voxels are few.
    """
    edges = (evidence.score[1:] + evidence.score[:-1]) / 2
    counts = np.bincount(np.searchsorted(edges, score), minlength=len(evidence.score))
    log_factor = np.vstack([np.zeros(len(counts)), evidence.log_factor])[:, counts > 0]
    factor, counts = np.exp(log_factor - log_factor.max(axis=0)), counts[counts > 0]
    added = np.append(1.0, USUAL_SLAB.weight)
    weight = np.append(0.9, 0.1 * USUAL_SLAB.weight)
    for _ in range(_STEPS):
        weight = (weight * (factor @ (counts / (weight @ factor))) + added) / (counts.sum() + 2)
    learnt = (1 - _USUAL_PART) * weight[1:] / weight[1:].sum() + _USUAL_PART * USUAL_SLAB.weight
    return float(np.clip(1 - weight[0], *_SHARES)), USUAL_SLAB._replace(weight=learnt)
