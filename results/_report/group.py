"""The report of the many-subject model."""

import dataclasses
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from ...study._notes import counted
from .._findings import Findings
from .._layers import layer_named
from .._selection import find_peak_voxels
from . import plots
from .activation import contrast_section, peak_table, selection_sentence
from .blocks import Block, Columns, Details, Facts, Section, Slider, Table, Tabs, Text, readable
from .brain import place_noun, show_map
from .convergence import convergence_section
from .methods import likelihood_power
from .population import population_sections
from .series import design_section

_MOST_PEAKS = 8
_MOST_PICTURES = 240  # of subjects' maps, over all conditions
_MOST_LABELS = 64


def sections(result: Findings) -> list[Section]:
    """The group first, then its clusters and subjects, then the checks and the methods."""

    def by_condition(blocks: Callable[[Findings, str], list[Block]]) -> Tabs:
        return Tabs({name: blocks(result, name) for name in result.conditions})

    names = _subjects_names(result)
    subjects = {name: _subject_blocks(result, name, len(names)) for name in names}
    design = design_section(result)
    first = Text(f"The design of the first subject, {_subjects(result)[0]}.")
    return [
        *_population_sections(result),
        Section("Prevalence", [by_condition(_group_blocks)]),
        Section("Clusters of subjects", [*_dendrogram(result), by_condition(_cluster_blocks)]),
        Section("Subjects", [Tabs(subjects), _subject_table(result)]),
        Section("Shared effects", [by_condition(_atom_blocks)]),
        Section("First-level design", [first, *design.blocks]),
        convergence_section(result),
        Section("Methods", [Text(_methods(result))]),
    ]


def _subjects(result: Findings) -> list[str]:
    return [str(name) for name in result.tables["subjects"]["subject"]]


def _subjects_names(result: Findings) -> list[str]:
    """The conditions and contrasts that subjects have maps of."""
    mapped = {one.name for one in result.maps if one.subject is not None}
    return [name for name in (*result.conditions, *result.contrasts) if name in mapped]


def _untested(result: Findings, names: Iterable[str]) -> list[str]:
    """Those of the names that the population model was not fitted to."""
    tested = set(result.tables["terms"]["source"]) if "terms" in result.tables else set()
    return [name for name in names if name not in tested]


def _population_sections(result: Findings) -> list[Section]:
    """The population's terms; then contrasts of too few subjects, or of an earlier version."""
    others = {name: result.contrasts[name] for name in _untested(result, result.contrasts)}
    return [
        *(population_sections(result) if "terms" in result.tables else []),
        contrast_section(dataclasses.replace(result, contrasts=others)),
    ]


def _selected(result: Findings, name: str, subject: str) -> np.ndarray:
    """(voxels,) a subject's selection, of either sign."""
    return result.values("active" if name in result.conditions else "sign", name, subject) != 0


def _peaks(result: Findings, name: str) -> np.ndarray:
    """Where prevalence peaks, among the voxels selected in any subject; or a contrast does."""
    if name not in result.conditions:
        layer = layer_named(result, name)
        return find_peak_voxels(
            result.space, layer.strength, np.asarray(layer.selected), _MOST_PEAKS
        )
    prevalence, effect = result.values("prevalence", name), result.values("effect", name)
    anywhere = np.any([result.values("active", name, one) for one in _subjects(result)], axis=0)
    # Many voxels may be active in everyone; the effect breaks such ties.
    score = prevalence + 1e-3 * np.abs(effect) / max(np.abs(effect).max(), 1e-30)
    return find_peak_voxels(result.space, score, anywhere, _MOST_PEAKS)


def _group_blocks(result: Findings, name: str) -> list[Block]:
    prevalence, effect, sd = (result.values(s, name) for s in ("prevalence", "effect", "effect_sd"))
    peaks, label = _peaks(result, name), f"Mean effect ({result.units})"
    cohort, noun = counted(len(_subjects(result)), "subject"), place_noun(result)
    is_tested = not _untested(result, [name])
    pictures = [
        show_map(result, prevalence, "Prevalence", scale="probability", through=peaks, count=6)
    ]
    if not is_tested:
        pictures.append(show_map(result, effect, label, through=peaks, count=6))
    blocks: list[Block] = [
        Text(
            f"Prevalence is the expected share of the {cohort} in whom a {noun} is active, with an "
            f"effect of either sign. It is at most {prevalence.max():.2f}, and over one half in "
            f"{counted(int(np.sum(prevalence > 0.5)), noun)}."
        ),
        Columns(pictures),
    ]
    if peaks.size:
        table = peak_table(result.space, peaks, {"Prevalence": prevalence, label: effect, "SD": sd})
        blocks.append(dataclasses.replace(table, caption="Where prevalence is highest."))
    if is_tested:
        return blocks
    caption = "It counts the spread between subjects as well as each one's uncertainty."
    spread = show_map(
        result, sd, f"SD ({result.units})", scale="range", through=peaks, caption=caption
    )
    return [*blocks, Details("The uncertainty of the mean effect", [spread])]


