"""A quick voxel-by-voxel fit, from which the default preset learns its hyperparameters."""

from typing import NamedTuple

import numpy as np

from .statistics import Statistics

_MEMORY_POINTS = 13
_CHUNK = 2048  # voxels
_MOST_VOXELS = 20_000  # more would add time but no precision


class Pilot(NamedTuple):
    """Generalised least squares at every delay, with each voxel's own ψ and α plugged in.

    Attributes:
        estimate: (delays, conditions, voxels) effects.
        error_variance: (delays, conditions, voxels) their sampling variances.
        lone_estimate: The same as ``estimate``, for each condition fitted without the others.
        lone_error_variance: Their sampling variances.
        variance: (voxels,) ψ.
        level_variance: (levels,) how far each level's variance lies from the power law.
    """

    estimate: np.ndarray
    error_variance: np.ndarray
    lone_estimate: np.ndarray
    lone_error_variance: np.ndarray
    variance: np.ndarray
    level_variance: np.ndarray


def fit_pilot(statistics: Statistics, memory: np.ndarray, free_levels: bool) -> Pilot:
    """Fit evenly spaced voxels, with α on a coarse grid over the range of ``memory``."""
    conditions, _, voxels = statistics.cross.shape[1:]
    step = -(-voxels // _MOST_VOXELS)
    statistics = statistics._replace(
        energy=statistics.energy[:, ::step], cross=statistics.cross[..., ::step]
    )
    residual = _residual_energy(statistics)
    points = np.unique(np.linspace(memory.min(), memory.max(), _MEMORY_POINTS))
    dof = statistics.dof.astype(float)
    power_law = np.exp2(np.outer(points, np.arange(len(dof))))
    level_variance = np.ones(len(dof))
    for _ in range(3 if free_levels else 0):
        best, variance = fit_noise(residual, dof, power_law / level_variance)
        standardised = np.mean(residual * power_law[best].T / variance, axis=1)
        # A level that the high-pass filter all but emptied says little, and stays near 1.
        level_variance = (standardised + 0.1) / (dof + 0.1)
    unit = power_law / level_variance
    best, variance = fit_noise(residual, dof, unit)

    shape = (len(statistics.basis), conditions, len(best))
    estimate, error_variance, lone, lone_variance = np.empty((4, *shape), np.float32)
    for point in np.unique(best):
        members = np.flatnonzero(best == point)
        estimate[..., members], inverse, score = _solve(statistics, unit[point], members)
        error_variance[..., members] = np.einsum("gcc->gc", inverse)[..., None] * variance[members]
        size = np.einsum("l,lgcc->gc", unit[point], statistics.gram)[..., None]
        reciprocal = np.divide(1, size, out=np.zeros_like(size), where=size > 1e-12)
        lone[..., members] = score * reciprocal
        lone_variance[..., members] = reciprocal * variance[members]
    return Pilot(estimate, error_variance, lone, lone_variance, variance, level_variance)


def _solve(
    statistics: Statistics, weights: np.ndarray, members: np.ndarray | slice
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Per delay, the estimates, (XᵀWX)⁻¹ and XᵀWy for voxels that share (levels,) weights."""
    inverse = np.linalg.pinv(np.tensordot(weights, statistics.gram, 1), 1e-6, hermitian=True)
    cross = np.tensordot(weights.astype(np.float32), statistics.cross[..., members], 1)
    score = np.tensordot(statistics.basis, cross, (1, 1))
    return inverse.astype(np.float32) @ score, inverse, score


def _residual_energy(statistics: Statistics) -> np.ndarray:
    """(levels, voxels) after ordinary least squares at each voxel's best delay."""
    estimate, _, score = _solve(statistics, np.ones(len(statistics.dof)), slice(None))
    best = np.argmax(np.sum(estimate * score, axis=1), axis=0)
    residual = statistics.energy.astype(float)
    for delay in np.unique(best):
        members = np.flatnonzero(best == delay)
        effect = estimate[delay][:, members]
        cross = statistics.basis[delay] @ statistics.cross[..., members]
        fitted = statistics.gram[:, delay] @ effect
        residual[:, members] += np.sum((fitted - 2 * cross) * effect, axis=1)
    return np.maximum(residual, 1e-7 * statistics.energy)


def fit_noise(
    residual: np.ndarray, dof: np.ndarray, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's most likely row of (points, levels) unit precisions, and its ψ."""
    # With ψ at its best, the likelihood falls with ψ times the geometric mean of the variances.
    mean_variance = np.exp(-(np.log(unit) @ dof) / dof.sum())
    best, variance = np.empty(residual.shape[1], int), np.empty(residual.shape[1])
    for first in range(0, len(best), _CHUNK):
        own = slice(first, first + _CHUNK)
        each = np.maximum(residual[:, own].T @ (unit.T / dof.sum()), np.finfo(np.float32).tiny)
        best[own] = np.argmin(each * mean_variance, axis=1)
        variance[own] = each[np.arange(len(each)), best[own]]
    return best, variance
