"""What a report is made of. Blocks hold plain text and numbers; the page escapes all of it."""

import base64
import dataclasses
import math
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

_NUMBER = re.compile(r"([<>] )?[−0-9][−+0-9.,e%]*|–")


class Block:
    """A part of a section, drawn by the template macro that has its class's name."""


@dataclasses.dataclass(frozen=True)
class Section:
    """A titled part of the page. One without blocks is left out."""

    title: str
    blocks: Sequence[Block]


@dataclasses.dataclass(frozen=True)
class Text(Block):
    """A paragraph."""

    text: str


@dataclasses.dataclass(frozen=True)
class Heading(Block):
    """A heading within a section."""

    text: str


@dataclasses.dataclass(frozen=True)
class Facts(Block):
    """A row of headline figures, by label."""

    values: Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class Table(Block):
    """A table without its index. Numbers are rounded for reading, and long tables scroll.

    Attributes:
        voxels: Each row's voxel, or ``None``. The page names its region and links it to the viewer.
        names: With ``voxels``, each row's condition or contrast; by default that of its tab.
    """

    frame: pd.DataFrame
    caption: str = ""
    voxels: Sequence[int | None] = ()
    names: Sequence[str] = ()

    def columns(self, regions: np.ndarray | None = None) -> list[tuple[str, list[str], bool]]:
        """Each column's name, its cells as text, and whether it holds numbers."""
        columns = [(str(name), aligned(column)) for name, column in self.frame.items()]
        if regions is not None and self.voxels and "Region" not in self.frame:
            named = [None if voxel is None else regions[voxel] for voxel in self.voxels]
            columns.append(("Region", list(map(readable, named))))
        return [(name, cells, all(map(_NUMBER.fullmatch, cells))) for name, cells in columns]


@dataclasses.dataclass(frozen=True)
class Picture(Block):
    """An image, from :func:`plots.picture`."""

    source: str
    caption: str = ""


@dataclasses.dataclass(frozen=True)
class Tabs(Block):
    """Alternatives by label, such as conditions or subjects; one is shown at a time."""

    panels: Mapping[str, Sequence[Block]]


@dataclasses.dataclass(frozen=True)
class Slider(Block):
    """Frames by label, such as times, stepped through with a slider."""

    frames: Mapping[str, Block]


@dataclasses.dataclass(frozen=True)
class Columns(Block):
    """Blocks side by side."""

    blocks: Sequence[Block]


@dataclasses.dataclass(frozen=True)
class Details(Block):
    """Blocks that stay folded until asked for."""

    title: str
    blocks: Sequence[Block]


def data_address(content: bytes, media_type: str) -> str:
    """Embed a file in the page."""
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def readable(value: Any) -> str:
    """Spell a value for reading: three significant digits, or all those before the point."""
    if value is None or value is pd.NA:
        return "–"
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if not isinstance(value, numbers.Real):
        return str(value)
    number = float(value) + 0.0
    if math.isnan(number):
        return "–"
    is_whole = number.is_integer() or abs(number) >= 100
    text = f"{number:,.0f}" if is_whole and abs(number) < 1e12 else f"{number:#.3g}".rstrip(".")
    return text.replace("-", "−")


def aligned(cells: Iterable[Any]) -> list[str]:
    """Spell values for reading, with the same decimals unless they are very small or large."""
    column = pd.Series(cells)
    sizes = column.dropna().abs() if pd.api.types.is_float_dtype(column) else None
    if sizes is None or (sizes % 1 == 0).all() or not 0.001 <= sizes.max() < 1e6:
        return [readable(cell) for cell in column]
    # Three digits for the largest, and if possible two for a typical one.
    largest, typical = np.floor(np.log10([0.9999 * sizes.max(), sizes[sizes > 0].median()]))
    decimals = int(max(0, 2 - largest, min(1 - typical, 3)))
    return [
        readable(None) if pd.isna(cell) else f"{cell:z,.{decimals}f}".replace("-", "−")
        for cell in column
    ]
