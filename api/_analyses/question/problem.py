"""From a subject's stored scores to the estimates that one question is about."""

import functools
from typing import NamedTuple

import numpy as np

from ...models.question._components import Components, sampled
from ...models.question._scores import Estimator, Scores, heavy_tailed
from ...models.question._shared import Corrected, correct


class Question(NamedTuple):
    """Independent estimates, as many as the question has directions, each (directions, voxels).

    Attributes:
        estimate: Unshrunk, by generalised least squares.
        variance: Their sampling variances; 0 if the design cannot estimate them.
        cleaned: The estimates without the shared noise, which the spike is put on.
        cleaned_variance: Their variances, allowing for the few scans that they were learnt from.
    """

    estimate: np.ndarray
    variance: np.ndarray
    cleaned: np.ndarray
    cleaned_variance: np.ndarray


class Subject:
    """One subject's scores, ready for questions.

    Args:
        scores: Of every voxel.
        components: The shared noise, if it is allowed for: of every voxel, or of ``sample``.
        sample: The voxels that ``components`` describe.
    """

    def __init__(
        self, scores: Scores, components: Components | None = None, sample: slice = slice(None)
    ) -> None:
        self.scores, self.components, self._sample = scores, components, sample

    @functools.cached_property
    def estimator(self) -> Estimator:
        """Of any weighted sum of the conditions."""
        return Estimator(self.scores)

    def directions(self, weights: np.ndarray) -> np.ndarray:
        """(directions, conditions) for one sum's weights or for several's."""
        return weights[None] if weights.ndim == 1 else self.estimator.independent_rows(weights)

    def question(self, weights: np.ndarray) -> Question:
        """The estimates of (conditions,) or (expressions, conditions) weights."""
        parts = []
        for row in self.directions(weights):
            estimate, variance = cleaned = self.estimator(row)
            if variance.all():
                cleaned = self.corrected(row, estimate, variance)[:2]
                cleaned = cleaned[0], heavy_tailed(*cleaned, self.scores.dof.sum())
            parts.append((estimate, variance, *cleaned))
        return Question(*map(np.array, zip(*parts, strict=True)))

    def corrected(self, row: np.ndarray, estimate: np.ndarray, variance: np.ndarray) -> Corrected:
        """One direction's estimates without the shared noise, where that is known."""
        estimate, variance = estimate[self._sample], variance[self._sample]
        if self.components is None or not variance.all():
            return Corrected(estimate, variance, 1.0, 1.0)
        shares = self.estimator.level_shares(row)[:, self._sample]
        return correct(estimate, variance, shares, self.components)

    def shared_noise(self, weights: np.ndarray) -> tuple[float, float]:
        """The most ``excess`` and ``inflation`` of a question's directions, at least 1."""
        found = [self.corrected(row, *self.estimator(row))[2:] for row in self.directions(weights)]
        excess, inflation = np.max([(1.0, 1.0), *found], axis=0)
        return float(excess), float(inflation)


def summary_sample(voxels: int) -> slice:
    """Enough voxels to tell how much shared noise a map has, if none is to be taken out."""
    return sampled(voxels, 5000)
