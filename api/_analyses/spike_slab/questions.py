"""Several conditions: learn the noise once, then put a spike on each condition and contrast."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from ..._job import Job
from ..._methods import MCMC, Method
from ...inference._progress import progress_bar
from ...models._threads import side_by_side
from ...models.question._learning import LEAN_IN_VOLUMES, PULL, likelihood_weight
from ...models.question._prior_map import standardised
from ...models.question._scores import with_noise
from ...models.spike_slab._learning import LEAN_TO_INACTIVE
from ...results import Map, diagnose
from ...results._contrasts import Answer
from ...study import Study, SurfaceSpace
from ..question.chains import QuestionChains, chain_groups, chains_of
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
    components, weight, lean = None, model.likelihood_weight, LEAN_TO_INACTIVE
    if model.shared_noise:
        components = problem.reduced.components(study, scores, problem.graph)
        on_mesh = isinstance(study.space, SurfaceSpace)
        weight = likelihood_weight(weight, float(components.smoothness), on_mesh)
        lean = lean if on_mesh else LEAN_IN_VOLUMES
    asking = Asking(
        method=method,
        seed=job.seed,
        on_grid=study.space.is_lattice,
        sparsity=model.sparsity,
        coupling=model.coupling,
        slab_variance=model.slab_variance,
        likelihood_weight=weight,
        pull=PULL,
        lean=lean,
    )
    names = list(study.conditions)
    effects = xr.Dataset(coords={"condition": names, "other_condition": names})
    prior_map = None if job.prior_map is None else standardised(job.prior_map)
    effects = with_scores(effects, scores, components)
    effects = with_questions(effects, problem.graph, asking, prior_map)

    subject = subject_of(effects)
    watched = np.array(job.traced, int) if isinstance(method, MCMC) else None
    questions = {**dict(zip(names, np.eye(len(names)), strict=True)), **contrasts}
    bar = progress_bar(
        None, "Conditions and contrasts", total=len(questions), disable=not job.progress
    )

    def answer(numbered: tuple[int, str]) -> tuple[Answer, QuestionChains | None, bool]:
        number, name = numbered
        asked = ask(subject.question(questions[name]), problem.graph, asking, prior_map, watched)
        bar.update()
        return (
            asked.answer(name, job.fdr, is_condition=name in names),
            chains_of(asked, watched, np.random.default_rng([job.seed, number])),
            asked.indicators is None or asked.indicators.converged,
        )

    with bar:
        cores = method.chains if isinstance(method, MCMC) else 1
        found = side_by_side(answer, enumerate(questions), cores)
    answers, chains, settled = (
        dict(zip(questions, own, strict=True)) for own in zip(*found, strict=True)
    )

    mean = [_values(answers[name].maps, "effect") for name in names]
    effects["mean"] = (("condition", "voxel"), np.array(mean))
    if watched is None:
        converged = noise.diagnostics["converged"] and all(settled.values())
        groups, diagnostics = noise.groups, {**noise.diagnostics, "converged": converged}
    else:
        delays = problem.reduced.delays, problem.wide.delay_probability[:, watched]
        rng = np.random.default_rng(job.seed)
        groups = chain_groups(
            noise.groups["posterior"]["clusters"].values, chains, names, *delays, rng
        )
        diagnostics = {**diagnose(groups["posterior"])[0], "warmup": noise.diagnostics["warmup"]}
    estimates = noise._replace(delay=problem.wide.delay, groups=groups, diagnostics=diagnostics)
    return Outcome(answers, effects, estimates, weight)


def _values(maps: list[Map], stat: str) -> np.ndarray:
    return next(one.values for one in maps if one.stat == stat)
