"""Each condition and contrast, asked of the population and of each subject.

All of it starts from the subjects' stored scores, so a later contrast is what the fit would have
given.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from ..._job import Job
from ..._methods import METHODS, Method
from ...results import Map, Result
from ...results._contrasts import Answer
from ...results._expressions import contrast_weights
from ...results._subjects import mean_estimate
from ...study import Cohort, InputError
from ...study._notes import counted, quoted
from ...study._population.design import LEAST_PARTICIPANTS, Design
from ..population.effects import extend_population, infer_population
from ..population.settings import Population
from ..population.summary import Found
from ..question.fitting import ask
from ..question.problem import Question
from ..question.settings import Asking
from ..question.stored import subject_of
from .scores import SCORES, can_estimate, estimates_of, parted, subgraph
from .settings import Group


def require_one_sum(weights: np.ndarray, expression: str) -> None:
    """Refuse a contrast of several expressions, which the population model does not test."""
    if weights.ndim > 1:
        raise InputError(
            f"A group's contrast is one expression, but {expression!r} has several. Give each a "
            "name of its own."
        )


def require_answerable(
    scores: Sequence[xr.Dataset], design: Design | None, weights: np.ndarray, expression: str
) -> None:
    """Refuse a contrast that no subject can estimate, or too few for the formula."""
    present = can_estimate(scores, weights)
    if not present.any():
        raise InputError(
            f"The design cannot estimate the contrast {expression!r} in any one subject: nobody "
            "has all its conditions, or they cannot be told apart. Contrast other conditions."
        )
    if design is not None and design.terms and (problem := _shortfall(design, present)):
        raise InputError(f"Not every subject can estimate {expression!r}. {problem}")


def ask_conditions(
    cohort: Cohort,
    scores: Sequence[xr.Dataset],
    design: Design | None,
    model: Group,
    method: Method,
    job: Job,
    at_once: int,
) -> Found:
    """Fit the population model to each condition that enough subjects have, so many at once."""
    if design is None:
        return Found(warnings=[_too_few("The group's maps are", len(cohort))])
    estimates, warnings = {}, []
    for name, weights in zip(cohort.conditions, np.eye(len(cohort.conditions)), strict=True):
        if problem := _shortfall(design, can_estimate(scores, weights)):
            warnings.append(
                f"Too few subjects can estimate {quoted(name)}, so its group effect is only the "
                f"mean of their maps, with no test. {problem}"
            )
        else:
            estimates[name] = estimates_of(scores, weights)
    population = Population(neighbourhood=model.neighbourhood)
    found = infer_population(estimates, design, cohort.space, population, method, job, (), at_once)
    found.warnings += warnings
    return found


def answer_contrast(result: Result, expression: str, name: str) -> Answer | None:
    """The group's and each subject's maps of a contrast, or ``None`` if no scores are stored.

    The result's tables take the contrast's rows, in place of any of the same name.
    """
    if SCORES not in result.groups:
        return None
    scores = parted(result.groups[SCORES])
    subjects = [str(one) for one in result.tables["subjects"]["subject"]]
    weights = contrast_weights(expression, result.conditions)
    require_one_sum(weights, expression)
    require_answerable(scores, None, weights, expression)
    estimate, error = estimates_of(scores, weights)
    present = np.flatnonzero(np.isfinite(estimate).any(axis=1))
    population, warnings = result.settings.get("population"), []
    if population and (len(present) >= LEAST_PARTICIPANTS or population["formula"]):
        maps = extend_population(result, name, estimate, error)
    else:
        _drop_rows(result, name)
        mean, sd = mean_estimate(estimate, error)
        has_data = np.isfinite(mean)
        question = Question(*2 * [mean[None, has_data], sd[None, has_data] ** 2])
        weight = result.settings["model"]["likelihood_weight"]
        maps = list(_ask(result, question, has_data, weight, name, None))
        warnings.append(_too_few(f"The maps of {quoted(name)} are", len(present)))
    for row in present:
        question, has_data = subject_of(scores[row]).question(weights), scores[row]["has_data"]
        weight = float(scores[row]["likelihood_weight"])
        maps += _ask(result, question, has_data.values > 0, weight, name, subjects[row])
    return Answer(maps, None, tuple(warnings))


def _ask(
    result: Result,
    question: Question,
    has_data: np.ndarray,
    weight: float,
    name: str,
    subject: str | None,
) -> Iterator[Map]:
    """Put a spike on the contrast in the (voxels,) that have data; elsewhere the maps are 0."""
    method = dict(result.settings["method"])
    asking = Asking(
        method=METHODS[method.pop("name")](**method),
        seed=result.seed or 0,
        on_grid=result.space.is_lattice,
        likelihood_weight=weight,
    )
    graph = subgraph(result.space.graph(result.settings["model"]["neighbourhood"]), has_data)
    fdr = result.fdr or Job.fdr
    for one in ask(question, graph, asking).answer(name, fdr, is_condition=False).maps:
        values = np.zeros(len(has_data), np.float32)
        values[has_data] = one.values
        yield Map(one.stat, values, name, subject)


def _drop_rows(result: Result, name: str) -> None:
    for key, table in result.tables.items():
        if key != "participants" and "source" in table:
            result.tables[key] = table[table["source"] != name].reset_index(drop=True)


def _too_few(what: str, count: int) -> str:
    return (
        f"{what} of the mean of {counted(count, 'subject')}, and say nothing of a population, "
        f"which takes at least {LEAST_PARTICIPANTS}."
    )


def _shortfall(design: Design, present: np.ndarray) -> str | None:
    """Why the design cannot be fitted to these subjects, if it cannot."""
    try:
        design.strata(present)
    except InputError as refusal:
        return str(refusal)
    return None
