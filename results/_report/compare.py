"""The report of a comparison of models."""

from typing import Any

import pandas as pd

from .._findings import Findings
from . import plots
from .blocks import Block, Section, Table, Tabs, Text
from .brain import place_noun, show_map

_HEADINGS = {
    "rank": "Rank",
    "candidate": "Candidate",
    "log_density": "Log density",
    "difference": "Difference",
    "difference_se": "Its SE",
    "task_gain": "Task gain",
    "clearly_worse": "Clearly worse",
}


def sections(result: Findings) -> list[Section]:
    """The verdict, the ranking, where the best candidate wins, and the method."""
    table = result.tables["comparison"]
    best, *rivals = table["candidate"]
    caption = (
        "In nats; higher is better. The task gain is what a candidate's effects add to its noise "
        "model alone; compare it only between candidates with the same kind of noise."
    )
    ranking = Table(table[list(_HEADINGS)].rename(columns=_HEADINGS), caption)
    where = {f"Against {rival}": [_advantage(result, best, rival)] for rival in rivals}
    return [
        Section("Verdict", [Text(result.diagnostics["verdict"])]),
        Section("Ranking", [ranking, _differences(table)]),
        Section("Where the best wins", [Tabs(where)]),
        Section("Candidates", [_settings(result.settings["candidates"])]),
        Section("Methods", [Text(_methods(result))]),
    ]


def _differences(table: pd.DataFrame) -> Block:
    chart, (axis,) = plots.figure(height=0.8 + 0.3 * len(table))
    axis.axvline(0, color=plots.GREY, linewidth=0.8)
    axis.errorbar(table["difference"], table["rank"], xerr=2 * table["difference_se"], fmt="o")
    axis.set_yticks(table["rank"], [plots.shortened(label) for label in table["candidate"]])
    axis.set(xlabel="Difference from the best (nats)", ylim=(len(table) + 0.5, 0.5))
    return plots.picture(chart, "Bars reach two standard errors each way.")


def _advantage(result: Findings, best: str, rival: str) -> Block:
    values = result.values("advantage", rival)
    caption = (
        f"Positive where {best} predicts better than {rival}, as in {(values > 0).mean():.0%} of "
        f"{place_noun(result)}s. Single values are noisy."
    )
    label = "Difference in log density (nats)"
    return show_map(result, values, label, through=[int(values.argmax())], caption=caption)


def _settings(candidates: dict[str, Any]) -> Block:
    """Each candidate's model and method, with the settings that it does not share."""
    every = [{**one["model"], **one["method"]} for one in candidates.values()]
    rows = []
    for (label, one), own in zip(candidates.items(), every, strict=True):
        distinct = [
            f"{key}={f'{value:g}' if isinstance(value, float) else value}"
            for key, value in own.items()
            if key != "name" and any(other.get(key, value) != value for other in every)
        ]
        method = one["method"]["name"].upper()
        rows.append((label, one["model"]["name"], method, ", ".join(distinct) or None))
    return Table(pd.DataFrame(rows, columns=["Candidate", "Model", "Method", "Differs in"]))


def _methods(result: Findings) -> str:
    return (
        f"Models were compared with boldjax by two-fold cross-validation on "
        f"{result.settings['folds']}. Each {place_noun(result)}'s held-out series, with drift and "
        "confounds projected out, was scored by its log predictive density, integrating over the "
        "posterior of its effects. Standard errors come from the scatter between stretches of "
        "time, and so allow for noise that is correlated in space. A candidate is called clearly "
        "worse if it trails the best by more than two of them."
    )
