"""All that the wavelet-domain models need of the time series, found in one pass.

Noise variance is constant within a wavelet level, and a regressor is a smooth function of its
delay. So a few sums per level stand in for the series, and a sweep costs nothing in their length.
"""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..wavelets import max_levels, scale_index
from ..wavelets._host import dwt_columns
from ._threads import side_by_side
from .hrf import Timing, regressors

__all__ = ["RunData", "Statistics", "delay_basis", "delay_grid", "reduce_runs", "run_designs"]

Array = Any  # NumPy's here, JAX's inside a kernel
_CHUNK = 2**18  # samples transformed at a time, few enough to stay in the processor's cache
_BASIS_TOLERANCE = 2e-3


class RunData(Protocol):
    """One run, as ``boldjax.study.Run`` holds it."""

    @property
    def series(self) -> np.ndarray:
        """(scans, voxels)."""

    @property
    def frame_times(self) -> np.ndarray:
        """(scans,) seconds."""

    @property
    def events(self) -> Timing:
        """The run's events."""

    @property
    def nuisance(self) -> np.ndarray:
        """(scans, terms) orthonormal columns, projected out of data and regressors."""


class Statistics(NamedTuple):
    """Sums over each wavelet level of data y and regressors x, with nuisance projected out.

    Attributes:
        energy: (levels, voxels) yᵀy.
        cross: (levels, conditions, rank, voxels) xᵀy for each basis regressor; for delay ``g`` it
            is their sum weighted by ``basis[g]``.
        gram: (levels, delays, conditions, conditions) xᵀx.
        basis: (delays, rank) orthonormal columns.
        dof: (levels,) degrees of freedom: the trace of the projector within each level.

    Level 0 is the coarsest, so a level's index is the papers' scale m.
    """

    energy: Array
    cross: Array
    gram: Array
    basis: Array
    dof: Array


def delay_grid(shortest: float, longest: float, points: int) -> np.ndarray:
    """(points,) seconds: the midpoints of equal cells, which stand in for a uniform prior."""
    return shortest + (longest - shortest) * (np.arange(points) + 0.5) / points


def delay_basis(hrf: str, delays: np.ndarray) -> np.ndarray:
    """(delays, rank) directions that span the responses at all delays to within 0.2%.

    They depend on the HRF alone, so all runs, conditions and subjects share them.

    Args:
        hrf: One of ``boldjax.models.hrf.HRFS``.
        delays: (delays,) seconds.
    """
    impulse = SimpleNamespace(
        onset=np.zeros(1), duration=np.zeros(1), amplitude=np.ones(1), condition=np.zeros(1, int)
    )
    responses = regressors(impulse, np.arange(0.0, 48.0, 0.5), 1, hrf, delays)[..., 0]
    directions, sizes, _ = np.linalg.svd(responses, full_matrices=False)
    return directions[:, sizes > _BASIS_TOLERANCE * sizes[0]]


def run_designs(
    runs: Sequence[RunData], conditions: int, hrf: str, delays: np.ndarray
) -> list[np.ndarray]:
    """Each run's (delays, scans, conditions) regressors, for (delays,) seconds."""
    return [regressors(run.events, run.frame_times, conditions, hrf, delays) for run in runs]


def reduce_runs(
    runs: Sequence[RunData],
    designs: Sequence[np.ndarray],
    basis: np.ndarray,
    wavelet: str = "db4",
) -> Statistics:
    """Reduce one subject's runs to float32 statistics.

    Args:
        runs: The runs, all on the same voxels. Their wavelet levels are aligned at the finest.
        designs: Per run, (delays, scans, conditions), from :func:`run_designs`.
        basis: (delays, rank), from :func:`delay_basis`; the identity makes the statistics exact.
        wavelet: The Daubechies wavelet.
    """
    levels = max(max_levels(len(run.series)) for run in runs)
    voxels, conditions = runs[0].series.shape[1], designs[0].shape[2]
    delays, rank = basis.shape
    energy = np.zeros((levels, voxels), np.float32)
    cross = np.zeros((levels, conditions * rank, voxels), np.float32)
    gram = np.zeros((levels, delays, conditions, conditions))
    dof = np.zeros(levels)

    for number, (run, design) in enumerate(zip(runs, designs, strict=True)):
        scans = len(run.series)
        nuisance = _transform(run.nuisance, wavelet)
        columns = _transform(np.einsum("gtc,gk->tck", design, basis).reshape(scans, -1), wavelet)
        columns -= nuisance @ (nuisance.T @ columns)
        by_delay = np.einsum("tck,gk->gtc", columns.reshape(scans, conditions, rank), basis)
        spans = level_spans(scans, levels)
        for level, span in spans.items():
            gram[level] += by_delay[:, span].swapaxes(1, 2) @ by_delay[:, span]
            dof[level] += np.sum(1 - np.sum(nuisance[span] ** 2, axis=1))

        _add_sums(energy, cross, run.series, nuisance, columns, spans, wavelet, number == 0)

    return Statistics(
        energy,
        cross.reshape(levels, conditions, rank, voxels),
        gram.astype(np.float32),
        basis.astype(np.float32),
        np.maximum(dof, 0.0).astype(np.float32),
    )


def _add_sums(
    energy: np.ndarray,
    cross: np.ndarray,
    series: np.ndarray,
    nuisance: np.ndarray,
    columns: np.ndarray,
    spans: dict[int, slice],
    wavelet: str,
    is_first: bool,
) -> None:
    """Add one run's yᵀy and xᵀy, a chunk of voxels at a time."""
    nuisance, columns = nuisance.astype(np.float32), columns.astype(np.float32)
    width = max(64, _CHUNK // len(series))

    def add(first: int) -> None:
        chunk = slice(first, first + width)
        own = dwt_columns(np.asarray(series[:, chunk], np.float32), wavelet)
        own -= nuisance @ (nuisance.T @ own)
        for level, span in spans.items():
            energy[level, chunk] += np.einsum("tv,tv->v", own[span], own[span])
            if is_first:  # Reading untouched zeros would make the system map each page twice.
                np.matmul(columns[span].T, own[span], out=cross[level, :, chunk])
            else:
                cross[level, :, chunk] += columns[span].T @ own[span]

    side_by_side(add, range(0, series.shape[1], width))


def _transform(columns: np.ndarray, wavelet: str) -> np.ndarray:
    return dwt_columns(np.asarray(columns, float), wavelet) if columns.size else columns


def level_spans(scans: int, levels: int) -> dict[int, slice]:
    """Where each level's coefficients stand, keyed so that the finest is ``levels - 1``."""
    own = max_levels(scans)
    edges = np.searchsorted(scale_index(scans), np.arange(own + 1))
    return {levels - own + m: slice(edges[m], edges[m + 1]) for m in range(own)}
