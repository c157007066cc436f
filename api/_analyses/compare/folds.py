"""Splitting a study in two, so that each half can be predicted from the other."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...models.hrf import regressors
from ...study import InputError, Run, Study, blind_directions
from ..conditions import regressing_out, with_conditions

_FEWEST_FREE_SCANS = 20
_NEGLIGIBLE = 1e-3  # a nuisance direction with less than this of its norm in a half is not in it


class Part(NamedTuple):
    """The scans from ``start`` up to ``stop`` of one run."""

    run: int
    start: int
    stop: int


class Split(NamedTuple):
    """A study, its two folds, and how they were made, in words."""

    study: Study
    folds: tuple[list[Part], list[Part]]
    description: str


def split_study(study: Study) -> Split:
    """Choose the first way to split that leaves the most conditions estimable in both folds.

    The other conditions join the nuisance terms, so no model gains or loses by them.
    """
    splits = [one for one in _ways_to_split(study) if _free_scans(one) >= _FEWEST_FREE_SCANS]
    if not splits:
        raise InputError(
            f"There are too few scans to compare models: each half of the data needs "
            f"{_FEWEST_FREE_SCANS} more than it has conditions, drift terms and confounds. Give "
            "more runs, or fewer confounds."
        )
    shared = [_in_both_folds(one) for one in splits]
    best = int(np.argmax(np.sum(shared, axis=1)))
    if not shared[best].any():
        raise InputError(
            "No condition can be estimated from both halves of the data, so there is nothing to "
            "predict. Check the events and --event-units, or give runs that repeat a condition."
        )
    return splits[best]._replace(study=_absorbing(study, ~shared[best]))


def cut(study: Study, part: Part) -> Run:
    """One part as a run of its own. Its times still count from the start of the whole run."""
    run, scans = study.runs[part.run], slice(part.start, part.stop)
    if part.stop - part.start == len(run.series):
        return run
    return dataclasses.replace(
        run,
        series=run.series[scans],
        frame_times=run.frame_times[scans],
        nuisance=linalg.orth(run.nuisance[scans], _NEGLIGIBLE),
    )


def only(study: Study, parts: Sequence[Part]) -> Study:
    """The study without its other scans."""
    return dataclasses.replace(study, runs=tuple(cut(study, part) for part in parts), warnings=())


def censoring_all_but(study: Study, parts: Sequence[Part]) -> Study:
    """The study with its other scans blank and censored, which keeps their place in time."""
    runs = [
        dataclasses.replace(run, series=np.zeros_like(run.series), nuisance=np.eye(len(run.series)))
        for run in study.runs
    ]
    for part in parts:
        blank, kept = runs[part.run], cut(study, part)
        blank.series[part.start : part.stop] = kept.series
        before, after = np.eye(part.start), np.eye(len(blank.series) - part.stop)
        nuisance = linalg.block_diag(before, kept.nuisance, after)
        runs[part.run] = dataclasses.replace(blank, nuisance=nuisance)
    return dataclasses.replace(study, runs=tuple(runs), warnings=())


def _ways_to_split(study: Study) -> Iterator[Split]:
    runs = [Part(index, 0, len(run.series)) for index, run in enumerate(study.runs)]
    if len(runs) > 1:
        yield Split(study, (runs[::2], runs[1::2]), "odd and even runs")
    if len(runs) > 2:
        middle = len(runs) // 2
        yield Split(study, (runs[:middle], runs[middle:]), "earlier and later runs")
    first = [run._replace(stop=run.stop // 2) for run in runs]
    second = [run._replace(start=run.stop // 2) for run in runs]
    which = "the" if len(runs) == 1 else "each"
    yield Split(study, (first, second), f"the first and second half of {which} run")


def _free_scans(split: Split) -> int:
    """The fewest scans that a fold has beyond its nuisance terms and conditions."""
    free = (
        sum(np.subtract(*cut(split.study, part).nuisance.shape) for part in fold)
        for fold in split.folds
    )
    return int(min(free)) - len(split.study.conditions)


def _in_both_folds(split: Split) -> np.ndarray:
    """(conditions,) whether each fold alone can estimate each effect."""
    return np.all([_estimable(only(split.study, fold)) for fold in split.folds], axis=0)


def _estimable(half: Study) -> np.ndarray:
    """An event must fall within the scans: the tail of an earlier one's response is too little."""
    occurs, design = np.zeros(len(half.conditions), bool), []
    for run in half.runs:
        events, times = run.events, run.frame_times
        inside = (events.onset + events.duration >= times[0] - run.tr) & (events.onset < times[-1])
        occurs[events.condition[inside]] = True
        design.append(regressors(events, times, len(occurs), "spm"))
    return occurs & (np.linalg.norm(blind_directions(half, design), axis=0) < _NEGLIGIBLE)


def _absorbing(study: Study, absorbed: np.ndarray) -> Study:
    """Move some conditions from the design to the nuisance terms."""
    if not absorbed.any():
        return study
    runs = tuple(regressing_out(run, absorbed) for run in study.runs)
    names = ", ".join(repr(study.conditions[index]) for index in np.flatnonzero(absorbed))
    warning = (
        f"Half of the data cannot estimate the effect of {names}, so it was regressed out and "
        "plays no part in the comparison."
    )
    study = dataclasses.replace(study, runs=runs, warnings=(*study.warnings, warning))
    return with_conditions(study, np.flatnonzero(~absorbed).tolist())
