"""The one table reader: events, confounds, subjects, regions and units all come through it."""

import collections
import dataclasses
import functools
import itertools
import re
import sys
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np

from .._errors import InputError
from .._files import as_seen, is_path, read_text
from .._notes import Notes, label_of, names, quoted
from .numbers import decimal_mark_of, is_missing, is_number, parse_number
from .separators import column_key, parse_layout

if TYPE_CHECKING:
    from pandas import DataFrame

# "NA", "null" and "none" are not here: they are also names that people give to conditions.
_MISSING_TEXT = frozenset({"", "n/a", "#n/a"})


@dataclasses.dataclass(frozen=True)
class Table:
    """A table's cells as text, with what is needed to name a bad one.

    Attributes:
        label: The file's path, or the role of a table in memory.
        columns: The header; "1", "2"... if there is none.
        rows: Trimmed cells, each row as wide as ``columns``.
        lines: Each row's line in the file, or its position in a table in memory, from 1.
        has_header: Whether ``columns`` came from the table.
        separator: Between the cells of a file; empty for a table in memory.
    """

    label: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    lines: Sequence[int]
    has_header: bool = True
    separator: str = ""

    def place(self, row: int) -> str:
        """Name a row, given by its index, for a message."""
        return f"{self.label}, {'line' if self.separator else 'row'} {self.lines[row]}"

    def select(self, keep: Sequence[bool] | np.ndarray) -> Self:
        """The table with only some of its rows."""
        rows = list(itertools.compress(self.rows, keep))
        lines = list(itertools.compress(self.lines, keep))
        return dataclasses.replace(self, rows=rows, lines=lines)

    def find(self, name: str) -> str | None:
        """The column with this name: exactly, or else apart from case, spaces and dashes."""
        name = as_seen(name)
        found = [name] * len(self._positions[name]) if name in self._positions else []
        found = found or [own for own in self.columns if column_key(own) == column_key(name)]
        if len(found) > 1:
            raise InputError(
                f"{self.label} has more than one column named {quoted(name)}. Keep one of them."
            )
        return found[0] if found else None

    def require(self, name: str, remedy: str = "Name the columns in its first line.") -> str:
        """As :meth:`find`, but refuse a table without the column."""
        column = self.find(name)
        if column is None:
            has = (
                f"Its columns are {names(self.columns)}" if self.has_header else "It has no header"
            )
            raise InputError(f"{self.label} has no column {quoted(name)}. {has}. {remedy}")
        return column

    def cells(self, name: str) -> list[str]:
        """One column, as written."""
        position = self._positions[self.require(name)][0]
        return [row[position] for row in self.rows]

    def text(self, name: str, *, missing: bool = False) -> list[str]:
        """One column of names. An empty or n/a cell is refused, or is "" if ``missing``."""
        values = ["" if cell.lower() in _MISSING_TEXT else cell for cell in self.cells(name)]
        if not missing and "" in values:
            self.refuse(name, values.index(""), "is missing")
        return values

    def numbers(self, name: str, *, missing: bool = False) -> np.ndarray:
        """One column of finite numbers. An empty or n/a cell is refused, or NaN if ``missing``."""
        cells = self.cells(name)
        values = self._plain_numbers(cells)
        if values is None:
            values = self._written_numbers(name, cells)
        for row in np.flatnonzero(np.isinf(values) if missing else ~np.isfinite(values))[:1]:
            self.refuse(name, row, "is missing" if np.isnan(values[row]) else "is not finite")
        return values

    def is_numeric(self, name: str) -> bool:
        """Whether a column holds only numbers and missing values."""
        return all(is_missing(cell) or is_number(cell) for cell in self.cells(name))

    def without_remarks(self, notes: Notes) -> Sequence[str]:
        """The columns, less those that hold words and no number at all."""
        remarks = [name for name in self.columns if _is_remark(self.cells(name))]
        if remarks and len(remarks) < len(self.columns):
            notes.add(f"left out the columns of text {names(remarks)}.", self.label)
            return [name for name in self.columns if name not in remarks]
        return self.columns

    def refuse(self, name: str, row: int, problem: str, remedy: str = "") -> NoReturn:
        """Refuse the table because of one cell."""
        cell = self.cells(name)[row]
        shown = f" ({quoted(cell)})" if cell else ""
        raise InputError(
            f"{self.place(row)}: the value of {quoted(name)}{shown} {problem}. "
            f"{remedy or 'Correct that row.'}"
        )

    @functools.cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions = collections.defaultdict(list)
        for position, name in enumerate(self.columns):
            positions[name].append(position)
        return dict(positions)

    @functools.cached_property
    def _decimal_mark(self) -> str | None:
        shown = decimal_mark_of(itertools.chain.from_iterable(self.rows))
        return shown or {",": ".", "": "."}.get(self.separator)

    def _plain_numbers(self, cells: list[str]) -> np.ndarray | None:
        """The usual case, at NumPy's speed."""
        if "_" in "".join(cells) or (self._decimal_mark == "," and decimal_mark_of(cells) != "."):
            return None
        try:
            return np.array(cells, float)
        except ValueError:
            return None

    def _written_numbers(self, name: str, cells: list[str]) -> np.ndarray:
        """Decimal commas, grouped digits and missing values."""
        mark = decimal_mark_of(cells) or self._decimal_mark
        if mark is None and self.separator == ";":  # Semicolons are used where commas are decimal.
            mark = "," if "," in "".join(cells) else "."
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if is_missing(cell):
                continue
            value = parse_number(cell, mark or ".")
            if value is None and not is_number(cell):
                self.refuse(name, row, "is not a number")
            if value is None or self._is_ambiguous(cell, mark, cells):
                self.refuse(
                    name,
                    row,
                    "could be read with a decimal point or a decimal comma",
                    "Use decimal points throughout, and no thousands separators.",
                )
            values[row] = value
        return values

    @staticmethod
    def _is_ambiguous(cell: str, mark: str | None, column: list[str]) -> bool:
        """Whether a cell such as 1,234 needs a mark for thousands that its column never shows."""
        thousands = "." if mark == "," else ","
        if thousands not in cell or decimal_mark_of([cell]):
            return False
        return mark is None or decimal_mark_of(column) != mark


