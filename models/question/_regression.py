"""Every condition's effect under the wide prior: generalised least squares on the statistics.

A voxel's weights depend on its α alone, and its regressors on its delay alone. Both are on grids,
so all voxels of one cell of the two grids share one small inverse.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._threads import side_by_side
from ..statistics import Statistics

_CHUNK = 2048  # voxels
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
    """Each value of (voxels,) integers, with the voxels that have it, a few at a time."""
    # The smallest type is sorted by radix.
    order = np.argsort(index.astype(np.min_scalar_type(index.max())), kind="stable")
    counts = np.bincount(index)
    values = np.flatnonzero(counts)
    starts = (np.cumsum(counts) - counts)[values]
    for value, members in zip(values.tolist(), np.split(order, starts[1:]), strict=True):
        for first in range(0, len(members), _CHUNK):
            yield value, members[first : first + _CHUNK]


def _contracted(axes: str, cross: np.ndarray, table: np.ndarray, row: np.ndarray) -> np.ndarray:
    """The statistics summed over one axis, with each voxel's own row of a table as weights.

    Picking a cell's scattered voxels out of the whole statistics would take several times as long.
    """
    columns = table.T.astype(cross.dtype)
    kept = [cross.shape["lckv".index(axis)] for axis in axes.partition("->")[2]]
    sums = np.empty(kept, cross.dtype)

    def add(first: int) -> None:
        own = slice(first, first + _CHUNK)
        np.einsum(axes, cross[..., own], columns.take(row[own], axis=1), out=sums[..., own])

    side_by_side(add, range(0, len(row), _CHUNK))
    return sums


def regress(
    statistics: Statistics, weights: np.ndarray, memory: np.ndarray, delay: np.ndarray
) -> Regression:
    """Fit each voxel, given (points, levels) weights and (voxels,) indices of α and of λ."""
    levels, conditions, _, voxels = statistics.cross.shape
    delays = len(statistics.basis)
    estimate = np.empty((conditions, voxels), np.float32)
    residual, left = np.empty((2, levels, voxels), np.float32)
    at_delay = _contracted("lckv,kv->lcv", statistics.cross, statistics.basis, delay)

    def fit(part: tuple[int, np.ndarray]) -> None:
        (point, at), members = divmod(part[0], delays), part[1]
        gram = statistics.gram[:, at].astype(float)
        covariance = wide_covariance(gram, weights[point])
        cross = np.take(at_delay, members, axis=-1).astype(float)
        own = covariance @ np.tensordot(weights[point], cross, 1)
        estimate[:, members] = own
        energy = statistics.energy[:, members]
        unexplained = energy + np.einsum("lcv,cv->lv", gram @ own - 2 * cross, own)
        residual[:, members] = np.maximum(unexplained, 1e-7 * energy)
        leverage = weights[point] * np.sum(gram * covariance, axis=(1, 2))
        left[:, members] = np.maximum(statistics.dof - leverage, 1e-3)[:, None]

    side_by_side(fit, members_of(memory.astype(int) * delays + delay))
    dof = left.mean(axis=1, dtype=float)
    return Regression(estimate, residual * (dof[:, None] / left).astype(np.float32), dof)


def explained_by_delay(
    statistics: Statistics, weights: np.ndarray, memory: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (delays, voxels) weighted energy that the conditions explain, and the (voxels,) whole."""
    explained = np.empty((len(statistics.basis), len(memory)), np.float32)
    whole = np.empty(len(memory), np.float32)
    roots = {
        point: np.linalg.cholesky(wide_covariance(statistics.gram, weights[point])).astype(
            np.float32
        )
        for point in np.unique(memory).tolist()
    }

    weighted = _contracted("lckv,lv->ckv", statistics.cross, weights, memory)

    def explain(part: tuple[int, np.ndarray]) -> None:
        point, members = part
        own = weights[point].astype(np.float32)
        cross = np.take(weighted, members, axis=-1)
        for at, (basis, root) in enumerate(zip(statistics.basis, roots[point], strict=True)):
            explained[at, members] = np.sum((root.T @ (basis @ cross)) ** 2, axis=0)
        whole[members] = own @ statistics.energy[:, members]

    side_by_side(explain, members_of(memory))
    return explained, whole
