"""Surface data as an image of one column of places, so that masks and runs are treated alike."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, Self

import numpy as np

from .._images.reader import Image
from .._limits import require_memory
from .layout import Layout

# Given some places and a number of maps, yields (maps, the next few places) values.
Reader = Callable[[np.ndarray, int], Iterator[np.ndarray]]


class Part(NamedTuple):
    """Consecutive places that come from one file or array.

    Attributes:
        size: How many.
        blocks: Reads them.
        names: The names of its labels, if it holds labels.
        header: None, as there is no volume's header to look at.
    """

    size: int
    blocks: Reader
    names: Mapping[int, str]
    header: None = None


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SurfaceData(Image):
    """An image of shape (places, 1, 1), whose volumes are a surface file's maps or scans.

    Attributes:
        layout: What the places are.
        is_series: False if the file says that its maps are not scans.
        tr: Seconds between scans, if the header says.
        filled: (places,) False where the file only pads its mesh, as on the medial wall.
        source: (places,) where each is among the parts' places, or −1 if they lack it.
    """

    layout: Layout
    is_series: bool
    tr: float | None
    filled: np.ndarray
    source: np.ndarray

    @classmethod
    def of(
        cls,
        label: str,
        layout: Layout,
        volumes: int,
        parts: list[Part],
        *,
        is_series: bool = True,
        tr: float | None = None,
        filled: np.ndarray | None = None,
    ) -> Self:
        """Data whose parts hold the layout's places, in its order."""
        return cls(
            label,
            (layout.size, 1, 1),
            np.eye(4),
            volumes,
            tuple(parts),
            layout=layout,
            is_series=is_series,
            tr=tr,
            filled=np.ones(layout.size, bool) if filled is None else filled,
            source=np.arange(layout.size),
        )

    def on(self, layout: Layout, places: np.ndarray) -> Self:
        """The same data on another layout, given where each of its places is here, or −1."""
        return dataclasses.replace(
            self,
            shape=(layout.size, 1, 1),
            layout=layout,
            filled=np.append(self.filled, False)[places],
            source=np.append(self.source, -1)[places].astype(np.int32),
        )

    def read(self, mask: np.ndarray | None = None, *, volumes: int | None = None) -> np.ndarray:
        """As :meth:`Image.read`. A place that the file lacks is 0."""
        wanted = self.source if mask is None else self.source[np.asarray(mask, bool).ravel()]
        shape = (min(volumes or self.volumes, self.volumes), len(wanted))
        require_memory(4 * math.prod(shape), f"Reading {self.label}", "Use a smaller --mask.")
        values, start = np.zeros(shape, np.float32), 0
        for part in self._parts:
            columns = np.flatnonzero((wanted >= start) & (wanted < start + part.size))
            columns = columns[np.argsort(wanted[columns], kind="stable")]
            for block in part.blocks(wanted[columns] - start, shape[0]) if columns.size else ():
                own, columns = np.split(columns, [block.shape[1]])
                is_stretch = (np.diff(own) == 1).all()
                values[:, slice(own[0], own[-1] + 1) if is_stretch else own] = block
            start += part.size
        return values if mask is not None else values.T.reshape(*self.shape, -1)

    def _chunks(self, mask: np.ndarray, volumes: int) -> Iterator[np.ndarray]:
        yield self.read(mask, volumes=volumes)


def part_in_memory(values: np.ndarray) -> Part:
    """A part that holds (places, maps) values."""

    def blocks(places: np.ndarray, maps: int) -> Iterator[np.ndarray]:
        for some in in_blocks(places):
            yield values[some, :maps].T

    return Part(len(values), blocks, {})


def in_blocks(places: np.ndarray) -> list[np.ndarray]:
    """Sorted places, cut wherever they pass a multiple of 256: a block then fits in the cache."""
    return np.split(places, 1 + np.flatnonzero(np.diff(places // 256)))


def has_values(values: np.ndarray) -> np.ndarray:
    """Which values are neither 0 nor NaN, with which tools pad a mesh."""
    return (values != 0) & ~np.isnan(values)
