"""Which voxels to call active, and where they peak."""

import numpy as np

from ..study import InputError, Space, SurfaceSpace, VoxelSpace
from ._surface_peaks import surface_peaks

_PEAK_SEPARATION = 12.0  # mm


def select_fdr(probability: np.ndarray, fdr: float) -> np.ndarray:
    """Select as many voxels as a Bayesian false discovery rate allows (Newton et al. 2004).

    The selection is every voxel at or above the lowest threshold for which the mean of
    ``1 - probability`` over the selection is at most ``fdr``. Ties are kept or left together.

    Args:
        probability: Posterior probabilities, of any shape. NaN is never selected.
        fdr: Between 0 and 1.

    Returns:
        Booleans of the same shape.
    """
    if not 0 < fdr < 1:
        raise InputError(f"The false discovery rate must lie between 0 and 1, not {fdr!r}.")
    probability = np.asarray(probability)
    levels, counts = np.unique(probability[np.isfinite(probability)], return_counts=True)
    levels, counts = levels[::-1], counts[::-1]
    allowed = levels[np.cumsum((1 - levels.astype(float)) * counts) <= fdr * np.cumsum(counts)]
    return probability >= allowed[-1] if allowed.size else np.zeros(probability.shape, bool)


def select_against_null(doubt: np.ndarray, fdr: float) -> np.ndarray:
    """Apply Benjamini and Hochberg's rule to P(effect ≤ 0), of any shape.

    A prior with no mass at zero believes that every voxel responds, so :func:`select_fdr` would
    select a share of pure noise. This rule holds the rate even if no voxel responds.
    """
    candidates = np.sort(doubt[doubt <= fdr])
    allowed = candidates[candidates <= np.arange(1, len(candidates) + 1) * (fdr / doubt.size)]
    return doubt <= allowed[-1] if allowed.size else np.zeros(doubt.shape, bool)


def find_peak_voxels(
    space: Space, score: np.ndarray, selected: np.ndarray, count: int
) -> np.ndarray:
    """Find the highest local maxima of a score among the selected voxels, at least 12 mm apart.

    Regions have no neighbourhood here: the selected ones are ranked by their score.

    Args:
        space: Where the voxels are.
        score: (voxels,) what to maximise, usually ``abs(effect) / effect_sd``.
        selected: (voxels,) booleans.
        count: The most peaks to return.

    Returns:
        Up to ``count`` voxel indices, highest first; none if nothing is selected.
    """
    height = np.where(np.asarray(selected, bool) & ~np.isnan(score), score, -np.inf)
    candidates = np.flatnonzero(height > -np.inf)
    candidates = candidates[np.argsort(-height[candidates], kind="stable")]
    if isinstance(space, SurfaceSpace):
        return surface_peaks(space, height, candidates, count, _PEAK_SEPARATION)
    if not isinstance(space, VoxelSpace):
        return candidates[:count]
    candidates = candidates[(height >= _highest_nearby(space, height))[candidates]]
    position = space.coordinates
    peaks: list[int] = []
    while candidates.size and len(peaks) < count:
        peaks.append(candidates[0])
        distance = np.linalg.norm(position[candidates] - position[peaks[-1]], axis=1)
        candidates = candidates[distance >= _PEAK_SEPARATION]
    return np.array(peaks, int)


def _highest_nearby(space: VoxelSpace, height: np.ndarray) -> np.ndarray:
    """The maximum over each voxel's 3 × 3 × 3 box, taken one axis at a time."""
    volume = np.full(space.mask.shape, -np.inf)
    volume[space.mask] = height
    for axis in range(volume.ndim):
        view = np.moveaxis(volume, axis, 0)
        view[1:] = np.maximum(view[1:], view[:-1])
        view[:-1] = np.maximum(view[:-1], view[1:])
    return volume[space.mask]
