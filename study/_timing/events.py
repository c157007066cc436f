"""From whatever holds a study's timing to each run's checked events, in seconds."""

import collections
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import as_list, as_seen, exists, is_path, matching, natural_key, read_text, stem
from .._limits import MAX_CONDITIONS, MAX_EVENTS
from .._notes import Notes, counted, files, listed, names, quoted
from .._options import Reading
from .._study import Events
from .._tables.reader import open_table, parse_table
from .._tables.separators import column_key
from .event_tables import NO_DURATION, Trials, trials_from_table
from .fsl_afni import Clock, holds_only_numbers, read_timing_file
from .spm import is_matlab, spm_trials

_RUN_IN_NAME = re.compile(r"(?:^|[_.-])run[_-]?[0-9]+", re.IGNORECASE)
_WHOSE_IN_NAME = re.compile(r"^(?:(?:sub|ses)-[A-Za-z]*[0-9][A-Za-z0-9]*_)+")
_LARGEST_VALUE = 1e15
_LONGEST_IMPULSE = 0.01  # seconds
_EARLY_END = 0.75  # of the run


def read_events(
    sources: Any, clocks: Sequence[Clock], reading: Reading, notes: Notes
) -> list[Trials]:
    """Read the events of each run, in seconds and in order of onset."""
    whole_runs: list[Trials] = []
    by_condition: dict[str, list[Trials]] = collections.defaultdict(list)
    for name, source in _named_sources(sources):
        text = read_text(source, notes) if is_path(source) and not is_matlab(source) else None
        if text is not None and (name is not None or holds_only_numbers(text)):
            name = name or _condition_name(Path(source))
            by_condition[name] += read_timing_file(text, str(source), name, clocks, reading, notes)
        else:
            whole_runs += _read_runs(source, text, len(clocks), reading, notes)
    if reading.duration_column and by_condition:
        raise InputError("--duration-column needs events tables, not FSL or AFNI files.")

    groups = [_for_each_run(whole_runs, len(clocks), notes)] if whole_runs else []
    groups += [_require_each_run(name, parts, len(clocks)) for name, parts in by_condition.items()]
    if not groups:
        raise InputError("No events were given. Give one events file for each run.")
    return [
        _checked(_in_seconds(Trials.join(parts), clock, reading, notes), clock, notes)
        for clock, *parts in zip(clocks, *groups, strict=True)
    ]


def conditions_of(runs: Iterable[Trials], notes: Notes) -> tuple[str, ...]:
    """The sorted names of all conditions in any run."""
    runs = list(runs)
    conditions = sorted({name for run in runs for name in run.condition})
    where = files(run.label for run in runs)
    if not conditions:
        raise InputError(f"{where}: there are no events. Give the timing of the task.")
    if len(conditions) > MAX_CONDITIONS:
        raise InputError(
            f"{where}: {len(conditions):,} conditions are beyond the limit of {MAX_CONDITIONS:,}. "
            "Check that --condition-column names the right column."
        )
    spellings = collections.Counter(name.casefold() for name in conditions)
    alike = [name for name in conditions if spellings[name.casefold()] > 1]
    if alike:
        notes.add(f"The conditions {names(alike)} differ only in case, and are kept apart.")
    for run in runs:
        absent = sorted(set(conditions) - set(run.condition))
        if absent:
            notes.add(f"no events of {names(absent)}, which other runs have.", run.label)
    return tuple(conditions)


def numbered(trials: Trials, conditions: Sequence[str]) -> Events:
    """Replace the conditions' names by their places in ``conditions``."""
    place = {name: index for index, name in enumerate(conditions)}
    condition = np.array([place[name] for name in trials.condition], np.int32)
    return Events(trials.onset, trials.duration, trials.amplitude, condition)


def split_name(text: str, folder: Path = Path()) -> tuple[str | None, str]:
    """Split ``NAME=FILE``, unless the whole is a file's name. The condition's name may hold "="."""
    if not exists(folder / text):
        for equals in re.finditer("(?<=.)=", text):
            name, file = text[: equals.start()].strip(), text[equals.end() :]
            if name and file and (exists(folder / file) or "=" not in file):
                return name, file
    return None, text


def _named_sources(sources: Any) -> Iterator[tuple[str | None, Any]]:
    """Each source, with the name of its condition where the caller gave one."""
    for source in as_list(sources):
        if isinstance(source, Mapping) and "onset" not in map(column_key, map(str, source)):
            pairs = [(str(name), file) for name, own in source.items() for file in as_list(own)]
        else:
            pairs = [split_name(source) if isinstance(source, str) else (None, source)]  # type: ignore[list-item]
        for name, item in pairs:
            if name is not None and (not is_path(item) or is_matlab(item)):
                raise InputError(
                    f"The condition {quoted(name)} needs the path of an FSL or AFNI timing file. "
                    "Give any other timing as a table with columns onset, duration and trial_type."
                )
            yield from ((name, file) for file in (matching(item) if is_path(item) else [item]))


def _condition_name(path: Path) -> str:
    """A file's name, without the parts that differ between subjects and runs."""
    name = _WHOSE_IN_NAME.sub("", as_seen(stem(path)))
    return _RUN_IN_NAME.sub("", name).strip("_.-") or "task"


