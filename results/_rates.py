"""A stored fit's selections at other false discovery rates."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ..study import InputError
from ._findings import Findings
from ._layers import SELECTIONS, Layer, stored_layers
from ._selection import select_against_null, select_fdr

Kind = TypeVar("Kind", bound=Findings)
_ROUNDING = 1e-4  # the share of voxels that may cross a threshold when stored as float32


class Rule(NamedTuple):
    """How a selection is made: from each voxel's doubt, by one of the two procedures."""

    doubt: np.ndarray
    against_null: bool

    def select(self, fdr: float, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Booleans for the voxels ``among``, which must hold all that the rate selects."""
        doubt = self.doubt[among]
        if self.against_null:
            return select_against_null(doubt, fdr * doubt.size / self.doubt.size)
        return select_fdr(1 - doubt, fdr)


def rule_of(layer: Layer, stat: str, fdr: float | None) -> Rule | None:
    """The rule that gives a layer's ``sign`` or ``active`` map at the fit's rate, if one does."""
    if fdr is None or "probability" not in layer.stats:
        return None
    doubt = 1 - layer.stats["probability"].ravel().astype(float)
    rules = [Rule(doubt, False), Rule(doubt, True)]
    if stat == "sign" and "inclusion" in layer.stats:
        rules = [Rule(1 - layer.stats["inclusion"].ravel().astype(float), False)]
    elif stat == "sign" and not layer.is_inclusion:
        doubt = np.minimum(doubt, 1 - doubt)
        rules = [Rule(doubt, False), Rule(2 * doubt, True)]
    stored = layer.stats[stat].ravel() != 0
    for rule in reversed(rules) if layer.against_null else rules:
        if np.mean(rule.select(fdr) != stored) <= _ROUNDING:
            return rule
    return None


def first_rates(layer: Layer, stat: str, fdr: float, rates: Sequence[float]) -> np.ndarray | None:
    """Per voxel, the index of the first of some rising rates that selects it, or their number.

    ``rates`` includes the fit's ``fdr``, at which the answer is exactly the stored map.
    """
    if (rule := rule_of(layer, stat, fdr)) is None:
        return None
    kept, first = np.arange(rule.doubt.size), np.full(rule.doubt.size, len(rates))
    for index in reversed(range(len(rates))):
        kept = kept[rule.select(rates[index], kept)] if kept.size else kept
        first[kept] = index
    own = rates.index(fdr)
    return np.where(layer.stats[stat] != 0, np.minimum(first, own), np.maximum(first, own + 1))


def at_rate(result: Kind, fdr: float | None) -> Kind:
    """A copy of a result with every selection made anew; the result itself at its own rate."""
    if fdr is None or fdr == result.fdr:
        return result
    if not 0 < fdr < 1:
        raise InputError(f"The false discovery rate must lie between 0 and 1, not {fdr!r}.")
    remade = {
        (stat, layer.name, layer.subject): _selected_anew(layer, stat, result, fdr)
        for layer in stored_layers(result)
        for stat in SELECTIONS
        if stat in layer.stats
    }
    if not remade:
        raise InputError(f"A {result.model} result has no selection to redo. Leave out --fdr.")
    maps = [
        dataclasses.replace(one, values=remade.get((one.stat, one.name, one.subject), one.values))
        for one in result.maps
    ]
    return dataclasses.replace(result, maps=maps, fdr=fdr)


def _selected_anew(layer: Layer, stat: str, result: Findings, fdr: float) -> np.ndarray:
    if (rule := rule_of(layer, stat, result.fdr)) is None:
        raise InputError(
            f"The selection of {layer.name!r} cannot be redone from the stored maps. "
            f"Fit again with --fdr {fdr:g}."
        )
    selected = rule.select(fdr).reshape(layer.stats[stat].shape)
    return np.where(selected, np.sign(layer.stats["effect"]), 0) if stat == "sign" else selected
