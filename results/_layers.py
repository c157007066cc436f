"""A result's maps gathered by name, whatever the model, for the viewer, plots and tables."""

import dataclasses
import functools

import numpy as np

from ._contrasts import posterior_maps
from ._expressions import contrast_weights
from ._findings import Findings, narrow

SELECTIONS = ("sign", "active")
"""The stats that are selections; the first that a layer has is the one shown."""
_SPIKED_MODELS = ("spike-slab", "program", "group", "population")
_LABELS = ("cluster", "region", "level")  # stats whose numbers are only names


@dataclasses.dataclass(frozen=True, eq=False)
class Layer:
    """The maps of one condition or contrast.

    Attributes:
        name: The condition or contrast.
        subject: For one subject of many.
        stats: Each map's values, by stat. Any may be absent.
        is_inclusion: Whether ``probability`` is P(not zero), rather than P(effect > 0).
        against_null: Whether the model selects by Benjamini and Hochberg's rule.
        is_average: Whether these are the session's means of maps that vary in time.
    """

    name: str | None
    subject: str | None
    stats: dict[str, np.ndarray]
    is_inclusion: bool = False
    against_null: bool = False
    is_average: bool = False

    @property
    def main(self) -> str:
        """The stat that is painted."""
        wanted = ("effect", "f_statistic", "probability", *self.stats)
        return next(stat for stat in wanted if stat in self.stats)

    @property
    def selection(self) -> str | None:
        """The stat that says which voxels are shown."""
        return next((stat for stat in SELECTIONS if stat in self.stats), None)

    @functools.cached_property
    def selected(self) -> np.ndarray | None:
        """(voxels,) booleans. A group's map that has no test counts where most subjects respond."""
        if self.selection is not None:
            return self.stats[self.selection] != 0
        return self.stats["prevalence"] > 0.5 if "prevalence" in self.stats else None

    @functools.cached_property
    def strength(self) -> np.ndarray:
        """(voxels,) what peaks are the maxima of."""
        size = np.nan_to_num(np.abs(self.stats[self.main]))
        if self.main == "effect" and "effect_sd" in self.stats:
            return np.nan_to_num(size / np.maximum(self.stats["effect_sd"], 1e-30, dtype=float))
        return size

    @property
    def strongest(self) -> int:
        """The strongest voxel, among the selected ones if there are any."""
        is_any = self.selected is not None and self.selected.any()
        return int(np.argmax(self.strength * self.selected if is_any else self.strength))

    def label(self, stat: str, units: str) -> str:
        """What one of the stats is, in a word or two."""
        probability = "P(active)" if self.is_inclusion else "P(effect > 0)"
        return {
            "effect": f"{'Mean effect over time' if self.is_average else 'Effect'} ({units})",
            "effect_sd": "SD",
            "probability": probability if "effect" in self.stats else "P(any is not zero)",
            "inclusion": "P(not zero)",
            "f_statistic": "F",
        }.get(stat, stat.replace("_", " ").capitalize())


def stored_layers(result: Findings) -> list[Layer]:
    """The named maps as they are stored, those that vary in time too."""
    gathered: dict[tuple[str, str | None], dict[str, np.ndarray]] = {}
    for one in result.maps:
        if one.name is not None:
            gathered.setdefault((one.name, one.subject), {})[one.stat] = one.values
    effects = result.groups.get("effects")
    by_null = effects is not None and effects.attrs.get("selection") == "null"
    return [
        Layer(name, subject, stats, _is_inclusion(result, name, stats), by_null and subject is None)
        for (name, subject), stats in gathered.items()
    ]


def _is_inclusion(result: Findings, name: str, stats: dict[str, np.ndarray]) -> bool:
    if "effect" not in stats:  # a contrast of several expressions
        return True
    # A contrast's P(not zero) is a map of its own, or in format 1 is absent, as is its sign.
    is_contrast = "inclusion" in stats or (name in result.contrasts and "sign" not in stats)
    return result.model in _SPIKED_MODELS and not is_contrast


def layers_of(result: Findings) -> list[Layer]:
    """Every name's (voxels,) maps; if no map has a name, each map by itself."""
    layers = [_constant(result, layer) for layer in stored_layers(result)] or [
        Layer(one.stat, one.subject, {one.stat: one.values})
        for one in result.maps
        if one.stat not in _LABELS
    ]
    return [layer for layer in layers if layer.stats[layer.main].ndim == 1]


def layer_named(result: Findings, name: str | None, subject: str | None = None) -> Layer:
    """One layer, or without a name the first; refuses a name that the result does not have."""
    layers = stored_layers(result) or layers_of(result)
    found = narrow(layers, "subject", subject, "map")
    return _constant(result, found[0] if name is None else narrow(found, "name", name, "map")[0])


def over_time(
    result: Findings, group: str, name: str, sign: int = 1, share: float = 1
) -> dict[str, np.ndarray]:
    """A name's maps from a group of summaries over time, with this share of the error rate."""
    if name in result.contrasts:
        weights = contrast_weights(result.contrasts[name], result.conditions)
    else:
        weights = np.array([name == condition for condition in result.conditions], float)
    maps = posterior_maps(result.groups[group], sign * weights, name, share * (result.fdr or 0))
    return {one.stat: one.values for one in maps}


def _constant(result: Findings, layer: Layer) -> Layer:
    if layer.stats[layer.main].ndim == 1 or "mean_effects" not in result.groups:
        return layer
    stats = over_time(result, "mean_effects", str(layer.name))
    return dataclasses.replace(layer, stats=stats, is_average=True)
