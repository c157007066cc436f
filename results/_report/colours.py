"""From a map's values to colours, and the legend that says how."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, LinearSegmentedColormap, ListedColormap, to_hex

from .blocks import aligned

Scale = Literal["signed", "activation", "probability", "range", "categories"]

_LEVELS = 128
PALETTES: dict[str, Colormap] = {
    "signed": colormaps["RdBu_r"],
    # Over grey anatomy, even the weakest selected voxel must stand out.
    "activation": LinearSegmentedColormap.from_list(
        "activation",
        [(0, "#b8fbff"), (0.25, "#19a8ff"), (0.499, "#1c3fd4"),
         (0.501, "#c81a0e"), (0.75, "#ff8c00"), (1, "#fff75e")],
    ),
    # Without its black end, so that a brain of zeros still shows against the page.
    "probability": ListedColormap(colormaps["inferno"](np.linspace(0.14, 1, 256))),
    "range": colormaps["viridis"],
}  # fmt: skip
_CATEGORIES = np.array(colormaps["tab20"](np.r_[0:20:2, 1:20:2]))[:, :3]


@dataclasses.dataclass(frozen=True)
class Legend:
    """A colour bar with its ``ticks`` spread evenly, or one swatch per tick."""

    label: str
    colours: list[str]
    ticks: list[str]
    is_bar: bool


def paint(
    values: np.ndarray, scale: Scale, limits: tuple[float, float] | None, label: str
) -> tuple[np.ndarray, np.ndarray, Legend]:
    """Give each of some finite values a colour.

    Returns:
        Each value's row in a palette; that palette, of at most 128 rows of red, green and blue
        from 0 to 1; and their legend.
    """
    low, high = limits or limits_of(values, scale)
    colours, stops = _sampled(scale)
    ticks = aligned([low, (low + high) / 2, high])
    ticks[0] = f"≤ {ticks[0]}" if np.any(values < low) else ticks[0]
    ticks[2] = f"≥ {ticks[2]}" if np.any(values > high) else ticks[2]
    position = (values.astype(float) - low) / ((high - low) or 1)
    rows = (position * _LEVELS).clip(0, _LEVELS - 1).astype(np.uint8)
    return rows, colours, Legend(label, stops, ticks, True)


@functools.cache
def _sampled(scale: Scale) -> tuple[np.ndarray, list[str]]:
    """A scale's palette, and the stops of its bar."""
    colours = PALETTES[scale]((np.arange(_LEVELS) + 0.5) / _LEVELS)[:, :3]
    return colours, [to_hex(colour) for colour in PALETTES[scale](np.linspace(0, 1, 64))]


def limits_of(values: np.ndarray, scale: Scale) -> tuple[float, float]:
    """Limits that a few extreme voxels cannot stretch."""
    if scale == "probability":
        return 0.0, 1.0
    if scale == "range":
        low, high = np.percentile(values, [1, 99]) if values.size else (0.0, 1.0)
        spread = max(abs(low), 1.0) * 0.05 if high - low <= 1e-6 * abs(high) else 0.0
        return float(low - spread), float(high + spread)
    size = np.abs(values)
    clear = size[size > 0.01 * size.max(initial=0)]  # most of a sparse map is next to zero
    reach = float(f"{np.percentile(clear, 99):.2g}") if clear.size else 1.0
    return -reach, reach


def paint_categories(
    values: np.ndarray, order: Sequence[int] | None, label: str
) -> tuple[np.ndarray, np.ndarray, Legend]:
    """Like :func:`paint`, for whole numbers. With an ``order``, hues run from blue to red in it."""
    if order is None:
        present = np.unique(values)
        palette, rows = _CATEGORIES, (present - 1) % len(_CATEGORIES)
        listed = min(len(present), len(_CATEGORIES))
        label += f" (colours repeat after {listed})" if listed < len(present) else ""
    else:
        present, listed = np.asarray(order), len(order)
        palette = colormaps["turbo"](np.linspace(0.08, 0.92, _LEVELS))[:, :3]
        rows = np.linspace(0, _LEVELS - 1, listed).astype(int)
    ascending = np.argsort(present)
    swatches = [to_hex(tuple(colour)) for colour in palette[rows[:listed]]]
    legend = Legend(label, swatches, [str(number) for number in present[:listed]], False)
    return rows[ascending[np.searchsorted(present[ascending], values)]], palette, legend
