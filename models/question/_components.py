"""Noise that voxels share: the principal components of the residuals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...wavelets._host import dwt_columns
from .._threads import side_by_side
from ..statistics import RunData, level_spans
from ._scores import Scores, moderated

MOST_VOXELS = 30_000  # that speak for a map as a whole
_SAMPLE = 4000  # voxels from which the components' time courses are found
_PAIRS = 500
_MOST_COMPONENTS = 20
_VOXELS_PER_COMPONENT = 25
_SCANS_PER_COMPONENT = 10
_ABOVE_CHANCE = 1.15
_NULL_MAPS_PER_LEVEL = 40
_STEPS_PER_SD = 24  # of the null maps, which are kept in bytes
_CHUNK = 2**19  # samples


class Components(NamedTuple):
    """The noise as a few shared time courses, and each voxel's own remainder.

    Attributes:
        loadings: (components, voxels) how much of each course a voxel's series holds.
        covariance: (levels, components, components) of the courses, per degree of freedom.
        local: (levels, voxels) variance of the remainder.
        null_maps: (maps, sampled voxels) some of the remainder's wavelet coefficients, each a map
            without signal that is as smooth as the remainder. In bytes, and in arbitrary units.
        null_level: (maps,) their levels.
        smoothness: The correlation between neighbours' noise.
    """

    loadings: np.ndarray
    covariance: np.ndarray
    local: np.ndarray
    null_maps: np.ndarray
    null_level: np.ndarray
    smoothness: np.ndarray


def sampled(voxels: int, most: int = MOST_VOXELS) -> slice:
    """Evenly spaced voxels."""
    return slice(None, None, -(-voxels // most))


class Residuals:
    """The wavelet coefficients of what the wide fit leaves, made on demand for some voxels.

    Args:
        runs: The runs.
        designs: Per run, (delays, scans, conditions) regressors.
        basis: (delays, rank), whose span holds the regressors at every delay.
        scores: The fit.
        wavelet: The Daubechies wavelet.
    """

    def __init__(
        self,
        runs: Sequence[RunData],
        designs: Sequence[np.ndarray],
        basis: np.ndarray,
        scores: Scores,
        wavelet: str,
    ) -> None:
        self.scores, self._runs, self._basis, self._wavelet = scores, runs, basis, wavelet
        self._columns = [
            np.einsum("gtc,gk->tck", design, basis).reshape(design.shape[1], -1).astype(np.float32)
            for design in designs
        ]
        self.level = np.concatenate(
            [
                np.full(span.stop - span.start, level, np.int8)
                for run in runs
                for level, span in level_spans(len(run.series), len(scores.dof)).items()
            ]
        )

    def __call__(self, voxels: np.ndarray | slice) -> np.ndarray:
        """(scans, n) coefficients, runs end to end."""
        by_basis = self.scores.estimate[:, None, voxels] * self._basis[self.scores.delay[voxels]].T
        by_basis = by_basis.reshape(-1, by_basis.shape[-1])
        parts = []
        for run, columns in zip(self._runs, self._columns, strict=True):
            left = run.series[:, voxels] - columns @ by_basis
            nuisance = run.nuisance.astype(np.float32)
            left -= nuisance @ (nuisance.T @ left)
            parts.append(dwt_columns(left, self._wavelet))
        return np.concatenate(parts)


def find_components(
    residuals: Residuals, neighbours: np.ndarray, voxels: slice = slice(None)
) -> Components:
    """Find the shared time courses, and what they account for in some of the voxels.

    Args:
        residuals: Of one subject.
        neighbours: (degree, voxels) indices, padded with the number of voxels.
        voxels: Those whose loadings are wanted.
    """
    scores, level = residuals.scores, residuals.level
    in_level = (level == np.arange(len(scores.dof))[:, None]).astype(np.float32)
    scale = _coefficient_scale(scores)[level, None]
    basis = _principal_courses(residuals, scale)
    courses, weigh = basis / scale, (basis * scale).T

    noise = scores.noise[:, voxels]
    size, smoothness = noise.shape[1], np.array(neighbour_correlation(residuals, neighbours))
    if not basis.size:  # the remainder is all the noise, and need not be read again
        covariance, null_maps = np.zeros((len(noise), 0, 0)), np.zeros((0, 0), np.int8)
        return Components(noise[:0], covariance, noise, null_maps, level[:0], smoothness)
    rows, every = _null_rows(level), sampled(size).step
    first, _, step = voxels.indices(scores.noise.shape[1])
    loadings = np.empty((basis.shape[1], size), np.float32)
    energy = np.empty_like(noise)
    width = every * max(64, _CHUNK // len(level) // every)

    def project(start: int) -> np.ndarray:
        own = slice(start, start + width)
        left = residuals(slice(first + start * step, first + (start + width) * step, step))
        loadings[:, own] = weigh @ left
        left -= courses @ loadings[:, own]
        energy[:, own] = in_level @ left**2
        null = left[rows, ::every] / np.sqrt(noise[:, own][level[rows], ::every])
        return np.clip(np.round(_STEPS_PER_SD * null), -127, 127).astype(np.int8)

    null_maps = np.hstack(side_by_side(project, range(0, size, width)))
    dof = np.maximum(scores.dof - in_level @ np.sum(basis**2, axis=1), 1e-3)
    usual_share = (np.mean(energy / noise, axis=1) + 1) / (dof + 1)
    return Components(
        loadings,
        np.einsum("lt,tj,tk->ljk", in_level, courses, courses, optimize=True)
        / np.maximum(scores.dof, 1)[:, None, None],
        moderated(energy, dof, noise * usual_share[:, None], trust=5.0),
        null_maps,
        level[rows],
        smoothness,
    )


def _coefficient_scale(scores: Scores) -> np.ndarray:
    """(levels,) factors that whiten usual noise, and then favour the design's frequencies."""
    weights = scores.weights[int(np.median(scores.memory))]
    gram = scores.gram[:, int(np.median(scores.delay))]
    power = np.einsum("lcc->l", gram) * weights / np.maximum(scores.dof, 1)
    power *= scores.dof.sum() / max(power @ scores.dof, np.finfo(float).tiny)
    return np.sqrt(weights * (1 + np.minimum(power, 10)) / 2).astype(np.float32)


