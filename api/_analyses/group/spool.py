"""Subjects' statistics kept on disk, so that only those in use take up memory."""

import tempfile
import threading
from collections.abc import Callable, Sequence
from typing import IO, Any

import numpy as np

from ...inference.group.data import Blocks, Subject, stack_subjects
from ...models._threads import side_by_side
from ...models.statistics import Statistics
from ...study import InputError


class Spool:
    """Each subject's statistics, with the voxels' sums in a file. Threads may share it.

    Args:
        file: An empty binary file, open for reading and writing.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._lock = file, threading.Lock()

    def keep(self, statistics: Statistics) -> Callable[[], Statistics]:
        """Write one more subject, and return what reads it back."""
        energy, cross = self._write(statistics.energy), self._write(statistics.cross)
        rest = statistics[2:]
        return lambda: Statistics(energy(), cross(), *rest)

    def _write(self, array: np.ndarray) -> Callable[[], np.ndarray]:
        try:
            with self._lock:
                offset = self._file.seek(0, 2)
                self._file.write(np.ascontiguousarray(array).data)
                self._file.flush()
        except OSError as error:
            raise InputError(
                f"Cannot keep the subjects' statistics in {tempfile.gettempdir()}: {error}. "
                "Make room there, or set TMPDIR to a larger disk."
            ) from error
        layout = array.dtype, "r", offset, array.shape
        return lambda: np.asarray(np.memmap(self._file, *layout))  # type: ignore[call-overload]


def keep_until_read(statistics: Statistics) -> Callable[[], Statistics]:
    """As :meth:`Spool.keep`, but in memory, which the one reading frees."""
    held = [statistics]

    def read() -> Statistics:
        if not held:  # An IndexError would pass for the end of the subjects.
            raise RuntimeError("Statistics that are kept in memory can be read only once.")
        return held.pop()

    return read


class Subjects(Sequence[Subject]):
    """Spooled subjects, each laid out for the kernels when it is asked for.

    Args:
        readers: From :meth:`Spool.keep` or :func:`keep_until_read`.
        blocks: Where each voxel stands.
        levels: The most wavelet levels that any subject of the cohort has.
    """

    def __init__(
        self,
        readers: Sequence[Callable[[], Statistics]],
        blocks: Blocks,
        levels: int,
    ) -> None:
        self._readers, self._blocks, self._levels = readers, blocks, levels

    def __len__(self) -> int:
        return len(self._readers)

    def __getitem__(self, index: Any) -> Any:
        return self._blocks.arrange(self._readers[index]()).with_levels(self._levels)

    def stacked(self, places: int | None = None) -> Subject:
        """As ``stack_subjects``, but all after the first are laid out straight in their places."""
        whole = stack_subjects([self[0]], places or len(self))

        def fill(index: int) -> None:
            place = Subject(*(part[index] for part in whole))
            self._blocks._arrange_in(place, self._readers[index]())

        side_by_side(fill, range(1, len(self)))
        return whole
