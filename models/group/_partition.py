"""The normaliser of the Ising prior, which a learnt sparsity needs."""

import numpy as np
from scipy import special

_CAVITY_ITERATIONS = 200


def mean_degree(neighbours: np.ndarray) -> float:
    """Neighbours per voxel, from (degree, voxels) indices padded with the number of voxels."""
    voxels = neighbours.shape[1]
    return float(np.count_nonzero(neighbours < voxels) / voxels)


def bethe_log_partition(sparsity: np.ndarray, coupling: float, degree: float) -> np.ndarray:
    """Bethe's approximation per voxel, exact for a large tree in which all have ``degree``."""

    def message(cavity: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, cavity + coupling) - np.logaddexp(0, cavity)

    # Past the phase transition there are two solutions: start from both ends, keep the likelier.
    cavity = np.stack([sparsity, sparsity + degree * coupling])
    for _ in range(_CAVITY_ITERATIONS):
        cavity = sparsity + (degree - 1) * message(cavity)
    voxel = np.logaddexp(0, sparsity + degree * message(cavity))
    edge = np.log1p(special.expit(cavity) ** 2 * np.expm1(coupling))
    return np.max(voxel - degree * edge / 2, axis=0)
