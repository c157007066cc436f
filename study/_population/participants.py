"""The participants table, and which of its rows belongs to each map."""

import collections
import contextlib
import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import exists
from .._notes import Notes, counted, names, quoted
from .._tables.numbers import is_missing, is_number
from .._tables.reader import Table, open_table

IDENTIFIERS = ("participant_id", "subject")
# What tells one participant's maps apart: the entity in a file's name, and its columns
REPEATS = {"ses": ("session", "session_id", "ses"), "run": ("run",), "task": ("task",)}


@dataclasses.dataclass(frozen=True)
class Origin:
    """Whose map this is, as far as its file says.

    Attributes:
        label: How messages name the map.
        participant: ``None`` if only the table can tell.
        entities: Of :data:`REPEATS`, those in the file's name.
    """

    label: str
    participant: str | None = None
    entities: Mapping[str, str] = dataclasses.field(default_factory=dict)


def label_key(label: str, entity: str = "sub") -> str:
    """What ``sub-01``, ``01`` and a spreadsheet's ``1`` have in common."""
    bare = label.strip().casefold().removeprefix(f"{entity}-")
    return bare.lstrip("0") or "0" if bare.isdecimal() else bare


def open_labelled(source: Any, what: str, notes: Notes) -> Table:
    """Open a table, whose column of labels, by either name, shows its header and separator."""
    for identifier in IDENTIFIERS:
        with contextlib.suppress(InputError):
            if (table := open_table(source, what, [identifier], notes)).find(identifier):
                return table
    return open_table(source, what, notes=notes)


def read_participants(
    source: Any, origins: Sequence[Origin], notes: Notes
) -> tuple[Table, list[str]]:
    """The table with one row per map, in the maps' order, and each map's participant."""
    table = open_labelled(source, "participants table", notes)
    column = next(filter(None, map(table.find, IDENTIFIERS)), None) or table.require(
        IDENTIFIERS[0], "Name the column of labels participant_id or subject."
    )
    labels = table.text(column)
    origins = _named_in_paths(origins, labels)
    if all(origin.participant for origin in origins):
        rows = _rows_by_label(table, labels, origins, notes)
    else:
        rows = _rows_in_order(table, labels, origins, notes)
    matched = dataclasses.replace(
        table, rows=[table.rows[row] for row in rows], lines=[table.lines[row] for row in rows]
    )
    return matched, [labels[row] for row in rows]


def read_variable(table: Table, column: str, participants: Sequence[str]) -> np.ndarray:
    """One column, as numbers or as text, with no value missing."""
    cells = table.cells(column)
    numeric = [is_number(cell) for cell in cells]
    # Among words, "none" is a level, as of a dose.
    absent = [is_missing(cell) and (any(numeric) or cell.lower() != "none") for cell in cells]
    if any(absent):
        who = dict.fromkeys(np.compress(absent, participants).tolist())
        raise InputError(
            f"{table.place(absent.index(True))}: {quoted(column)} is missing for {names(who)}. "
            "Fill it in, leave out the maps of those participants, or drop it from the formula."
        )
    if all(numeric):
        return table.numbers(column)
    if 2 * sum(numeric) > len(cells) and len(set(cells)) > len(cells) / 3:
        table.refuse(column, numeric.index(False), "is not a number, as the others are")
    spellings: dict[str, str] = {}
    for row, cell in enumerate(cells):
        if (first := spellings.setdefault(cell.casefold(), cell)) != cell:
            table.refuse(
                column, row, f"differs only in case from {quoted(first)}", "Spell them alike."
            )
    return np.array(cells)


def _named_in_paths(origins: Sequence[Origin], labels: Sequence[str]) -> Sequence[Origin]:
    """Files without a ``sub-`` label may still hold the table's, as ``P07/con_0001.nii`` does."""
    if any(origin.participant for origin in origins):
        return origins
    wanted = {label.casefold(): label for label in labels}
    found = []
    for origin in origins:
        path = origin.label.casefold()
        # A bare number is a label only as the name of the file or of its folder.
        words = {word for word in re.split(r"[\\/_.]", path) if not word.isdecimal()}
        words |= {part.partition(".")[0] for part in re.split(r"[\\/]", path)[-2:]}
        found.append([wanted[word] for word in words & wanted.keys()])
    if any(len(own) > 1 for own in found) or len({own[0] for own in found if own}) < 2:
        return origins
    return [
        dataclasses.replace(origin, participant=own[0] if own else origin.label)
        for origin, own in zip(origins, found, strict=True)
    ]


def _rows_by_label(
    table: Table, labels: Sequence[str], origins: Sequence[Origin], notes: Notes
) -> list[int]:
    rows_of = collections.defaultdict(list)
    for row, label in enumerate(labels):
        rows_of[label_key(label)].append(row)
    owners = {label_key(str(origin.participant)): str(origin.participant) for origin in origins}
    if strangers := [label for key, label in owners.items() if key not in rows_of]:
        raise InputError(
            f"{table.label} has no row for {names(strangers)}; it lists {names(labels, 4)}. "
            "Add a row for each participant, or leave their maps out."
        )
    if unused := [labels[rows[0]] for key, rows in rows_of.items() if key not in owners]:
        notes.add(f"no map was given for {names(unused)}, who will be left out.", table.label)
    repeats = {
        entity: [label_key(cell, entity) for cell in table.cells(column)]
        for entity, columns in REPEATS.items()
        for column in filter(None, map(table.find, columns))
    }
    chosen = []
    for origin in origins:
        own = rows = rows_of[label_key(str(origin.participant))]
        for entity in repeats.keys() & origin.entities.keys():
            wanted = label_key(origin.entities[entity], entity)
            if len(own) > 1 or entity == "ses":
                rows = [row for row in rows if repeats[entity][row] == wanted]
        if not rows:
            raise InputError(
                f"No row of {quoted(labels[own[0]])} in {table.label} has the session, run and "
                f"task of {origin.label}. Add one, spelt as in the file's name."
            )
        if len(rows) > 1:
            raise _duplicate(table, labels, rows)
        chosen.append(rows[0])
    return chosen


def _rows_in_order(
    table: Table, labels: Sequence[str], origins: Sequence[Origin], notes: Notes
) -> list[int]:
    if len(labels) != len(origins):
        raise InputError(
            f"{table.label} has {counted(len(labels), 'row')} for {counted(len(origins), 'map')}. "
            "Maps without a sub- label in their paths are matched to the rows in order, so give "
            "one row for each."
        )
    keys = list(map(label_key, labels))
    repeated = [key for key, count in collections.Counter(keys).items() if count > 1]
    says_why = any(table.find(column) for columns in REPEATS.values() for column in columns)
    if len(repeated) == 1 and not says_why:
        raise _duplicate(table, labels, [row for row, key in enumerate(keys) if key in repeated])
    if any(exists(origin.label) for origin in origins):
        notes.add(
            f"the maps have no sub- label, so they were matched to its rows in order, from "
            f"{origins[0].label} ({labels[0]}) to {origins[-1].label} ({labels[-1]}).",
            table.label,
        )
    return list(range(len(labels)))


def _duplicate(table: Table, labels: Sequence[str], rows: Sequence[int]) -> InputError:
    return InputError(
        f"{table.place(rows[1])}: {quoted(labels[rows[1]])} has more than one row (a duplicate). "
        "Keep one. For repeated maps, add a column session or run that matches the ses- or run- "
        "label of each file."
    )
