"""Events as a file states them, and reading them from a table with a header."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np

from .._errors import InputError
from .._notes import Notes, counted, listed, names, quoted
from .._options import Reading
from .._tables.numbers import is_number
from .._tables.reader import Table

_ONLY_CONDITION = "task"
_MOST_CANDIDATE_LEVELS = 24
NO_DURATION = (
    "events with no duration are modelled as impulses. Give --event-duration if they last."
)


@dataclasses.dataclass(frozen=True)
class Trials:
    """Events with named conditions, each array of shape (events,).

    Attributes:
        label: The files that they came from.
        onset: In the unit of the file, until converted.
        duration: Likewise; NaN where the file gives none.
        amplitude: Height of the stimulus.
        condition: Names, as an array of objects.
    """

    label: str
    onset: np.ndarray
    duration: np.ndarray
    amplitude: np.ndarray
    condition: np.ndarray

    @classmethod
    def of(cls, label: str, name: str, onset: object, duration: object, amplitude: object) -> Self:
        """One condition's events; a single duration or amplitude holds for all of them."""
        parts = (np.asarray(part, float) for part in (onset, duration, amplitude))
        onsets, durations, amplitudes = map(np.ravel, np.broadcast_arrays(*parts))
        return cls(label, onsets, durations, amplitudes, np.full(onsets.size, name, object))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        """All the events of several parts."""
        label = ", ".join(dict.fromkeys(part.label for part in parts))
        return cls(label, *map(np.concatenate, zip(*(p.arrays() for p in parts), strict=True)))

    def arrays(self) -> tuple[np.ndarray, ...]:
        """Onsets, durations, amplitudes and conditions."""
        return self.onset, self.duration, self.amplitude, self.condition

    def select(self, index: np.ndarray) -> Self:
        """Some of the events, or all in another order."""
        return type(self)(self.label, *(array[index] for array in self.arrays()))


def trials_from_table(table: Table, reading: Reading, notes: Notes) -> Trials:
    """Read a BIDS-style events table."""
    table.require("onset")
    if reading.duration_column is not None:
        table.require(reading.duration_column, "Give one of them to --duration-column.")
    elif reading.event_duration is None:
        table.require("duration", "Add it, or give --event-duration or --duration-column.")
    column = _condition_column(table, reading, notes)
    if column is not None:
        table = _rows_with_condition(table, column, notes)
    count = len(table.rows)

    onset = table.numbers("onset")
    duration = _durations(table, reading, notes)
    amplitude = table.numbers("modulation") if table.find("modulation") else np.ones(count)
    condition = table.text(column) if column is not None else [_ONLY_CONDITION] * count
    trials = Trials(table.label, onset, duration, amplitude, np.array(condition, object))
    return Trials.join([trials, *_table_modulators(table, trials, reading.modulators, notes)])


def modulated(trials: Trials, name: str, values: np.ndarray, taken: Iterable[str]) -> Trials:
    """A parametric modulator of one condition: its events, as high as the centred ``values``."""
    full_name = f"{trials.condition[0]}_x_{name}"
    if full_name in taken:
        raise InputError(
            f"{trials.label}: the modulator {quoted(full_name)} would share its name with a "
            "condition. Rename one of them."
        )
    with np.errstate(over="ignore", invalid="ignore"):  # Refused later, as not finite.
        centred = values - values.mean()
    return Trials.of(trials.label, full_name, trials.onset, trials.duration, centred)


def _durations(table: Table, reading: Reading, notes: Notes) -> np.ndarray:
    """NaN stands for ``--event-duration``, which is in seconds whatever the table's unit."""
    column = reading.duration_column or "duration"
    if not table.find(column):
        return np.full(len(table.rows), np.nan)
    duration = table.numbers(column, missing=True)
    for row in np.flatnonzero(duration < 0)[:1]:
        table.refuse(column, row, "is negative")
    unknown = np.flatnonzero(np.isnan(duration))
    if unknown.size and reading.event_duration is None:
        others = (table.lines[row] for row in unknown[1:])
        notes.add(NO_DURATION, listed([table.place(unknown[0]), *others]))
        duration[unknown] = 0
    return duration


def _condition_column(table: Table, reading: Reading, notes: Notes) -> str | None:
    if reading.condition_column is not None:
        return table.require(reading.condition_column, "Give one of them to --condition-column.")
    column = table.find("trial_type")
    if column is None and table.rows:
        timing = [table.find(name) for name in ("onset", "duration", "modulation")]
        candidates = [
            name
            for name, cells in zip(table.columns, zip(*table.rows, strict=True), strict=True)
            if name not in timing and 1 < len(set(cells)) <= _MOST_CANDIDATE_LEVELS
        ]
        advice = f" Candidates for --condition-column: {names(candidates)}." if candidates else ""
        notes.add(
            f"no trial_type column, so all events are one condition, '{_ONLY_CONDITION}'.{advice}",
            table.label,
        )
    return column


def _rows_with_condition(table: Table, column: str, notes: Notes) -> Table:
    named = np.array(table.text(column, missing=True), object) != ""
    if named.all():
        return table
    if table.find("duration"):
        # Refuse a row that lacks its condition because two of its cells have run together.
        table.select(list(map(is_number, table.cells("onset")))).numbers("duration", missing=True)
    skipped = counted(np.count_nonzero(~named), "row")
    notes.add(f"left out {skipped} whose {quoted(column)} is n/a.", table.label)
    return table.select(named)


def _table_modulators(
    table: Table, trials: Trials, columns: Sequence[str], notes: Notes
) -> list[Trials]:
    conditions = dict.fromkeys(trials.condition)
    parts = []
    for column in columns:
        table.require(column, "Give one of them to --modulator.")
        values = table.numbers(column, missing=True)
        known = ~np.isnan(values)
        varying = [
            own
            for own in (known & (trials.condition == name) for name in conditions)
            if np.unique(values[own]).size > 1
        ]
        parts += [modulated(trials.select(own), column, values[own], conditions) for own in varying]
        if not varying:
            notes.add(
                f"{quoted(column)} varies within no condition, so it modulates none.", table.label
            )
        elif not known.all():
            notes.add(f"events whose {quoted(column)} is n/a are not modulated.", table.label)
    return parts
