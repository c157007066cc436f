"""Made-up experiments to which no brain responded, and made-up labels for real ones."""

import dataclasses
from collections.abc import Sequence
from typing import Literal

import numpy as np

from ...study import Events, Study

Kind = Literal["block", "event"]


def made_up_events(rng: np.random.Generator, kind: Kind, lengths: list[float]) -> list[Events]:
    """One condition's events for runs of the given lengths in seconds.

    Blocks last 10 to 30 s, with rests of half to one and a half times that. Events last 1 s and
    come at least 3 s apart, on average every 6 to 14 s. The pace is drawn once for all runs.
    """
    pace = rng.uniform(10, 30) if kind == "block" else rng.uniform(6, 14)
    runs = []
    for length in lengths:
        most = int(length / 3) + 1
        if kind == "block":
            duration = min(pace, length / 4)
            gaps = duration * (1 + rng.uniform(0.5, 1.5, most))
        else:
            duration = 1.0
            gaps = 3 + rng.exponential(pace - 3, most)
        onset = np.cumsum(gaps) - gaps[0] + rng.uniform(0, min(gaps[0], length / 2))
        onset = onset[onset < length]
        count = len(onset)
        runs.append(Events(onset, np.full(count, duration), np.ones(count), np.zeros(count, int)))
    return runs


def relabelled(
    study: Study, rng: np.random.Generator, condition: int, share: float = 0.5
) -> tuple[Study, np.ndarray]:
    """Split one condition's events at random, over all runs; the new part is the last condition.

    Args:
        study: The real study. Its series stay as they are.
        rng: Chooses the events.
        condition: Which to split; it must have two events or more.
        share: Of its events, those that go to the new part.

    Returns:
        The study, and the (conditions + 1,) weights of the parts' difference, which is zero.
    """
    labels = np.concatenate([run.events.condition for run in study.runs])
    own = np.flatnonzero(labels == condition)
    moved = np.clip(round(share * len(own)), 1, len(own) - 1)
    labels[rng.choice(own, moved, replace=False)] = len(study.conditions)
    ends = np.cumsum([len(run.events.condition) for run in study.runs])
    runs = tuple(
        dataclasses.replace(run, events=dataclasses.replace(run.events, condition=part))
        for run, part in zip(study.runs, np.split(labels, ends[:-1]), strict=True)
    )
    name = unused_name(f"{study.conditions[condition]}, other part", study.conditions)
    weights = np.zeros(len(study.conditions) + 1)
    weights[[condition, -1]] = 1, -1
    return dataclasses.replace(study, runs=runs, conditions=(*study.conditions, name)), weights


def unused_name(name: str, taken: Sequence[str]) -> str:
    """The name, with primes until no condition has it."""
    return unused_name(f"{name}′", taken) if name in taken else name
