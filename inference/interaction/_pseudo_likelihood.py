"""Besag's pseudo-likelihood of the Geyer process, by Monte Carlo quadrature."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...models.interaction.process import EMPTY, Pattern, Process
from ...models.peaks.window import Array

_LEAST_NODES_PER_REGION = 2000
_NODES_PER_POINT = 8


class PseudoLikelihood(NamedTuple):
    """``observed · weights − Σ mass exp(change · weights)``, with levels before regions.

    Attributes:
        observed: (terms,) the change of the statistics due to each point, summed.
        change: (nodes, terms) the change that a point at each quadrature node would make.
        mass: (nodes,) the volume that a node stands for, times the number of subjects.
    """

    observed: np.ndarray
    change: np.ndarray
    mass: np.ndarray

    def score(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the negative Hessian with respect to the (terms,) weights."""
        expected = self.change.T * (self.mass * np.exp(self.change @ weights))
        return self.observed - expected.sum(axis=1), expected @ self.change


def poisson_likelihood(counts: np.ndarray, process: Process) -> PseudoLikelihood:
    """The likelihood with no interaction and no hard core, given the (terms,) statistics."""
    mask, spacing = process.window
    level = process.level[..., mask].ravel()
    voxels = np.bincount(level, minlength=process.levels) * mask.sum() / len(level)
    change = np.eye(process.levels, len(counts))
    return PseudoLikelihood(counts, change, process.subjects * voxels * spacing.prod())


def pseudo_likelihood(
    pattern: Pattern, process: Process, generator: np.random.Generator
) -> PseudoLikelihood:
    """Set up the pseudo-likelihood of a pattern, with nodes drawn region by region."""
    points = Pattern(*(np.asarray(part)[np.asarray(pattern.subject) != EMPTY] for part in pattern))
    mask, spacing = process.window
    point_regions = process.region[_voxel(points.position, process)]
    nodes, mass = [], []
    for region in range(process.regions):
        voxels = np.argwhere(mask & (process.region == region))
        count = max(
            _LEAST_NODES_PER_REGION, _NODES_PER_POINT * int(np.sum(point_regions == region))
        )
        jitter = generator.uniform(-0.5, 0.5, (count, mask.ndim))
        nodes.append((generator.choice(voxels, count) + jitter) * spacing)
        mass.append(np.full(count, process.subjects * len(voxels) * spacing.prod() / count))
    position = np.concatenate(nodes)
    subject = generator.integers(process.subjects, size=len(position))

    node, point, distance = _pairs(position, points.position, process.hard_core)
    free = np.ones(len(position), bool)
    free[node[(subject[node] == points.subject[point]) & (distance < process.hard_core)]] = False
    observed = _change(points.position, points.subject, points, process, present=True)
    change = _change(position[free], subject[free], points, process, present=False)
    return PseudoLikelihood(observed.sum(axis=0), change, np.concatenate(mass)[free])


def _change(
    position: Array, subject: Array, points: Pattern, process: Process, *, present: bool
) -> np.ndarray:
    """(places, terms) statistics with a point at each place, minus those without it."""
    place, point, _ = _pairs(position, points.position, process.reach)
    counted = place != point if present else np.ones(len(place), bool)
    if process.between_subjects:
        counted = subject[place] != points.subject[point]
    place, point = place[counted], point[counted]

    change = np.zeros((len(position), process.levels + process.regions))
    rows, voxel = np.arange(len(position)), _voxel(position, process)
    own = np.minimum(np.bincount(place, minlength=len(position)), process.saturation)
    change[rows, process.level[process.level_index(voxel, subject)]] = 1
    change[rows, process.levels + process.region[voxel]] = own
    their_region = process.region[_voxel(points.position[point], process)]
    unsaturated = points.neighbours[point] - present < process.saturation
    np.add.at(change, (place, process.levels + their_region), unsaturated)
    return change


def _pairs(first: Array, second: Array, radius: float) -> tuple[np.ndarray, ...]:
    found = KDTree(first).sparse_distance_matrix(KDTree(second), radius, output_type="ndarray")
    return found["i"], found["j"], found["v"]


def _voxel(position: Array, process: Process) -> tuple[np.ndarray, ...]:
    """``Window.voxel`` in NumPy, which does not compile anew for every number of points."""
    mask, spacing = process.window
    index = np.floor(position / spacing + 0.5).astype(int)
    return tuple(np.clip(index, 0, np.array(mask.shape) - 1).T)
