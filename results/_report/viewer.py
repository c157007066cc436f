"""The viewer's data: maps rounded to the digits that matter, and packed for ``viewer.js``."""

import base64
import dataclasses
import math
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...study import VoxelSpace
from .._findings import Findings
from .._layers import SELECTIONS, Layer
from .._rates import first_rates
from .blocks import Block
from .colours import limits_of, paint
from .planes import greys, planes_of

_RATES = (
    0.0001,
    0.0005,
    0.001,
    0.002,
    0.005,
    0.025,
    *(n / 100 for n in (*range(1, 11), 15, 20, 25)),
)
_PROBABILITIES = ("probability", "inclusion", "prevalence")
# Limits on voxels × layers, which keep a page small.
_MOST_IN_DETAIL = 1_000_000  # beyond it, effects lose a digit
_MOST_WHOLE = 3_000_000  # beyond it, subjects are left out, then voxels that no rate selects


@dataclasses.dataclass(frozen=True)
class Viewer(Block):
    """Three linked planes, with the data that their script reads."""

    data: dict[str, Any]


def viewer_of(result: Findings, layers: Sequence[Layer]) -> Viewer | None:
    """A viewer of some of a result's layers, if they are volumes and not all zero."""
    space = result.space
    if not isinstance(space, VoxelSpace) or not any(one.stats[one.main].any() for one in layers):
        return None
    room = max(1, _MOST_WHOLE // space.size)
    if len(layers) > room:
        layers = [layer for layer in layers if layer.subject is None] or layers[:room]
    planes = planes_of(result)
    order, background = planes.voxel[planes.voxel >= 0], greys(result, planes)
    rates = sorted({*_RATES, result.fdr or 0.05})
    data = {
        "shape": planes.voxel.shape,
        "spacing": planes.spacing.tolist(),
        "toWorld": planes.affine[:3].tolist(),
        "fromWorld": np.linalg.pinv(planes.affine)[:3].tolist(),
        "toGrid": planes.to_grid[:3].tolist(),
        "size": space.size,
        "mask": _packed(planes.voxel >= 0),
        "background": {"shape": background.shape, "sixBits": _packed(background >> 2)},
        "atlas": None,
        "rates": rates,
        "rate": rates.index(result.fdr or 0.05),
        "layers": [_describe(result, layer, order, rates, len(layers)) for layer in layers],
    }
    if (atlas := result.groups.get("atlas")) is not None:
        names = [str(name) for name in atlas["name"].values]
        data["atlas"] = {"names": names, "regions": _packed(atlas["region"].values[order] + 1)}
    return Viewer(data)


def _describe(
    result: Findings, layer: Layer, order: np.ndarray, rates: list[float], layers: int
) -> dict[str, Any]:
    tests, kept, load = [], np.zeros(len(order), bool), layers * len(order)
    for stat, label in _tests(layer).items():
        first = first_rates(layer, stat, result.fdr, rates) if result.fdr else None
        is_fixed = first is None
        if first is None:
            first = np.where(layer.stats[stat] != 0, 0, len(rates))
        kept |= first < len(rates)
        tests.append({"label": label, "isFixed": is_fixed, "firstRate": _packed(first[order])})
    is_partial = bool(tests) and load > _MOST_WHOLE

    main = layer.stats[layer.main]
    shown = layer.selected if layer.selection and np.any(layer.selected) else slice(None)
    spread = layer.stats.get("effect_sd") if layer.main == "effect" else None
    decimals = _decimals(main, None if spread is None else spread[shown], load <= _MOST_IN_DETAIL)
    stats = {}
    for stat in dict.fromkeys((layer.main, "effect_sd", *_PROBABILITIES)):
        if stat in layer.stats:
            values = np.where(kept, layer.stats[stat], np.nan) if is_partial else layer.stats[stat]
            own = 3 if stat in _PROBABILITIES else decimals
            stats[stat] = {
                "label": layer.label(stat, result.units),
                "decimals": own,
                "isProbability": stat in _PROBABILITIES,
                "codes": _packed(_codes(values[order], own)),
            }
    return {
        "name": layer.name,
        "subject": layer.subject,
        "main": layer.main,
        "stats": stats,
        "tests": tests,
        "isPartial": is_partial,
        "peak": result.space.coordinates[layer.strongest].tolist(),  # type: ignore[index]
        **_scale(main[shown], is_signed=bool((main < 0).any())),
    }


def _scale(values: np.ndarray, *, is_signed: bool) -> dict[str, Any]:
    """The colour bar's ends, stops and ticks; only its warm half if nothing is below zero."""
    values = values[np.isfinite(values)]
    low, high = limits_of(values, "activation")
    limits = (low if is_signed else 0.0, high)
    ends = np.r_[values.min(initial=0), values.max(initial=0)]
    *_, legend = paint(ends, "activation", limits, "")
    colours = legend.colours[0 if is_signed else len(legend.colours) // 2 :]
    return {"limits": limits, "colours": colours, "ticks": legend.ticks}


def _tests(layer: Layer) -> dict[str, str]:
    """The selections to choose between, with what each asks."""
    if layer.is_inclusion:
        return {layer.selection: "not zero"} if layer.selection else {}
    labels = dict(zip(SELECTIONS, ("either sign", "above zero"), strict=True))
    return {stat: label for stat, label in labels.items() if stat in layer.stats}


def _decimals(values: np.ndarray, spread: np.ndarray | None, in_detail: bool) -> int:
    """Decimals at which a typical SD is 50 to 500 steps, or without detail 5 to 50."""
    largest = float(np.abs(values[np.isfinite(values)]).max(initial=0))
    typical = largest / 30
    if spread is not None and (spread > 0).any():
        typical = float(np.percentile(spread[spread > 0], 75))
    if not 0 < typical < math.inf:
        return 0
    typical = max(typical, largest * 1e-6)  # so that the steps fit in 32 bits
    return math.ceil(math.log10((50 if in_detail else 5) / typical))


def _codes(values: np.ndarray, decimals: int) -> np.ndarray:
    """0 for a value that is missing, and 1, 2, 3, 4… for 0, −1, 1, −2… steps."""
    is_known = np.isfinite(values)
    steps = np.rint(np.where(is_known, values, 0).astype(float) * 10.0**decimals)
    return is_known * (2 * np.abs(steps.clip(-1e9, 1e9)) + (steps >= 0))


def _packed(numbers: np.ndarray) -> str:
    """Deflate whole numbers: all their lowest bytes, then as many further bytes as are in use."""
    digits = np.ravel(numbers).astype("<u4")
    width = max(1, -(-int(digits.max()).bit_length() // 8))
    planes = digits.view(np.uint8).reshape(-1, 4)[:, :width].T.tobytes()
    # Noise has no repeats to search for; runs and a Huffman code are quicker and smaller.
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    return base64.b64encode(packer.compress(planes) + packer.flush()).decode()
