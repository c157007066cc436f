"""Timing files that hold one condition: FSL's three columns, and AFNI's row per run."""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._notes import Notes, counted, quoted
from .._options import Reading
from .._tables.numbers import is_missing, is_number, parse_number
from .._tables.reader import parse_table
from .._tables.separators import Row
from .event_tables import Trials, modulated

_AFNI_EVENT = re.compile(r"(?P<onset>[^*:]+)(?:\*(?P<amplitude>[^*:]+))?(?::(?P<duration>[^*:]+))?")
_AFNI_MODULATOR = "amplitude"


class Clock(NamedTuple):
    """A run's length in scans, and the seconds between them."""

    scans: int
    tr: float

    @property
    def seconds(self) -> float:
        """The run's length."""
        return self.scans * self.tr

    def seconds_per(self, unit: str | None) -> float:
        """The length of one unit of ``--event-units``."""
        return {"scans": self.tr, "ms": 0.001}.get(unit or "seconds", 1.0)


def holds_only_numbers(text: str) -> bool:
    """Whether text has no header, as FSL's and AFNI's files have none."""
    cells = (cell for row in _rows(text) for word in row.cells for cell in re.split("[,;*:]", word))
    return all(is_missing(cell) or is_number(cell) for cell in cells)


def read_timing_file(
    text: str, label: str, name: str, clocks: Sequence[Clock], reading: Reading, notes: Notes
) -> list[Trials]:
    """Read one condition: for one run from an FSL file, for every run from an AFNI file."""
    rows = _rows(text)
    if not rows:
        notes.add("empty, so its condition has no events there.", label)
        return [Trials.of(label, name, [], [], [])]
    is_fsl = (reading.event_format or _format_of(rows, label, len(clocks))) == "fsl"
    if reading.modulators and (is_fsl or reading.modulators != (_AFNI_MODULATOR,)):
        raise InputError(
            "--modulator needs events tables with a header, not FSL or AFNI files. The exception "
            f"is --modulator {_AFNI_MODULATOR}, for AFNI's onset*amplitude."
        )
    if is_fsl:
        return [_fsl_trials(text, label, name)]
    runs = _afni_runs(rows, label, name, clocks, reading, notes)
    if any((run.onset < 0).any() for run in runs):
        notes.add("negative times are fillers, as in AFNI, and were left out.", label)
    return _afni_amplitudes([run.select(run.onset >= 0) for run in runs], reading, notes)


def _afni_amplitudes(runs: list[Trials], reading: Reading, notes: Notes) -> list[Trials]:
    """Amplitudes are heights (3dDeconvolve's AM1), or on request a modulator (its AM2)."""
    every = Trials.join(runs)
    if np.unique(every.amplitude).size < 2:
        return runs
    if not reading.modulators:
        notes.add(
            "amplitudes were used as the events' heights, as by -stim_times_AM1. For a mean "
            f"response and a modulator, as by -stim_times_AM2, give --modulator {_AFNI_MODULATOR}.",
            every.label,
        )
        return runs
    plain = dataclasses.replace(every, amplitude=np.ones(every.onset.size))
    both = Trials.join([plain, modulated(every, _AFNI_MODULATOR, every.amplitude, ())])
    run_of = np.tile(np.repeat(np.arange(len(runs)), [run.onset.size for run in runs]), 2)
    return [both.select(run_of == run) for run in range(len(runs))]


def _afni_runs(
    rows: list[Row], label: str, name: str, clocks: Sequence[Clock], reading: Reading, notes: Notes
) -> list[Trials]:
    runs = [_afni_row(row, label, name) for row in rows]
    if all(len(row.cells) == 1 and is_number(row.cells[0]) for row in rows):
        return _afni_column(Trials.join(runs), clocks, reading, notes)
    if len(runs) != len(clocks):
        raise InputError(
            f"{label} has {counted(len(runs), 'row')} for {counted(len(clocks), 'run')}. An AFNI "
            "timing file has one row per run, an FSL file has three columns, and an events table "
            "has a header with onset and duration."
        )
    return runs


def _rows(text: str) -> list[Row]:
    lines = (line.partition("#")[0].split() for line in text.replace('"', "").split("\n"))
    return [Row(number, cells) for number, cells in enumerate(lines, 1) if cells]


