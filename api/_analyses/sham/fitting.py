"""Refit real series with made-up designs, and count what is falsely selected."""

import numbers
import os
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ..._fit import entry_for, fit_loaded
from ..._job import Job
from ..._methods import MCMC, Method
from ..._resuming import refusing_bad_checkpoints
from ...inference._progress import progress_bar
from ...inference.checkpoint import Checkpoint, fingerprint
from ...results import Map, Result, background_group
from ...study import InputError, ReadOptions, load_study
from ..spike_slab.settings import SpikeSlab
from ..time_series import TimeSeriesModel
from .problem import Check, made_up_check, relabelling_check
from .verdict import inner_warnings, judge


def sham(
    bold: Any,
    events: Any,
    *,
    designs: int = 20,
    relabel: bool = False,
    model: TimeSeriesModel | None = None,
    method: Method | None = None,
    fdr: float = 0.05,
    seed: int = 0,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Unpack[ReadOptions],
) -> Result:
    """Check a model's false positives on your own scans.

    The true task is regressed out, and the model is fitted to made-up block and event designs in
    turn. Whatever it then selects is false. The arguments are those of :func:`fit`.

    Args:
        designs: How many made-up designs to fit.
        relabel: Keep the real response instead. Each design splits one of your conditions, in
            turn, into random halves, and tests their difference in both directions.

    Returns:
        A result whose ``tables["sham"]`` has each ``design``'s ``selected_fraction``, whose
        ``diagnostics["verdict"]`` sums them up, and whose ``"false_selection"`` map is the share
        of designs that selected each voxel.
    """
    model = SpikeSlab() if model is None else model
    method = MCMC() if method is None else method
    entry_for(model, method)
    job = Job(seed=seed, fdr=fdr)
    if not isinstance(designs, numbers.Integral) or designs < 1:
        raise InputError(f"The number of designs must be a whole number from 1, not {designs!r}.")
    study = load_study(bold, events, scaling=model.scaling, high_pass=model.high_pass, **options)
    check = (relabelling_check if relabel else made_up_check)(study, designs, job.seed)
    with refusing_bad_checkpoints():
        store = None
        if checkpoint is not None:
            arrays = [(run.series, run.nuisance, vars(run.events)) for run in study.runs]
            identity = fingerprint(arrays, designs, relabel, model, method, job)
            store = Checkpoint(Path(checkpoint), identity)
        counts, times_selected, notes = _fit_trials(check, model, method, job, progress, store)

    fractions = np.array(counts) / study.space.size
    diagnostics = judge(fractions, "relabellings" if relabel else "made-up designs")
    return Result(
        model="sham",
        space=study.space,
        maps=[Map("false_selection", times_selected / designs)],
        groups={} if study.mean is None else {"background": background_group(study.mean)},
        tables={
            "sham": pd.DataFrame(
                {
                    "design": check.labels,
                    "selected_fraction": fractions,
                    "selected": counts,
                }
            )
        },
        settings={
            "model": model._describe(),
            "method": method._describe(),
            "designs": designs,
            "relabel": bool(relabel),
        },
        inputs=study.inputs,
        seed=job.seed,
        fdr=job.fdr,
        warnings=[*study.warnings, *inner_warnings(notes)],
        diagnostics=diagnostics,
    )


def _fit_trials(
    check: Check,
    model: TimeSeriesModel,
    method: Method,
    job: Job,
    progress: bool,
    store: Checkpoint | None,
) -> tuple[list[int], np.ndarray, list[list[str]]]:
    """How many voxels each fit selects, how many fits select each voxel, and each's warnings."""
    saved: Any = (store and store.load()) or ([], 0, [])
    counts, times_selected, notes = saved
    done, total = len(counts), len(check.labels)
    for index in progress_bar(
        range(done, total), "Made-up designs", total=total, initial=done, disable=not progress
    ):
        trial = check.trial(index)
        result = fit_loaded(trial.study, model, method, trial.contrasts, job)
        # A voxel of a time-varying model counts if it is selected at any time.
        selected = result.values(*trial.selection).reshape(result.space.size, -1).any(axis=1)
        counts.append(int(selected.sum()))
        times_selected = times_selected + selected.astype(float)
        notes.append(list(result.warnings))
        if store is not None and store.is_due():
            store.save([counts, times_selected, notes])
    return counts, times_selected, notes
