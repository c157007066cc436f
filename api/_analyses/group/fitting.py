"""``fit_group``: check, reduce, infer and summarise."""

import dataclasses
import functools
import numbers
import os
import tempfile
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd
import xarray as xr

from ..._fit import contrast_weights
from ..._importing import later_imports
from ..._job import Job
from ..._methods import MCMC, SVI, VB, Method, require_method
from ..._resuming import refusing_bad_checkpoints
from ...inference._progress import progress_bar
from ...inference.group._voxels import Moments
from ...inference.group.shards import Shards
from ...models._threads import one_blas_thread
from ...results import Result, background_group
from ...results._expressions import Contrast, spelt_out
from ...results._subjects import cluster_subjects, select_within_subjects
from ...results._traces import with_places
from ...study import Cohort, InputError, ReadOptions, load_cohort, require_memory
from ...study._limits import available_memory
from ...study._population.design import LEAST_PARTICIPANTS, Design, plan_design
from ..activation.checks import correlation_warnings, delay_warnings, transition_warnings
from ..population.summary import Found
from . import summary
from .estimates import Posterior
from .optimising import optimise
from .problem import Reduced, reduce_cohort
from .processes import require_shardable
from .questions import ask_conditions, require_answerable, require_one_sum
from .sampling import sample
from .scores import SCORES, joined
from .settings import Group
from .spool import Spool, keep_until_read

_METHODS = ("mcmc", "vb", "svi")
_AMPLE = 4  # times the memory of the fit; with less, its statistics wait on disk during reading
_CLEAR = 0.999
_FEW_VOXELS = 100
_SHARED_NOISE_MAPS = 40


def fit_group(
    subjects: Any,
    *,
    model: Group | None = None,
    method: Method | None = None,
    contrasts: Mapping[str, Contrast] | None = None,
    participants: Any = None,
    formula: str | None = None,
    subject_clusters: int | None = None,
    fdr: float = 0.05,
    seed: int = 0,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Unpack[ReadOptions],
) -> Result:
    """Fit many subjects in one model (Zhang et al. 2016), and find the population's effects.

    VB and SVI spread the subjects over all of JAX's devices. After ``jax.distributed.initialize``
    every process should make the same call; each reads its own subjects and gets the whole result.

    Args:
        subjects: A path or DataFrame with one row per run and columns ``subject``, ``bold``,
            ``events`` and optionally ``confounds``. A DataFrame's cells may hold the data itself.
        model: By default ``Group()``.
        method: ``MCMC()`` (the default), ``VB()`` or ``SVI()``.
        contrasts: Contrasts by name, such as ``{"places": "house - face"}``.
        participants: A path or DataFrame with a column ``participant_id`` or ``subject``, and
            those that the formula names.
        formula: Groups and covariates: columns joined by ``+``, ``:`` and ``*``.
        subject_clusters: Into how many clusters to cut the subjects; by default the data decide.
        fdr: The false discovery rate, within each map.
        seed: Seed of every random draw.
        progress: Whether to show progress bars on standard error.
        checkpoint: A file in which to save progress, and from which to continue.
        **options: How to read the files; see :class:`boldjax.study.ReadOptions`.

    Returns:
        Per subject, ``probability``, ``active``, ``effect`` and ``effect_sd`` for each condition
        and contrast, and ``delay``, ``variance`` and ``memory``. For the group, the maps of
        :func:`fit_population` for each condition and contrast, and each condition's ``prevalence``
        and mean effect in each cluster of subjects, such as ``cluster1_effect``.

    Raises:
        InputError: Before any fitting, naming the subject, the file, the cause and the remedy.
    """
    model = Group() if model is None else model
    method = MCMC() if method is None else method
    _require_settings(model, method)
    job = Job.of(seed=seed, fdr=fdr, progress=progress, checkpoint=checkpoint)
    cohort = load_cohort(subjects, scaling=model.scaling, high_pass=model.high_pass, **options)
    design = None
    if len(cohort) >= LEAST_PARTICIPANTS or formula is not None:
        design = plan_design(cohort.subjects, participants, formula)
    return fit_cohort(cohort, design, model, method, contrasts or {}, job, subject_clusters)


