"""Lower the sparsity d until sign-flipped maps show that the false discovery rate holds.

The model takes voxels' noise to be independent. Real maps are smooth and share noise across the
brain, and their chance excursions look like regions. Flipped maps have that noise and no effect.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

__all__ = ["Calibration", "calibrate", "classical_sparsity"]

RATE = 0.05  # fixed, so that probabilities do not depend on the rate at which they are cut
_ALLOWED = 0.04  # under the rate, since d is chosen on the same few flips that judge it
_STEP = 0.25
_MOST_STEPS = 120
_FIRST_PASSES, _PASSES = 6, 2
_NEGLIGIBLE = 0.02


class Calibration(NamedTuple):
    """The outcome.

    Attributes:
        sparsity: d.
        selected: (flips,) how many voxels each flipped map selects under it.
        false_share: The false discovery rate that those counts imply for the real map.
    """

    sparsity: float
    selected: np.ndarray
    false_share: float


def calibrate(
    candidates: Iterable[tuple[np.ndarray, np.ndarray]],
    sparsity: float,
    coupling: float,
    neighbours: np.ndarray,
    lower: bool = True,
) -> Calibration:
    """Find the largest d, up to ``sparsity``, at which the flips bear the selection out.

    The rate is estimated as by Yekutieli and Benjamini (1999). Every map is fitted by mean field,
    on only those voxels that can matter, and each d starts from the last.

    Args:
        candidates: For the real map and then each flipped one, the indices of the voxels whose
            evidence favours an effect, and their log Bayes factors.
        sparsity: Where d starts.
        coupling: e.
        neighbours: (degree, voxels) indices, padded with the number of voxels.
        lower: If false, d stays, and the flips are only counted.
    """
    owner, log_factor, adjacency = _stacked(candidates, neighbours)
    maps = int(owner[-1]) + 1
    coupling = float(coupling)  # A NumPy scalar would turn every pass to double precision.
    probability = np.full(len(owner), 0.5, np.float32)
    for step in range(_MOST_STEPS):
        for done in range(_PASSES if step else _FIRST_PASSES):
            log_odds = log_factor + sparsity + coupling * (adjacency @ probability)
            probability = (1 + np.tanh(log_odds / 2)) / 2  # many times quicker than SciPy's expit
            kept = probability > _NEGLIGIBLE
            if (step or done) and kept.mean() < 0.6:
                owner, log_factor, probability = owner[kept], log_factor[kept], probability[kept]
                adjacency = adjacency[kept][:, kept]
        counts = _selected(owner, probability, maps)
        false_share = _false_share(counts, neighbours.shape[1])
        if false_share <= _ALLOWED or not lower:
            break
        sparsity -= _STEP * (2 if false_share > 4 * RATE else 1)
    return Calibration(sparsity, counts[1:], false_share)


def classical_sparsity(log_factor: np.ndarray, p_value: np.ndarray) -> float:
    """The least d at which uncoupled voxels yield as many as Benjamini and Hochberg's rule.

    That rule holds the rate too, so there is no cause to select fewer. Both arguments are
    (voxels,); the answer is −∞ if the rule selects nothing.
    """
    from scipy import optimize  # slow to import, and only voxels without neighbours need it

    passes = np.sort(p_value) <= RATE * np.arange(1, len(p_value) + 1) / len(p_value)
    if not passes.any():
        return -np.inf
    best = np.clip(np.sort(log_factor)[::-1][: np.flatnonzero(passes)[-1] + 1], -30, 30)
    return optimize.brentq(lambda d: special.expit(-best - d).mean() - 0.999 * RATE, -40, 40)


def _stacked(
    candidates: Iterable[tuple[np.ndarray, np.ndarray]], neighbours: np.ndarray
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array]:
    """All maps as one graph. Each ends in a voxel without evidence, so that none is empty."""
    around = np.ascontiguousarray(neighbours.T)
    owners, factors, columns, degrees = [], [], [], [np.zeros(1, np.int32)]
    start, ones = 0, np.ones(len(neighbours), np.int8 if len(neighbours) < 128 else np.int32)
    for number, (voxels, log_factor) in enumerate(candidates):
        place = np.full(len(around) + 1, -1, np.int32)
        place[voxels] = start + np.arange(len(voxels))
        linked = place[around[voxels]]
        columns.append(linked[linked >= 0])
        degrees.append(np.append((linked >= 0) @ ones, 0))
        factors.append(np.append(log_factor, -np.inf).astype(np.float32))
        owners.append(np.full(len(voxels) + 1, number, np.int32))
        start += len(voxels) + 1
    column, ends = np.concatenate(columns), np.cumsum(np.concatenate(degrees), dtype=np.int32)
    adjacency = sparse.csr_array((np.ones(len(column), np.float32), column, ends), (start, start))
    return np.concatenate(owners), np.concatenate(factors), adjacency


def _selected(owner: np.ndarray, probability: np.ndarray, maps: int) -> np.ndarray:
    """(maps,) how many voxels of each reach the probability at which the real map is cut."""
    real = np.sort(probability[: np.searchsorted(owner, 1)])[::-1]
    allowed = real[np.cumsum(1 - real, dtype=float) <= RATE * np.arange(1, len(real) + 1)]
    cut = min(allowed[-1], 1 - RATE) if allowed.size else 1 - RATE
    return np.bincount(owner[probability >= cut], minlength=maps)


def _false_share(counts: np.ndarray, voxels: int) -> float:
    """The real map, which is first, counts among the null ones, as in any permutation test."""
    if counts[0] == 0:
        return 0.0
    surely_true = max(counts[0] - np.quantile(counts[1:], 1 - RATE), 0)
    false = counts * (1 - surely_true / voxels)  # a voxel with an effect cannot be a false one
    return float(np.mean(false / np.maximum(false + surely_true, 1)))
