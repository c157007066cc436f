"""The report on clustering between subjects: γ_B per region, the peaks, and their intensity."""

import numpy as np
import pandas as pd

from .._findings import Findings
from . import plots
from .blocks import Block, Columns, Facts, Section, Table, Text, readable
from .brain import show_map
from .convergence import convergence_section

_SAMPLERS = {"exchange": "the exchange algorithm", "auxiliary": "the auxiliary-variable method"}


def sections(result: Findings) -> list[Section]:
    """The page's sections."""
    return [
        _interaction(result),
        _peaks(result),
        _intensity(result),
        convergence_section(result),
        _methods(result),
    ]


def _interaction(result: Findings) -> Section:
    peaks, table = result.groups["peaks"], result.tables["interaction"]
    facts = {"Subjects": len(np.unique(peaks["subject"])), "Peaks": peaks.sizes["peak"]}
    region = peaks["region"].values
    counts = np.bincount(region, minlength=len(table))
    is_saturated = peaks["neighbours"].values >= result.settings["model"]["saturation"]
    shown = {
        "Region": table["region"],
        "Peaks": counts,
        "Saturated %": np.rint(
            100 * np.bincount(region, is_saturated, len(table)) / counts.clip(1)
        ),
        "γ mean": table["mean"],
        "SD": table["sd"],
        "2.5%": table["lower"],
        "97.5%": table["upper"],
        "P(γ > 1)": (result.groups["posterior"]["gamma"].values > 1).mean(axis=(0, 1)),
    }
    text = (
        "γ measures how peaks of different subjects interact. At 1 they ignore each other. Above 1 "
        "they lie closer together than the intensity alone explains; below 1 they keep apart."
    )
    blocks = [Facts(facts), Text(text), _posteriors(result), Table(pd.DataFrame(shown))]
    return Section("Interaction", blocks)


def _posteriors(result: Findings) -> Block:
    table = result.tables["interaction"]
    draws = result.groups["posterior"]["gamma"].values.reshape(-1, len(table))
    chart, (axis,) = plots.figure(height=0.9 + 0.5 * len(table))
    rows = -np.arange(len(table))
    for row, values in zip(rows, draws.T, strict=True):
        counts, edges = np.histogram(values, 20)
        axis.stairs(row + 0.75 * counts / counts.max(), edges, baseline=row, fill=True, alpha=0.4,
                    color=plots.COLOURS[0])  # fmt: skip
    axis.hlines(rows, table["lower"], table["upper"], color=plots.COLOURS[0], linewidth=2.5)
    axis.plot(table["mean"], rows, "o", color=plots.COLOURS[0])
    axis.axvline(1, color=plots.GREY, linestyle=":")
    axis.set_yticks(rows, [plots.shortened(str(name)) for name in table["region"]])
    axis.set(xlabel="γ", ylabel="Region", ylim=(rows[-1] - 0.3, 0.9))
    return plots.picture(chart, "Each region's posterior, with its mean and 95% interval.")


def _peaks(result: Findings) -> Section:
    position = result.groups["peaks"]["position"].values
    regions = result.tables["interaction"]["region"].tolist()
    maps = []
    if _has_mean_map(result):
        caption = "All subjects' peaks on the mean map, each on the slice that it lies in."
        mean = result.values("mean")
        maps.append(
            show_map(
                result, mean, "Mean positive z", scale="range", points=position, caption=caption
            )
        )
    if len(regions) > 1 or not maps:
        labels = np.array([int(name) if name.lstrip("-").isdigit() else 0 for name in regions])
        label = labels[result.values("region").astype(int) - 1]
        caption = "All subjects' peaks in the mask, each on the slice that it lies in."
        maps.append(
            show_map(
                result,
                label,
                "Region",
                scale="categories",
                where=label != 0,
                points=position,
                caption=caption,
            )
        )
    return Section("Peaks", [Columns(maps)] if result.diagnostics["dimensions"] == 2 else maps)


def _intensity(result: Findings) -> Section:
    beta = 1000 * result.groups["posterior"]["beta"]
    unit = "mm²" if result.diagnostics["dimensions"] == 2 else "mm³"
    lower, upper = np.quantile(beta, [0.025, 0.975], axis=(0, 1))
    mean = beta.values.mean(axis=(0, 1))
    table = pd.DataFrame({"Level": beta["level"], "β mean": mean, "2.5%": lower, "97.5%": upper})
    caption = f"β: a subject's peaks per 1,000 {unit} where no other peak is near."
    blocks: list[Block] = [Table(table, caption)]
    if _has_mean_map(result):
        caption = "The five levels: fifths of the mask, by rising mean z."
        if result.diagnostics.get("left_out"):
            caption += " Each subject's own levels were made without their map."
        levels = result.values("level")
        blocks.append(
            show_map(
                result, levels, "Level", scale="range", limits=(1, 5), count=4, caption=caption
            )
        )
    return Section("Intensity", [Columns(blocks)])


def _has_mean_map(result: Findings) -> bool:
    return any(one.stat == "mean" for one in result.maps)


def _methods(result: Findings) -> Section:
    model = result.settings["model"]
    form = (
        f"{model['intensity']} in five levels of the mean map"
        if _has_mean_map(result)
        else "constant"
    )
    if result.diagnostics.get("left_out"):
        form = f"{model['intensity']} in five levels of the other subjects' mean map"
    fitted = (
        "inferred jointly with γ" if model["joint"] else "fixed at its fit as a Poisson process"
    )
    text = (
        "The peaks were modelled as a multitype Geyer saturation process with one type per subject "
        "(Lee, Särkkä and Madhyastha, 2015). Peaks of different subjects within "
        f"{readable(model['radius'])} mm were neighbours, across the borders of regions too, and "
        f"at most {model['saturation']} neighbours counted for a peak. One subject's peaks were at "
        f"least {readable(round(result.diagnostics['hard_core'], 2))} mm apart. The intensity was "
        f"{form}, and {fitted}. Each region's γ had a uniform prior from {model['gamma_low']:g} to "
        f"{model['gamma_high']:g}. The posterior was sampled by {_SAMPLERS[model['sampler']]}."
    )
    return Section("Methods", [Text(text)])
