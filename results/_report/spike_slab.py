"""The report of the spike-and-slab model."""

import functools

import numpy as np
import pandas as pd

from .._findings import Findings
from .._selection import find_peak_voxels
from .activation import activation_blocks, contrast_section, named_blocks
from .blocks import Block, Details, Section, Table, Text
from .brain import place_noun, show_map
from .convergence import convergence_section
from .series import course_blocks, design_section, spectrum_blocks
from .spike_slab_methods import methods_blocks


def sections(result: Findings) -> list[Section]:
    """Findings first, then the checks on them, then the methods."""
    return [
        Section("Activation", _activation(result)),
        contrast_section(result),
        Section("Fitted courses", course_blocks(result)),
        Section("Delay", _delay(result)),
        Section("Noise", [*_noise(result), *spectrum_blocks(result)]),
        design_section(result),
        convergence_section(result),
        Section("Methods", methods_blocks(result)),
    ]


def _activation(result: Findings) -> list[Block]:
    blocks_of = functools.partial(activation_blocks, result)
    return named_blocks(result, result.conditions, "Condition", blocks_of)


def _delay(result: Findings) -> list[Block]:
    selected = np.any([result.values("active", name) for name in result.conditions], axis=0)
    noun, delay = place_noun(result), result.values("delay")
    if not selected.any():
        return [Text(f"Only a response has a delay, and no {noun} is selected.")]
    low, median, high = np.percentile(delay[selected], [25, 50, 75])
    strength = np.max([np.abs(result.values("effect", name)) for name in result.conditions], axis=0)
    picture = show_map(
        result,
        delay,
        "Delay λ (s)",
        scale="range",
        where=selected,
        through=find_peak_voxels(result.space, strength, selected, 12),
        caption=f"The posterior mean delay. Other {noun}s say little about it, and are grey.",
    )
    text = (
        f"In the {noun}s selected for any condition, the median delay is {median:.1f} s, "
        f"with quartiles of {low:.1f} and {high:.1f} s."
    )
    return [Text(text), picture]


def _noise(result: Findings) -> list[Block]:
    cluster, variance, memory = (result.values(stat) for stat in ("cluster", "variance", "memory"))
    noun = place_noun(result)
    groups = pd.DataFrame({"Variance ψ": variance, "Memory α": memory}).groupby(cluster.astype(int))
    table = groups.mean()
    table.insert(0, f"{noun.capitalize()}s", groups.size())
    text = (
        f"The model clusters {noun}s whose noise is alike. The variance ψ is that of the slowest "
        "fluctuations, and the memory α is how steeply it falls towards faster ones: 0 for white "
        "noise, 1 for 1/f noise."
    )
    levels = np.arange(len(result.settings["prior"]["level_variance"]))
    # Level m has 2^m coefficients, each of variance ψ 2^(−αm) times the level's factor.
    shares = np.exp2(np.outer(1 - table["Memory α"], levels))
    loudness = table["Variance ψ"] * (shares @ result.settings["prior"]["level_variance"])
    picture = show_map(
        result,
        cluster,
        "Noise cluster",
        scale="categories",
        order=list(loudness.sort_values().index),
        caption="Clusters are numbered from the largest, and coloured from the quietest (blue) to "
        "the noisiest (red).",
    )
    return [
        Text(text),
        picture,
        Details("Each cluster's size and mean noise", [Table(table.reset_index(names="Cluster"))]),
        Details(
            "Maps of the noise's variance and memory",
            [
                show_map(result, variance, "Variance ψ", scale="range"),
                show_map(result, memory, "Memory α", scale="range"),
            ],
        ),
    ]
