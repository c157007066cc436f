"""The hyperparameters of one question."""

from typing import Any, NamedTuple

__all__ = ["Prior"]

Array = Any


class Prior(NamedTuple):
    """The spike-and-slab prior on one condition or contrast, as a pytree.

    Attributes:
        sparsity: d, the log odds of being non-zero with no such neighbour; a scalar or (voxels,).
        coupling: e, what each such neighbour adds to them.
        slab_variance: τ, the variance of a value that is not zero, in squared data units.
        likelihood_weight: ω, the power to which the likelihood is raised.
    """

    sparsity: Array
    coupling: Array
    slab_variance: Array
    likelihood_weight: Array = 1.0
