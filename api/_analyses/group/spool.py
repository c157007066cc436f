"""Subjects' statistics kept on disk, so that only those in use take up memory."""

import tempfile
from collections.abc import Sequence
from typing import IO, Any

import numpy as np

from ...inference.group.data import Subject
from ...study import InputError


class Spool(Sequence[Subject]):
    """A growing list of subjects, each read back with the cohort's number of wavelet levels.

    Args:
        file: An empty binary file, open for reading and writing.

    Attributes:
        levels: The most that any subject has; to be raised if another process has more.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._offsets = [0]
        self.levels = 0

    def __len__(self) -> int:
        return len(self._offsets) - 1

    def __getitem__(self, index: Any) -> Any:
        self._file.seek(self._offsets[range(len(self))[index]])
        return Subject(*(np.load(self._file) for _ in Subject._fields)).with_levels(self.levels)

    def append(self, subject: Subject) -> None:
        """Write one more subject."""
        try:
            self._file.seek(self._offsets[-1])
            for array in subject:
                np.save(self._file, array)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"Cannot keep the subjects' statistics in {tempfile.gettempdir()}: {error}. "
                "Make room there, or set TMPDIR to a larger disk."
            ) from error
        self._offsets.append(self._file.tell())
        self.levels = max(self.levels, len(subject.dof))
