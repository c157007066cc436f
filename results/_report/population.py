"""The report of effects in a population."""

from typing import Any

import numpy as np
import pandas as pd

from ...study._notes import counted
from .._findings import Findings
from . import plots
from .activation import activation_blocks, named_blocks, place_name
from .blocks import Block, Details, Section, Table, Tabs, Text
from .brain import place_noun, show_map
from .convergence import convergence_section

_MOST_SPREADS = 12
_MOST_LABELLED = 40


def sections(result: Findings) -> list[Section]:
    """The page of ``boldjax population``."""
    return [*population_sections(result), convergence_section(result), _methods(result)]


def population_sections(result: Findings) -> list[Section]:
    """Each term's maps and subjects, the flips, the spread between subjects, and the design."""
    if "terms" not in result.tables:
        return []
    terms = result.tables["terms"].set_index("name", drop=False)

    def blocks_of(name: str) -> list[Block]:
        term = terms.loc[name]
        meaning = "P(effect > 0)" if term["one_sided"] else "P(effect ≠ 0)"
        return [*activation_blocks(result, name, probability=meaning), _subjects(result, term)]

    return [
        Section(
            "Effects in the population", named_blocks(result, list(terms.index), "Term", blocks_of)
        ),
        Section("Null maps", _flips(result, terms)),
        Section("Between subjects", _spread(result, terms)),
        Section("Second-level design", _design(result)),
    ]


def _rows(result: Findings, table: str, name: str) -> pd.DataFrame:
    rows = result.tables[table]
    return rows[rows["name"] == name]


def _subjects(result: Findings, term: pd.Series) -> Block:
    """Each participant's estimate at the peaks: against a covariate, by group, or in a row."""
    rows = _rows(result, "peak_estimates", term["name"])
    people = result.tables["participants"].drop_duplicates("participant_id")
    people = people.set_index("participant_id").loc[rows["participant_id"].unique()]
    own = [name for name in people.columns if name in term["variables"].split(" × ")]
    numeric = [name for name in own if pd.api.types.is_numeric_dtype(people[name])]
    factors = [name for name in own if name not in numeric]
    groups = (
        people[factors].agg(", ".join, axis=1).to_numpy() if factors else np.full(len(people), "")
    )
    levels, codes = np.unique(groups, return_inverse=True)
    if numeric:
        position = people[numeric[0]].to_numpy()
    elif factors:
        position = codes + np.random.default_rng(0).uniform(-0.15, 0.15, len(codes))
    else:
        position = np.arange(1, len(people) + 1)

    voxels = rows["voxel"].unique()[:4]
    chart, axes = plots.figure(1, len(voxels), height=2.5, width=min(10, 1.5 + 3 * len(voxels)))
    for axis, voxel in zip(axes, voxels, strict=True):
        values = rows.loc[rows["voxel"] == voxel, "estimate"].to_numpy()
        axis.axhline(0, color=plots.GREY, linewidth=0.6)
        for code, level in enumerate(levels):
            members = (codes == code) & np.isfinite(values)
            _draw_group(axis, position[members], values[members], code, level, bool(numeric))
        axis.set_title(plots.shortened(place_name(result.space, voxel)))
        axis.set_xlabel(plots.shortened((numeric or factors or ["Participant"])[0]))
        if not own:
            axis.xaxis.get_major_locator().set_params(integer=True)
        elif not numeric:
            axis.set_xticks(range(len(levels)), [plots.shortened(one, 12) for one in levels])
    axes[0].set_ylabel(f"Estimate ({result.units})")
    if factors and numeric:
        axes[0].legend()
    where = "the strongest peaks" if term["selected"] else f"the strongest {place_noun(result)}"
    return plots.picture(
        chart,
        f"Each participant's own estimate at {where}, with a plain mean or line, not adjusted for "
        "other terms. Places chosen for their strength overstate an effect.",
    )


def _draw_group(
    axis: Any, x: np.ndarray, y: np.ndarray, code: int, level: str, has_slope: bool
) -> None:
    colour = plots.COLOURS[code % len(plots.COLOURS)]
    axis.plot(x, y, "o", color=colour, markersize=3.5, alpha=0.8, label=plots.shortened(level))
    if len(set(x)) > 1:
        ends = np.array([x.min(), x.max()])
        axis.plot(ends, np.polynomial.Polynomial.fit(x, y, int(has_slope))(ends), color=colour)


