"""The prior on one term of the population model."""

from typing import NamedTuple

import numpy as np

__all__ = ["Prior", "Slab"]


class Slab(NamedTuple):
    """A mixture of Gaussians on an effect that is not zero, in units of its standard error.

    Attributes:
        weight: (components,), summing to 1.
        mean: (components,).
        sd: (components,).
    """

    weight: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


class Prior(NamedTuple):
    """The hyperparameters.

    Attributes:
        sparsity: d, the log odds of an effect at a voxel whose neighbours have none.
        coupling: e, what each neighbour with an effect adds to them.
        slab: The size of an effect.
        variance_dof: ν₀ of the scaled inverse χ² prior on each voxel's variance σ².
        variance_scale: Its scale.
        wide_sd: The SD of the design's other coefficients. The kernels take it to be infinite.
    """

    sparsity: float
    coupling: float
    slab: Slab
    variance_dof: float
    variance_scale: float
    wide_sd: float = 1e3
