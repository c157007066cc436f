"""One question's maps."""

import numpy as np

from ...models.question.evidence import effect_posterior
from ...models.question.prior import Prior
from ...results import Map, diagnose, posterior_group, select_fdr
from .indicators import Indicators
from .problem import Question


def question_maps(
    question: Question,
    prior: Prior | None,
    indicators: Indicators | None,
    name: str,
    fdr: float,
    is_condition: bool,
) -> list[Map]:
    """Every map of a question; all zeros if the design cannot estimate it."""
    if prior is None or indicators is None:
        stats = ("probability", "active", "sign", "effect", "effect_sd", "estimate", "estimate_se")
        return [Map(stat, question.estimate[0], name) for stat in stats]
    # Selections are made from what is stored, so that they can be made again.
    inclusion = indicators.probability.astype(np.float32)
    either = select_fdr(inclusion, fdr)
    if len(question.estimate) > 1:
        ratio = np.mean(question.estimate**2 / question.variance, axis=0)
        maps = {"probability": inclusion, "active": either, "f_statistic": ratio}
        return [Map(stat, values, name) for stat, values in maps.items()]

    mean, sd, positive = effect_posterior(
        question.cleaned[0], question.cleaned_variance[0], prior, indicators.probability
    )
    maps = {"probability": inclusion, "active": either}
    if not is_condition:
        positive = positive.astype(np.float32)
        maps = {"probability": positive, "active": select_fdr(positive, fdr)}
    maps |= {"effect": mean, "effect_sd": sd, "sign": np.where(either, np.sign(mean), 0)}
    if not is_condition:
        maps["inclusion"] = inclusion
    return [
        *(Map(stat, values, name) for stat, values in maps.items()),
        *estimate_maps(question.estimate[0], question.variance[0], name),
    ]


def estimate_maps(estimate: np.ndarray, variance: np.ndarray, name: str) -> list[Map]:
    """The unshrunk estimate and its standard error."""
    return [Map("estimate", estimate, name), Map("estimate_se", np.sqrt(variance), name)]


def convergence_warnings(indicators: Indicators, name: str) -> tuple[str, ...]:
    """Warn of chains that disagree, or of an ascent that was cut short."""
    if indicators.active_voxels is not None:
        counts = {"active_voxels": indicators.active_voxels[..., None]}
        group = posterior_group(counts, {"active_voxels": ["condition"]}, {"condition": [name]})
        return tuple(diagnose(group)[1])
    if indicators.converged:
        return ()
    return ("The ELBO was still rising when the fit stopped. Raise --set iterations=N.",)
