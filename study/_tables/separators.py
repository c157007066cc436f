"""Working out how a text table is laid out: its separator, its header and its rows."""

import contextlib
import csv
import io
import itertools
import math
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from .._errors import InputError
from .._notes import counted, quoted
from .numbers import is_missing, is_number, parse_number

SPACES = " "
_SEPARATORS = ("\t", ";", ",", "|", SPACES)
_LINES_SAMPLED, _FEWEST_LINES_SAMPLED = 50, 5
_CHARACTERS_SAMPLED = 20_000


class Row(NamedTuple):
    """A line's number in its file, from 1, and its trimmed cells."""

    line: int
    cells: list[str]


class Layout(NamedTuple):
    """A table's header, if it has one, and rows that are all as wide."""

    header: list[str] | None
    rows: list[Row]
    separator: str


def column_key(name: str) -> str:
    """A column's name without the case, spaces and punctuation that people vary."""
    return re.sub(r"[\s_.-]", "", name).casefold()


def parse_layout(text: str, label: str, expected: Collection[str], may_have_header: bool) -> Layout:
    """Split text into cells. ``expected`` column names help to find the header."""
    text = re.sub(r'\A"?sep=.*', "", text)  # Excel's hint, which the cells make needless.
    separator, start = _find_header(text, label, expected) or _guess_header(text, label)
    rows = [row for row in _split(text, separator, label) if row.line >= start]
    # Lines that begin with # are comments, unless they look like rows of the table.
    rows = [row for row in rows if not _is_comment(row, len(rows[0].cells), separator)]
    if not rows:
        raise InputError(f"{label} is empty. Check that it is the file you meant.")
    header = rows.pop(0).cells if may_have_header and _is_header(rows) else None
    if header is None and may_have_header:
        header = _commented_header(text, rows, separator, label)
    if header is not None:
        header[0] = header[0].lstrip("# ") or header[0]
        if all(map(_is_whole, header)):  # Labels that a program wrote as floats.
            header = [cell if cell.isdecimal() else f"{_value(cell):.0f}" for cell in header]
        header, rows = _without_row_numbers(header, rows)
    width = _width(header) if header is not None else max(_width(row.cells) for row in rows[:1])
    rows = [_fit_row(row, width, separator, label) for row in rows]
    return Layout(header and header[:width], rows, separator)


