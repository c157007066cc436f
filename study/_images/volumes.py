"""Streaming the voxels of one nibabel image, so that a long run is never whole in memory."""

import contextlib
import math
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip
from isal.igzip_lib import IsalError
from nibabel.arrayproxy import ArrayProxy
from nibabel.openers import ImageOpener

from .._errors import InputError
from .._limits import in_bytes

_CHUNK_BYTES = 4 * 2**20
_BEST_GZIP_RATIO = 1032
_GZIP_ENDINGS = (".gz", ".mgz")
_OTHER_COMPRESSION = (".bz2", ".zst")
_GET_AGAIN = "Copy or download it again."


def volume_count(part: Any) -> int:
    """Number of volumes in a nibabel image."""
    return math.prod(map(int, part.shape[3:]))


def stored_type(part: Any) -> np.dtype:
    """The type of the values that a nibabel image holds, which its header may not yet state."""
    return part.dataobj.dtype if hasattr(part.dataobj, "dtype") else part.get_data_dtype()


def stream_volumes(part: Any, offsets: np.ndarray, count: int, label: str) -> Iterator[np.ndarray]:
    """Yield the first ``count`` volumes as (some volumes, voxels) float32.

    ``offsets`` are the wanted voxels' places within a volume, in Fortran order.
    """
    voxels = math.prod(part.shape[:3])
    step = max(1, _CHUNK_BYTES // (voxels * stored_type(part).itemsize))
    sizes = [min(step, count - start) for start in range(0, count, step)]
    read = _from_file if _file_of(part) else _from_array
    with refusing_damage(label):
        yield from read(part, offsets, sizes)


def require_complete(part: Any, label: str) -> None:
    """Refuse a file that holds less than its header claims, if possible without reading it."""
    path = _file_of(part)
    if path is None or path.suffix.lower() in _OTHER_COMPRESSION:
        return
    proxy = part.dataobj
    claimed = proxy.offset + math.prod(map(int, proxy.shape)) * proxy.dtype.itemsize
    with refusing_damage(label):
        held = path.stat().st_size
        if path.suffix.lower() in _GZIP_ENDINGS and claimed <= held * _BEST_GZIP_RATIO:
            held = _unzipped_size(path, claimed)
    if held < claimed:
        raise InputError(
            f"{label} is cut short or its header is damaged: the header claims {in_bytes(claimed)} "
            f"(shape {tuple(map(int, proxy.shape))}), more than the file of "
            f"{in_bytes(path.stat().st_size)} holds. {_GET_AGAIN}"
        )


def _unzipped_size(path: Path, expected: int) -> int:
    """A whole gzip file ends with its length modulo 2³²; only a surprise needs a full read."""
    with path.open("rb") as file:
        file.seek(-4, os.SEEK_END)
        if int.from_bytes(file.read(4), "little") == expected % 2**32:
            return expected
    with _open(path) as file:
        return sum(map(len, iter(lambda: file.read(_CHUNK_BYTES), b"")))


def _file_of(part: Any) -> Path | None:
    """The file that holds the image's volumes one after another, if there is one."""
    proxy = part.dataobj
    if type(proxy) is ArrayProxy and proxy.order == "F" and isinstance(proxy.file_like, str | Path):
        return Path(proxy.file_like)
    return None


def _open(path: Path) -> Any:
    # ISA-L inflates much faster than zlib, and inflating is most of the time spent reading.
    return igzip.open(path) if path.suffix.lower() in _GZIP_ENDINGS else ImageOpener(str(path))


def _from_file(part: Any, offsets: np.ndarray, sizes: list[int]) -> Iterator[np.ndarray]:
    proxy = part.dataobj
    buffer = np.empty((sizes[0], math.prod(part.shape[:3])), proxy.dtype)
    with _open(Path(proxy.file_like)) as file:
        file.seek(proxy.offset)
        for size in sizes:
            stored = buffer[:size]
            if file.readinto(stored.reshape(-1).view(np.uint8)) < stored.nbytes:
                raise EOFError("it ends before its last volume")
            yield _as_floats(stored.take(offsets, axis=1), proxy.slope, proxy.inter)
        if sum(sizes) == volume_count(part):
            file.read(_CHUNK_BYTES)  # Reaching the end makes gzip compare its checksum.


def _from_array(part: Any, offsets: np.ndarray, sizes: list[int]) -> Iterator[np.ndarray]:
    grid = (*part.shape, 1)[:3]
    array = np.asanyarray(part.dataobj).reshape(*grid, -1)
    positions = np.unravel_index(offsets, grid, order="F")
    for start, size in zip(np.cumsum([0, *sizes]), sizes, strict=False):
        yield _as_floats(array[..., start : start + size][positions].T, 1, 0)


def _as_floats(stored: np.ndarray, slope: float, intercept: float) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):  # Such voxels are dropped and counted.
        values = stored.astype(np.float32, copy=False)
        if slope != 1:
            values *= np.float32(slope)
        if intercept != 0:
            values += np.float32(intercept)
    return values


@contextlib.contextmanager
def refusing_damage(label: str) -> Iterator[None]:
    """Turn a failure to read an image's values into a refusal."""
    try:
        yield
    except FileNotFoundError as error:
        raise InputError(
            f"{label}: its data file {error.filename} is missing. Restore it."
        ) from error
    except (OSError, EOFError, zlib.error, IsalError) as error:  # type: ignore[misc]
        raise InputError(f"{label} is cut short or damaged ({error}). {_GET_AGAIN}") from error
