"""Sections on time series: the design, fitted courses, and the residuals' spectrum."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from .._findings import Findings
from . import plots
from .activation import place_name
from .blocks import Block, Section, Table

_MOST_COURSES = 4
_MOST_CONDITIONS = 24
_MOST_SCANS = 500  # more would blur into a band


def design_section(result: Findings) -> Section:
    """Show ``groups["design"]``: each condition's events and expected response."""
    if "design" not in result.groups:
        return Section("Design", [])
    design = result.groups["design"]
    names = [str(name) for name in design["condition"].values]
    starts, time = timeline(design)
    drawn = names[:_MOST_CONDITIONS]
    chart, (axis,) = plots.figure(height=0.8 + len(drawn) * (0.6 if len(drawn) < 5 else 0.34))
    onset = design["event_onset"].values + starts[design["event_run"].values]
    # An impulse needs some width to be seen.
    duration = np.maximum(design["event_duration"].values, starts[-1] / 1000)
    for row, response in enumerate(design["regressors"].values.T[: len(drawn)]):
        colour, mine = plots.COLOURS[row % len(plots.COLOURS)], design["event_condition"] == row
        events = list(zip(onset[mine], duration[mine], strict=True))
        axis.broken_barh(events, (-row, 0.7), facecolor=colour, alpha=0.2, linewidth=0)
        height = 0.7 * response / (np.abs(response).max() or 1)
        axis.plot(*_broken(design, time, height - row), color=colour, linewidth=1)
    axis.set_yticks(0.35 - np.arange(len(drawn)), [plots.shortened(name) for name in drawn])
    axis.tick_params("y", length=0)
    axis.set_xlabel(time_label(starts))
    mark_runs(axis, starts)
    caption = "Events (shaded) and the response expected of them (lines), each on its own scale."
    if len(drawn) < len(names):
        caption += f" These are the first {len(drawn)} of {len(names)} conditions."
    return Section("Design", [plots.picture(chart, caption), _design_table(design, names)])


def course_blocks(result: Findings) -> list[Block]:
    """Show ``groups["courses"]``: data and fit at its first few voxels."""
    courses = result.groups.get("courses")
    if courses is None or not courses.sizes["voxel"] or "design" not in result.groups:
        return []
    design = result.groups["design"]
    starts, time = timeline(design)
    voxels = courses["voxel"].values[:_MOST_COURSES]
    chart, axes = plots.figure(len(voxels), height=1.3 + 0.5 / len(voxels), sharex=True)
    for column, (axis, voxel) in enumerate(zip(axes, voxels, strict=True)):
        observed, fitted = (courses[key].values[:, column] for key in ("observed", "fitted"))
        axis.plot(*_broken(design, time, observed), color=plots.GREY, linewidth=0.6)
        axis.plot(*_broken(design, time, fitted), color=plots.COLOURS[1])
        explained = 1 - np.var(observed - fitted) / (np.var(observed) or 1)
        place = plots.shortened(place_name(result.space, voxel), 60)
        axis.set_title(f"{place}: the fit explains {max(explained, 0):.0%} of the variance")
        axis.locator_params("y", nbins=4)
        mark_runs(axis, starts)
    axes[-1].set_xlabel(time_label(starts))
    chart.supylabel(result.units, fontsize=9)
    caption = "The data (grey) and the fitted response (orange), both without drift and confounds."
    if len(time) > _MOST_SCANS:
        axes[-1].set_xlim(0, time[_MOST_SCANS])
        caption += f" These are the first {_MOST_SCANS} scans; the percentages are for all."
    return [plots.picture(chart, caption)]


def spectrum_blocks(result: Findings) -> list[Block]:
    """Show ``groups["spectrum"]``: the residuals' spectrum against what the model predicts."""
    if "spectrum" not in result.groups:
        return []
    spectrum = result.groups["spectrum"]
    hertz = spectrum["frequency"].values
    observed, predicted, lower, upper = (
        spectrum[key].values for key in ("observed", "predicted", "lower", "upper")
    )
    chart, (axis,) = plots.figure(height=2.7)
    axis.fill_between(hertz, lower, upper, color=plots.COLOURS[0], alpha=0.2, linewidth=0)
    axis.plot(hertz, predicted, color=plots.COLOURS[0], label="Predicted by the noise model")
    axis.plot(hertz, observed, ".-", color="#222222", linewidth=0.6, markersize=4, label="Observed")
    axis.set(xlabel="Frequency (Hz)", ylabel="Residual power", xlim=(0, None), ylim=(0, None))
    axis.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    caption = (
        "The residuals' spectrum, and the band in which data from the fitted noise model would "
        "lie. Where the observed power is well above the prediction at the task's own "
        "frequencies, the probabilities are too confident; where it is below, too cautious."
    )
    return [plots.picture(chart, caption)]


def timeline(design: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """With the runs end to end, the time of each run's start and of the end, and of each scan."""
    run = design["scan_run"].values
    starts = np.r_[0, np.cumsum(np.bincount(run) * design["tr"].values)]
    return starts, design["time"].values + starts[run]


def _broken(design: xr.Dataset, time: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """A line's points, with a gap between runs."""
    joins = np.flatnonzero(np.diff(design["scan_run"].values)) + 1
    return [np.insert(part.astype(float), joins, np.nan) for part in (time, values)]


def mark_runs(axis: Axes, starts: np.ndarray) -> None:
    """Fit the axis to the :func:`timeline`, and draw a line between runs."""
    axis.set_xlim(0, starts[-1])
    across = axis.get_xaxis_transform()
    axis.vlines(starts[1:-1], 0, 1, transform=across, colors=plots.GREY, linestyles=":", lw=0.8)


def time_label(starts: np.ndarray) -> str:
    """The label of an axis that shows the :func:`timeline`."""
    return "Time (s)" if len(starts) == 2 else "Time (s), with the runs end to end"


def _design_table(design: xr.Dataset, names: list[str]) -> Table:
    condition, run, duration = (
        design[f"event_{key}"].values for key in ("condition", "run", "duration")
    )
    gram = design["gram"].values
    size = np.sqrt(np.diag(gram))
    correlation = gram / np.maximum(np.outer(size, size), 1e-300)
    np.fill_diagonal(correlation, 0)
    rows = []
    for row, name in enumerate(names):
        mine, closest = condition == row, np.abs(correlation[row]).argmax()
        rows.append(
            {
                "Condition": name,
                "Events": mine.sum(),
                "Runs": len(set(run[mine])),
                "Median duration (s)": np.median(duration[mine]) if mine.any() else np.nan,
            }
        )
        if len(names) > 1:
            rows[-1]["Most alike"] = names[closest] if correlation[row].any() else None
            rows[-1]["Correlation"] = correlation[row, closest]
    note = "Correlations are between responses, without drift and confounds."
    return Table(pd.DataFrame(rows), note if len(names) > 1 else "")
