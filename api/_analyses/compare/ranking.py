"""From held-out scores to a table, maps and a verdict."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ...models._predictive import Score
from ...results import Map

Scores = Mapping[str, Sequence[Score]]  # per candidate, one for each fold
_CLEAR = 2.0  # standard errors


def joined(scores: Sequence[Score]) -> Score:
    """Several runs' scores as one."""
    by_stretch, contrasts, by_voxel, without_task = zip(*scores, strict=True)
    return Score(
        np.concatenate(by_stretch),
        np.concatenate(contrasts),
        np.sum(by_voxel, axis=0),
        sum(without_task),
    )


def comparison_table(scores: Scores) -> pd.DataFrame:
    """One row per candidate, best first; ties keep the order given."""
    totals = {label: joined(folds) for label, folds in scores.items()}
    density = {label: total.by_stretch.sum() for label, total in totals.items()}
    order = sorted(scores, key=lambda label: -density[label])
    table = pd.DataFrame(
        {
            "candidate": order,
            "rank": np.arange(len(order)) + 1,
            "log_density": [density[label] for label in order],
            "difference": [density[label] - density[order[0]] for label in order],
            "difference_se": [standard_error(scores[label], scores[order[0]]) for label in order],
            "task_gain": [density[label] - totals[label].without_task for label in order],
        }
    )
    table["clearly_worse"] = table["difference"] < -_CLEAR * table["difference_se"]
    return table


def standard_error(one: Sequence[Score], other: Sequence[Score]) -> float:
    """The standard error of the difference between two candidates' totals.

    It comes from the scatter between stretches of time, each already summed over voxels, so it
    holds however the voxels are correlated. Each fold's scans fit the model that scores the other,
    which ties the folds together; adding their errors allows for any such tie.
    """
    total = 0.0
    for first, second in zip(one, other, strict=True):
        difference = first.by_stretch - second.by_stretch
        share = first.contrasts / first.contrasts.sum()
        scatter = np.sum((difference - share * difference.sum()) ** 2)
        total += np.sqrt(scatter / (1 - np.sum(share**2)))
    return float(total)


def advantage_maps(scores: Scores, order: Sequence[str]) -> list[Map]:
    """For each rival, the best candidate's log density less the rival's, voxel by voxel."""
    best, *rivals = (joined(scores[label]).by_voxel for label in order)
    return [
        Map("advantage", best - rival, label)
        for label, rival in zip(order[1:], rivals, strict=True)
    ]


def verdict(table: pd.DataFrame) -> str:
    """What the table says, in a sentence or two."""
    best, rivals = table["candidate"].iloc[0], table.iloc[1:]
    close = rivals[~rivals["clearly_worse"]]
    nearest = (rivals if close.empty else close).iloc[0]
    lead = (
        f"{abs(nearest['difference']):,.1f} nats, with a standard error of "
        f"{nearest['difference_se']:,.1f}"
    )
    if close.empty:
        return (
            f"{best!r} predicts the held-out scans best, and clearly so: it leads "
            f"{nearest['candidate']!r} by {lead}."
        )
    others = " or ".join(map(repr, close["candidate"]))
    worse = ", ".join(map(repr, rivals["candidate"][rivals["clearly_worse"]]))
    return (
        f"{best!r} predicts the held-out scans best, but these data cannot tell it from {others}: "
        f"it leads {nearest['candidate']!r} by {lead}. Choose among these on other grounds, such "
        f"as simplicity.{f' Clearly worse: {worse}.' if worse else ''}"
    )


def task_warnings(table: pd.DataFrame) -> list[str]:
    """Warn if the effects helped no candidate."""
    if table["task_gain"].max() > 0:
        return []
    return [
        "No candidate predicts the held-out scans better with its effects than without them, so "
        "this comparison says little about responses or neighbourhoods. Check the events' timing."
    ]
