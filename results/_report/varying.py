"""Effects that vary in time: maps on a slider, courses at the peaks, and where they change."""

from typing import Any

import numpy as np

from ...study._notes import counted
from .._findings import Findings
from .._layers import over_time
from .._selection import find_peak_voxels
from . import plots
from .activation import activation_blocks, peak_table, place_name
from .blocks import Block, Columns, Details, Heading, Slider, Text, readable
from .brain import place_noun, show_map
from .series import mark_runs, time_label, timeline

_FRAMES = 9
_PEAKS = 4
_KNEE = 0.8
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"


def stretch(probability: np.ndarray, threshold: float) -> np.ndarray:
    """Basak and Purkayastha's contrast stretching: the line through (0, 0), (T, 0.8), (1, 1)."""
    return np.interp(probability, [0, threshold, 1], [0, _KNEE, 1])


def stretched_map(result: Findings, probability: np.ndarray, digits: int, **options: Any) -> Block:
    """Show P(effect > 0) with the top fifth of the colours kept for values over 1 − 10^−digits."""
    label = f"Stretched P(effect > 0): {_KNEE} is 1 − 10⁻{_SUPERSCRIPTS[digits]}"
    values = stretch(probability, 1 - 10.0**-digits)
    return show_map(result, values, label, scale="probability", **options)


def varying_blocks(result: Findings, name: str) -> list[Block]:
    """Show one condition or contrast whose maps are (voxels, scans)."""
    overall = over_time(result, "mean_effects", name)
    if "effect" not in overall:  # a contrast of several expressions
        return [
            Text("This is asked of the means over the session."),
            *activation_blocks(result, name),
        ]
    active = result.values("active", name) > 0
    ever, noun = active.max(axis=1), place_noun(result)
    score = overall["effect"] / overall["effect_sd"]
    peaks = find_peak_voxels(result.space, score, ever, _PEAKS)
    text = (
        f"At a false discovery rate of {result.fdr:g} over all {noun}s and scans, "
        f"{ever.sum():,} of {counted(ever.size, noun)} are selected at some time, and "
        f"{active.all(axis=1).sum():,} throughout."
    )
    shown = peaks if peaks.size else score.argmax(keepdims=True)
    return [
        Text(text),
        _slider(result, name, shown),
        _courses(result, name, shown),
        Heading("Change over the session"),
        *_change_blocks(result, name, overall, shown),
    ]


def _slider(result: Findings, name: str, peaks: np.ndarray) -> Block:
    effect, probability = (result.values(stat, name) for stat in ("effect", "probability"))
    _, time = timeline(result.groups["design"])
    scans = np.unique(np.linspace(0, len(time) - 1, _FRAMES).round().astype(int))
    reach = float(f"{np.percentile(np.abs(effect[:, scans]), 99.9):.2g}") or 1.0
    digits = 3 if result.model == "temporal" else 6
    threshold = result.settings["model"].get("threshold")
    view: dict[str, Any] = {"through": peaks, "count": 4}
    frames = {}
    for scan in scans:
        label = f"Effect ({result.units})"
        maps = [
            stretched_map(result, probability[:, scan], digits, **view),
            show_map(result, effect[:, scan], label, limits=(-reach, reach), **view),
        ]
        if threshold is not None:
            values, label = result.values("exceedance", name), f"P(effect > {readable(threshold)})"
            maps.append(show_map(result, values[:, scan], label, scale="probability", **view))
        frames[f"Scan {scan + 1}, at {time[scan]:,.0f} s"] = Columns(maps)
    return Slider(frames)


def _courses(result: Findings, name: str, peaks: np.ndarray) -> Block:
    starts, time = timeline(result.groups["design"])
    chart, axes = plots.figure(1, len(peaks), height=2.4, sharey=True)
    for axis, voxel in zip(axes, peaks, strict=True):
        mean, sd = (result.values(stat, name)[voxel] for stat in ("effect", "effect_sd"))
        axis.fill_between(time, mean - 1.96 * sd, mean + 1.96 * sd, alpha=0.2, linewidth=0)
        axis.plot(time, mean)
        axis.axhline(0, color=plots.GREY, linewidth=0.8)
        axis.set_title(plots.shortened(place_name(result.space, voxel)))
        mark_runs(axis, starts)
    axes[0].set_ylabel(f"Effect ({result.units})")
    chart.supxlabel(time_label(starts), fontsize=9)
    caption = "The effect's posterior mean and pointwise 95% credible band at its strongest peaks."
    return plots.picture(chart, caption)


def _change_blocks(
    result: Findings, name: str, overall: dict[str, np.ndarray], peaks: np.ndarray
) -> list[Block]:
    rise, fall = (over_time(result, "changes", name, sign, share=0.5) for sign in (1, -1))
    rising, falling, noun = rise["active"] > 0, fall["active"] > 0, place_noun(result)
    span = "From the first third of the scans to the last"
    label = f"Change ({result.units})"
    whole = show_map(result, rise["effect"], label, through=peaks)
    columns = {
        "Mean effect": overall["effect"],
        "Change": rise["effect"],
        "SD of change": rise["effect_sd"],
        "P(change < 0)": fall["probability"],
    }
    table = peak_table(result.space, peaks, columns)
    blocks: list[Block] = [Text(f"{span}, no {noun} shows a change at this false discovery rate.")]
    if (changed := rising | falling).any():
        counts = f"falls in {counted(falling.sum(), noun)} and rises in {rising.sum():,}"
        blocks = [
            Text(f"{span}, the effect {counts}."),
            show_map(
                result, rise["effect"], label, scale="activation", where=changed, through=peaks
            ),
        ]
    return [*blocks, table, Details("Unthresholded map of the change", [whole])]
