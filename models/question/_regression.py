"""Every condition's effect under the wide prior: generalised least squares on the statistics.

A voxel's weights depend on its α alone, and its regressors on its delay alone. Both are on grids,
so all voxels of one cell of the two grids share one small inverse.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..statistics import Statistics

_WIDE = 1e5  # the wide prior's variance, over that of an effect fitted alone


class Regression(NamedTuple):
    """A fit at given weights and delays.

    Attributes:
        estimate: (conditions, voxels) effects.
        residual: (levels, voxels) residual energy, scaled to the common ``dof``.
        dof: (levels,) degrees of freedom that the conditions leave.
    """

    estimate: np.ndarray
    residual: np.ndarray
    dof: np.ndarray


def wide_covariance(gram: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(..., conditions, conditions) posterior covariance when ψ = 1.

    Args:
        gram: (levels, ..., conditions, conditions) xᵀx.
        weights: (levels,) precision of each level.
    """
    precision = np.tensordot(np.asarray(weights, float), gram, 1)
    np.einsum("...cc->...c", precision)[...] += wide_precision(precision)
    return np.linalg.inv(precision)


def wide_precision(precision: np.ndarray) -> np.ndarray:
    """(..., conditions) of the wide prior, for the likelihood's (..., conditions, conditions)."""
    own = np.einsum("...cc->...c", precision)
    return np.maximum(own, 1e-9 * own.max() + 1e-30) / _WIDE


def members_of(index: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each value of (voxels,) integers, with the voxels that have it."""
    order = np.argsort(index, kind="stable")
    values, starts = np.unique(index[order], return_index=True)
    return zip(values.tolist(), np.split(order, starts[1:]), strict=True)


def regress(
    statistics: Statistics, weights: np.ndarray, memory: np.ndarray, delay: np.ndarray
) -> Regression:
    """Fit every voxel, given (points, levels) weights and (voxels,) indices of α and of λ."""
    levels, conditions, _, voxels = statistics.cross.shape
    delays = len(statistics.basis)
    estimate = np.empty((conditions, voxels), np.float32)
    residual, left = np.empty((2, levels, voxels), np.float32)
    for cell, members in members_of(memory.astype(int) * delays + delay):
        point, at = divmod(cell, delays)
        gram = statistics.gram[:, at].astype(float)
        covariance = wide_covariance(gram, weights[point])
        cross = (statistics.basis[at] @ statistics.cross[..., members]).astype(float)
        own = covariance @ np.tensordot(weights[point], cross, 1)
        estimate[:, members] = own
        energy = statistics.energy[:, members]
        unexplained = energy + np.einsum("lcv,cv->lv", gram @ own - 2 * cross, own)
        residual[:, members] = np.maximum(unexplained, 1e-7 * energy)
        leverage = weights[point] * np.sum(gram * covariance, axis=(1, 2))
        left[:, members] = np.maximum(statistics.dof - leverage, 1e-3)[:, None]
    dof = left.mean(axis=1, dtype=float)
    return Regression(estimate, residual * (dof[:, None] / left).astype(np.float32), dof)


def explained_by_delay(
    statistics: Statistics, weights: np.ndarray, memory: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (delays, voxels) weighted energy that the conditions explain, and the (voxels,) whole."""
    explained = np.empty((len(statistics.basis), len(memory)), np.float32)
    whole = np.empty(len(memory), np.float32)
    for point, members in members_of(memory):
        own = weights[point].astype(np.float32)
        roots = np.linalg.cholesky(wide_covariance(statistics.gram, own)).astype(np.float32)
        cross = np.tensordot(own, statistics.cross[..., members], 1)
        for at, (basis, root) in enumerate(zip(statistics.basis, roots, strict=True)):
            explained[at, members] = np.sum((root.T @ (basis @ cross)) ** 2, axis=0)
        whole[members] = own @ statistics.energy[:, members]
    return explained, whole
