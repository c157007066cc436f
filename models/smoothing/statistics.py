"""All that the smoothing models need of the time series, found in one pass."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .autoregression import whiten

__all__ = ["Statistics", "filter_matrix", "reduce_series"]

Array = Any  # NumPy's here, JAX's inside a kernel
_CHUNK = 2**17  # samples, which stay in the cache
_NEGLIGIBLE = 1e-10


class Statistics(NamedTuple):
    """The regression in orthonormal coordinates, whitened and free of nuisance terms.

    The sum of squared errors of coefficients x is ``residual + ‖coordinates − design x‖²``.

    Attributes:
        design: (rank, coefficients), or (rank, coefficients, voxels) if filters differ by voxel.
        coordinates: (rank, voxels).
        residual: (voxels,) the sum of squares that no coefficients can explain.
        count: Scans less nuisance terms.
    """

    design: Array
    coordinates: Array
    residual: Array
    count: Array

    def rough_variance(self) -> np.ndarray:
        """(voxels,) a first estimate of the noise variance, even if the design has full rank."""
        used = min(len(self.coordinates), int(self.count) // 2)
        energy = self.residual + np.sum(self.coordinates[used:] ** 2, axis=0)
        floor = _NEGLIGIBLE * np.mean(self.residual + np.sum(self.coordinates**2, axis=0))
        return np.maximum(energy, floor) / (self.count - used)


class Filter:
    """Whitens values and removes the nuisance terms from them, run by run.

    Args:
        nuisance: Per run, (scans, terms) independent columns.
        partials: (order,) the noise's partial autocorrelations.
    """

    def __init__(self, nuisance: Sequence[np.ndarray], partials: np.ndarray) -> None:
        self._partials = partials
        self._terms = [np.linalg.qr(whiten(terms, partials))[0] for terms in nuisance]
        self._breaks = np.cumsum([len(terms) for terms in nuisance])[:-1]

    @property
    def kept(self) -> np.ndarray:
        """(scans,) the share of each scan's noise variance that is left; 0 if it is censored."""
        return np.concatenate([1 - np.sum(terms**2, axis=1) for terms in self._terms])

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Filter (scans, columns) values."""
        runs = []
        for terms, run in zip(self._terms, np.split(values, self._breaks), strict=True):
            white = whiten(run, self._partials)
            runs.append(white - terms @ (terms.T @ white))
        return np.concatenate(runs)


def reduce_series(
    series: np.ndarray,
    columns: np.ndarray,
    nuisance: Sequence[np.ndarray] | None = None,
    partials: np.ndarray | None = None,
) -> Statistics:
    """Reduce time series to float64 statistics.

    Args:
        series: (scans, voxels), runs end to end.
        columns: (scans, coefficients) the design matrix.
        nuisance: Per run, (scans, terms) independent columns, whose coefficients have flat priors.
        partials: The noise's partial autocorrelations, (order,) or (order, voxels).
    """
    scans, voxels = series.shape
    nuisance = [np.zeros((scans, 0))] if nuisance is None else nuisance
    partials = np.zeros(0) if partials is None else partials
    count = scans - sum(terms.shape[1] for terms in nuisance)
    rank = min(count, columns.shape[1])
    design = np.empty((rank, columns.shape[1], voxels if partials.ndim > 1 else 1))
    coordinates, residual = np.empty((rank, voxels)), np.empty(voxels)

    for clean, chunks in voxel_filters(nuisance, partials, voxels):
        filtered = clean(columns)
        span = np.linalg.svd(filtered, full_matrices=False)[0][:, :rank]
        reduced = (span.T @ filtered)[..., None]
        for chunk in chunks:
            values = clean(series[:, chunk])
            design[..., chunk if partials.ndim > 1 else [0]] = reduced
            coordinates[:, chunk] = span.T @ values
            values -= span @ coordinates[:, chunk]
            residual[chunk] = np.einsum("tv,tv->v", values, values)
    design = design if partials.ndim > 1 else design[..., 0]
    return Statistics(design, coordinates, residual, np.float64(count))


def filter_matrix(nuisance: Sequence[np.ndarray], partials: np.ndarray | None = None) -> np.ndarray:
    """The ``filter`` with which a NumPyro program sees the series as :func:`reduce_series` does.

    Returns:
        (scans less nuisance terms, scans), with voxels on a third axis if ``partials`` has them.
    """
    partials = np.zeros(0) if partials is None else partials
    if partials.ndim > 1:
        return np.stack([filter_matrix(nuisance, np.asarray(own)) for own in partials.T], axis=-1)
    scans, terms = np.sum([run.shape for run in nuisance], axis=0)
    _, sizes, rows = np.linalg.svd(Filter(nuisance, partials)(np.eye(scans)))
    return (sizes[:, None] * rows)[: scans - terms]


def voxel_filters(
    nuisance: Sequence[np.ndarray], partials: np.ndarray, voxels: int
) -> Iterator[tuple[Filter, list[np.ndarray]]]:
    """Each distinct filter, with the indices of its voxels in chunks."""
    if partials.ndim == 1:
        distinct, members = partials[None], [np.arange(voxels)]
    else:
        distinct, kind, counts = np.unique(
            partials.T, axis=0, return_inverse=True, return_counts=True
        )
        members = np.split(np.argsort(kind.ravel(), kind="stable"), np.cumsum(counts)[:-1])
    width = max(64, _CHUNK // sum(len(terms) for terms in nuisance))
    for own, indices in zip(distinct, members, strict=True):
        yield Filter(nuisance, own), np.split(indices, range(width, len(indices), width))