def _format_of(rows: list[Row], label: str, runs: int) -> str:
    if any("*" in cell or ":" in cell for row in rows for cell in row.cells):
        return "afni"
    if all(len(row.cells) == 1 and re.search("[,;]", row.cells[0]) for row in rows):
        return "fsl"
    three_columns = sum(len(row.cells) == 3 for row in rows)
    if len(rows) != runs:
        return "fsl" if three_columns >= len(rows) / 2 else "afni"
    if three_columns < len(rows):
        return "afni"
    values = np.array([[parse_number(cell) for cell in row.cells] for row in rows], float)
    rising, named_for_afni = bool((np.diff(values) > 0).all()), label.lower().endswith(".1d")
    if rising == named_for_afni:
        return "afni" if rising else "fsl"
    raise InputError(
        f"{label} could hold FSL's onset, duration and weight, or three AFNI onsets for each run. "
        "Give --event-format fsl or --event-format afni."
    )


def _fsl_trials(text: str, label: str, name: str) -> Trials:
    table = parse_table(text, label, header=False)
    if len(table.columns) != 3:
        raise InputError(
            f"{label} has {counted(len(table.columns), 'column')} and no header. "
            "Give FSL's three columns (onset, duration, weight), or a table with a header."
        )
    table = dataclasses.replace(table, columns=("onset", "duration", "weight"))
    onset, duration, weight = map(table.numbers, table.columns)
    for row in np.flatnonzero(duration < 0)[:1]:
        table.refuse("duration", row, "is negative")
    # A row of weight 0 is how FSL users write a condition that never happened.
    return Trials.of(label, name, onset, duration, weight).select(weight != 0)


def _afni_row(row: Row, label: str, name: str) -> Trials:
    events = [_afni_event(cell, f"{label}, line {row.line}") for cell in row.cells if cell != "*"]
    return Trials.of(label, name, *np.reshape(events, (-1, 3)).T)


def _afni_event(cell: str, place: str) -> tuple[float, ...]:
    """Onset, duration and amplitude from ``onset[*amplitude][:duration]``."""
    match = _AFNI_EVENT.fullmatch(cell)
    parts = {key: part for key, part in match.groupdict().items() if part} if match else {}
    values = {key: parse_number(part) for key, part in parts.items() if "," not in part}
    good = {
        key: value for key, value in values.items() if value is not None and math.isfinite(value)
    }
    if not parts or len(good) < len(parts) or good.get("duration", 0) < 0:
        raise InputError(
            f"{place}: cannot read {quoted(cell)}. Write onset, onset:duration or "
            "onset*amplitude:duration, with one amplitude and no negative duration."
        )
    return good["onset"], good.get("duration", math.nan), good.get("amplitude", 1.0)


def _afni_column(
    trials: Trials, clocks: Sequence[Clock], reading: Reading, notes: Notes
) -> list[Trials]:
    """A single column: a 0 or 1 for each scan, one onset for each run, or times across the runs."""
    count = trials.onset.size
    lengths = np.array([clock.seconds / clock.seconds_per(reading.event_units) for clock in clocks])
    if count > max(2, len(clocks)) and np.isin(trials.onset, (0, 1)).all():
        return _afni_indicators(trials, clocks, lengths)
    if count == len(clocks) and (trials.onset < lengths).all():
        if count > 1:
            notes.add("read as one onset for each run, timed from that run's start.", trials.label)
        return [trials.select(np.array([run])) for run in range(count)]
    if len(clocks) > 1:
        notes.add("one column, so read as AFNI's global times across the runs.", trials.label)
    starts = np.cumsum(lengths) - lengths
    run_of = np.searchsorted(starts[1:], trials.onset, side="right")
    shifted = dataclasses.replace(trials, onset=trials.onset - starts[run_of])
    return [shifted.select(run_of == run) for run in range(len(clocks))]


def _afni_indicators(trials: Trials, clocks: Sequence[Clock], lengths: np.ndarray) -> list[Trials]:
    scans = [clock.scans for clock in clocks]
    if trials.onset.size != sum(scans):
        raise InputError(
            f"{trials.label} holds a 0 or 1 for each of {trials.onset.size} scans, but the data "
            f"have {sum(scans)}. Give one row per scan, or a file of onset times."
        )
    return [
        Trials.of(trials.label, trials.condition[0], np.flatnonzero(on) * step, step, 1.0)
        for on, step in zip(np.split(trials.onset, np.cumsum(scans)), lengths / scans, strict=False)
    ]
