"""Subjects share places: each voxel has a sparsity of its own, which subjects follow within limits.

A voxel's level is drawn from weights that are learnt. If subjects have no places in common, the
weights gather on one level. Each subject follows the levels up to a ceiling of their own, so that
one who does not respond where the others do is not made to.
"""

from typing import Any, NamedTuple

import numpy as np

from ._partition import bethe_log_partition, mean_degree

__all__ = ["Places", "place_prior"]

Array = Any  # NumPy's here, JAX's inside a kernel
_LOWEST = -8.0
_HIGHEST_LOG_ODDS = 4.0  # of a voxel whose neighbours are all active
# With lower ceilings, or with floors, one noisy subject could have a sparsity of their own.
_LOWEST_CEILING = -2.5
_STEP = 0.5  # on a coarser grid, coordinate ascent stalls between two levels
_CONCENTRATION = 10.0  # the weights' prior counts as this many voxels


class Places(NamedTuple):
    """The prior of the voxels' levels and the subjects' ranges.

    Attributes:
        concentration: (levels,) of the Dirichlet prior on the levels' weights w.
        sparsity: (ranges, levels) d, for a subject of each range at a voxel of each level. The
            first range clips nothing.
        log_partition: (ranges, levels) the log of the Ising prior's normaliser there, per voxel.
        range_log_prior: (ranges,) log probabilities.
    """

    concentration: Array
    sparsity: Array
    log_partition: Array
    range_log_prior: Array


def place_prior(sparsity: float | None, coupling: float, neighbours: np.ndarray) -> Places:
    """Levels of d half a unit apart, and ranges from the lowest up to each ceiling.

    Half of the subjects are expected to need no ceiling.

    Args:
        sparsity: The lowest level; ``None`` for −8.
        coupling: e.
        neighbours: (degree, voxels) indices, padded with the number of voxels.
    """
    degree = mean_degree(neighbours)
    lowest = _LOWEST if sparsity is None else float(sparsity)
    highest = max(_HIGHEST_LOG_ODDS - coupling * degree, 0.0, lowest)
    values = np.arange(lowest, highest + _STEP / 2, max(_STEP, (highest - lowest) / 40))
    top = len(values) - 1
    ceilings = np.flatnonzero(values >= _LOWEST_CEILING)[::-1]
    weight = np.where(ceilings == top, len(ceilings), 1)
    level = np.minimum(np.arange(len(values)), ceilings[:, None])
    return Places(
        np.full(len(values), _CONCENTRATION / len(values)),
        values[level],
        bethe_log_partition(values, coupling, degree)[level],
        np.log(weight / weight.sum()),
    )
