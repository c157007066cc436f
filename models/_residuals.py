"""Fitted time courses, and the spectrum of what they leave beside the noise model's own."""

from collections.abc import Sequence

import numpy as np

from ..wavelets import scale_index
from ..wavelets._host import dwt_columns
from .statistics import RunData

Courses = list[tuple[np.ndarray, np.ndarray]]
_BANDS = 20
_COLUMNS_AT_ONCE = 512


def courses(
    runs: Sequence[RunData],
    designs: Sequence[np.ndarray],
    delays: np.ndarray,
    voxels: np.ndarray,
    effect: np.ndarray,
    delay: np.ndarray,
) -> Courses:
    """Per run, the (scans, n) data and fit of n voxels, both without the nuisance terms.

    Args:
        runs: The runs.
        designs: Per run, (delays, scans, conditions) regressors.
        delays: (delays,) seconds.
        voxels: (n,) indices.
        effect: (conditions, n) their effects.
        delay: (n,) their delays in seconds.
    """
    between = [np.interp(delay, delays, one) for one in np.eye(len(delays))]
    weights = np.array(between)[:, None] * effect
    return [
        (
            _cleaned(run, run.series[:, voxels]),
            _cleaned(run, np.tensordot(design, weights, ((0, 2), (0, 1)))),
        )
        for run, design in zip(runs, designs, strict=True)
    ]


def residual_spectrum(
    runs: Sequence[RunData],
    trs: Sequence[float],
    fits: Courses,
    variance: np.ndarray,
    dof: np.ndarray,
    wavelet: str,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Compare the residuals' power, in bands of frequency, with what the noise model predicts.

    The n voxels of ``fits`` are each scaled by their predicted (levels, n) variance and averaged.
    The interval holds 95% of such averages for data drawn from the fitted model.

    Returns:
        The bands' centres in Hz, and the curves ``observed``, ``predicted``, ``lower``, ``upper``.
    """
    typical = dof @ variance / dof.sum()
    by_level = np.mean(variance / typical, axis=1)

    highest = 0.5 / max(trs)
    sums = np.zeros((3, _BANDS + 1))
    for run, tr, (observed, fitted) in zip(runs, trs, fits, strict=True):
        hertz = np.fft.rfftfreq(len(observed), tr)[1:]
        band = np.minimum(np.ceil(hertz / highest * _BANDS - 1e-9).astype(int) - 1, _BANDS)
        seen = np.mean(_periodogram(observed - fitted) / typical, axis=1)
        for row, values in enumerate((None, seen, _expected_power(run, by_level, wavelet))):
            sums[row] += np.bincount(band, values, _BANDS + 1)
    filled = np.flatnonzero(sums[0, :_BANDS])
    count = sums[0, filled]
    observed, predicted = sums[1:, filled] / count
    margin = np.exp(1.96 / np.sqrt(count * len(typical)))  # each ordinate is exponential
    curves = {
        "observed": observed,
        "predicted": predicted,
        "lower": predicted / margin,
        "upper": predicted * margin,
    }
    return (filled + 0.5) * highest / _BANDS, curves


def _cleaned(run: RunData, columns: np.ndarray) -> np.ndarray:
    return columns - run.nuisance @ (run.nuisance.T @ columns)


def _periodogram(columns: np.ndarray) -> np.ndarray:
    return np.abs(np.fft.rfft(columns, axis=0)[1:]) ** 2 / len(columns)


def _expected_power(run: RunData, level_variance: np.ndarray, wavelet: str) -> np.ndarray:
    """The mean periodogram of cleaned noise: each cleaned sinusoid's energy, weighted by level."""
    scans = len(run.series)
    scale = scale_index(scans)
    variance = level_variance[scale + len(level_variance) - 1 - scale.max()]
    cycles = np.arange(1, scans // 2 + 1)
    power = []
    for some in np.array_split(cycles, -(-len(cycles) // _COLUMNS_AT_ONCE)):
        phase = np.outer(np.arange(scans) * 2 * np.pi / scans, some)
        waves = (dwt_columns(_cleaned(run, wave(phase)), wavelet) for wave in (np.cos, np.sin))
        power.append(variance @ np.sum([wave**2 for wave in waves], axis=0) / scans)
    return np.concatenate(power)
