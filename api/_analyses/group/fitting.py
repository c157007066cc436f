"""``fit_group``: check, reduce, infer and summarise."""

import numbers
import os
import tempfile
from collections.abc import Mapping
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd
import xarray as xr

from ..._fit import contrast_weights
from ..._job import Job
from ..._methods import MCMC, SVI, Method, require_method
from ..._resuming import refusing_bad_checkpoints
from ...inference.group._voxels import Moments
from ...inference.group.shards import Shards
from ...results import Map, Result, background_group, effect_group
from ...results._contrasts import require_estimable
from ...study import Cohort, InputError, ReadOptions, load_cohort, require_memory
from ..activation.checks import correlation_warnings, delay_warnings, transition_warnings
from . import summary
from .estimates import Posterior
from .optimising import optimise
from .problem import Reduced, reduce_cohort
from .processes import require_shardable
from .sampling import sample
from .settings import Group
from .spool import Spool

_METHODS = ("mcmc", "vb", "svi")
_CLEAR = 0.999
_FEW_VOXELS = 100


def fit_group(
    subjects: Any,
    *,
    model: Group | None = None,
    method: Method | None = None,
    contrasts: Mapping[str, str] | None = None,
    subject_clusters: int | None = None,
    fdr: float = 0.05,
    seed: int = 0,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Unpack[ReadOptions],
) -> Result:
    """Fit many subjects in one model (Zhang et al. 2016).

    VB and SVI spread the subjects over all of JAX's devices. After ``jax.distributed.initialize``
    every process should make the same call; each reads its own subjects and gets the whole result.

    Args:
        subjects: A path or DataFrame with one row per run and columns ``subject``, ``bold``,
            ``events`` and optionally ``confounds``. A DataFrame's cells may hold the data itself.
        model: By default ``Group()``.
        method: ``MCMC()`` (the default), ``VB()`` or ``SVI()``.
        contrasts: Group-level contrasts by name, such as ``{"places": "house - face"}``.
        subject_clusters: Into how many clusters to cut the subjects; by default the data decide.
        fdr: The false discovery rate, within each subject and for each contrast.
        seed: Seed of every random draw.
        progress: Whether to show progress bars on standard error.
        checkpoint: A file in which to save progress, and from which to continue.
        **options: How to read the files; see :class:`boldjax.study.ReadOptions`.

    Returns:
        Per subject, ``probability``, ``active``, ``effect`` and ``effect_sd`` for each condition,
        and ``delay``, ``variance`` and ``memory``. For the group, ``effect``, ``effect_sd``,
        ``prevalence`` and each cluster's mean effect, such as ``cluster1_effect``.

    Raises:
        InputError: Before any fitting, naming the subject, the file, the cause and the remedy.
    """
    model = Group() if model is None else model
    method = MCMC() if method is None else method
    _require_settings(model, method)
    job = Job.of(seed=seed, fdr=fdr, progress=progress, checkpoint=checkpoint)
    cohort = load_cohort(subjects, scaling=model.scaling, high_pass=model.high_pass, **options)
    return fit_cohort(cohort, model, method, contrasts or {}, job, subject_clusters)


def fit_cohort(
    cohort: Cohort,
    model: Group,
    method: Method,
    contrasts: Mapping[str, str],
    job: Job,
    subject_clusters: int | None = None,
) -> Result:
    """Fit a cohort whose files have been checked."""
    _require_settings(model, method)
    _require_cohort(cohort, subject_clusters)
    weights = contrast_weights(contrasts, cohort.conditions)
    shards = Shards(len(cohort))
    _require_room(cohort, model, method, shards)
    # Voxels stay in single precision; sums over millions of them need double.
    with jax.enable_x64(True), tempfile.TemporaryFile() as file, refusing_bad_checkpoints():
        spool = Spool(file)
        reduced = reduce_cohort(cohort, model, job, shards, spool)
        for name, expression in contrasts.items():
            require_estimable(reduced.design, weights[name], expression)
        posterior = infer(spool, reduced, model, method, job, shards)
    result = _assemble(cohort, reduced, posterior, job, subject_clusters)
    result.warnings = (*result.warnings, *_doubts(cohort, reduced, model, method, posterior))
    result.settings = {"model": model._describe(), "method": method._describe()} | result.settings
    for name, expression in contrasts.items():
        result.contrast(expression, name)
    return result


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


def _require_room(cohort: Cohort, model: Group, method: Method, shards: Shards) -> None:
    """Refuse a fit that cannot be held in memory, from typical sizes: 9 levels and rank 7."""
    conditions = len(cohort.conditions)
    maps = conditions**2 + 4 * conditions + 3
    statistics = 9 * (1 + 7 * conditions)
    if isinstance(method, MCMC):
        held = statistics + 6 * method.chains * maps
    else:
        delays = model.importance_samples or model.delay_points
        held = 0 if isinstance(method, SVI) else statistics + 2 * (maps + delays * conditions)
    floats = cohort.space.size * (2 * maps * len(cohort) + held * shards.places)
    remedy = "Give a smaller --mask, or use --method svi, which keeps the statistics on disk."
    require_memory(4 * floats, f"Fitting {len(cohort)} subjects", remedy)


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
    cohort: Cohort, reduced: Reduced, posterior: Posterior, job: Job, clusters: int | None
) -> Result:
    moments, observed, conditions = posterior.moments, reduced.observed, cohort.conditions
    selected = summary.select_voxels(moments.probability, job.fdr)
    labels, linkage = summary.cluster_subjects(moments.effect * selected, clusters)
    covariance = summary.group_covariance(moments, observed)
    group = {
        "effect": summary.average(moments.effect, observed),
        "effect_sd": np.sqrt(np.maximum(np.einsum("ccv->cv", covariance), 0)),
        "prevalence": summary.average(moments.probability, observed),
    }
    for label in np.unique(labels):
        members = labels == label
        effect = (moments.effect * selected)[members]
        group[f"cluster{label}_effect"] = summary.average(effect, observed[members])
    maps = [
        Map(stat, group[stat][row], name) for row, name in enumerate(conditions) for stat in group
    ]
    maps += summary.subject_maps(cohort.subjects, conditions, moments, selected, observed)

    groups = {
        **posterior.groups,
        "effects": effect_group(conditions, group["effect"], covariance, selection="null"),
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
    return Result(
        model=Group.name,
        space=cohort.space,
        maps=maps,
        groups=groups,
        tables={
            "subjects": pd.DataFrame({"subject": cohort.subjects, "cluster": labels}),
            "atoms": summary.atom_table(groups["atoms"]),
        },
        conditions=conditions,
        settings={"subject_clusters": clusters, "prior": adapted},
        inputs=cohort.inputs,
        seed=job.seed,
        fdr=job.fdr,
        units=reduced.units,
        warnings=[*cohort.warnings, *reduced.warnings, *posterior.warnings],
        diagnostics=posterior.diagnostics,
    )


def infer(
    spool: Spool, reduced: Reduced, model: Group, method: Method, job: Job, shards: Shards
) -> Posterior:
    """Fit the spooled subjects by the chosen method."""
    if isinstance(method, MCMC):
        posterior = sample(spool, reduced, model, method, job)
    else:
        posterior = optimise(spool, reduced, model, method, job, shards)
    moments = Moments(*map(reduced.blocks.collect, posterior.moments))
    np.minimum(moments.probability, 1, out=moments.probability)  # sums may round above it
    return posterior._replace(moments=moments)