def _flips(result: Findings, terms: pd.DataFrame) -> list[Block]:
    if "flips" not in result.tables:
        return [Text("No flips were made, so nothing shows that the error rate holds here.")]
    counts = result.tables["flips"].groupby("name")["selected"]
    frame = pd.DataFrame(
        {
            "Term": terms["name"],
            "Selected, real data": terms["selected"],
            "Null maps": counts.size(),
            "Selecting nothing": counts.agg(lambda one: int((one == 0).sum())),
            "Median selected": counts.median(),
            "Mean": counts.mean(),
            "Most": counts.max(),
            "Implied FDR": terms["flip_fdr"],
        },
        index=terms.index,
    )
    return [
        Text(
            "Each null map is made from these subjects' residuals, with signs flipped at random "
            "and, for terms other than the mean, the regressor permuted. It has the data's own "
            "smoothness and shared noise, and no effect. It is fitted under the real map's prior "
            "and cut at the same probability as a false discovery rate of 0.05 cuts that map. "
            "A learnt prior is tightened until the implied rate is under 0.05; for regions "
            "without neighbours, never so far as to select fewer than Benjamini and Hochberg's "
            "rule, so their rate can be higher. Where much is real, the cut is lenient, and null "
            "maps may select a little."
        ),
        Table(frame),
    ]


def _spread(result: Findings, terms: pd.DataFrame) -> list[Block]:
    spreads = {one.name: one.values for one in result.maps if one.stat == "between_sd"}
    panels = {}
    for name in result.tables["weights"]["name"].unique()[:_MOST_SPREADS]:
        blocks = panels[name] = [_weights_chart(_rows(result, "weights", name))]
        if name in spreads:
            whole = "" if terms.loc[name, "with_variances"] else ", with their measurement error"
            caption = f"The SD of subjects' effects about the design's prediction{whole}."
            label = f"Between-subject SD ({result.units})"
            blocks.insert(0, show_map(result, spreads[name], label, scale="range", caption=caption))
    return [Tabs(panels)]


def _weights_chart(rows: pd.DataFrame) -> Block:
    chart, axes = plots.figure(2, 1, height=1.7, sharex=True)
    order, colours = np.arange(len(rows)), [plots.COLOURS[int(one)] for one in rows["outlier"]]
    for axis, values in zip(axes, (rows["spread"], 100 * rows["outlying_share"]), strict=True):
        axis.vlines(order, 0, values, colours, linewidth=min(8, 400 / len(rows)))
    axes[0].set_title("Spread of the whole map, over the median subject's")
    axes[1].set_title("Share of the map in which the subject is an outlier (%)")
    axes[1].set_ylim(0, max(axes[1].get_ylim()[1], 0.1))
    named = order if len(rows) <= _MOST_LABELLED else order[rows["outlier"] > 0][:_MOST_LABELLED]
    labels = [str(one)[-14:] for one in rows["participant_id"].iloc[named]]
    axes[1].set_xticks(named, labels, rotation=90)
    outliers = ", ".join(rows.loc[rows["outlier"] > 0, "participant_id"])
    return plots.picture(chart, f"Outliers: {outliers}." if outliers else "No subject stands out.")


def _design(result: Findings) -> list[Block]:
    table, formula = result.tables["participants"], result.settings["population"]["formula"]
    people = counted(table["participant_id"].nunique(), "participant")
    size = f"{counted(len(table), 'map')} of {people}"
    if not formula:
        return [Text(f"{size}; the mean alone."), Details("Participants", [Table(table)])]
    rows = []
    for name, column in table.iloc[:, 1:].items():
        if pd.api.types.is_numeric_dtype(column):
            text = f"centred on {column.mean():.4g}; from {column.min():.4g} to {column.max():.4g}"
        else:
            levels = [f"{level} ({n})" for level, n in sorted(column.value_counts().items())]
            text = ", ".join([f"reference {levels[0]}", *levels[1:]])
        rows.append((name, text))
    return [
        Text(f"{size}; formula: {formula}. A term is taken at the sample's average of the others."),
        Table(pd.DataFrame(rows, columns=["Variable", "Coding"])),
        Details("Participants", [Table(table)]),
    ]


def _methods(result: Findings) -> Section:
    model, terms = result.settings["model"], result.tables["terms"]
    people = counted(result.tables["participants"]["participant_id"].nunique(), "participant")
    sentences = [
        f"Effects of {people} at {counted(result.space.size, place_noun(result))} were analysed "
        f"with the population model of boldjax {result.versions.get('boldjax', '')}, with subjects "
        "as a random effect.",
        "Subjects were weighted by first-level and between-subject variance."
        * bool(terms["with_variances"].any()),
        "Outlying maps and values were down-weighted." * model["robust"],
        "Each term had a spike-and-slab prior"
        + (" with an Ising field over neighbours." if terms["coupling"].any() else "."),
        "Its sparsity was calibrated on sign-flipped and permuted data."
        * (model["sparsity"] == "learn" and "flips" in result.tables),
        f"Inference was by {result.settings['method']['name'].upper()}, and selection at a "
        f"Bayesian false discovery rate of {result.fdr:g} for each term.",
    ]
    return Section("Methods", [Text(" ".join(filter(None, sentences)))])
