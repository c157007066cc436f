"""The constants of the many-subject model, shared by its program and its kernels."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ._partition import bethe_log_partition, mean_degree
from .places import Places

__all__ = ["Prior", "SparsityGrid", "sparsity_grid"]

Array = Any  # NumPy's here, JAX's inside a kernel
# Up to even odds only, so that a voxel is not called active on other voxels' evidence alone.
_LEARNT_SPARSITY = np.linspace(-14.0, 0.0, 561)
_SPARSITY_MEAN, _SPARSITY_SD = -2.5, 2.0


class SparsityGrid(NamedTuple):
    """The values that the Ising sparsity d may take; each array has shape (values,).

    Attributes:
        values: d.
        log_prior: Their log probabilities.
        log_partition: The log of the Ising prior's normaliser, per voxel.
    """

    values: Array
    log_prior: Array
    log_partition: Array


class Prior(NamedTuple):
    """The prior of Zhang et al. (2016), section 2.2. Each condition has its own slab.

    Attributes:
        sparsity: The grid of d.
        coupling: e, what each active neighbour adds to a voxel's log odds.
        slab_variance: (conditions,) τ, the variance of the atoms' base measure.
        smallest_effect: (conditions,) no atom is nearer to zero than this.
        subject_concentration: η₁.
        group_concentration: η₂.
        variance_shape: a₀, of the inverse gamma prior on the innovation variance ψ.
        variance_scale: b₀.
        delays: (delays,) the equally likely values of λ, in seconds.
        memory: (memories,) the values of α.
        memory_log_prior: (memories,) their log probabilities.
        places: If given, subjects share places: d varies by voxel, and ``sparsity`` is not used.
    """

    sparsity: SparsityGrid
    coupling: Array
    slab_variance: Array
    smallest_effect: Array
    subject_concentration: Array
    group_concentration: Array
    variance_shape: Array
    variance_scale: Array
    delays: Array
    memory: Array
    memory_log_prior: Array
    places: Places | None = None


def sparsity_grid(sparsity: float | None, coupling: float, neighbours: np.ndarray) -> SparsityGrid:
    """A fixed d, or with ``None`` a fine grid from −14 to 0 under a N(−2.5, 2²) prior.

    Args:
        sparsity: d.
        coupling: e.
        neighbours: (degree, voxels) indices, padded with the number of voxels.
    """
    values = _LEARNT_SPARSITY if sparsity is None else np.array([float(sparsity)])
    log_prior = special.log_softmax(-(((values - _SPARSITY_MEAN) / _SPARSITY_SD) ** 2) / 2)
    log_partition = bethe_log_partition(values, coupling, mean_degree(neighbours))
    return SparsityGrid(values, log_prior, log_partition)
