"""Finding files, and turning their bytes into text."""

import codecs
import glob
import gzip
import json
import os
import re
import unicodedata
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeGuard

from ._errors import InputError
from ._limits import MAX_TABLE_BYTES, in_bytes
from ._notes import Notes

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_GZIP_SIGNATURE = b"\x1f\x8b"
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\x1a]")


def is_path(source: object) -> TypeGuard[str | os.PathLike[str]]:
    """Whether an input names a file, and is not the data itself."""
    return isinstance(source, str | os.PathLike)


def as_list(sources: Any) -> list[Any]:
    """Several inputs as a list; a single one as a list of one."""
    is_column_of_paths = getattr(sources, "ndim", 0) == 1 and all(map(is_path, sources))
    is_several = isinstance(sources, list | tuple | Iterator) or is_column_of_paths
    return list(sources) if is_several else [sources]


def exists(path: str | os.PathLike[str]) -> bool:
    """Whether a path names anything; false too for one that the system cannot even look up."""
    return os.path.lexists(os.path.expanduser(path))  # noqa: PTH111


def existing(source: str | os.PathLike[str]) -> Path:
    """Return the path of a file or folder that can be read, or refuse it."""
    if not exists(source):
        raise InputError(f"{os.fspath(source)}: no such file. Check the path.")
    path = Path(os.path.expanduser(source))  # noqa: PTH111
    if not os.path.exists(path):  # noqa: PTH110
        raise InputError(
            f"{path} is a link to a file that is not there. "
            "In a DataLad or git-annex data set, run 'datalad get' on it."
        )
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} cannot be read. Check its permissions.")
    return path


def matching(pattern: str | os.PathLike[str]) -> list[Path]:
    """The files that a wildcard pattern matches, in natural order; else the one that is named."""
    is_literal = exists(pattern) or "\0" in str(pattern) or not re.search(r"[*?[]", str(pattern))
    found = [] if is_literal else _expand(Path(os.path.expanduser(pattern)))  # noqa: PTH111
    return sorted(found, key=natural_key) or [existing(pattern)]


def _expand(pattern: Path) -> list[Path]:
    """Folders that exist are meant literally, even one named like ``study [2024]``."""
    root = next(filter(exists, pattern.parents), Path(pattern.anchor))
    inside = glob.glob(str(pattern.relative_to(root)), root_dir=root)  # noqa: PTH207
    return [root / name for name in inside]


def natural_key(name: object) -> list[str | int]:
    """A sort key under which ``vol2`` comes before ``vol10``."""
    parts = re.split(r"([0-9]{1,30})", str(name))
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def stem(path: Path) -> str:
    """A file's name without its extension, which may be double, as in ``.nii.gz``."""
    return Path(re.sub(r"\.(gz|bz2|zst)$", "", path.name, flags=re.IGNORECASE)).stem


def read_text(source: str | os.PathLike[str], notes: Notes | None = None) -> str:
    """Read a text file, gzipped or not, in any usual encoding; lines end in a newline."""
    path = existing(source)
    content = read_bytes(path)
    if content.startswith(_WORKBOOK_SIGNATURES):
        raise InputError(f"{path} is a workbook or an archive. Save the table as .tsv or .csv.")
    if content.startswith(b"version https://git-lfs"):
        raise InputError(f"{path} is only a Git LFS pointer. Run 'git lfs pull'.")
    try:
        text = content.decode(_encoding(content))
    except UnicodeDecodeError:
        text = _decode_legacy(content)
        if notes is not None:
            notes.add(
                "not UTF-8, so read as Windows-1252. If names look wrong, save it as UTF-8.",
                str(path),
            )
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Check that it is the file you meant.")
    return re.sub(r"\r+\n|\r", "\n", as_seen(text))


def read_json(path: Path) -> dict[str, Any]:
    """Read a file that holds one JSON object."""
    text = read_text(path)
    try:
        content = json.loads(text) if text.strip() else {}
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). Correct it.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path} does not hold a JSON object of keys and values. Correct it.")
    return content


def as_seen(text: str) -> str:
    """Text without the differences that nobody can see, so that names that look alike match."""
    return _INVISIBLE.sub("", unicodedata.normalize("NFC", text)).replace("\u00a0", " ")


def read_bytes(path: Path) -> bytes:
    """Read a small file, gzipped or not."""
    try:
        with path.open("rb") as file:
            zipped = file.peek(2).startswith(_GZIP_SIGNATURE)
            content = (gzip.GzipFile(fileobj=file) if zipped else file).read(MAX_TABLE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        cause = "it is a folder" if path.is_dir() else error
        raise InputError(f"{path} cannot be read: {cause}. Check the file.") from error
    if len(content) > MAX_TABLE_BYTES:
        raise InputError(
            f"{path} is larger than {in_bytes(MAX_TABLE_BYTES)}, the limit for a table. "
            "Check that it is the file you meant."
        )
    return content


def _decode_legacy(content: bytes) -> str:
    """Windows-1252; in a file that is mostly UTF-8, only for the bytes that are not."""
    text = content.decode("utf-8", errors="surrogateescape")
    stray = re.compile("[\udc80-\udcff]")
    if 2 * len(stray.findall(text)) > len(re.findall("[^\x00-\x7f]", text)):
        return content.decode("cp1252", errors="replace")
    return stray.sub(lambda byte: bytes([ord(byte[0]) % 256]).decode("cp1252", "replace"), text)


def _encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside every ASCII character.
    start = content[:256]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > len(start) / 4:
            return encoding
    return "utf-8"