def _principal_courses(residuals: Residuals, scale: np.ndarray) -> np.ndarray:
    """(scans, components) orthonormal courses: as many as stand out from independent noise."""
    scores = residuals.scores
    voxels, dof = scores.noise.shape[1], scores.dof.sum()
    most = min(_MOST_COMPONENTS, voxels // _VOXELS_PER_COMPONENT, int(dof) // _SCANS_PER_COMPONENT)
    some = sampled(voxels, _SAMPLE)
    sample = residuals(some)
    white = _unit_columns(sample / np.sqrt(scores.noise[:, some])[residuals.level])
    edge = (1 + np.sqrt(white.shape[1] / dof)) ** 2  # Marchenko and Pastur's largest eigenvalue
    count = int(np.sum(_leading(white, most)[0] > _ABOVE_CHANCE * edge))
    return _leading(_unit_columns(sample * scale), count)[1]


def _leading(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The largest squared singular values, and their left vectors."""
    from scipy import linalg

    if count == 0:
        return np.zeros(0), matrix[:, :0]
    is_wide = matrix.shape[1] > len(matrix)
    square = matrix @ matrix.T if is_wide else matrix.T @ matrix
    strength, vectors = linalg.eigh(square, subset_by_index=(len(square) - count, len(square) - 1))
    return strength, vectors if is_wide else _unit_columns(matrix @ vectors)


def _unit_columns(matrix: np.ndarray) -> np.ndarray:
    return matrix / np.maximum(np.linalg.norm(matrix, axis=0), np.finfo(np.float32).tiny)


def _null_rows(level: np.ndarray) -> np.ndarray:
    rows = [np.flatnonzero(level == own) for own in np.unique(level)]
    return np.concatenate([own[sampled(len(own), _NULL_MAPS_PER_LEVEL)] for own in rows])


def neighbour_correlation(residuals: Residuals, neighbours: np.ndarray) -> float:
    """Of neighbours' noise, at the design's frequencies; 0 if there are no neighbours."""
    scale = _coefficient_scale(residuals.scores)[residuals.level, None]
    side, voxel = np.nonzero(neighbours < neighbours.shape[1])
    if not voxel.size:
        return 0.0
    some = sampled(len(voxel), _PAIRS)
    pairs = voxel[some], neighbours[side[some], voxel[some]]
    one, other = (_unit_columns(residuals(own) * scale) for own in pairs)
    return float(np.mean(np.sum(one * other, axis=0)))
