"""The log predictive density of one held-out run, in the time domain, whatever the model.

A voxel's series is y = X β + nuisance + noise. What is scored is Kᵀy, where K's orthonormal columns
span all that the nuisance terms leave: the error contrasts of REML. K is the same for every model,
so their densities are of the same numbers.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..wavelets import scale_index
from ..wavelets._host import dwt_columns
from .smoothing.autoregression import whiten
from .statistics import RunData

_CHUNK = 2**21  # numbers in the largest temporary
_MEMORY_STEP = 0.01  # voxels whose α round alike share one factorisation
_LEAST_CHANCE = 1e-6  # a smaller one would magnify the rounding of float32 moments


@dataclasses.dataclass(frozen=True)
class Effects:
    """The posterior of each voxel's coefficients β.

    Attributes:
        moments: From (n,) voxels to their (coefficients, n) mean and (coefficients, coefficients,
            n) covariance.
        chance: (voxels,) at least the probability that β is not all zeros. β is taken to be zero
            otherwise, and with this chance to be the Gaussian that gives it its moments.
        position: (voxels,) each one's fractional index into the designs, by its delay.
    """

    moments: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    chance: np.ndarray
    position: np.ndarray


@dataclasses.dataclass(frozen=True)
class Noise:
    """Each voxel's noise covariance: its variance times R Rᵀ, where R depends on its shape.

    Attributes:
        variance: (voxels,).
        shape: (voxels, parameters), with few distinct rows.
        colour: From one shape and (scans, n) columns to Rᵀ times them.
    """

    variance: np.ndarray
    shape: np.ndarray
    colour: Callable[[np.ndarray, np.ndarray], np.ndarray]


class Score(NamedTuple):
    """Log predictive densities in nats.

    Attributes:
        by_stretch: (stretches,) of each stretch of scans given the earlier ones, over all voxels.
        contrasts: (stretches,) how many error contrasts each stretch holds per voxel.
        by_voxel: (voxels,) of all scans.
        without_task: The total with the same noise and all effects zero.
    """

    by_stretch: np.ndarray
    contrasts: np.ndarray
    by_voxel: np.ndarray
    without_task: float


def wavelet_noise(
    variance: np.ndarray, memory: np.ndarray, level_variance: np.ndarray, wavelet: str
) -> Noise:
    """Noise of variance ψ 2^(−αm) times a factor at scale m, for (voxels,) ψ and α.

    Runs are aligned at the finest level, as in the fit. A run longer than any that was fitted has
    levels below m = 0, to which the power law extends.
    """
    finest = len(level_variance) - 1
    pivot = finest - 1  # the mean coefficient's scale, at which rounding α changes nothing

    def colour(shape: np.ndarray, columns: np.ndarray) -> np.ndarray:
        scale = scale_index(len(columns))
        scale += finest - scale.max()
        relative = level_variance[np.maximum(scale, 0)] * np.exp2(-shape[0] * (scale - pivot))
        return np.sqrt(relative)[:, None] * dwt_columns(columns, wavelet)

    memory = memory.astype(float)
    rounded = _MEMORY_STEP * np.round(memory / _MEMORY_STEP)
    return Noise(variance * np.exp2(-memory * pivot), rounded[:, None], colour)


def autoregressive_noise(variance: np.ndarray, partials: np.ndarray) -> Noise:
    """Noise of (voxels,) variance and (order,) or (order, voxels) partial autocorrelations."""

    def colour(shape: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(whiten(np.eye(len(columns)), shape).T, columns)

    return Noise(variance, np.broadcast_to(partials.T, (len(variance), len(partials))), colour)


def error_contrasts(nuisance: np.ndarray) -> np.ndarray:
    """K, (scans, scans − terms), in order of time: column j is zero after scan terms + j."""
    complement = linalg.qr(nuisance)[0][:, nuisance.shape[1] :]
    return linalg.qr(complement[::-1].T, mode="r")[0].T[::-1, ::-1].copy()


def score_run(
    run: RunData, designs: np.ndarray, effects: Effects, noise: Noise, stretches: int
) -> Score:
    """Score a run with (delays, scans, coefficients) designs, cut into about equal stretches."""
    contrasts = error_contrasts(np.asarray(run.nuisance, float))
    count, voxels = contrasts.shape[1], run.series.shape[1]
    edges = np.unique(np.linspace(0, count, stretches + 1).round().astype(int))
    width = max(1, _CHUNK // (designs.shape[2] * max(count, designs.shape[2])))
    running, without_task = np.empty((len(edges) - 1, voxels)), 0.0

    for shape, members in _by_shape(noise.shape):
        coloured = noise.colour(shape, contrasts)
        root = np.linalg.cholesky(coloured.T @ coloured)
        # A triangular root keeps the order of time, so the first rows whiten the first scans.
        whiten = linalg.solve_triangular(root, contrasts.T, lower=True)
        white_designs = whiten @ designs
        for chunk in np.split(members, range(width, len(members), width)):
            sd = np.sqrt(noise.variance[chunk], dtype=float)[:, None]
            series = (whiten @ run.series[:, chunk]).T / sd
            terms = -(series**2 + np.log(2 * np.pi)) / 2 - np.log(sd * np.diag(root))
            null = np.cumsum(terms, axis=1)[:, edges[1:] - 1].T
            design = _interpolate(white_designs, effects.position[chunk]) / sd[..., None]
            running[:, chunk] = null + _log_gain(series, design, effects, chunk, edges)
            without_task += null[-1].sum()
    by_stretch = np.diff(running.sum(axis=1), prepend=0)
    return Score(by_stretch, np.diff(edges), running[-1], float(without_task))


def _by_shape(shapes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    distinct, kind = np.unique(shapes, axis=0, return_inverse=True)
    for index, shape in enumerate(distinct):
        yield shape, np.flatnonzero(kind.ravel() == index)


def _interpolate(designs: np.ndarray, position: np.ndarray) -> np.ndarray:
    """(n, scans, coefficients) the designs at (n,) fractional indices."""
    weights = np.maximum(1 - np.abs(position[:, None] - np.arange(len(designs))), 0)
    return np.tensordot(weights, designs, 1)


def _log_gain(
    series: np.ndarray, design: np.ndarray, effects: Effects, voxels: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """(stretches, n) log of the density up to each stretch's end, over that with β = 0.

    ``series`` (n, scans) and ``design`` (n, scans, coefficients) have noise of unit variance. For
    β ~ N(m, S), G = XᵀX and h = Xᵀ(y − X m), twice that log is, by Woodbury's identity,
    mᵀ(Xᵀy + h) + hᵀ(I + S G)⁻¹ S h − log |I + S G|.
    """
    chance = np.clip(effects.chance[voxels].astype(float), _LEAST_CHANCE, 1)
    mean, covariance = _given_not_zero(*effects.moments(voxels), chance)
    with np.errstate(divide="ignore"):
        log_zero = np.log1p(-chance)
    gram, cross, gains = np.zeros_like(covariance), np.zeros_like(mean), []
    for stretch in map(slice, edges, edges[1:]):
        gram += design[:, stretch].mT @ design[:, stretch]
        cross += design[:, stretch].mT @ series[:, stretch, None]
        surprise = cross - gram @ mean
        spread = np.eye(mean.shape[1]) + covariance @ gram
        shift = np.linalg.solve(spread, covariance @ surprise)
        fit = np.sum(mean * (cross + surprise) + surprise * shift, axis=(1, 2))
        log_ratio = (fit - np.linalg.slogdet(spread)[1]) / 2
        gains.append(np.logaddexp(log_zero, np.log(chance) + log_ratio))
    return np.array(gains)


def _given_not_zero(
    mean: np.ndarray, covariance: np.ndarray, chance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (n, coefficients, 1) mean and the covariance of the part of β that is not at zero."""
    chance = chance[:, None, None]
    mean = mean.T[..., None] / chance
    return mean, covariance.T / chance - (1 - chance) * (mean @ mean.mT)
