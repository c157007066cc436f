"""Each voxel's delay, learnt once for all questions.

A delay chosen freely adds noise to a weak effect. So a voxel keeps the brain's usual delay unless
it responds clearly, and how far delays vary is learnt from the voxels that do.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

_MOST_VOXELS = 10_000
_USUAL_SPREAD = 0.75  # seconds, before the data have their say
_PRIOR_VOXELS = 10.0  # how many responding voxels that guess is worth
_ANYWHERE = 0.02  # share of the prior that stays uniform
_CLEAR_ODDS = 1e-3  # prior odds of a response that can speak for its delay
_STEPS = 8
_SLAB = 25.0  # the χ² of a modest response, in all conditions together


class Delays(NamedTuple):
    """Each voxel's (voxels,) mean delay in seconds, and its (delays, voxels) probabilities."""

    mean: np.ndarray
    probability: np.ndarray


def learn_delays(
    explained: np.ndarray,
    whole: np.ndarray,
    dof: float,
    conditions: int,
    delays: np.ndarray,
    usual: float,
) -> Delays:
    """Find the delays' posterior.

    Args:
        explained: (delays, voxels) weighted energy that the conditions explain.
        whole: (voxels,) weighted energy of the data.
        dof: Its degrees of freedom.
        conditions: How many regressors explain it.
        delays: (delays,) seconds.
        usual: Seconds; where the response peaks if it is not shifted.
    """
    # Zellner's g-prior with ψ integrated out: the evidence for a response, at each delay
    share = np.minimum(explained / np.maximum(whole, np.finfo(np.float32).tiny), 1 - 1e-6)
    evidence = [_log_factor(share, dof, conditions, width) for width in _widths(conditions)]
    largest = np.maximum(np.maximum(*evidence).max(axis=0), 0)
    by_delay = np.add(*(np.exp(np.maximum(one - largest, -60)) for one in evidence))
    silent = np.exp(-np.minimum(largest, 60))

    step = -(-len(whole) // _MOST_VOXELS)
    centre, spread = usual, _USUAL_SPREAD
    for _ in range(_STEPS):
        prior = _prior(delays, centre, spread)
        counts = _posterior(by_delay[:, ::step], silent[::step], prior).sum(axis=1, dtype=float)
        total = counts.sum() + _PRIOR_VOXELS
        centre = (counts @ delays + _PRIOR_VOXELS * usual) / total
        squares = counts @ (delays - centre) ** 2 + _PRIOR_VOXELS * _USUAL_SPREAD**2
        spread = np.sqrt(squares / total)
    posterior = _posterior(by_delay, silent, _prior(delays, centre, spread))
    unclear = 1 - posterior.sum(axis=0)
    mean = delays @ posterior + unclear * centre
    posterior += _prior(delays, centre, spread).astype(np.float32)[:, None] * unclear
    return Delays(mean, np.maximum(posterior, 0, out=posterior))


def _prior(delays: np.ndarray, centre: float, spread: float) -> np.ndarray:
    bell = special.softmax(-(((delays - centre) / spread) ** 2) / 2)
    return (1 - _ANYWHERE) * bell + _ANYWHERE / len(delays)


def _widths(conditions: int) -> tuple[float, float]:
    return _SLAB / conditions, 16 * _SLAB / conditions**0.5


def _log_factor(share: np.ndarray, dof: float, conditions: int, width: float) -> np.ndarray:
    """Half the Bayes factor of a response against none, as a logarithm."""
    kept = np.float32(width / (1 + width))
    constant = np.float32(conditions * np.log1p(width) / 2 + np.log(2))
    return np.float32(-dof / 2) * np.log(1 - kept * share) - constant


def _posterior(by_delay: np.ndarray, silent: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """(delays, voxels) probability of a clear response at each delay."""
    joint = by_delay * (_CLEAR_ODDS * prior[:, None]).astype(np.float32)
    return joint / (joint.sum(axis=0) + silent)
