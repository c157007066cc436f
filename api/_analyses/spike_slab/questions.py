"""Several conditions: learn the noise once, then put a spike on each condition and contrast."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..._job import Job
from ..._methods import MCMC, Method
from ...inference._progress import progress_bar
from ...models.question._learning import likelihood_weight
from ...models.question._scores import with_noise
from ...results import Map, diagnose, posterior_group
from ...results._contrasts import Answer
from ...study import Study
from ..question.fitting import ask
from ..question.indicators import Indicators
from ..question.settings import Asking
from ..question.stored import subject_of, with_questions, with_scores
from .estimates import Estimates, Outcome
from .problem import NoiseProblem
from .settings import SpikeSlab


def ask_all(
    study: Study,
    problem: NoiseProblem,
    noise: Estimates,
    model: SpikeSlab,
    method: Method,
    contrasts: Mapping[str, np.ndarray],
    job: Job,
) -> Outcome:
    """Answer every question, given the noise clusters' estimates."""
    scores = with_noise(problem.wide, np.exp(noise.log_variance), noise.memory)
    components, weight = None, model.likelihood_weight
    if model.shared_noise:
        components = problem.reduced.components(study, scores, problem.graph)
        weight = likelihood_weight(weight, float(components.smoothness))
    asking = Asking(
        method=method,
        seed=job.seed,
        on_grid=study.space.is_lattice,
        sparsity=model.sparsity,
        coupling=model.coupling,
        slab_variance=model.slab_variance,
        likelihood_weight=weight,
    )
    names = list(study.conditions)
    effects = xr.Dataset(coords={"condition": names, "other_condition": names})
    effects = with_questions(with_scores(effects, scores, components), problem.graph, asking)

    subject = subject_of(effects)
    questions = {**dict(zip(names, np.eye(len(names)), strict=True)), **contrasts}
    answers: dict[str, Answer] = {}
    found: dict[str, Indicators | None] = {}
    for name in progress_bar(questions, "Conditions and contrasts", disable=not job.progress):
        asked = ask(subject.question(questions[name]), problem.graph, asking)
        answers[name] = asked.answer(name, job.fdr, is_condition=name in names)
        found[name] = asked.indicators and asked.indicators._replace(probability=np.empty(0))

    mean = [_values(answers[name].maps, "effect") for name in names]
    effects["mean"] = (("condition", "voxel"), np.array(mean))
    if isinstance(method, MCMC):
        groups, diagnostics = _chains(noise, found, names)
    else:
        settled = [
            noise.diagnostics["converged"],
            *(one.converged for one in found.values() if one),
        ]
        groups, diagnostics = noise.groups, {**noise.diagnostics, "converged": all(settled)}
    estimates = noise._replace(delay=problem.wide.delay, groups=groups, diagnostics=diagnostics)
    return Outcome(answers, effects, estimates, weight)


def _values(maps: list[Map], stat: str) -> np.ndarray:
    return next(one.values for one in maps if one.stat == stat)


def _chains(
    noise: Estimates, found: Mapping[str, Indicators | None], conditions: list[str]
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """One ``"posterior"`` group, with every question's chains thinned to the shortest."""
    clusters = noise.groups["posterior"]["clusters"].values
    counts = {
        name: np.zeros_like(clusters)
        if one is None or one.active_voxels is None
        else one.active_voxels
        for name, one in found.items()
    }
    draws = min(own.shape[1] for own in (clusters, *counts.values()))

    def thinned(values: np.ndarray) -> np.ndarray:
        return values[:, np.linspace(0, values.shape[1] - 1, draws).round().astype(int)]

    def stacked(names: list[str]) -> np.ndarray:
        return np.stack([thinned(counts[name]) for name in names], axis=-1)

    trace = {"active_voxels": stacked(conditions), "clusters": thinned(clusters)}
    dims, coords = {"active_voxels": ["condition"]}, {"condition": conditions}
    if contrasts := [name for name in counts if name not in conditions]:
        trace["contrast_voxels"], dims["contrast_voxels"] = stacked(contrasts), ["contrast"]
        coords["contrast"] = contrasts
    posterior = posterior_group(trace, dims, coords)
    diagnostics = {**diagnose(posterior)[0], "warmup": noise.diagnostics["warmup"]}
    return {"posterior": posterior}, diagnostics
