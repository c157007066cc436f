"""Answer one question: learn its prior, find its indicators, and make its maps."""

from typing import NamedTuple

import numpy as np

from ...models.question._learning import extra_lean, learn_slab
from ...models.question._prior_map import learn_weight, shifted_sparsity
from ...models.question.evidence import log_bayes_factor
from ...models.question.prior import Prior
from ...models.spike_slab._learning import learn_coupling, learn_sparsity
from ...results._contrasts import Answer
from ...study import Graph
from ..activation.settings import REGION_COUPLING, given_or
from .indicators import Indicators, infer_indicators
from .problem import Question
from .settings import Asking
from .summary import convergence_warnings, question_maps


class Asked(NamedTuple):
    """A question's prior and indicators; ``None`` if the design cannot estimate it."""

    question: Question
    prior: Prior | None
    indicators: Indicators | None
    prior_map_weight: float | None = None

    def answer(self, name: str, fdr: float, *, is_condition: bool) -> Answer:
        """The maps. A condition's probability is two-sided, and a contrast's one-sided."""
        maps = question_maps(self.question, self.prior, self.indicators, name, fdr, is_condition)
        if self.prior is None or self.indicators is None:
            return Answer(maps)
        record = {key: float(np.mean(value)) for key, value in self.prior._asdict().items()}
        del record["likelihood_weight"]
        if self.prior_map_weight is not None:
            record["prior_map_weight"] = self.prior_map_weight
        return Answer(maps, record, convergence_warnings(self.indicators, name))


def ask(
    question: Question,
    graph: Graph,
    asking: Asking,
    prior_map: np.ndarray | None = None,
    watched: np.ndarray | None = None,
) -> Asked:
    """Find where a quantity is not zero. The answer depends on no other question.

    Args:
        question: Its estimates.
        graph: The voxels' neighbours.
        asking: The settings.
        prior_map: (voxels,) standardised values that may shift the prior odds.
        watched: Voxels whose indicators MCMC is to keep.
    """
    if not question.variance.all():
        return Asked(question, None, None)
    scores = question.cleaned, question.cleaned_variance
    degree = np.count_nonzero(graph.neighbours < len(graph.colours)) / len(graph.colours)
    # Several directions have no common unit, so a slab in the data's units cannot be theirs.
    is_learnt = isinstance(asking.slab_variance, str) or len(question.estimate) > 1
    share, slab = learn_slab(*scores, None if is_learnt else float(asking.slab_variance))
    usual = learn_coupling(share, degree, asking.pull) if asking.on_grid else REGION_COUPLING
    coupling = given_or(asking.coupling, usual)

    sparsity, weight = learn_sparsity(share, coupling, degree, asking.lean), None
    prior = Prior(sparsity, coupling, slab, asking.likelihood_weight)
    log_factor = log_bayes_factor(*scores, prior)
    if prior_map is not None:
        plain = log_bayes_factor(*scores, prior._replace(likelihood_weight=1.0))
        level, weight = learn_weight(plain, prior_map, asking.likelihood_weight)
        if weight:
            sparsity = shifted_sparsity(level + weight * prior_map, coupling, degree, asking.lean)
    if not isinstance(asking.sparsity, str):
        sparsity = sparsity - np.mean(sparsity) + asking.sparsity
    elif asking.on_grid:
        sparsity = sparsity - extra_lean(slab, question.cleaned_variance)
    indicators = infer_indicators(
        log_factor, sparsity, coupling, graph, asking.method, asking.seed, watched
    )
    return Asked(question, prior._replace(sparsity=sparsity), indicators, weight)
