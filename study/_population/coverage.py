"""Subjects' maps, each on voxels of its own, brought onto the voxels that enough of them cover."""

import os
import tempfile
import weakref
import zlib
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from .._errors import InputError
from .._limits import require_memory
from .._notes import Notes, counted

_SHELF_IN_MEMORY = 2**28  # bytes


class Patch(NamedTuple):
    """One map: a packed bit for each place of a common frame, and the values where it is set."""

    bits: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, has_value: np.ndarray) -> Self:
        """Keep (places,) values where ``has_value``."""
        return cls(np.packbits(has_value), values[has_value].astype(np.float32, copy=False))

    def where(self, places: int) -> np.ndarray:
        """(places,) whether each has a value."""
        return np.unpackbits(self.bits, count=places).view(bool)


class Shelf:
    """Holds patches, on disk once they are many, so that only one name's need be in memory."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_SHELF_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def put(self, patch: Patch) -> int:
        """Store a patch, and return the ticket for it."""
        ticket = self._file.seek(0, os.SEEK_END)
        for array in patch:
            self._file.write(array.nbytes.to_bytes(8) + array.tobytes())
        return ticket

    def get(self, ticket: int) -> Patch:
        """The patch that has this ticket."""
        self._file.seek(ticket)
        bits, values = (self._file.read(int.from_bytes(self._file.read(8))) for _ in range(2))
        return Patch(np.frombuffer(bits, np.uint8), np.frombuffer(values, np.float32))


def covered(
    patches: Sequence[Patch], labels: Sequence[str], places: int, share: float, notes: Notes
) -> np.ndarray:
    """(places,) whether at least this share of the maps has a value. Copies are refused."""
    count, first = np.zeros(places, np.int32), dict[tuple[int, int], int]()
    for row, (patch, label) in enumerate(zip(patches, labels, strict=True)):
        if not patch.values.size:
            raise InputError(
                f"{label} holds only zeros or NaN where it would be analysed. "
                "Check the map and the mask, or leave the map out."
            )
        twin = first.setdefault((zlib.crc32(patch.values.data), patch.values.size), row)
        is_telling = patch.values.size > 4 and patch.values.any()
        if twin != row and is_telling and np.array_equal(patches[twin].values, patch.values):
            raise InputError(f"{label} is a duplicate of {labels[twin]}. Give each map once.")
        count += patch.where(places)
    enough = count >= share * len(patches) - 1e-9
    smallest = labels[int(np.argmin([patch.values.size for patch in patches]))]
    if not enough.any():
        raise InputError(
            f"No voxel or region has a value in {share:.0%} of the maps; {smallest} has the "
            "fewest. Give maps that are aligned and not thresholded, or lower --set coverage."
        )
    if lost := int(np.count_nonzero(count) - enough.sum()):
        notes.add(
            f"Left out {lost:,} voxels or regions that have a value in under {share:.0%} of the "
            f"maps; {smallest} covers the fewest."
        )
    return enough


def stacked(patches: list[Patch | None], kept: np.ndarray) -> np.ndarray:
    """(maps, kept places) values, NaN where there is none. The list is emptied as it is used."""
    shape = len(patches), int(kept.sum())
    require_memory(4 * shape[0] * shape[1], f"Holding {counted(shape[0], 'map')}", "Use a mask.")
    values, frame = np.empty(shape, np.float32), np.empty(len(kept), np.float32)
    for row in reversed(values):
        frame[:] = np.nan
        if (patch := patches.pop()) is not None:
            frame[patch.where(len(kept))] = patch.values
        row[:] = frame[kept]
    return values
