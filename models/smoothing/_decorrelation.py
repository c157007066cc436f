"""Smooth the parts of the conditions' effects that the data can tell apart.

Where regressors overlap, the data say little about the effects' differences. Independent priors on
the effects then smooth those differences away, and move one condition's response to another.
"""

from collections.abc import Sequence

import numpy as np

from .statistics import Filter


def decorrelating_matrix(responses: np.ndarray, nuisance: Sequence[np.ndarray]) -> np.ndarray:
    """(conditions, conditions) R for which the columns of ``responses @ R`` are uncorrelated.

    They are the nearest such columns, of the same sizes (Löwdin's orthogonalisation), so R is the
    identity for conditions that are uncorrelated already. Effects are R times the new coefficients.
    """
    cleaned = Filter(list(nuisance), np.zeros(0))(responses)
    size = np.linalg.norm(cleaned, axis=0)
    strength, directions = np.linalg.eigh((cleaned / size).T @ (cleaned / size))
    return (directions / np.sqrt(strength)) @ directions.T * size / size[:, None]


def in_conditions(
    matrix: np.ndarray, mean: np.ndarray, covariance: np.ndarray, widening: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Turn the decorrelated coefficients' moments and widening into those of the conditions."""
    rotated = np.einsum("ca,abv,db->cdv", matrix, covariance, matrix, optimize=True)
    if widening is not None:
        narrow = covariance / (widening[:, None] * widening)
        before = np.einsum("ca,abv,cb->cv", matrix, narrow, matrix, optimize=True)
        widening = np.sqrt(np.einsum("ccv->cv", rotated) / before)
    return matrix @ mean, rotated, widening
