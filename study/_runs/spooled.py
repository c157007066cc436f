"""A long run kept in a temporary file, for models that look at a few voxels at a time."""

import copy
import itertools
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from typing import Any, Self

import numpy as np

from .._errors import InputError
from .cleaning import Moments, MomentSums, standardise

_TILE = 1024  # voxels whose series lie together in the file
_BATCH_VALUES = 2**22  # gathered before they are dealt out to the tiles


class SpooledSeries:
    """Stands in for (scans, voxels) float32 series, of which it gives ``series[:, voxels]``.

    Args:
        chunks: (some scans, voxels) arrays, in order.
        kept: (scans,) bool, the scans that are not censored.
        voxels: Their number.

    Attributes:
        moments: Of the values as they were read.
    """

    def __init__(self, chunks: Iterable[np.ndarray], kept: np.ndarray, voxels: int) -> None:
        self._kept, self._columns = kept, np.arange(voxels)
        self._scaling: tuple[np.ndarray, np.ndarray, bool] | None = None
        sums, first = MomentSums(), 0
        try:
            self._tiles = _Tiles(len(kept), voxels)
            for batch in _batches(chunks):
                sums.add(batch, kept[first : first + len(batch)])
                self._tiles.write(first, batch)
                first += len(batch)
        except OSError as error:
            raise InputError(
                f"Cannot keep a run's series in {tempfile.gettempdir()}: {error}. "
                "Make room there, or set TMPDIR to a larger disk."
            ) from error
        self.moments: Moments = sums.moments()

    @property
    def shape(self) -> tuple[int, int]:
        """(scans, voxels)."""
        return len(self._kept), len(self._columns)

    def __len__(self) -> int:
        return len(self._kept)

    def __getitem__(self, index: tuple[slice, Any]) -> np.ndarray:
        columns = self._columns[index[1]]
        values = self._tiles.read(columns)
        if self._scaling is not None:
            valid, mean, percent = self._scaling
            standardise(values, self._kept, valid[columns], mean[columns], percent)
        return values[index[0]]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:, :], dtype)

    def standardise(self, valid: np.ndarray, mean: np.ndarray, percent: bool) -> None:
        """From now on, give values as :func:`standardise` leaves them."""
        self._scaling = valid, mean, percent

    def keep_columns(self, keep: np.ndarray) -> Self:
        """The same for the voxels of a (voxels,) mask."""
        fewer = copy.copy(self)
        fewer._columns = self._columns[keep]
        return fewer


class _Tiles:
    """(tiles, scans, voxels per tile) float32 in a file that goes when this object does."""

    def __init__(self, scans: int, voxels: int) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.raw.close)  # type: ignore[attr-defined]
        self._lock = threading.Lock()
        self._scans, self._voxels = scans, voxels

    def write(self, first_scan: int, batch: np.ndarray) -> None:
        for start in range(0, self._voxels, _TILE):
            part = np.ascontiguousarray(batch[:, start : start + _TILE])
            self._file.seek(4 * (start * self._scans + first_scan * part.shape[1]))
            self._file.write(part.data)
        self._file.flush()

    def read(self, columns: np.ndarray) -> np.ndarray:
        values = np.empty((self._scans, len(columns)), np.float32)
        tile, within = np.divmod(columns, _TILE)
        for number in np.unique(tile).tolist():
            width = min(_TILE, self._voxels - number * _TILE)
            stored = np.empty((self._scans, width), np.float32)
            with self._lock:
                self._file.seek(4 * number * _TILE * self._scans)
                self._file.readinto(stored.data)
            own = np.flatnonzero(tile == number)
            values[:, _as_slice(own)] = stored[:, _as_slice(within[own])]
        return values


def _as_slice(index: np.ndarray) -> np.ndarray | slice:
    """Consecutive columns are copied far faster as a slice."""
    return slice(index[0], index[-1] + 1) if np.all(np.diff(index) == 1) else index


def _batches(chunks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    rest = iter(chunks)
    for first in rest:
        yield np.concatenate([first, *itertools.islice(rest, _BATCH_VALUES // first.size)])