def fit_cohort(
    cohort: Cohort,
    design: Design | None,
    model: Group,
    method: Method,
    contrasts: Mapping[str, Contrast],
    job: Job,
    subject_clusters: int | None = None,
) -> Result:
    """Fit a cohort whose files have been checked; one too small for a population has no design."""
    _require_settings(model, method)
    _require_cohort(cohort, subject_clusters)
    weights = contrast_weights(contrasts, cohort.conditions)
    expressions = {name: spelt_out(contrast) for name, contrast in contrasts.items()}
    for name, text in expressions.items():
        require_one_sum(weights[name], text)
    shards = Shards(len(cohort))
    needed = _bytes_needed(cohort, model, method, shards)
    remedy = "Give a smaller --mask, or use --method svi, which keeps the statistics on disk."
    require_memory(needed, f"Fitting {len(cohort)} subjects", remedy)
    spools = isinstance(method, SVI) or _AMPLE * needed > available_memory()
    # Voxels stay in single precision; sums over millions of them need double.
    with jax.enable_x64(True), tempfile.TemporaryFile() as file, refusing_bad_checkpoints():
        keep = Spool(file).keep if spools else keep_until_read
        reduced = reduce_cohort(cohort, model, job, shards, keep)
        for name, text in expressions.items():
            require_answerable(reduced.scores, design, weights[name], text)
        posterior, population = _fit_both_levels(
            lambda: infer(reduced, model, method, job, shards),
            functools.partial(ask_conditions, cohort, reduced.scores, design, model, method),
            method,
            job,
        )
    result = _assemble(cohort, reduced, posterior, population, job, subject_clusters)
    result.warnings = (*result.warnings, *_doubts(cohort, reduced, model, method, posterior))
    result.settings = {"model": model._describe(), "method": method._describe()} | result.settings
    for name in progress_bar(expressions, "Contrasts", disable=not (job.progress and expressions)):
        result.contrast(expressions[name], name)
    return result


def _fit_both_levels(
    fit_subjects: Callable[[], Posterior],
    ask: Callable[[Job, int], Found],
    method: Method,
    job: Job,
) -> tuple[Posterior, Found]:
    """The subjects' posterior and the population's, which do not depend on each other.

    VB leaves a core idle while it traces and between its passes, and its population is quick.
    """
    if not isinstance(method, VB) or jax.process_count() > 1:
        return fit_subjects(), ask(job, 1 if isinstance(method, MCMC) else 2)  # a core per chain
    # Limited once around both: two threads' limits would not be lifted in order.
    with one_blas_thread(), ThreadPoolExecutor(1) as background:
        asking = background.submit(ask, dataclasses.replace(job, progress=False), 1)
        background.submit(later_imports("scipy.cluster.hierarchy"))
        return fit_subjects(), asking.result()


def _require_settings(model: Group, method: Method) -> None:
    if not isinstance(model, Group):
        raise InputError(f"model must be boldjax.Group(), not {model!r}.")
    require_method(model.name, method, _METHODS)
    model._check_method(method)
    if jax.process_count() > 1:
        require_shardable(method.name)


def _require_cohort(cohort: Cohort, clusters: int | None) -> None:
    if clusters is not None and not (
        isinstance(clusters, numbers.Integral) and 1 <= clusters <= len(cohort)
    ):
        raise InputError(
            f"--subject-clusters must be a whole number from 1 to the number of subjects, "
            f"{len(cohort)}, not {clusters!r}."
        )
    if jax.process_count() > len(cohort):
        raise InputError(
            f"There are {jax.process_count()} processes but only {len(cohort)} subjects. "
            "Start fewer processes."
        )


