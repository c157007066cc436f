"""Numbers as people and spreadsheets write them: 1.5, 1,5, 1,234.5, 1.234,5, 1 234,5, −2."""

import re
from collections.abc import Iterable

_MISSING_NUMBERS = frozenset({"", "n/a", "#n/a", "na", "nan", "-nan", "<na>", "null", "none"})
_TYPOGRAPHY = str.maketrans("−–\u00a0\u202f\u2009'’", "--     ")
_THOUSANDS = {".": ",", ",": "."}


def _pattern(decimal_mark: str) -> re.Pattern[str]:
    point, thousands = re.escape(decimal_mark), re.escape(_THOUSANDS[decimal_mark])
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[ {thousands}]\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {mark: _pattern(mark) for mark in _THOUSANDS}


def is_missing(cell: str) -> bool:
    """Whether a cell of a numeric column says that it has no value."""
    return cell.lower() in _MISSING_NUMBERS


def parse_number(cell: str, decimal_mark: str = ".") -> float | None:
    """The cell's value with this decimal mark, or ``None`` if it cannot be read so."""
    text = cell.translate(_TYPOGRAPHY)
    if not _PATTERNS[decimal_mark].fullmatch(text):
        return None
    return float(text.replace(" ", "").replace(_THOUSANDS[decimal_mark], "").replace(",", "."))


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(parse_number(cell, mark) is not None for mark in _PATTERNS)


def decimal_mark_of(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that only one mark can explain."""
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in _PATTERNS if parse_number(cell, mark) is not None]
            if len(marks) == 1:
                return marks[0]
    return None
