"""Autoregressive noise: estimating it from residuals, and the filter that whitens it.

A process is described by its partial autocorrelations, since any values of these between −1 and 1
are stationary, however they are shrunk or rounded.
"""

from collections.abc import Sequence

import numpy as np

__all__ = ["estimate_partials"]

_LARGEST = 0.95
_GRID = 0.04  # voxels whose estimates round alike share one filter
_CHUNK = 2**17  # samples, which stay in the cache


def whiten(values: np.ndarray, partials: np.ndarray) -> np.ndarray:
    """Filter one run's (scans, columns) values so that the noise is white, of equal variance.

    The first scans use the shorter filters that their few predecessors allow, which is exact.
    """
    forward = np.array(values, float)
    backward = forward.copy()
    for lag, partial in enumerate(partials, start=1):
        ahead, behind = forward[lag:], backward[: max(len(forward) - lag, 0)]
        gain = 1 / np.sqrt(1 - partial**2)
        forward[lag:], backward = (
            gain * (ahead - partial * behind),
            gain * (behind - partial * ahead),
        )
    return forward


def estimate_partials(
    series: np.ndarray,
    regressors: np.ndarray,
    nuisance: Sequence[np.ndarray],
    order: int,
    pooled: bool = False,
) -> np.ndarray:
    """Estimate partial autocorrelations from least-squares residuals.

    The bias that fitting leaves in residuals is removed as in Worsley et al. (2002). Each voxel's
    estimate is then shrunk to the mean by as much as their spread is sampling error, and rounded.

    Args:
        series: (scans, voxels), runs end to end.
        regressors: (scans, columns) fitted along with the nuisance terms.
        nuisance: Per run, (scans, terms) orthonormal columns.
        order: Number of lags.
        pooled: Return the mean over voxels.

    Returns:
        (order, voxels), or (order,) if pooled or of order 0.
    """
    from scipy.linalg import block_diag

    if order == 0:
        return np.zeros(0)
    fitted = np.linalg.qr(np.column_stack([block_diag(*nuisance), regressors]))[0]
    run = np.repeat(np.arange(len(nuisance)), [len(terms) for terms in nuisance])
    paired = [(run[lag:] == run[: len(run) - lag]) * 1.0 for lag in range(order + 1)]

    sums = np.empty((order + 1, series.shape[1]))
    width = max(64, _CHUNK // len(series))
    for first in range(0, series.shape[1], width):
        chunk = np.asarray(series[:, first : first + width], float)
        residual = chunk - fitted @ (fitted.T @ chunk)
        for lag, same_run in enumerate(paired):
            products = residual[lag:] * residual[: len(run) - lag]
            sums[lag, first : first + width] = same_run @ products
    covariance = np.linalg.pinv(_expected_sums(fitted, paired)) @ sums
    partials = _levinson(covariance[1:] / np.maximum(covariance[0], np.finfo(float).tiny))

    mean = partials.mean(axis=1, keepdims=True)
    if pooled:
        return mean[:, 0]
    error = 1 / max(len(series) - fitted.shape[1], 1)
    kept = 1 - error / np.maximum(partials.var(axis=1, keepdims=True), error)
    return np.clip(mean + _GRID * np.round(kept * (partials - mean) / _GRID), -_LARGEST, _LARGEST)


def _expected_sums(fitted: np.ndarray, paired: list[np.ndarray]) -> np.ndarray:
    """The matrix that maps the noise's autocovariances to the residuals' expected lag sums."""
    shifted = []
    for lag, same_run in enumerate(paired):
        both_ways = np.zeros_like(fitted)
        both_ways[lag:] += same_run[:, None] * fitted[: len(same_run)]
        both_ways[: len(same_run)] += same_run[:, None] * fitted[lag:]
        shifted.append(both_ways / 2)
    outer = np.reshape(shifted, (len(paired), -1))
    inner = (fitted.T @ np.array(shifted)).reshape(len(paired), -1)
    sides = np.where(np.arange(len(paired)) > 0, 2, 1)
    pairs = np.array([same_run.sum() for same_run in paired])
    return (np.diag(pairs / sides) - 2 * outer @ outer.T + inner @ inner.T) * sides


def _levinson(correlation: np.ndarray) -> np.ndarray:
    """Partial autocorrelations from (lags, voxels) autocorrelations."""
    correlation = np.clip(correlation, -1, 1)
    partials = np.zeros_like(correlation)
    weights = correlation[:0]
    remaining = np.ones(correlation.shape[1])
    for lag in range(len(correlation)):
        predicted = np.sum(weights * correlation[:lag][::-1], axis=0)
        partials[lag] = np.clip((correlation[lag] - predicted) / remaining, -_LARGEST, _LARGEST)
        weights = np.vstack([weights - partials[lag] * weights[::-1], partials[lag]])
        remaining *= 1 - partials[lag] ** 2
    return partials