def _dendrogram(result: Findings) -> list[Block]:
    from scipy.cluster import hierarchy

    linkage = result.groups["clusters"]["linkage"].values
    if not len(linkage):
        return []
    names, labels = _subjects(result), result.tables["subjects"]["cluster"].to_numpy()
    colours = [plots.COLOURS[(label - 1) % len(plots.COLOURS)] for label in labels]
    for left, right in linkage[:, :2].astype(int):
        colours.append(colours[left] if colours[left] == colours[right] else plots.GREY)
    tree = hierarchy.dendrogram(linkage, no_plot=True, link_color_func=colours.__getitem__)

    chart, (axis,) = plots.figure(height=2.8)
    for across, up, colour in zip(tree["icoord"], tree["dcoord"], tree["color_list"], strict=True):
        axis.plot(across, up, color=colour)
    leaves = tree["leaves"] if len(names) <= _MOST_LABELS else []
    shown = [plots.shortened(names[leaf], 16) for leaf in leaves]
    axis.set_xticks(5 + 10 * np.arange(len(leaves)), shown, rotation=90)
    for tick, leaf in zip(axis.get_xticklabels(), leaves, strict=True):
        tick.set_color(colours[leaf])
    axis.set(ylabel="Ward distance", ylim=(0, None))
    if result.settings.get("subject_clusters"):
        choice = f"The tree was cut into {counted(labels.max(), 'cluster')}, as asked."
    elif labels.max() > 1:
        choice = f"A cut into {labels.max()} clusters separates the subjects best."
    else:
        choice = "No cut separates the subjects well; --subject-clusters makes one all the same."
    caption = "Subjects joined by Ward's method, on the distances between their selected effects."
    return [Text(choice), plots.picture(chart, caption)]


def _cluster_blocks(result: Findings, name: str) -> list[Block]:
    sizes = result.tables["subjects"]["cluster"].value_counts().sort_index()
    effects = [result.values(f"cluster{label}_effect", name) for label in sizes.index]
    limits, peaks = _limits(effects), _peaks(result, name)
    pictures = [
        show_map(
            result,
            effect,
            f"Mean selected effect ({result.units})",
            limits=limits,
            through=peaks,
            count=4,
            caption=f"Cluster {label}: {counted(size, 'subject')}.",
        )
        for effect, (label, size) in zip(effects, sizes.items(), strict=True)
    ]
    return [Columns(pictures[first : first + 3]) for first in range(0, len(pictures), 3)]


def _limits(maps: list[np.ndarray]) -> tuple[float, float]:
    """One colour scale for several signed maps."""
    sizes = np.concatenate([np.abs(values[values != 0]) for values in maps])
    largest = float(np.quantile(sizes, 0.99)) if sizes.size else 1.0
    return -largest, largest


def _having(result: Findings, name: str) -> list[str]:
    """The subjects who have maps of a condition or contrast."""
    mapped = {one.subject for one in result.maps if one.name == name}
    return [one for one in _subjects(result) if one in mapped]