def _split(text: str, separator: str, label: str) -> Iterator[Row]:
    """The rows that are not blank."""
    if separator == SPACES:
        text = re.sub(r"(?m)^[ \t]+", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if reader.line_num > line and sum(cell.count(separator) for cell in cells) > 1:
                raise csv.Error("a quotation mark is not closed")
            if any(cells):
                yield Row(line, cells[: _width(cells)] if separator == SPACES else cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{label}, line {line}: {error}. Correct that line.") from error


def _sample(text: str, separator: str, label: str) -> list[Row]:
    """The first rows, as far as this separator can split them."""
    # Whole lines, and fewer of them when they are long.
    end = _CHARACTERS_SAMPLED
    for _ in range(_FEWEST_LINES_SAMPLED):
        end = text.find("\n", end) + 1 or len(text)
    rows: list[Row] = []
    with contextlib.suppress(InputError):
        rows.extend(itertools.islice(_split(text[:end], separator, label), _LINES_SAMPLED))
    return rows


def _find_header(text: str, label: str, expected: Collection[str]) -> tuple[str, int] | None:
    """The separator and line that show the most of the expected names."""
    keys = set(map(column_key, expected))
    best, most = None, 0
    for separator in _SEPARATORS if keys else ():
        for row in _sample(text, separator, label):
            found = len(keys & {column_key(cell.lstrip("#")) for cell in row.cells})
            if found > most:
                best, most = (separator, row.line), found
    return best if most >= min(2, len(keys)) else None


def _guess_header(text: str, label: str) -> tuple[str, int]:
    """The separator that best explains the rows, and the first line that fills their width."""
    samples = {
        separator: [row for row in _sample(text, separator, label) if row.cells[0][:1] != "#"]
        for separator in _SEPARATORS
    }
    separator = max(_SEPARATORS, key=lambda mark: _fitness(samples[mark], mark))
    rows = samples[separator]
    if not rows:
        return separator, 1
    width = _usual_width(rows)
    for row, following in itertools.pairwise(rows):
        filled = sum(map(bool, row.cells))
        if _is_numeric(row) or _is_numeric(following):
            is_title = not _is_numeric(row) and filled == 1 and width > 2
        else:
            is_title = filled < max(width - 1, 2) or (separator == SPACES and _is_numeric(rows[-1]))
        if not is_title or _has_no_words(row):
            return separator, row.line
    return separator, rows[-1].line


def _fitness(rows: list[Row], separator: str) -> tuple[float, bool]:
    """How well a separator explains the rows. Ties go to the earlier separator."""
    if not rows:
        return -1, False
    width = _usual_width(rows)
    body = [row for index, row in enumerate(rows) if index >= len(rows) // 2 or _has_no_words(row)]
    cells = [cell for row in body for cell in row.cells if not is_missing(cell)]
    numeric = sum(map(is_number, cells)) / max(len(cells), 1)
    if separator == "," and _has_decimal_commas(rows):
        return -1, False
    return numeric, width > 1


def _has_decimal_commas(rows: list[Row]) -> bool:
    """Whether the commas belong to a single column of numbers under a one-cell header."""
    body = list(itertools.dropwhile(lambda row: not _is_numeric(row), rows))
    above = rows[: len(rows) - len(body)]
    joined = (",".join(row.cells) for row in body if _is_numeric(row))
    return bool(above) and len(above[-1].cells) == 1 and all(map(is_number, joined))


def _usual_width(rows: list[Row]) -> int:
    widths = sorted(_width(row.cells) for row in rows)
    return widths[len(widths) // 2]


def _width(cells: list[str]) -> int:
    """The number of cells, not counting empty ones at the end."""
    return next((width for width in range(len(cells), 0, -1) if cells[width - 1]), 0)


def _is_numeric(row: Row) -> bool:
    return all(is_missing(cell) or is_number(cell) for cell in row.cells)


def _has_no_words(row: Row) -> bool:
    """Whether a row is all numbers, however they are separated. Such a row is never a title."""
    return all(is_number(part) for part in re.split(r"[\s,;|]+", " ".join(row.cells)) if part)


def _is_comment(row: Row, width: int, separator: str) -> bool:
    if not row.cells[0].startswith("#") or is_missing(row.cells[0]):
        return False
    is_narrow = _width(row.cells) < max(width - 1, 2) and not any(map(is_number, row.cells))
    return separator == SPACES or width == 1 or is_narrow


def _is_header(rows: list[Row]) -> bool:
    """Whether the first row holds names: words, or distinct integers above other numbers."""
    if not _is_numeric(rows[0]):
        return True
    cells = [cell for cell in rows[0].cells if cell]
    if len(cells) < 2 or not all(map(_is_whole, cells)):
        return False
    below = [cell for row in rows[1:_LINES_SAMPLED] for cell in row.cells]
    if all(cell.isdecimal() for cell in cells):
        fractions = sum("." in cell or "," in cell for cell in below)
    else:
        fractions = sum(_value(cell) % 1 > 0 for cell in below)
    # Two values may both be whole by chance, so two count as labels only if they rise.
    labels = [_value(cell) for cell in cells]
    are_labels = len(set(labels)) == len(labels) and (len(labels) > 2 or labels[0] < labels[1])
    return are_labels and fractions > len(below) / 2


def _value(cell: str) -> float:
    values = (parse_number(cell, mark) for mark in ".,")
    return next((value for value in values if value is not None), math.nan)


def _is_whole(cell: str) -> bool:
    """Whether a cell could be a region's label: 17, 17.0 or 1.7e+01."""
    return 0 <= _value(cell) < 1e9 and _value(cell).is_integer()


def _commented_header(text: str, rows: list[Row], separator: str, label: str) -> list[str] | None:
    """A name for each column in the comment just above them, as ``numpy.savetxt`` writes it."""
    above = "\n".join(text.split("\n", rows[0].line)[: rows[0].line - 1]).strip()
    line, width = above.rpartition("\n")[2].strip(), _width(rows[0].cells)
    if not line.startswith("#") or width < 2:
        return None
    for mark in (separator, SPACES):
        for row in _sample(line.lstrip("# \t"), mark, label):
            if _width(row.cells) == len(set(row.cells) - {""}) == width and _is_header(
                [row, *rows]
            ):
                return row.cells
    return None


def _without_row_numbers(header: list[str], rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Drop the unnamed first column in which pandas and R number the rows."""
    if not rows or not all(row.cells[0].isdecimal() for row in rows):
        return header, rows
    if column_key(header[0]) in ("", "unnamed:0") and _width(header) > 1:
        header = header[1:]
    elif not all(
        row.cells[0] == str(number) and _width(row.cells) == _width(header) + 1
        for number, row in enumerate(rows, 1)
    ):
        return header, rows
    return header, [Row(row.line, row.cells[1:]) for row in rows]


def _fit_row(row: Row, width: int, separator: str, label: str) -> Row:
    """Pad a row whose last cells are empty; refuse one whose cells cannot be told apart."""
    if len(row.cells) == width:
        return row
    found = _width(row.cells)
    if found > width or (found < width and separator == SPACES):
        raise InputError(
            f"{label}, line {row.line} has {counted(found, 'cell')}, but the table has "
            f"{counted(width, 'column')}: {quoted(separator.join(row.cells))}. "
            "Correct that line, and write n/a in empty cells."
        )
    return Row(row.line, (row.cells + [""] * width)[:width])
