"""From a study's series to its scores and its shared noise."""

from typing import NamedTuple

import numpy as np

from ...models.question._components import (
    Components,
    Residuals,
    find_components,
    neighbour_correlation,
)
from ...models.question._scores import Scores, WideFit, fit_wide, usual_delay
from ...models.statistics import Statistics, delay_basis, reduce_runs, run_designs
from ...study import Graph, Study


class Reduced(NamedTuple):
    """A study's statistics, with the (delays,) seconds and the runs' regressors behind them."""

    statistics: Statistics
    delays: np.ndarray
    designs: list[np.ndarray]
    hrf: str
    wavelet: str

    def fit(self, max_memory: float = 2.0, free_levels: bool = True) -> WideFit:
        """Fit every condition under the wide prior."""
        usual = usual_delay(self.hrf)
        return fit_wide(self.statistics, self.delays, usual, max_memory, free_levels)

    def components(
        self, study: Study, scores: Scores, graph: Graph, voxels: slice = slice(None)
    ) -> Components:
        """Find the noise that the voxels share."""
        return find_components(self._residuals(study, scores), graph.neighbours, voxels)

    def smoothness(self, study: Study, scores: Scores, graph: Graph) -> float:
        """The correlation between neighbours' noise, without the rest of :meth:`components`."""
        return neighbour_correlation(self._residuals(study, scores), graph.neighbours)

    def _residuals(self, study: Study, scores: Scores) -> Residuals:
        return Residuals(study.runs, self.designs, self.statistics.basis, scores, self.wavelet)


def reduce_study(study: Study, hrf: str, delays: np.ndarray, wavelet: str = "db4") -> Reduced:
    """Reduce the series, for responses at these (delays,) seconds."""
    designs = run_designs(study.runs, len(study.conditions), hrf, delays)
    statistics = reduce_runs(study.runs, designs, delay_basis(hrf, delays), wavelet)
    return Reduced(statistics, delays, designs, hrf, wavelet)
