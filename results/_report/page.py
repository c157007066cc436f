"""The page: a model's sections between the warnings and the record of settings and inputs."""

import functools
import importlib
import itertools
import json
from collections.abc import Iterator, Mapping
from typing import Any

import jinja2
import pandas as pd

from ...study import InputError
from ...study._notes import counted
from .._findings import Findings
from .._summary import plain
from .blocks import Details, Section, Table, readable
from .brain import place_noun
from .plots import styled

# Per model: the module that has its ``sections(result)``, and the report's title.
_MODELS = {
    "spike-slab": ("spike_slab", "Activation in one subject"),
    "group": ("group", "Activation in a group"),
    "spatial": ("smoothing", "Spatially smoothed effects"),
    "temporal": ("smoothing", "Effects that change over time"),
    "spatiotemporal": ("smoothing", "Effects in space and time"),
    "nonadditive": ("smoothing", "Effects in space and time, interacting"),
    "peaks": ("peaks", "Activation peaks"),
    "interaction": ("interaction", "Clustering of peaks between subjects"),
    "sham": ("sham", "False positives on made-up designs"),
    "compare": ("compare", "Comparison of models"),
}


def render(result: Findings) -> str:
    """Build one self-contained HTML page from a result alone."""
    if result.model not in _MODELS:
        raise InputError(
            f"This version of boldjax has no report for the model {result.model!r}. Upgrade it."
        )
    module, title = _MODELS[result.model]
    with styled():
        sections = importlib.import_module(f".{module}", __package__).sections(result)
    return _template().render(
        title=title,
        result=result,
        overview=_overview(result),
        sections=[section for section in (*sections, _record(result)) if section.blocks],
        identifiers=itertools.count(),
    )


@functools.cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(str(__package__)),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"readable": readable, "kind": lambda block: type(block).__name__}
    return environment.get_template("page.html")


def _overview(result: Findings) -> list[str]:
    parts = [f"{result.model} model"]
    if isinstance(method := result.settings.get("method"), Mapping):
        parts.append(str(method.get("name", "")).upper())
    parts.append(counted(result.space.size, place_noun(result)))
    if subjects := {one.subject for one in result.maps} - {None}:
        parts.append(counted(len(subjects), "subject"))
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
