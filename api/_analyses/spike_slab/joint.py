"""One posterior for all conditions' indicators: the paper's model, and its direct extension."""

from collections.abc import Mapping

import numpy as np

from ..._job import Job
from ...results import Map, effect_group, select_fdr
from ...results._contrasts import Answer
from ...study import Study
from ..question.stored import answer_from, subject_of, with_scores
from ..question.summary import estimate_maps
from .estimates import Estimates, Outcome
from .problem import Problem


def read_posterior(
    study: Study,
    problem: Problem,
    estimates: Estimates,
    contrasts: Mapping[str, np.ndarray],
    job: Job,
) -> Outcome:
    """Take every condition's and contrast's maps from the one posterior."""
    covariance = estimates.effect_square - estimates.effect[:, None] * estimates.effect
    effects = effect_group(study.conditions, estimates.effect, covariance, estimates.draws)
    effects = with_scores(effects, problem.scores, None)
    subject, prior = subject_of(effects), problem.target.prior
    answers = {}
    for index, name in enumerate(study.conditions):
        probability = np.minimum(estimates.probability[index], 1.0).astype(np.float32)
        active = select_fdr(probability, job.fdr)
        stats = {
            "probability": probability,
            "active": active,
            "effect": estimates.effect[index],
            "effect_sd": np.sqrt(np.maximum(covariance[index, index], 0)),
            "sign": np.where(active, np.sign(estimates.effect[index]), 0),
        }
        unshrunk = subject.estimator(np.eye(len(study.conditions))[index])
        maps = [Map(stat, values, name) for stat, values in stats.items()]
        record = {
            key: getattr(prior, key)[index].item()
            for key in ("sparsity", "coupling", "slab_variance")
        }
        answers[name] = Answer([*maps, *estimate_maps(*unshrunk, name)], record)
    for name, weights in contrasts.items():
        answers[name] = answer_from(effects, weights, name, job.fdr, subject)
    return Outcome(answers, effects, estimates, prior.likelihood_weight.item())
