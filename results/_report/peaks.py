"""The report on activation units: their summary, where they lie, and each subject's fit."""

import numpy as np

from .._anatomy import region_names
from .._findings import Findings
from . import plots
from .blocks import Block, Columns, Details, Facts, Section, Table, Tabs, Text, readable
from .brain import show_map
from .convergence import convergence_section

_MEASURES = {
    "units": "Units per subject",
    "height": "Height (z)",
    "size": "Size (mm²)",
    "mean_squared_error": "Mean squared error",
    "maximum_z": "Maximum z",
}
_HEADINGS = {
    "measure": "Measure",
    "mean": "Mean",
    "sd_between": "SD between subjects",
    "sd_within": "Mean SD within a subject",
}


def sections(result: Findings) -> list[Section]:
    """The page's sections."""
    return [
        _overview(result),
        _all_units(result),
        Section("Each subject", [Tabs({name: _subject(result, name) for name in _names(result)})]),
        convergence_section(result),
        _methods(result),
    ]


def _names(result: Findings) -> list[str]:
    return [str(name) for name in result.groups["subjects"]["subject"].values]


def _overview(result: Findings) -> Section:
    counts, measures = result.tables["counts"], result.tables["measures"]
    facts = {
        "Subjects": len(counts),
        "Units in all": len(result.tables["units"]),
        "Smoothness (mm FWHM)": round(float(result.groups["subjects"]["smoothness"].median()), 1),
    }
    chart, (axis,) = plots.figure(height=2.4)
    number = np.arange(1, len(counts) + 1)
    axis.vlines(
        number, counts["lower"], counts["upper"], linewidth=4, alpha=0.4, label="95% interval"
    )
    axis.plot(number, counts["units"], "o", color=plots.COLOURS[1], label="most probable pattern")
    axis.set(xlabel="Subject, in the order given", ylabel="Units", xlim=(0.5, len(counts) + 0.5))
    axis.set_ylim(bottom=0)
    axis.locator_params(integer=True, min_n_ticks=1)
    chart.legend(loc="outside upper right", ncols=2)
    caption = (
        "The number of units. The posterior also counts weak units that are each improbable, so "
        "the most probable pattern can have fewer than the interval."
    )
    table = measures.assign(measure=measures["measure"].map(_MEASURES)).rename(columns=_HEADINGS)
    summary = Table(table, "The most probable units, summarised per subject and then across them.")
    return Section("Summary", [Facts(facts), summary, plots.picture(chart, caption)])


def _all_units(result: Findings) -> Section:
    mean = result.groups["subjects"]["observed"].values.mean(axis=0)
    intensity = result.values("intensity")
    unit = "mm²" if result.diagnostics["dimensions"] == 2 else "mm³"
    maps = [
        show_map(
            result,
            mean,
            "Mean z",
            through=[int(mean.argmax())],
            points=result.tables["units"][list("xyz")].to_numpy(),
            caption="All subjects' peaks on the mean map, each on the slice that it lies in.",
        ),
        show_map(
            result,
            intensity,
            f"Peaks per subject and {unit}",
            scale="range",
            limits=(0, float(np.quantile(intensity, 0.999)) or float(intensity.max()) or 1.0),
            through=[int(mean.argmax())],
            caption="The posterior intensity of peaks, averaged over subjects.",
        ),
    ]
    return Section("All subjects", [Columns(maps)] if unit == "mm²" else maps)


def _subject(result: Findings, name: str) -> list[Block]:
    observed = result.groups["subjects"]["observed"].sel(subject=name).values
    units = result.tables["units"]
    own = units[units["subject"] == name].drop(columns="subject")
    if (regions := region_names(result)) is not None:
        places = result.space.coordinates
        nearest = [
            np.square(places - unit).sum(axis=1).argmin() for unit in own[list("xyz")].values
        ]
        own = own.assign(region=regions[nearest])
    count = result.tables["counts"].iloc[_names(result).index(name)]
    reach = float(np.ceil(np.abs(observed).max()))
    maps = [
        show_map(
            result,
            values,
            label,
            limits=(-reach, reach),
            through=[int(observed.argmax())],
            count=4,
            points=own[list("xyz")].to_numpy(),
        )
        for values, label in (
            (observed, "Observed z"),
            (result.values("fitted", None, name), "Fitted z"),
        )
    ]
    text = (
        f"Units in the most probable pattern: {len(own)}. The posterior mean of their number is "
        f"{readable(count['mean'])}, with a 95% interval from {count['lower']} to {count['upper']}."
    )
    listing = [Details("Units, highest first", [Table(own)])] if len(own) else []
    return [Text(text), Columns(maps), *listing]


def _methods(result: Findings) -> Section:
    prior = {name: readable(value) for name, value in result.diagnostics["prior"].items()}
    weights = result.groups["subjects"]["weight"].values
    text = (
        "Each z map was modelled as a sum of Gaussian bells plus noise, under a marked hard-core "
        "point process (Lee, Särkkä and Madhyastha, 2015). One subject's centres were at least "
        f"{prior['hard_core']} mm apart. Sizes, the area at half height, were uniform from "
        f"{prior['size_low']} to {prior['size_high']} mm², and heights inverse gamma with shape "
        f"{prior['height_shape']} and scale {prior['height_scale']}. The likelihood had a median "
        f"weight of {readable(np.median(weights))} per voxel read, where independent unit noise "
        "has 1. The posterior was sampled by reversible-jump MCMC, and the most probable units "
        "were found by simulated annealing."
    )
    return Section("Methods", [Text(text)])
