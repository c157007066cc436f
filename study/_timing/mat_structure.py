"""A check of a MATLAB file's structure, since SciPy's reader crashes the process on a bad one."""

import math
import struct
import zlib
from collections.abc import Iterator

from .._limits import MAX_TABLE_BYTES

# Codes of the level 5 MAT-file format.
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_DATA_TYPES = frozenset({1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18})
_CELL, _STRUCT, _SPARSE = 1, 2, 5
_PLAIN_CLASSES = range(4, 16)
_COMPLEX = 0x800


def check_structure(content: bytes) -> None:
    """Raise ValueError unless each array of a level 5 file holds the parts that it announces."""
    order = {b"IM": "<", b"MI": ">"}.get(content[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if 0 in content[:4]:  # Level 4, which has no nested parts.
        return
    if order is None or content.startswith(b"MATLAB 7.3"):
        raise ValueError("it is in format 7.3, or in no MATLAB format")
    for kind, body in _elements(content[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            kind, body = next(
                _elements(zlib.decompressobj().decompress(body, MAX_TABLE_BYTES), order)
            )
        if kind == _MATRIX:
            _check_array(body, order)


def _elements(content: bytes, order: str) -> Iterator[tuple[int, bytes]]:
    """Each element's type and bytes. One of up to four bytes shares eight with its tag."""
    at = 0
    while at + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}II", content, at)
        if kind >> 16:
            yield kind & 0xFFFF, content[at + 4 : at + 4 + (kind >> 16)]
            at += 8
            continue
        if at + 8 + size > len(content):
            raise ValueError("it is cut short or damaged")
        yield kind, content[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check_array(content: bytes, order: str) -> None:
    if not content:
        return
    (_, flags), (_, shape), _, *parts = _elements(content, order)
    (word,) = struct.unpack_from(f"{order}I", flags)
    kind, types = word & 0xFF, [own for own, _ in parts]
    is_sound = len(flags) == 8
    if kind in _PLAIN_CLASSES:
        expected = (3 if kind == _SPARSE else 1) + bool(word & _COMPLEX)
        is_sound &= len(parts) == expected and _DATA_TYPES.issuperset(types) and len(shape) >= 8
    elif kind in (_CELL, _STRUCT):
        cells = math.prod(struct.unpack(f"{order}{len(shape) // 4}i", shape))
        is_sound &= 0 <= cells <= len(parts)
    if not is_sound:
        raise ValueError("it is damaged")
    for own, body in parts:
        if own == _MATRIX:
            _check_array(body, order)
