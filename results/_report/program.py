"""The report of a user's own program."""

import numpy as np

from ...study._notes import counted
from .._findings import Findings
from .activation import activation_blocks, contrast_section, overview_table
from .blocks import Block, Section, Tabs, Text
from .brain import show_map
from .convergence import convergence_section
from .methods import data_sentences
from .series import course_blocks, design_section

_OWN_MAPS = {"delay": "Delay λ (s)", "variance": "Variance ψ", "memory": "Memory α"}


def sections(result: Findings) -> list[Section]:
    """Findings first, then the checks on them. Of the model, only its author can say much."""
    names = result.conditions
    tabs = Tabs({name: activation_blocks(result, name, probability="P(active)") for name in names})
    overview = [overview_table(result, names, "Condition")] if len(names) > 1 else []
    return [
        Section("Activation", [*overview, tabs]),
        contrast_section(result),
        Section("Fitted courses", course_blocks(result)),
        Section("Delay and noise", _own_maps(result)),
        design_section(result),
        convergence_section(result),
        Section("Methods", _methods(result)),
    ]


def _own_maps(result: Findings) -> list[Block]:
    present = {one.stat for one in result.maps}
    selected = np.any([result.values("active", name) for name in result.conditions], axis=0)
    blocks = []
    for stat, label in _OWN_MAPS.items():
        where = selected if stat == "delay" else None  # only a response has a delay
        if stat in present and (where is None or where.any()):
            blocks.append(show_map(result, result.values(stat), label, scale="range", where=where))
    return blocks


def _methods(result: Findings) -> list[Block]:
    model, method = result.settings["model"], result.settings["method"]
    paragraphs = [
        f"The model was a NumPyro program of the analyst's own. {model['description']}",
        data_sentences(result) if "high_pass" in model else "",
        f"Boldjax {result.versions['boldjax']} prepared the data, made the maps from "
        f"{counted(method['chains'], 'chain')} of {counted(method['draws'], 'draw')}, and selected "
        f"at a Bayesian false discovery rate of {result.fdr:g}. The settings in the record below "
        "made the program's arguments, which the program need not have used.",
    ]
    return [Text(paragraph.strip()) for paragraph in paragraphs if paragraph]
