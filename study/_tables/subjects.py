"""The subjects table: one row per run, naming its subject and its files."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import exists, is_path
from .._notes import Notes, quoted
from .._surfaces.hemispheres import Hemispheres, paired_with_rows
from .._timing.events import split_name
from .reader import is_frame, open_table
from .separators import column_key

_REQUIRED = ("subject", "bold", "events")
_OPTIONAL = ("confounds", "mask", "tr", "sidecar")


@dataclasses.dataclass
class Subject:
    """One subject's sources: in each list, one entry per run, which is None if not given."""

    name: str
    bold: list[Any] = dataclasses.field(default_factory=list)
    events: list[Any] = dataclasses.field(default_factory=list)
    confounds: list[Any] = dataclasses.field(default_factory=list)
    mask: list[Any] = dataclasses.field(default_factory=list)
    tr: list[Any] = dataclasses.field(default_factory=list)
    sidecar: list[Any] = dataclasses.field(default_factory=list)


@contextlib.contextmanager
def naming_subject(name: str) -> Iterator[None]:
    """Say whose input it is that any refusal is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"Subject {quoted(name)}: {error}") from error


def read_subjects(source: Any, notes: Notes) -> list[Subject]:
    """Read the table; subjects are in the order of their first rows."""
    objects: dict[str, list[Any]] = {}
    if isinstance(source, list | tuple) and all(isinstance(row, Mapping) for row in source):
        keys = dict.fromkeys(key for row in source for key in row)
        source = {key: [row.get(key) for row in source] for key in keys}
    if is_frame(source) or isinstance(source, Mapping):
        source, objects = _set_objects_aside(source)
    table = open_table(source, "subjects table", _REQUIRED + _OPTIONAL, notes)
    for column in _REQUIRED:
        table.require(column, "It needs subject, bold and events, and may have confounds.")
    if not table.rows:
        raise InputError(f"{table.label} lists no subjects. Give it one row per run.")
    folder = Path(source).expanduser().parent if is_path(source) else Path()
    present = [column for column in (*_REQUIRED[1:], *_OPTIONAL) if table.find(column)]

    subjects: dict[str, Subject] = {}
    for row, name in enumerate(table.text("subject")):
        subject = subjects.setdefault(name, Subject(name))
        own = dataclasses.replace(table, rows=[table.rows[row]], lines=[table.lines[row]])
        with naming_subject(name):
            for column in (*_REQUIRED[1:], *_OPTIONAL):
                cell = own.text(column, missing=column in _OPTIONAL)[0] if column in present else ""
                if not cell:
                    value = None
                elif column == "tr":
                    value = float(own.numbers(column)[0])
                elif column in objects and not isinstance(objects[column][row], str):
                    value = objects[column][row]
                else:
                    value = _resolve(cell, folder, may_be_named=column == "events")
                getattr(subject, column).append(value)
    return [_with_hemispheres_joined(subject) for subject in subjects.values()]


def _with_hemispheres_joined(subject: Subject) -> Subject:
    """Rows that are a run's two hemispheres become one, so their other cells must agree."""
    rows, runs = zip(*paired_with_rows(subject.bold), strict=True)
    columns = {key: getattr(subject, key) for key in (*_REQUIRED[2:], *_OPTIONAL)}
    for row in set(range(len(subject.bold))) - set(rows):
        own = Path(subject.bold[row])
        first = next(at for at, run in zip(rows, runs, strict=True) if _is_half_of(own, run))
        for key in ("events", "confounds", "tr"):
            one, other = columns[key][first], columns[key][row]
            if _is_plain(one) and _is_plain(other) and one != other:
                raise InputError(
                    f"Subject {quoted(subject.name)}: {subject.bold[first]} and {own.name} are the "
                    f"hemispheres of one run, but their rows differ in {key}. Make them agree."
                )
    kept = {key: [cells[row] for row in rows] for key, cells in columns.items()}
    return Subject(subject.name, list(runs), **kept)


def _is_half_of(path: Path, run: Any) -> bool:
    return isinstance(run, Hemispheres) and path in (run.left, run.right)


def _set_objects_aside(source: Any) -> tuple[dict[Any, list[Any]], dict[str, list[Any]]]:
    """A table in memory may hold images, arrays and tables, which must not be turned into text."""
    columns = {name: [cells] if is_path(cells) else list(cells) for name, cells in source.items()}
    plain = {
        name: [cell if _is_plain(cell) else "in memory" for cell in cells]
        for name, cells in columns.items()
    }
    return plain, {column_key(str(name)): cells for name, cells in columns.items()}


def _is_plain(cell: object) -> bool:
    return cell is None or np.isscalar(cell) or is_path(cell) or type(cell).__name__ == "NAType"


def _resolve(cell: str, folder: Path, may_be_named: bool) -> Any:
    """A path relative to the table, which may have been typed on Windows."""
    name, text = split_name(cell, folder) if may_be_named else (None, cell)
    if "\\" in text and not exists(folder / text):
        text = text.replace("\\", "/")
    path = Path(text) if text.startswith("~/") else folder / text
    return path if name is None else {name: path}
