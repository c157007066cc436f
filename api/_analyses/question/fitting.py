"""Answer one question: learn its prior, find its indicators, and make its maps."""

from typing import NamedTuple

import numpy as np

from ...models.question._learning import extra_lean, learn_slab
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

    def answer(self, name: str, fdr: float, *, is_condition: bool) -> Answer:
        """The maps. A condition's probability is two-sided, and a contrast's one-sided."""
        maps = question_maps(self.question, self.prior, self.indicators, name, fdr, is_condition)
        if self.prior is None or self.indicators is None:
            return Answer(maps)
        record = {key: float(np.mean(value)) for key, value in self.prior._asdict().items()}
        del record["likelihood_weight"]
        return Answer(maps, record, convergence_warnings(self.indicators, name))


def ask(question: Question, graph: Graph, asking: Asking) -> Asked:
    """Find where a quantity is not zero. The answer depends on no other question."""
    if not question.variance.all():
        return Asked(question, None, None)
    prior = _learn_prior(question, graph, asking)
    log_factor = log_bayes_factor(question.cleaned, question.cleaned_variance, prior)
    indicators = infer_indicators(
        log_factor, prior.sparsity, prior.coupling, graph, asking.method, asking.seed
    )
    return Asked(question, prior, indicators)


def _learn_prior(question: Question, graph: Graph, asking: Asking) -> Prior:
    # Several directions have no common unit, so a slab in the data's units cannot be theirs.
    is_learnt = isinstance(asking.slab_variance, str) or len(question.estimate) > 1
    share, slab_variance = learn_slab(
        question.cleaned,
        question.cleaned_variance,
        None if is_learnt else float(asking.slab_variance),
    )
    degree = np.count_nonzero(graph.neighbours < len(graph.colours)) / len(graph.colours)
    usual = learn_coupling(share, degree) if asking.on_grid else REGION_COUPLING
    coupling = given_or(asking.coupling, usual)
    lean = extra_lean(slab_variance, question.cleaned_variance) if asking.on_grid else 0.0
    sparsity = given_or(asking.sparsity, learn_sparsity(share, coupling, degree) - lean)
    return Prior(sparsity, coupling, slab_variance, asking.likelihood_weight)
