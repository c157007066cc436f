"""The fits of a check: each a study in which one quantity is known to be zero."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...models.hrf import regressors
from ...results._expressions import Contrast
from ...study import InputError, Study, blind_directions
from ..conditions import regressing_out
from .designs import Kind, made_up_events, relabelled, unused_name

_KINDS: tuple[Kind, Kind] = ("block", "event")
_FEWEST_FREE_SCANS = 20
_TRIES = 20


class Trial(NamedTuple):
    """A study, its contrasts, and the ``(stat, name)`` of the map that should be empty."""

    study: Study
    contrasts: dict[str, Contrast]
    selection: tuple[str, str]


class Check(NamedTuple):
    """Each fit's label, and how to make the fit of a given number."""

    labels: list[str]
    trial: Callable[[int], Trial]


def made_up_check(study: Study, designs: int, seed: int) -> Check:
    """Regress the task out, and fit block and event designs in turn."""
    conditions = len(study.conditions)
    cleaned = [regressing_out(run, np.ones(conditions, bool)) for run in study.runs]
    if sum(np.subtract(*run.nuisance.shape) for run in cleaned) < _FEWEST_FREE_SCANS:
        raise InputError(
            f"Regressing out {conditions} conditions and the confounds leaves too few scans for a "
            "check. Merge conditions in the events, or use fewer confounds."
        )
    lengths = [len(run.series) * run.tr for run in cleaned]

    def trial(index: int) -> Trial:
        timing = made_up_events(np.random.default_rng([seed, index]), _KINDS[index % 2], lengths)
        runs = tuple(
            dataclasses.replace(run, events=own) for run, own in zip(cleaned, timing, strict=True)
        )
        null = dataclasses.replace(study, runs=runs, conditions=("sham",), warnings=())
        return Trial(null, {}, ("active", "sham"))

    return Check([f"{_KINDS[index % 2]}-{index // 2 + 1}" for index in range(designs)], trial)


def relabelling_check(study: Study, designs: int, seed: int) -> Check:
    """Split the conditions in turn, each into random halves whose difference is tested."""
    study = dataclasses.replace(study, warnings=())

    def split(condition: int, index: int) -> Trial | None:
        if sum(np.sum(run.events.condition == condition) for run in study.runs) < 2:
            return None
        rng = np.random.default_rng([seed, index])
        for _ in range(_TRIES):
            halves, weights = relabelled(study, rng, condition)
            if _is_estimable(halves, weights):
                name = unused_name("difference", halves.conditions)
                contrast = {halves.conditions[condition]: 1, halves.conditions[-1]: -1}
                return Trial(halves, {name: contrast}, ("sign", name))
        return None

    firsts = {condition: split(condition, 0) for condition in range(len(study.conditions))}
    usable = {condition: first for condition, first in firsts.items() if first is not None}
    if not usable:
        raise InputError(
            "--relabel splits a condition's events in two, but no condition has two events whose "
            "responses the scans can tell apart. Leave out --relabel, or merge conditions."
        )
    order = [list(usable)[index % len(usable)] for index in range(designs)]
    labels = [f"{study.conditions[own]}-{at // len(usable) + 1}" for at, own in enumerate(order)]
    return Check(labels, lambda index: split(order[index], index) or usable[order[index]])


def _is_estimable(study: Study, weights: np.ndarray) -> bool:
    design = [regressors(run.events, run.frame_times, len(weights), "spm") for run in study.runs]
    return bool(np.linalg.norm(blind_directions(study, design) @ weights) < 1e-4)
