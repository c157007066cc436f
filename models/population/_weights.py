"""Each subject's weight at each voxel: by first-level variance, by noisiness, and by outlying."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ._regression import Regression, regress

_ROUNDS = 4
_REML_STEPS = 8
_FEWEST_VOXELS = 20  # to judge a subject's whole map by
_ORDINARY_SPREAD = 2.25  # times the median subject's; a map within it keeps all its weight
_OUTLIER_TAIL = 5e-4  # one-sided probability of the residual that loses half its weight
_OUTLIER_DOF = 4.0  # what the pooled variance is worth when a residual is judged


class Pooled(NamedTuple):
    """What the voxels have in common.

    Attributes:
        between: The usual τ²; 1 without first-level variances, where it is all the variance.
        factor: (subjects,) multiplies each subject's variance.
        spread: (subjects,) each map's residual SD, over that of the median subject in its group.
        scale: The usual variance of a weighted residual.
    """

    between: float
    factor: np.ndarray
    spread: np.ndarray
    scale: float


class Weights(NamedTuple):
    """Weights of some voxels.

    Attributes:
        weight: (subjects, voxels) inverse relative variances; 0 where a value is missing.
        inlier: (subjects, voxels) from 1 for an ordinary value to 0 for an outlying or missing one.
        between: (voxels,) τ², or ``None`` without first-level variances.
    """

    weight: np.ndarray
    inlier: np.ndarray
    between: np.ndarray | None


def pool(
    design: np.ndarray,
    groups: np.ndarray,
    values: np.ndarray,
    variance: np.ndarray | None,
    seen: np.ndarray,
    robust: bool,
) -> Pooled:
    """Learn from a sample of voxels. Arrays are (subjects, voxels); ``seen`` is 1 or 0."""
    factor, spread = np.ones((2, len(design)), np.float32)
    between = 1.0
    for _ in range(_ROUNDS):
        trust = seen / factor[:, None]
        if variance is not None:
            between = float(np.median(_reml(design, values, variance, trust, seen)))
        weight = seen / (between if variance is None else variance + between)
        fit = regress(design, values, weight / factor[:, None])
        square = np.where(seen > 0, weight * fit.residual**2 / fit.freedom, np.nan)
        local = np.maximum(np.nanmean(square / factor[:, None], axis=0), 1e-30)
        own = np.array([_typical(row) for row in square / local])
        usual = np.array([np.median(own[groups == g]) for g in range(groups.max() + 1)])
        if values.shape[1] >= _FEWEST_VOXELS:
            spread = np.sqrt(own / usual[groups])
        factor = usual[groups] / np.median(usual[groups])
        if robust:
            # Gently at first: a somewhat noisy subject is often one who responds strongly.
            factor *= np.maximum(np.minimum((spread / _ORDINARY_SPREAD) ** 4, spread**2), 1)
        factor = factor.astype(np.float32)
    return Pooled(between, factor, spread, float(np.median(local)))


def weigh(
    design: np.ndarray,
    values: np.ndarray,
    variance: np.ndarray | None,
    seen: np.ndarray,
    pooled: Pooled,
    pooling: float,
    robust: bool,
) -> Weights:
    """Weigh (subjects, voxels) values. ``pooling`` is what the usual τ² is worth, in subjects."""
    trust, inlier = seen / pooled.factor[:, None], seen
    dof = design.shape[0] - design.shape[1]
    if robust:
        weight = trust if variance is None else trust / (variance + pooled.between)
        inlier = seen * _inlier(regress(design, values, weight), weight, seen, pooled.scale, dof)
        trust = trust * inlier
    if variance is None:
        return Weights(trust, inlier, None)
    between = _reml(design, values, variance, trust, inlier)
    shrunk = (dof * between + pooling * pooled.between) / (dof + pooling)
    return Weights(trust / (variance + shrunk), inlier, between)


def _typical(squares: np.ndarray) -> float:
    """A mean that a patch of wild values does not decide."""
    squares = squares[~np.isnan(squares)]
    if not squares.size:
        return 1.0
    return max(float(np.minimum(squares, np.quantile(squares, 0.9)).mean()), 1e-6)


def _inlier(
    fit: Regression, weight: np.ndarray, seen: np.ndarray, scale: float, dof: int
) -> np.ndarray:
    """Judge each residual by the other subjects' spread, or by the usual one if that is larger.

    Without that floor, a few subjects who agree by chance would cast out the one who does not.
    """
    square = weight * fit.residual**2
    deleted = square / fit.freedom
    left = np.maximum(seen.sum(axis=0) - (len(seen) - dof) - 1, 1)
    others = np.maximum((square.sum(axis=0) - deleted) / left, scale)
    limit = float(special.stdtrit(dof - 1 + _OUTLIER_DOF, _OUTLIER_TAIL)) ** 2
    ratio = np.minimum(deleted / (limit * others), 1e4)
    return 1 / (1 + np.square(np.square(ratio)))


def _reml(
    design: np.ndarray,
    values: np.ndarray,
    variance: np.ndarray,
    trust: np.ndarray,
    count: np.ndarray,
) -> np.ndarray:
    """(voxels,) τ² by restricted maximum likelihood, with Fisher scoring from equal weights."""
    fit = regress(design, values, trust)
    free = count * fit.freedom
    excess = np.sum(trust * fit.residual**2 - free * variance / 2, axis=0)
    between = np.maximum(excess / np.maximum(free.sum(axis=0), 1e-6), 0)
    for _ in range(_REML_STEPS):
        precision = 1 / (variance + between)
        weight = trust * precision
        fit = regress(design, values, weight)
        free = count * fit.freedom
        score = np.einsum("iv,iv->v", precision, weight * fit.residual**2 - free)
        information = np.einsum("iv,iv->v", precision**2, free)
        between = np.maximum(between + score / np.maximum(information, 1e-30), between / 8)
    return between