def _read_runs(
    source: Any, text: str | None, runs: int, reading: Reading, notes: Notes
) -> list[Trials]:
    """The events of one run, or of each if a table has a column that numbers them."""
    if is_matlab(source):
        if reading.duration_column or reading.modulators:
            notes.add("--duration-column and --modulator do not apply to an SPM file.", str(source))
        return [spm_trials(source, reading.event_units, notes)]
    expected = (
        "onset",
        reading.duration_column or "duration",
        reading.condition_column or "trial_type",
    )
    table = (
        open_table(source, "events table")
        if text is None
        else parse_table(text, str(source), expected)
    )
    run_of = table.text("run", missing=True) if table.find("run") else []
    labels = sorted(set(run_of) - {""}, key=natural_key)
    if len(labels) > 1 and runs == 1:
        notes.add("its column 'run' varies, but all events were used for one run.", table.label)
    if len(labels) < 2 or runs == 1:
        return [trials_from_table(table, reading, notes)]
    run_of = table.text("run")
    parts = (table.select([own == label for own in run_of]) for label in labels)
    return [trials_from_table(part, reading, notes) for part in parts]


def _for_each_run(tables: list[Trials], runs: int, notes: Notes) -> list[Trials]:
    if len(tables) == 1 and runs > 1:
        notes.add("the only events table, so it is used for every run.", tables[0].label)
        return tables * runs
    if len(tables) != runs:
        raise InputError(
            f"There are {counted(len(tables), 'events table')} for {counted(runs, 'run')}: "
            f"{files(table.label for table in tables)}. Give one per run, in the same order; each "
            "value of a column 'run' counts as a table."
        )
    return tables


def _require_each_run(name: str, parts: list[Trials], runs: int) -> list[Trials]:
    if len(parts) != runs:
        raise InputError(
            f"{listed(dict.fromkeys(part.label for part in parts))}: the condition {quoted(name)} "
            f"has timing for {counted(len(parts), 'run')}, but the study has {runs}. Give each "
            "condition one FSL file per run, in run order, as NAME=FILE if their names differ; "
            "or one AFNI file, with --event-format afni."
        )
    return parts


def _in_seconds(trials: Trials, clock: Clock, reading: Reading, notes: Notes) -> Trials:
    if trials.onset.size > MAX_EVENTS:
        raise InputError(
            f"{trials.label} has {trials.onset.size:,} events, beyond the limit of {MAX_EVENTS:,} "
            "in a run. Join events that follow each other into blocks."
        )
    unknown = np.isnan(trials.duration)
    values = np.concatenate([trials.onset, trials.duration[~unknown], trials.amplitude])
    if not (np.abs(values) < _LARGEST_VALUE).all():
        raise InputError(f"{trials.label} holds a value beyond {_LARGEST_VALUE:g}. Correct it.")
    if unknown.any() and reading.event_duration is None:
        notes.add(NO_DURATION, trials.label)
    unit = clock.seconds_per(reading.event_units)
    duration = np.where(unknown, reading.event_duration or 0.0, trials.duration * unit)
    duration = _brief_as_impulses(duration, trials, notes)
    timed = Trials(trials.label, trials.onset * unit, duration, trials.amplitude, trials.condition)
    return timed.select(np.lexsort((timed.amplitude, duration, timed.condition, timed.onset)))


def _brief_as_impulses(duration: np.ndarray, trials: Trials, notes: Notes) -> np.ndarray:
    """A few milliseconds are how many programs write an impulse, if a condition has no longer."""
    lasting = set(trials.condition[duration > _LONGEST_IMPULSE])
    brief = np.array([name not in lasting for name in trials.condition], bool)
    if duration[brief].any() and ((duration[~brief] > 0) & (duration[~brief] < 1)).any():
        notes.add(
            f"the events of {names(dict.fromkeys(trials.condition[brief]))} last at most 10 ms, so "
            "they are impulses, worth one second each, while other short events keep their "
            "lengths. To compare the two, give them like durations.",
            trials.label,
        )
    return np.where(brief, 0.0, duration)


def _checked(trials: Trials, clock: Clock, notes: Notes) -> Trials:
    """Compare the events with the run's length, which is how wrong units show."""
    count, end = trials.onset.size, clock.seconds
    if not count:
        return trials
    run = f"{end:g} s ({clock.scans} scans, TR {clock.tr:g} s)"
    late = np.count_nonzero(trials.onset >= end)
    if late > count / 2:
        raise InputError(
            f"{trials.label}: {late} of {counted(count, 'event')} start after the run ends at "
            f"{run}; the last starts at {trials.onset.max():g} s. If the times are in ms or scans, "
            "give --event-units. Otherwise check --tr, and that time counts from this run's start."
        )
    if np.count_nonzero(trials.duration > end) > count / 2:
        raise InputError(
            f"{trials.label}: most events last longer than the whole run of {run}. Give durations "
            "in the same unit as onsets, and name that unit with --event-units."
        )
    if doubt := _doubt_about_units(trials, clock):
        advice = "If the times are not in seconds, check --event-units."
        notes.add(f"{doubt} the run of {run}. {advice}", trials.label)
    if len(set(zip(*trials.arrays(), strict=True))) < count:
        notes.add("some events are listed more than once; their responses add up.", trials.label)
    return trials


def _doubt_about_units(trials: Trials, clock: Clock) -> str | None:
    """What times in scans look like when they are read as seconds, at a short or a long TR."""
    last = (trials.onset + trials.duration).max()
    if late := np.count_nonzero(trials.onset >= clock.seconds):
        return f"{late} of {trials.onset.size} events start after the end of"
    if last <= clock.seconds / 2:
        return "every event ends in the first half of"
    if trials.onset.max() < clock.scans and last < _EARLY_END * clock.seconds:
        return f"no event starts later than {clock.scans} s into"
    return None
