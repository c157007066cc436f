"""Weighted least squares at many voxels at once, each with weights of its own."""

from typing import NamedTuple

import numpy as np

_RIDGE = 1e-10  # keeps a voxel that too few subjects cover from stopping the rest


class Regression(NamedTuple):
    """A fit.

    Attributes:
        coefficient: (terms, voxels).
        inverse: (terms, terms, voxels) (XᵀWX)⁻¹.
        residual: (subjects, voxels).
        freedom: (subjects, voxels) one less each subject's leverage.
    """

    coefficient: np.ndarray
    inverse: np.ndarray
    residual: np.ndarray
    freedom: np.ndarray


def regress(design: np.ndarray, values: np.ndarray, weight: np.ndarray) -> Regression:
    """Fit (subjects, voxels) values on a (subjects, terms) design of columns of like size."""
    terms = design.shape[1]
    gram = weighted_gram(design, weight)
    inverse = _inverse(gram)
    coefficient = np.einsum("jkv,kv->jv", inverse, design.T @ (weight * values))
    flat = inverse.reshape(terms**2, -1).astype(values.dtype)
    freedom = 1 - weight * np.dot(_products(design), flat)
    residual = values - np.dot(design, coefficient.astype(values.dtype))
    return Regression(coefficient, inverse, residual, np.maximum(freedom, 1e-6, out=freedom))


def weighted_gram(design: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(terms, terms, voxels) XᵀWX, in double precision."""
    terms = design.shape[1]
    return (_products(design).T @ weight).reshape(terms, terms, -1).astype(float)


def _inverse(gram: np.ndarray) -> np.ndarray:
    """Gauss-Jordan elimination along the voxels: for small matrices, far quicker than LAPACK."""
    matrix, ridge = gram.copy(), _RIDGE * gram[0, 0] + 1e-30
    for pivot in range(len(matrix)):
        column = matrix[:, pivot].copy()
        matrix[:, pivot] = 0
        matrix[pivot, pivot] = 1
        row = matrix[pivot] / np.maximum(column[pivot], ridge)
        matrix -= column[:, None] * row
        matrix[pivot] = row
    return matrix


def _products(design: np.ndarray) -> np.ndarray:
    return (design[:, :, None] * design[:, None]).reshape(len(design), -1)
