"""Several conditions: learn the noise once, then put a spike on each condition and contrast."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ..._job import Job
from ..._methods import MCMC, Method
from ...inference._progress import progress_bar
from ...models.question._learning import likelihood_weight
from ...models.question._prior_map import standardised
from ...models.question._scores import with_noise
from ...results import Map, diagnose
from ...results._contrasts import Answer
from ...study import Study
from ..question.chains import chain_groups, chains_of
from ..question.fitting import ask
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
    prior_map = None if job.prior_map is None else standardised(job.prior_map)
    effects = with_scores(effects, scores, components)
    effects = with_questions(effects, problem.graph, asking, prior_map)

    subject, rng = subject_of(effects), np.random.default_rng(job.seed)
    watched = np.array(job.traced, int) if isinstance(method, MCMC) else None
    questions = {**dict(zip(names, np.eye(len(names)), strict=True)), **contrasts}
    answers: dict[str, Answer] = {}
    chains, settled = {}, []
    for name in progress_bar(questions, "Conditions and contrasts", disable=not job.progress):
        asked = ask(subject.question(questions[name]), problem.graph, asking, prior_map, watched)
        answers[name] = asked.answer(name, job.fdr, is_condition=name in names)
        settled.append(asked.indicators is None or asked.indicators.converged)
        if watched is not None:
            chains[name] = chains_of(asked, watched, rng)

    mean = [_values(answers[name].maps, "effect") for name in names]
    effects["mean"] = (("condition", "voxel"), np.array(mean))
    if watched is None:
        converged = noise.diagnostics["converged"] and all(settled)
        groups, diagnostics = noise.groups, {**noise.diagnostics, "converged": converged}
    else:
        delays = problem.reduced.delays, problem.wide.delay_probability[:, watched]
        groups = chain_groups(
            noise.groups["posterior"]["clusters"].values, chains, names, *delays, rng
        )
        diagnostics = {**diagnose(groups["posterior"])[0], "warmup": noise.diagnostics["warmup"]}
    estimates = noise._replace(delay=problem.wide.delay, groups=groups, diagnostics=diagnostics)
    return Outcome(answers, effects, estimates, weight)


def _values(maps: list[Map], stat: str) -> np.ndarray:
    return next(one.values for one in maps if one.stat == stat)