def open_table(
    source: Any, what: str, expected: Collection[str] = (), notes: Notes | None = None
) -> Table:
    """Read a file, DataFrame, mapping of columns or array as a :class:`Table`."""
    label = label_of(source, what)
    if is_path(source):
        return parse_table(read_text(source, notes), label, expected)
    if is_frame(source) or isinstance(source, Mapping):
        header = [_cell(name) for name, _ in source.items()]
        columns = [np.atleast_1d(np.asarray(values, object)) for _, values in source.items()]
        if len({column.shape for column in columns}) > 1:
            raise InputError(f"The columns of {label} differ in length. Make them equal.")
        rows = [list(map(_cell, row)) for row in zip(*columns, strict=True)]
        return Table(label, header, rows, range(1, len(rows) + 1))
    array = np.asarray(source, object)
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(
            f"Cannot read {label} from {type(source).__name__}. "
            "Give a path, a DataFrame or a 2D array."
        )
    rows = [list(map(_cell, row)) for row in array.reshape(len(array), -1)]
    return Table(label, _numbered(len(rows[0])), rows, range(1, len(rows) + 1), has_header=False)


def parse_table(
    text: str, label: str, expected: Collection[str] = (), *, header: bool = True
) -> Table:
    """Make a :class:`Table` of a file's text, looking for a header unless told there is none."""
    if re.match(r'\s*\[?\s*\{\s*"', text):
        raise InputError(f"{label} is JSON, not a table. Give the .tsv file that it describes.")
    found, rows, separator = parse_layout(text, label, expected, header)
    columns = found or _numbered(len(rows[0].cells))
    cells, lines = [row.cells for row in rows], [row.line for row in rows]
    return Table(label, columns, cells, lines, found is not None, separator)


def read_table(
    source: Any,
    *,
    text: Sequence[str] = (),
    numbers: Sequence[str] = (),
    optional: Collection[str] = (),
    what: str = "table",
) -> "DataFrame":
    """Read a table in any usual encoding, separator, decimal mark and header case.

    Args:
        source: A path, a DataFrame or a mapping of columns.
        text: Columns of names, which stay text even if they are digits.
        numbers: Columns of finite numbers.
        optional: Those of ``text`` and ``numbers`` that may be absent or have missing cells.
        what: What messages call a table that has no path, such as ``"units table"``.

    Returns:
        The columns asked for, under the names asked for; every column if none is. The index
        holds each row's line in the file, ``attrs["source"]`` the name that messages use, and
        ``attrs["warnings"]`` what the user should be told.

    Raises:
        InputError: Naming the file, line and column of the first problem.
    """
    import pandas as pd

    notes = Notes()
    table = open_table(source, what, [*text, *numbers], notes)
    if not text and not numbers:
        numbers = [name for name in table.columns if table.is_numeric(name)]
        optional = wanted = table.columns
    else:
        wanted = [name for name in (*text, *numbers) if name not in optional or table.find(name)]
    columns: dict[str, Any] = {}
    for name in wanted:
        if name in numbers:
            columns[name] = table.numbers(name, missing=name in optional)
        else:
            columns[name] = [cell or None for cell in table.text(name, missing=name in optional)]
    frame = pd.DataFrame(columns, index=pd.Index(table.lines, name="line"))
    frame.attrs.update(source=table.label, warnings=list(notes.messages()))
    return frame


def places_in(known: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Where each wanted name is among the known ones, or -1. Case counts only where it must."""
    exact = {name: place for place, name in enumerate(known)}
    spellings = collections.Counter(name.casefold() for name in known)
    loose = {name.casefold(): exact[name] for name in known if spellings[name.casefold()] == 1}
    return [exact.get(name, loose.get(name.casefold(), -1)) for name in wanted]


def is_frame(source: object) -> bool:
    """Whether this is a DataFrame; pandas is not imported to find out."""
    return "pandas" in sys.modules and isinstance(source, sys.modules["pandas"].DataFrame)


def _is_remark(cells: list[str]) -> bool:
    return not any(re.match(r"\W*\d", cell) for cell in cells) and not all(map(is_missing, cells))


def _numbered(count: int) -> list[str]:
    return [str(number) for number in range(1, count + 1)]


def _cell(value: object) -> str:
    """A value in memory as the text that a file would hold."""
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else repr(float(value)).removesuffix(".0")
    return as_seen(str(value)).strip()