def _bytes_needed(cohort: Cohort, model: Group, method: Method, shards: Shards) -> int:
    """The fit's memory, from typical sizes: 9 levels and rank 7."""
    conditions = len(cohort.conditions)
    maps = 5 * conditions + 3
    delays = model.importance_samples or model.delay_points
    statistics = 9 * (1 + 7 * conditions)
    if isinstance(method, MCMC):
        held = statistics + method.chains * (6 * maps + delays * (4 if conditions > 1 else 1))
    else:
        held = 0 if isinstance(method, SVI) else statistics + 2 * (maps + delays * conditions)
    scores = 10 + 3 * conditions + _SHARED_NOISE_MAPS * (model.shared_noise and conditions > 1)
    floats = cohort.space.size * ((2 * maps + scores) * len(cohort) + held * shards.places)
    return 4 * floats


def _doubts(
    cohort: Cohort, reduced: Reduced, model: Group, method: Method, posterior: Posterior
) -> list[str]:
    """Signs that the fit should not be taken at face value."""
    moments = posterior.moments
    rising = np.any((moments.probability > _CLEAR) & (moments.effect > 0), axis=1)
    warnings = [
        *transition_warnings(model, cohort.space.graph(model.neighbourhood), model.coupling),
        *delay_warnings(moments.delay[rising], model),
    ]
    if isinstance(method, MCMC):
        return warnings
    warnings += correlation_warnings(reduced.grams)
    if cohort.space.size < _FEW_VOXELS:
        warnings.append(
            f"With only {cohort.space.size} series per subject, a variational fit merges effects "
            "that differ and understates their uncertainty. Use --method mcmc, which is as quick."
        )
    return warnings


def _assemble(
    cohort: Cohort,
    reduced: Reduced,
    posterior: Posterior,
    population: Found,
    job: Job,
    clusters: int | None,
) -> Result:
    moments, observed, conditions = posterior.moments, reduced.observed, cohort.conditions
    selected = select_within_subjects(moments.probability, job.fdr)
    labels, linkage = cluster_subjects(moments.effect * selected, clusters)
    maps = [*population.maps, *summary.cohort_maps(conditions, moments, selected, observed, labels)]
    for row, name in enumerate(conditions):
        if name not in population.indicators:
            maps += summary.mean_maps(name, row, moments, observed)
    maps += summary.subject_maps(cohort.subjects, conditions, moments, selected, observed)

    groups = {
        **with_places(posterior.groups, cohort.space, reduced.traced),
        SCORES: joined(reduced.scores),
        "design": reduced.design,
        "clusters": xr.Dataset({"linkage": (("merge", "column"), linkage)}),
    }
    if reduced.background is not None:
        groups["background"] = background_group(reduced.background)
    prior = reduced.shared.prior
    adapted = {
        key: dict(zip(conditions, map(float, values), strict=True))
        for key, values in (
            ("smallest_effect", prior.smallest_effect),
            ("slab_variance", prior.slab_variance),
            ("sparsity", groups["atoms"]["sparsity"].values),
        )
    }
    weights = reduced.likelihood_weights.tolist()
    adapted["likelihood_weight"] = dict(zip(cohort.subjects, weights, strict=True))
    return Result(
        model=Group.name,
        space=cohort.space,
        maps=maps,
        groups=groups,
        tables={
            "subjects": pd.DataFrame({"subject": cohort.subjects, "cluster": labels}),
            "atoms": summary.atom_table(groups["atoms"]),
            **population.tables,
        },
        conditions=conditions,
        settings={"subject_clusters": clusters, "prior": adapted, **population.settings},
        inputs=cohort.inputs,
        seed=job.seed,
        fdr=job.fdr,
        units=reduced.units,
        warnings=[*cohort.warnings, *reduced.warnings, *population.warnings, *posterior.warnings],
        diagnostics=posterior.diagnostics | population.diagnostics,
    )


def infer(reduced: Reduced, model: Group, method: Method, job: Job, shards: Shards) -> Posterior:
    """Fit the spooled subjects by the chosen method."""
    if isinstance(method, MCMC):
        posterior = sample(reduced, model, method, job)
    else:
        posterior = optimise(reduced, model, method, job, shards)
    jax.device_put(0)  # JAX lets go of the statistics' memory only when it is next called.
    moments = Moments(*map(reduced.blocks.collect, posterior.moments))
    np.minimum(moments.probability, 1, out=moments.probability)  # sums may round above it
    return posterior._replace(moments=moments)
