"""A file for HDF5 to write to, which never lets it see a full disk.

Told of a failed write, HDF5 crashes the process. Nor can a failed write be dropped: HDF5 reads
some bytes back, and follows whatever it finds there as an address.
"""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any


@contextlib.contextmanager
def patient_file(path: Path) -> Iterator[io.RawIOBase]:
    """Give a new file that goes on in memory if the disk refuses, and raise that error last."""
    with io.FileIO(path, "w+") as disk, _PatientFile(disk) as file:
        try:
            yield file
        finally:
            if file.error is not None:
                raise file.error


class _PatientFile(io.RawIOBase):
    def __init__(self, disk: io.FileIO) -> None:
        self._store: io.FileIO | io.BytesIO = disk
        self.error: OSError | None = None

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    def readinto(self, buffer: Any) -> int:
        return self._store.readinto(buffer) or 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._store.seek(offset, whence)

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        while rest:
            try:
                rest = rest[self._store.write(rest) :]
            except OSError as error:
                self._move_to_memory(error)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return self._store.truncate(size)
        except OSError as error:
            self._move_to_memory(error)
            return self._store.truncate(size)

    def _move_to_memory(self, error: OSError) -> None:
        self.error, position = error.with_traceback(None), self._store.tell()
        self._store.seek(0)
        self._store = io.BytesIO(self._store.read())
        self._store.seek(position)
