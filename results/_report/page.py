"""The page: a model's sections between the warnings and the record of settings and inputs."""

import importlib
import itertools
import json
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from ...study import InputError
from ...study._notes import counted
from .._anatomy import region_names
from .._findings import Findings
from .._layers import layers_of
from .._summary import plain
from .atlas import atlas_section
from .blocks import Details, Section, Table
from .brain import place_noun
from .plots import styled
from .templating import template
from .viewer import viewer_of

# Per model: the module that has its ``sections(result)``, and the report's title.
_MODELS = {
    "spike-slab": ("spike_slab", "Activation in one subject"),
    "group": ("group", "Activation in a group"),
    "population": ("population", "Effects in the population"),
    "program": ("program", "Activation under your own model"),
    "spatial": ("smoothing", "Spatially smoothed effects"),
    "temporal": ("smoothing", "Effects that change over time"),
    "spatiotemporal": ("smoothing", "Effects in space and time"),
    "nonadditive": ("smoothing", "Effects in space and time, interacting"),
    "peaks": ("peaks", "Activation peaks"),
    "interaction": ("interaction", "Clustering of peaks between subjects"),
    "sham": ("sham", "False positives on made-up designs"),
    "compare": ("compare", "Comparison of models"),
}


def render(result: Findings, stored_fdr: float | None = None) -> str:
    """Build one self-contained HTML page from a result alone.

    Args:
        result: What to show.
        stored_fdr: The rate of the folder's maps, if the result was selected anew at another.
    """
    if result.model not in _MODELS:
        raise InputError(
            f"This version of boldjax has no report for the model {result.model!r}. Upgrade it."
        )
    module, title = _MODELS[result.model]
    with styled():
        sections = importlib.import_module(f".{module}", __package__).sections(result)
    layers = layers_of(result)
    viewer = viewer_of(result, layers)
    # Where the finding is a verdict or a table and not a selection, that comes first.
    lead = 0 if any(layer.selected is not None for layer in layers) else 1
    findings = 1 + any(section.title == "Contrasts" for section in sections)
    sections.insert(findings, atlas_section(result, layers))
    sections.insert(lead, Section("Explore", [viewer] if viewer else []))
    parts = overview(result)
    if stored_fdr not in (None, result.fdr):
        parts.append(f"shown at FDR {result.fdr:g}; the folder's maps keep {stored_fdr:g}")
    return template("page.html").render(
        title=title,
        result=result,
        overview=parts,
        sections=[section for section in (*sections, _record(result)) if section.blocks],
        identifiers=itertools.count(),
        regions=region_names(result),
        coordinates=result.space.coordinates if viewer else None,
    )


def overview(result: Findings) -> list[str]:
    """What was fitted to how much data, in a few phrases."""
    parts = [f"{result.model} model"]
    if isinstance(method := result.settings.get("method"), Mapping):
        parts.append(str(method.get("name", "")).upper())
    parts.append(counted(result.space.size, place_noun(result)))
    if subjects := {one.subject for one in result.maps} - {None}:
        parts.append(counted(len(subjects), "subject"))
    elif "participants" in result.tables:
        people = result.tables["participants"]["participant_id"].nunique()
        parts.append(counted(people, "participant"))
    elif "design" in result.groups:
        sizes = result.groups["design"].sizes
        parts.append(f"{counted(sizes['scan'], 'scan')} in {counted(sizes['run'], 'run')}")
    if result.conditions:
        parts.append(counted(len(result.conditions), "condition"))
    return parts


def _record(result: Findings) -> Section:
    parts = {
        "Settings": {**result.settings, "seed": result.seed, "fdr": result.fdr},
        "Inputs": result.inputs,
        "Software versions": result.versions,
    }
    return Section(
        "Record",
        [
            Details(title, [Table(pd.DataFrame(_flat(plain(values)), columns=["Item", "Value"]))])
            for title, values in parts.items()
            if values
        ],
    )


def _flat(value: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, str]]:
    """Nested settings as rows, with every digit."""
    if isinstance(value, list) and any(isinstance(item, dict) for item in value):
        value = {str(number): item for number, item in enumerate(value, 1)}
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flat(item, (*path, key))
    else:
        text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        yield " › ".join(path), "–" if value is None else text
