"""All that any question needs of a subject: unshrunk effects, and how sure they are."""

from typing import NamedTuple

import numpy as np

from .._pilot import fit_noise
from ..hrf import hrf
from ..statistics import Statistics
from ._delays import learn_delays
from ._regression import Regression, explained_by_delay, regress, wide_covariance, wide_precision

_MEMORY_STEP = 0.1
_MOST_VOXELS = 20_000
# Degrees of freedom that the noise model is worth against a voxel's own residuals
VOXEL_PRIOR_DOF = 20.0  # for its overall variance
LEVEL_PRIOR_DOF = 50.0  # for each level's


class Scores(NamedTuple):
    """Generalised least squares at each voxel's own noise and delay.

    Attributes:
        estimate: (conditions, voxels) effects.
        noise: (levels, voxels) variance of the noise in each wavelet level.
        memory: (voxels,) the row of ``weights`` that each voxel was fitted with.
        delay: (voxels,) its index in the grid of delays.
        gram: (levels, delays, conditions, conditions) xᵀx.
        weights: (points, levels) precision of each level when ψ = 1, for each value of α.
        dof: (levels,) residual degrees of freedom.
    """

    estimate: np.ndarray
    noise: np.ndarray
    memory: np.ndarray
    delay: np.ndarray
    gram: np.ndarray
    weights: np.ndarray
    dof: np.ndarray

    def at(self, voxels: np.ndarray | slice) -> "Scores":
        """The same for some of the voxels."""
        own = ("estimate", "noise", "memory", "delay")
        return self._replace(**{key: getattr(self, key)[..., voxels] for key in own})


class WideFit(NamedTuple):
    """The fit under the wide prior, with each voxel's most likely noise.

    Attributes:
        scores: For questions.
        residual: (levels, voxels) residual energy, of ``scores.dof`` degrees of freedom.
        delay: (voxels,) seconds.
        variance: (voxels,) ψ.
        memory: (points,) the values of α that the rows of ``scores.weights`` stand for.
        level_variance: (levels,) how far each level's variance lies from the power law.
        delay_probability: (delays, voxels) the posterior whose mean is ``delay``.
    """

    scores: Scores
    residual: np.ndarray
    delay: np.ndarray
    variance: np.ndarray
    memory: np.ndarray
    level_variance: np.ndarray
    delay_probability: np.ndarray


def usual_delay(name: str) -> float:
    """The delay, in seconds, at which a response function is not shifted."""
    if name == "poisson":
        return 6.0
    time = np.arange(0.0, 20.0, 0.05)
    return float(time[np.argmax(hrf(name, time))])


