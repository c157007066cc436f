"""The section on whether a fit has converged: traces for MCMC, the ELBO for the others."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...study._notes import counted
from .._diagnostics import LEAST_EFFECTIVE_DRAWS, R_HAT_LIMIT, diagnose, scalar_traces
from .._findings import Findings
from . import plots
from .blocks import Block, Facts, Section, Text, readable

_MOST_POINTS = 400
_MOST_TRACES = 120


@dataclasses.dataclass(frozen=True)
class Trace:
    """One quantity: each chain's colour and SVG points, and figures marked if they are poor."""

    label: str
    length: int
    lines: list[tuple[str, str]]
    figures: list[tuple[str, bool]]


@dataclasses.dataclass(frozen=True)
class Traces(Block):
    """A table with a small trace plot in each row."""

    rows: list[Trace]
    caption: str


def convergence_section(result: Findings) -> Section:
    """Show ``groups["posterior"]`` and ``groups["optimisation"]["elbo"]``, whichever exist."""
    blocks: list[Block] = []
    if "optimisation" in result.groups:
        blocks += _elbo_blocks(result.groups["optimisation"]["elbo"].values)
    elif "posterior" in result.groups:
        blocks += _chain_blocks(result.groups["posterior"], result.diagnostics)
    return Section("Convergence", blocks)


def _chain_blocks(posterior: xr.Dataset, diagnostics: Mapping[str, Any]) -> list[Block]:
    traces = dict(scalar_traces(posterior))
    if not traces.keys() <= diagnostics.get("quantities", {}).keys():
        diagnostics, _ = diagnose(posterior)
    rows = [_trace(name, draws, diagnostics["quantities"][name]) for name, draws in traces.items()]
    caption = (
        f"Chains that have converged overlap and show no trend. R-hat should be under "
        f"{R_HAT_LIMIT}, and the effective sample size (ESS) over {LEAST_EFFECTIVE_DRAWS}. "
        "A dash means that a figure is not defined, as for a quantity that never changed."
    )
    if len(rows) > _MOST_TRACES:
        rows.sort(key=lambda row: not any(is_poor for _, is_poor in row.figures))
        caption += f" These are {_MOST_TRACES} of {len(rows):,} quantities, poor ones first."
    facts = {
        "Chains": posterior.sizes["chain"],
        "Draws per chain": posterior.sizes["draw"],
        "Largest R-hat": _r_hat_text(diagnostics["max_r_hat"]),
        "Smallest bulk ESS": _size_text(diagnostics["min_ess_bulk"]),
    }
    needed = [row.get("sweeps_needed", 0) for row in diagnostics["quantities"].values()]
    if any(needed):
        facts["Sweeps advised (Raftery–Lewis)"] = max(needed)
        caption += " The sweeps advised, over all chains, fix each 2.5% point to within 0.5%."
    return [Facts(facts), Traces(rows[:_MOST_TRACES], caption)]


def _trace(label: str, draws: np.ndarray, summary: Mapping[str, float | None]) -> Trace:
    shown = np.asarray(draws[:, :: -(-draws.shape[1] // _MOST_POINTS)], float)
    finite = shown[np.isfinite(shown)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    level = (high - shown) / (high - low) if high > low else np.full(shown.shape, 0.5)
    heights = np.rint(100 * np.clip(np.nan_to_num(level), 0, 1)).astype(int).tolist()
    lines = [
        (colour, " ".join(f"{x},{y}" for x, y in enumerate(chain)))
        for colour, chain in zip(itertools.cycle(plots.COLOURS), heights, strict=False)
    ]
    figures = [(readable(summary[key]), False) for key in ("mean", "sd")]
    figures.append((_r_hat_text(summary["r_hat"]), (summary["r_hat"] or 0) >= R_HAT_LIMIT))
    for size in (summary["ess_bulk"], summary["ess_tail"]):
        figures.append((_size_text(size), size is not None and size < LEAST_EFFECTIVE_DRAWS))
    return Trace(label, max(shown.shape[1] - 1, 1), lines, figures)


def _r_hat_text(value: float | None) -> str:
    return readable(None) if value is None else f"{value:.3f}"


def _size_text(value: float | None) -> str:
    return readable(None if value is None else int(value))


def _elbo_blocks(elbo: np.ndarray) -> list[Block]:
    elbo = np.ravel(elbo).astype(float)
    steps = np.arange(1, len(elbo) + 1)
    chart, (level, change) = plots.figure(1, 2, height=2.4)
    marker = "." if len(elbo) < 60 else None
    level.plot(steps, elbo - elbo[-1], marker=marker)
    level.set_title("ELBO, less its last value (nats)")
    with np.errstate(divide="ignore"):
        change.plot(steps[1:], np.log10(np.abs(np.diff(elbo))), marker=marker)
    change.set_title("Size of each change (log10 nats)")
    for axis in (level, change):
        axis.set_xlabel("Iteration")
        axis.locator_params("x", integer=True, min_n_ticks=1)
    text = (
        f"The evidence lower bound (ELBO) reached {readable(elbo[-1])} after "
        f"{counted(len(elbo), 'iteration')}. A variational fit has no chains, so it has no R-hat. "
        "It approximates the posterior, and tends to understate uncertainty."
    )
    return [Text(text), plots.picture(chart, "The ELBO should level off, and its changes shrink.")]
