"""A fitted term as maps, tables and warnings."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...inference.population.term import Question, moments
from ...models.population.statistics import Statistics
from ...results import Map, find_peak_voxels, select_fdr
from ...study import Space
from ...study._notes import listed, quoted
from ...study._population.design import Stratum
from ..question.indicators import Indicators
from .chains import Trace, chain_groups

_PEAKS = 6
_NOISY = 2.0  # times the median subject's residual SD
_OFTEN = 0.005  # of the voxels, at which a subject must be an outlier to be named
_MORE_OFTEN = 8  # times as often as most subjects are


class FittedTerm(NamedTuple):
    """One column of a stratum, with the (participants, voxels) values that it was fitted to."""

    source: str
    stratum: Stratum
    term: int
    values: np.ndarray
    errors: np.ndarray | None
    statistics: Statistics
    question: Question
    indicators: Indicators

    @property
    def name(self) -> str:
        """The name of its maps."""
        label = self.stratum.terms[self.term]
        return f"{self.source} ~ {label}" if label else self.source


@dataclasses.dataclass
class Found:
    """The parts of a result that the population model gives."""

    maps: list[Map] = dataclasses.field(default_factory=list)
    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)
    indicators: dict[str, Indicators] = dataclasses.field(default_factory=dict)
    traces: list[Trace] = dataclasses.field(default_factory=list)

    def add(self, other: "Found") -> None:
        """Take in another term's parts."""
        self.maps += other.maps
        self.warnings += other.warnings
        self.indicators |= other.indicators
        self.traces += other.traces
        for key, table in other.tables.items():
            self.tables[key] = pd.concat([self.tables.get(key), table], ignore_index=True)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """Whether each term's method met its own rule for stopping."""
        converged = {name: bool(one.converged) for name, one in self.indicators.items()}
        return {"population": {"converged": converged}}

    @property
    def groups(self) -> dict[str, xr.Dataset]:
        """The terms' chains, or the sum of their ELBOs."""
        if self.traces:
            return chain_groups(self.traces, list(self.indicators))
        found = self.indicators.values()
        bounds = [one.elbo for one in found if one.elbo is not None]
        passes = max(map(len, bounds))
        elbo = sum(np.pad(bound, (0, passes - len(bound)), "edge") for bound in bounds)
        return {"optimisation": xr.Dataset({"elbo": ("step", elbo)})}


def summarise(fitted: FittedTerm, space: Space, one_sided: bool, fdr: float) -> Found:
    """Select voxels, and gather one term's maps and its rows of the tables."""
    statistics, term, name = fitted.statistics, fitted.term, fitted.name
    inclusion = fitted.indicators.probability.astype(np.float32)
    effect = moments(statistics, term, fitted.question, inclusion)
    probability = effect.positive.astype(np.float32) if one_sided else inclusion
    # Where nearly all else is certain, the rate alone would leave room for voxels without data.
    has_data = np.isfinite(statistics.error[term])
    selected = select_fdr(inclusion, fdr) & has_data
    stats = {
        "probability": probability,
        "active": select_fdr(probability, fdr) & has_data,
        "sign": selected * np.sign(effect.mean) + 0.0,
        "effect": effect.mean,
        "effect_sd": effect.sd,
        "estimate": statistics.estimate[term],
        "estimate_se": np.nan_to_num(statistics.error[term], posinf=0),
    }
    if one_sided:
        stats["inclusion"] = inclusion
    tables = {
        "terms": _term_row(fitted, one_sided, int(selected.sum())),
        "peak_estimates": _peak_estimates(fitted, space, selected),
    }
    if (calibration := fitted.question.calibration) is not None:
        tables["flips"] = pd.DataFrame({"selected": calibration.selected})
    warnings = []
    if term == 0:
        stats["between_sd"] = statistics.between_sd
        tables["weights"] = _weights(fitted, space.size)
        warnings = _outlier_warnings(name, tables["weights"])
    if not fitted.indicators.converged:
        warnings.append(
            f"The fit of {quoted(name)} had not settled when it stopped. Raise --draws, or for "
            "--method vb, --set iterations=N."
        )
    for table in tables.values():
        table.insert(0, "source", fitted.source)
        table.insert(0, "name", name)
    maps = [Map(stat, values, name) for stat, values in stats.items()]
    return Found(maps, tables, {}, warnings, {name: fitted.indicators})


def _term_row(fitted: FittedTerm, one_sided: bool, selected: int) -> pd.DataFrame:
    question, variables = fitted.question, fitted.stratum.variables[fitted.term]
    row = {
        "variables": " × ".join(variables) or "n/a",
        "participants": len(fitted.values),
        "dof": float(np.median(fitted.statistics.dof[fitted.term])),
        "one_sided": int(one_sided),
        "with_variances": int(fitted.errors is not None),
        "selected": selected,
        "sparsity": question.sparsity,
        "coupling": question.coupling,
        "flip_fdr": np.nan if question.calibration is None else question.calibration.false_share,
    }
    return pd.DataFrame([row])


def _peak_estimates(fitted: FittedTerm, space: Space, selected: np.ndarray) -> pd.DataFrame:
    """Each participant's value at the strongest selected peaks, or else at the strongest voxel."""
    strength = np.abs(fitted.question.score)
    peaks = find_peak_voxels(space, strength, selected, _PEAKS)
    peaks = peaks if peaks.size else np.array([strength.argmax()])
    people = fitted.stratum.participants
    return pd.DataFrame(
        {
            "voxel": np.repeat(peaks, len(people)),
            "participant_id": people * len(peaks),
            "estimate": fitted.values[:, peaks].T.ravel(),
            "estimate_se": np.nan if fitted.errors is None else fitted.errors[:, peaks].T.ravel(),
        }
    )


def _weights(fitted: FittedTerm, voxels: int) -> pd.DataFrame:
    spread, outlying = fitted.statistics.spread, fitted.statistics.outlying
    often = max(_OFTEN * voxels, _MORE_OFTEN * np.quantile(outlying, 0.75, method="lower"), 1)
    return pd.DataFrame(
        {
            "participant_id": fitted.stratum.participants,
            "spread": spread,
            "outlying_share": outlying / voxels,
            "outlier": ((spread > _NOISY) | (outlying >= often)).astype(int),
        }
    )


def _outlier_warnings(name: str, weights: pd.DataFrame) -> list[str]:
    outliers = [
        f"{quoted(str(row.participant_id))} ({row.spread:.1f} times the usual spread)"
        if row.spread > _NOISY
        else f"{quoted(str(row.participant_id))} (far out in {row.outlying_share:.1%} of the map)"
        for row in weights[weights["outlier"] > 0].itertuples()
    ]
    if not outliers:
        return []
    return [
        f"Outlying subjects in {quoted(name)}: {listed(outliers, 6)}. By default, outlying values "
        "get little weight. Check those maps' motion, alignment and units."
    ]
