"""Refit real series with made-up designs, and count what is falsely selected."""

import dataclasses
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
from ...study import InputError, ReadOptions, Study, load_study
from ..conditions import regressing_out
from ..spike_slab.settings import SpikeSlab
from ..time_series import TimeSeriesModel
from .designs import Kind, made_up_events
from .verdict import judge

_KINDS: tuple[Kind, Kind] = ("block", "event")
_FEWEST_FREE_SCANS = 20


def sham(
    bold: Any,
    events: Any,
    *,
    designs: int = 20,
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
    conditions = len(study.conditions)
    null = dataclasses.replace(
        study,
        runs=tuple(regressing_out(run, np.ones(conditions, bool)) for run in study.runs),
        conditions=("sham",),
        warnings=(),
    )
    if sum(np.subtract(*run.nuisance.shape) for run in null.runs) < _FEWEST_FREE_SCANS:
        raise InputError(
            f"Regressing out {conditions} conditions and the confounds leaves too few scans for a "
            "check. Merge conditions in the events, or use fewer confounds."
        )
    with refusing_bad_checkpoints():
        store = None
        if checkpoint is not None:
            arrays = [(run.series, run.nuisance) for run in null.runs]
            store = Checkpoint(Path(checkpoint), fingerprint(arrays, designs, model, method, job))
        counts, times_selected = _fit_designs(null, designs, model, method, job, progress, store)

    fractions = np.array(counts) / study.space.size
    kinds = [_KINDS[index % 2] for index in range(designs)]
    diagnostics = judge(fractions)
    return Result(
        model="sham",
        space=study.space,
        maps=[Map("false_selection", times_selected / designs)],
        groups={} if study.mean is None else {"background": background_group(study.mean)},
        tables={
            "sham": pd.DataFrame(
                {
                    "design": [f"{kind}-{index // 2 + 1}" for index, kind in enumerate(kinds)],
                    "selected_fraction": fractions,
                    "selected": counts,
                }
            )
        },
        settings={"model": model._describe(), "method": method._describe(), "designs": designs},
        inputs=study.inputs,
        seed=job.seed,
        fdr=job.fdr,
        warnings=study.warnings,
        diagnostics=diagnostics,
    )


def _fit_designs(
    null: Study,
    designs: int,
    model: TimeSeriesModel,
    method: Method,
    job: Job,
    progress: bool,
    store: Checkpoint | None,
) -> tuple[list[int], np.ndarray]:
    """The number of voxels that each design selects, and how many designs select each voxel."""
    saved: Any = (store and store.load()) or ([], np.zeros(null.space.size))
    counts, times_selected = saved
    lengths = [len(run.series) * run.tr for run in null.runs]
    remaining = range(len(counts), designs)
    for index in progress_bar(
        remaining, "Made-up designs", total=designs, initial=len(counts), disable=not progress
    ):
        timing = made_up_events(
            np.random.default_rng([job.seed, index]), _KINDS[index % 2], lengths
        )
        runs = tuple(
            dataclasses.replace(run, events=own) for run, own in zip(null.runs, timing, strict=True)
        )
        result = fit_loaded(dataclasses.replace(null, runs=runs), model, method, {}, job)
        # A voxel of a time-varying model counts if it is selected at any time.
        selected = result.values("active").reshape(null.space.size, -1).any(axis=1)
        counts.append(int(selected.sum()))
        times_selected = times_selected + selected
        if store is not None and store.is_due():
            store.save([counts, times_selected])
    return counts, times_selected