def fit_wide(
    statistics: Statistics,
    delays: np.ndarray,
    usual: float,
    max_memory: float = 2.0,
    free_levels: bool = True,
) -> WideFit:
    """Fit all conditions at once, and learn each voxel's noise and delay.

    Args:
        statistics: One subject's.
        delays: (delays,) the seconds that they were made for.
        usual: Seconds; the delay to expect, from :func:`usual_delay`.
        max_memory: α runs from 0 to this; 0 for white noise.
        free_levels: Whether to learn a factor on each level's variance.
    """
    levels, conditions, _, voxels = statistics.cross.shape
    memory = np.linspace(0, max_memory, round(max_memory / _MEMORY_STEP) + 1)
    weights = np.exp2(np.outer(memory, np.arange(levels)))
    delay = np.full(voxels, np.clip(usual, delays[0], delays[-1]))
    best = np.full(voxels, len(memory) // 4)
    fit = regress(statistics, weights, best, nearest(delays, delay))
    level_variance = _level_variance(fit, weights) if free_levels else np.ones(levels)
    weights /= level_variance
    best, _ = fit_noise(fit.residual, fit.dof, weights)
    chance = np.ones((1, voxels), np.float32)
    if len(delays) > 1:
        explained, whole = explained_by_delay(statistics, weights, best)
        dof = float(statistics.dof.sum())
        delay, chance = learn_delays(explained, whole, dof, conditions, delays, float(delay[0]))
    index = nearest(delays, delay)
    fit = regress(statistics, weights, best, index)
    own_best, variance = fit_noise(fit.residual, fit.dof, weights)
    noise = moderated(fit.residual, fit.dof, variance / weights[own_best].T)
    scores = Scores(
        fit.estimate, noise, best.astype(np.int16), index, statistics.gram, weights, fit.dof
    )
    return WideFit(scores, fit.residual, delay, variance, memory, level_variance, chance)


def with_noise(fit: WideFit, variance: np.ndarray, memory: np.ndarray) -> Scores:
    """The scores under a better estimate of each voxel's (voxels,) ψ and α."""
    scale = np.arange(len(fit.level_variance))[:, None]
    expected = variance * np.exp2(-scale * memory) * fit.level_variance[:, None]
    return fit.scores._replace(noise=moderated(fit.residual, fit.scores.dof, expected))


def moderated(
    energy: np.ndarray, dof: np.ndarray, expected: np.ndarray, trust: float = VOXEL_PRIOR_DOF
) -> np.ndarray:
    """(levels, voxels) variances, between what a noise model expects and what the energies show."""
    ratio = energy / expected
    overall = (ratio.sum(axis=0) + trust) / (dof.sum() + trust)
    by_level = (ratio + LEVEL_PRIOR_DOF * overall) / (dof[:, None] + LEVEL_PRIOR_DOF)
    return np.maximum(expected * by_level, np.finfo(np.float32).tiny).astype(np.float32)


def nearest(grid: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each value's index in a rising grid."""
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, values).astype(np.int16)


def _level_variance(fit: Regression, power_law: np.ndarray) -> np.ndarray:
    residual = fit.residual[:, :: -(-fit.residual.shape[1] // _MOST_VOXELS)]
    factor = np.ones(len(fit.dof))
    for _ in range(3):
        best, variance = fit_noise(residual, fit.dof, power_law / factor)
        # A level that the high-pass filter all but emptied says little, and stays near 1.
        factor = (np.mean(residual * power_law[best].T / variance, axis=1) + 0.1) / (fit.dof + 0.1)
    return factor


class Estimator:
    """Gives any weighted sum's estimate and variance, at a cost linear in the conditions.

    If the scores have one ``memory`` and one ``delay``, those serve for all voxels.
    """

    def __init__(self, scores: Scores) -> None:
        self.scores = scores
        delays = scores.gram.shape[1]
        cell = scores.memory.astype(int) * delays + scores.delay
        is_used = np.bincount(cell) > 0
        cells, self._cell = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[cell]
        memory, self._delay = np.divmod(cells, delays)
        self._weights = scores.weights[memory]
        self._covariance = np.array(
            [
                wide_covariance(scores.gram[:, at], own)
                for at, own in zip(self._delay, self._weights, strict=True)
            ]
        )
        self._usual = int(np.argmax(np.bincount(self._cell)))

    def is_estimable(self, weights: np.ndarray) -> bool:
        """Whether the data say more than the wide prior about these (conditions,) weights."""
        solved = self._covariance[self._usual] @ weights
        gram = self.scores.gram[:, self._delay[self._usual]]
        ridge = wide_precision(np.tensordot(self._weights[self._usual], gram, 1))
        return bool(solved**2 @ ridge < 0.5 * (solved @ weights))

    def level_shares(self, weights: np.ndarray) -> np.ndarray:
        """(levels, voxels) what a unit of noise variance in each level adds to the estimate's."""
        solved = self._covariance @ weights
        shares = np.empty(self._weights.shape)
        for at in np.unique(self._delay):
            own = self._delay == at
            shares[own] = np.sum(solved[own] @ self.scores.gram[:, at] * solved[own], axis=-1).T
        return np.take(np.float32(np.maximum(shares * self._weights**2, 0).T), self._cell, axis=1)

    def __call__(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (voxels,) estimate and variance; both 0 if the design cannot estimate it."""
        if not self.is_estimable(weights):
            return np.zeros(self.scores.noise.shape[1]), np.zeros(self.scores.noise.shape[1])
        used = np.flatnonzero(weights)
        variance = np.einsum("lv,lv->v", self.level_shares(weights), self.scores.noise, dtype=float)
        return weights[used] @ self.scores.estimate[used], variance

    def strength(self) -> np.ndarray:
        """(voxels,) the largest absolute z score of any condition."""
        largest = np.zeros(self.scores.noise.shape[1])
        for row in np.eye(len(self.scores.estimate)):
            estimate, variance = self(row)
            largest = np.maximum(largest, np.abs(estimate) / np.sqrt(variance + 1e-300))
        return largest

    def independent_rows(self, rows: np.ndarray) -> np.ndarray:
        """Weights that span what (expressions, conditions) rows do, with uncorrelated estimates.

        They are uncorrelated at the least and the most memory, and so nearly at every voxel's.
        """
        from scipy import linalg

        rows = linalg.orth((rows / np.linalg.norm(rows, axis=1, keepdims=True)).T, 1e-8).T
        gram = self.scores.gram[:, self._delay[self._usual]]
        white, slow = (
            rows @ wide_covariance(gram, self.scores.weights[at]) @ rows.T for at in (0, -1)
        )
        return linalg.eigh(slow, white)[1].T @ rows


def heavy_tailed(estimate: np.ndarray, variance: np.ndarray, dof: float) -> np.ndarray:
    """The variance that gives an estimate the normal score of its Student t (Wallace, 1959)."""
    dof += VOXEL_PRIOR_DOF
    share = np.maximum(estimate**2 / variance / dof, 1e-12)
    # Beyond a t of 6 nothing is in doubt, and a larger variance would only shrink the effect.
    share = np.minimum(share, 36 / dof)
    return variance * share / np.log1p(share) * ((8 * dof + 3) / (8 * dof + 1)) ** 2
