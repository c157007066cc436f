"""Voxel-wise steps on one run's (scans, voxels) float32 series. Those that can, work in place."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._spaces.space import VoxelSpace
from .._spaces.surface_space import SurfaceSpace

_BLOCK_VALUES = 2**18  # small enough to stay in the processor's cache
_SD_PER_FWHM = 1 / np.sqrt(8 * np.log(2))


class Moments(NamedTuple):
    """Each voxel's mean and standard deviation over the uncensored scans, in float64."""

    mean: np.ndarray
    sd: np.ndarray

    @property
    def varies(self) -> np.ndarray:
        """(voxels,) bool: finite, and not constant."""
        return np.isfinite(self.sd) & (self.sd > 0)


class MomentSums:
    """Sums of deviations from the first scan, so that a constant voxel's spread is exactly zero."""

    def __init__(self) -> None:
        self._count = 0

    def add(self, series: np.ndarray, kept: np.ndarray) -> None:
        """Count the next (scans, voxels) values, where (scans,) ``kept`` says so."""
        scans = np.flatnonzero(kept)
        if scans.size and not self._count:
            self._origin = series[scans[0]].astype(float)
            self._total, self._squares = np.zeros((2, series.shape[1]))
        with np.errstate(invalid="ignore"):
            for block in _blocks(scans.size, series.shape[1]):
                deviations = series[scans[block]] - self._origin
                self._total += deviations.sum(axis=0)
                self._squares += np.einsum("sv,sv->v", deviations, deviations)
        self._count += scans.size

    def moments(self) -> Moments:
        """Of all that has been added."""
        with np.errstate(invalid="ignore"):
            shift = self._total / self._count
            variance = np.maximum(self._squares / self._count - shift**2, 0)
            return Moments(self._origin + shift, np.sqrt(variance))


def moments_of(series: np.ndarray, kept: np.ndarray) -> Moments:
    """Of a whole run's (scans,) ``kept`` scans."""
    sums = MomentSums()
    sums.add(series, kept)
    return sums.moments()


def standardise(
    series: np.ndarray, kept: np.ndarray, valid: np.ndarray, mean: np.ndarray, percent: bool
) -> None:
    """Centre, and scale to percent of the mean. Invalid voxels and censored scans become 0."""
    series[:, ~valid] = 0
    series[~kept] = 0
    series -= np.where(valid, mean, 0).astype(np.float32)
    if percent:
        series *= (100 / np.where(valid, mean, 1)).astype(np.float32)
    series[~kept] = 0


def keep_columns(series: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """``series[:, keep]``, packed into the same memory."""
    columns = np.flatnonzero(keep)
    packed = series.reshape(-1)[: len(series) * columns.size].reshape(len(series), -1)
    for block in _blocks(*series.shape):
        packed[block] = series[block].take(columns, axis=1)
    return packed


def smooth(series: np.ndarray, space: VoxelSpace, valid: np.ndarray, fwhm: float) -> None:
    """Replace each valid voxel by a Gaussian-weighted mean of the valid voxels around it."""
    from scipy import ndimage

    widths = fwhm * _SD_PER_FWHM / np.linalg.norm(space.affine[:3, :3], axis=0)
    positions = space.indices[valid] - space.indices[valid].min(axis=0)
    box = positions.max(axis=0) + 1
    places = np.ravel_multi_index(tuple(positions.T), box)
    radius = np.minimum(np.ceil(4 * widths), box).astype(int).tolist()

    def blurred(values: np.ndarray | float) -> np.ndarray:
        volume = np.zeros(box, np.float32)
        volume.reshape(-1)[places] = values
        return ndimage.gaussian_filter(volume, widths, mode="constant", radius=radius).take(places)

    weight = blurred(1.0)
    for scan in series:
        scan[valid] = blurred(scan[valid]) / weight


def smooth_along_edges(
    series: np.ndarray, space: SurfaceSpace, valid: np.ndarray, fwhm: float
) -> None:
    """Let values diffuse along the edges between valid grayordinates, to a Gaussian's width."""
    from scipy import sparse

    used = valid[space.edges].all(axis=1)
    if not used.any():
        return
    (first, second), lengths = space.edges[used].T, space.edge_lengths[used]
    # A rate r along each of six edges of length d spreads a variance of 6 r d² over the axes.
    axes = np.where(space.vertex[first] >= 0, 2, 3)
    lengths = np.maximum(lengths, 0.5 * np.median(lengths) + 1e-3)  # or steps would be tiny
    rate = axes * (fwhm * _SD_PER_FWHM) ** 2 / (6 * lengths**2)
    flow = sparse.csr_array((rate, (first, second)), shape=(space.size, space.size))
    flow = flow + flow.T
    leaving = flow.sum(axis=1)
    steps = int(np.ceil(1.5 * leaving.max()))
    step = (flow / steps + sparse.diags_array(1 - leaving / steps)).astype(np.float32).tocsr()
    for start in range(0, len(series), 16):
        block = np.ascontiguousarray(series[start : start + 16].T)
        for _ in range(steps):
            block = step @ block
        series[start : start + 16] = block.T


def average_regions(
    series: np.ndarray, member: np.ndarray, valid: np.ndarray, regions: int
) -> np.ndarray:
    """(scans, regions): the mean of each region's valid voxels, or 0 if it has none."""
    own = member[valid]
    sums = np.array([np.bincount(own, scan[valid], regions) for scan in series])
    return (sums / np.maximum(np.bincount(own, minlength=regions), 1)).astype(np.float32)


def _blocks(scans: int, voxels: int) -> Iterator[slice]:
    step = max(1, _BLOCK_VALUES // voxels)
    return (slice(start, start + step) for start in range(0, scans, step))
