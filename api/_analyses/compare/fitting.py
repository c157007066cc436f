"""Compare candidate models by two-fold cross-validation."""

import itertools
import math
import os
from collections.abc import Mapping
from typing import Any, NamedTuple, Unpack

from ..._job import Job
from ..._methods import Method
from ..._resuming import refusing_bad_checkpoints
from ...inference._progress import progress_bar
from ...inference.checkpoint import Checkpoint, fingerprint
from ...models._predictive import Score, score_run
from ...results import Result, background_group
from ...study import InputError, ReadOptions, load_study
from ..smoothing.memory import require_room
from ..smoothing.settings import SmoothingModel
from ..time_series import TimeSeriesModel
from .candidates import Candidate, checked_candidates
from .folds import Split, cut, split_study
from .predictions import predict
from .ranking import advantage_maps, comparison_table, joined, task_warnings, verdict

_STRETCHES = 6  # at least, in each fold, for the standard error


class _Trial(NamedTuple):
    """One candidate's score on one fold, and the warnings of the fit behind it."""

    score: Score
    notes: list[str]


def compare(
    bold: Any,
    events: Any,
    *,
    models: Mapping[str, TimeSeriesModel],
    method: Method | Mapping[str, Method] | None = None,
    seed: int = 0,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Unpack[ReadOptions],
) -> Result:
    """Rank single-subject models by how well they predict scans that they were not fitted to.

    Each candidate is fitted to half of the data and scored on the other half, both ways round.
    The other arguments are those of :func:`fit`.

    Args:
        models: Two or more candidates by label, such as ``{"usual": SpikeSlab(), "white":
            SpikeSlab(noise="white")}``. They must agree in ``scaling`` and ``high_pass``.
        method: One method for all, or methods by label. By default each model's quickest.

    Returns:
        A result whose ``tables["comparison"]`` has a row per ``candidate``, best first, with its
        held-out ``log_density`` in nats, its ``difference`` from the best and that difference's
        standard error, and whose ``diagnostics`` hold the ``"best"`` label and a ``"verdict"``.
        ``map("advantage", label)`` is positive where the best candidate beats that one.

    Raises:
        InputError: If the input or the candidates cannot be used.
    """
    candidates = checked_candidates(models, method)
    job = Job.of(seed=seed, checkpoint=checkpoint)
    first = next(iter(candidates.values())).model
    study = load_study(bold, events, scaling=first.scaling, high_pass=first.high_pass, **options)
    split = split_study(study)
    for candidate in candidates.values():
        if isinstance(candidate.model, SmoothingModel):
            require_room(split.study, candidate.model, candidate.method, 0)
    with refusing_bad_checkpoints():
        trials = _run_trials(split, candidates, job, progress)
    return _build_result(split, candidates, trials, job)


def _build_result(
    split: Split, candidates: Mapping[str, Candidate], trials: Mapping[str, list[_Trial]], job: Job
) -> Result:
    study = split.study
    scores = {label: [trial.score for trial in own] for label, own in trials.items()}
    table = comparison_table(scores)
    order = list(table["candidate"])
    notes = {
        label: list(dict.fromkeys(note for trial in own for note in trial.notes))
        for label, own in trials.items()
    }
    return Result(
        model="compare",
        space=study.space,
        maps=advantage_maps(scores, order),
        groups={} if study.mean is None else {"background": background_group(study.mean)},
        tables={"comparison": table},
        conditions=study.conditions,
        settings={
            "candidates": {
                label: {"model": model._describe(), "method": method._describe()}
                for label, (model, method) in candidates.items()
            },
            "folds": split.description,
        },
        inputs=study.inputs,
        seed=job.seed,
        units=study.units,
        warnings=[*study.warnings, *task_warnings(table), *_fit_warnings(notes)],
        diagnostics={"best": order[0], "verdict": verdict(table)},
    )


def _run_trials(
    split: Split, candidates: Mapping[str, Candidate], job: Job, progress: bool
) -> dict[str, list[_Trial]]:
    """Score every candidate on both folds. A checkpoint holds the trials that are finished."""
    store = None
    if job.checkpoint is not None:
        arrays = [
            (run.series, run.frame_times, run.nuisance, vars(run.events))
            for run in split.study.runs
        ]
        store = Checkpoint(job.checkpoint, fingerprint(arrays, candidates, job.seed))
    done = [_Trial(Score(*score), notes) for score, notes in (store and store.load()) or []]
    plan = list(itertools.product(candidates, range(2)))
    for label, fold in progress_bar(
        plan[len(done) :],
        "Fitting halves",
        total=len(plan),
        initial=len(done),
        disable=not progress,
    ):
        try:
            done.append(_run_trial(split, fold, candidates[label], Job(seed=job.seed)))
        except InputError as error:
            raise InputError(f"Cannot fit {label!r} to half of the data. {error}") from error
        if store is not None and store.is_due():
            store.save(done)
    return {label: done[2 * index : 2 * index + 2] for index, label in enumerate(candidates)}


def _run_trial(split: Split, fold: int, candidate: Candidate, job: Job) -> _Trial:
    held_out, training = split.folds[fold], split.folds[1 - fold]
    designs, effects, noise, notes = predict(split.study, training, *candidate, job)
    stretches = math.ceil(_STRETCHES / len(held_out))
    scores = [
        score_run(cut(split.study, part), designs(part), effects, noise, stretches)
        for part in held_out
    ]
    return _Trial(joined(scores), list(notes))


def _fit_warnings(notes: Mapping[str, list[str]]) -> list[str]:
    """Each distinct warning once, with the candidates whose fits gave it."""
    givers: dict[str, list[str]] = {}
    for label, own in notes.items():
        for note in own:
            givers.setdefault(note, []).append(repr(label))
    return [f"Fitting {', '.join(labels)} to half of the data: {n}" for n, labels in givers.items()]