def _subject_blocks(result: Findings, name: str, tabs: int) -> list[Block]:
    everyone = _having(result, name)
    shown = everyone[: max(1, _MOST_PICTURES // tabs)]
    selected = {one: _selected(result, name, one) for one in shown}
    inclusion = "probability" if name in result.conditions else "inclusion"
    effects = {one: result.values("effect", name, one) for one in shown}
    limits, peaks = _limits([effects[one] * selected[one] for one in shown]), _peaks(result, name)
    frames = {
        one: show_map(
            result,
            effects[one],
            f"Effect ({result.units})",
            scale="activation",
            limits=limits,
            where=selected[one],
            through=peaks,
            count=6,
            caption=selection_sentence(result, selected[one], result.values(inclusion, name, one)),
        )
        for one in shown
    }
    blocks: list[Block] = [Slider(frames)]
    if len(shown) < len(everyone):
        blocks.append(
            Text(f"These are the first {len(shown)}; all subjects' maps are in the folder.")
        )
    return blocks


def _subject_table(result: Findings) -> Block:
    names = _subjects(result)
    frame = pd.DataFrame({"Subject": names, "Cluster": result.tables["subjects"]["cluster"]})
    for name in _subjects_names(result):
        counts = {one: _selected(result, name, one).sum() for one in _having(result, name)}
        frame[f"{name}: selected"] = [counts.get(one) for one in names]
    caption = f"Each subject's cluster, and how many {place_noun(result)}s were selected."
    return Details("All subjects", [Table(frame, caption)])


def _atom_blocks(result: Findings, name: str) -> list[Block]:
    atoms = result.groups["atoms"].isel(condition=result.conditions.index(name))
    effect, weight, voxels = (atoms[key].values for key in ("effect", "weight", "voxels"))
    used, is_sampled = voxels >= 0.5, len(effect) > 1
    gap = result.settings["prior"]["smallest_effect"][name]
    counts = f"Active {place_noun(result)}s"

    chart, axes = plots.figure(1, 2, height=2.2, sharex=True)
    for axis, height, title in zip(axes, (weight, voxels), ("Weight", counts), strict=True):
        axis.axvspan(-gap, gap, color=plots.GREY, alpha=0.2, linewidth=0)
        axis.plot(effect[used], height[used], ".", alpha=0.3 if is_sampled else 1, rasterized=True)
        if not is_sampled:
            axis.vlines(effect[used], 0, height[used])
        axis.set(xlabel=f"Effect ({result.units})", title=title, ylim=(0, None))
    caption = "The atoms in use: the few values that all subjects' effects are drawn from."
    caption += " Each point is one atom in one draw." * is_sampled
    caption += " The prior allows none in the grey band." * (gap > 0)
    facts = {
        "Atoms in use": f"{np.median(used.sum(axis=1)):.0f} of {used.shape[1]}",
        "Smallest effect allowed": readable(gap),
        "Sparsity d": readable(result.settings["prior"]["sparsity"][name]),
    }
    columns = {"Effect": effect[-1], "Weight": weight[-1], counts: voxels[-1]}
    frame = pd.DataFrame(columns)[used[-1]].sort_values("Effect")
    table = Table(frame, "The last draw." if is_sampled else "Variational means.")
    return [Facts(facts), plots.picture(chart, caption), Details("The atoms as a table", [table])]


def _methods(result: Findings) -> str:
    model = result.settings["model"]
    method = {
        "mcmc": "blocked Gibbs sampling",
        "vb": "variational Bayes with coordinate ascent",
        "svi": "stochastic variational inference",
    }[result.settings["method"]["name"]]
    sparsity = (
        "learnt from the data" if model["sparsity"] == "learn" else f"of {model['sparsity']:g}"
    )
    places = (
        " The sparsity differed between places, by a distribution learnt from the cohort, within a "
        "range learnt for each subject."
    )
    group = " Group effects are means over subjects, with uncertainty from the Bayesian bootstrap."
    if "terms" in result.tables:
        group = (
            " The population's maps were fitted apart from this, to each subject's "
            "least-squares estimates at one delay, and their standard errors."
        )
    return (
        f"The data of {counted(len(_subjects(result)), 'subject')} were fitted in one model "
        f"(Zhang et al. 2016) by {method}. Each {place_noun(result)} had its own response delay, "
        f"from {model['min_delay']:g} to {model['max_delay']:g} s ({model['hrf']} HRF), and its "
        f"own long-memory noise in the {model['wavelet']} wavelet domain. Activation had an Ising "
        f"prior with coupling {model['coupling']:g} and a sparsity {sparsity}."
        f"{places if model.get('share_places') else ''} Effects other than "
        f"zero came from a hierarchical Dirichlet process, truncated at {model['components']} "
        f"components per subject and {model['atoms']} atoms. Selections hold a Bayesian false "
        f"discovery rate of {result.fdr:g} within each subject and condition."
        f"{likelihood_power(result.settings)}{group}"
    )
