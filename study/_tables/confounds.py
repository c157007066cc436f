"""Confounds, censoring and drift: everything that is projected out of a run."""

import dataclasses
import fnmatch
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._files import as_list, is_path
from .._limits import require_memory
from .._notes import Notes, counted, listed, names
from .._options import Reading
from .._timing.spm import is_matlab, spm_regressors
from .reader import Table, open_table

# Names are matched without case or punctuation, which covers fMRIPrep's older CamelCase too.
_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_OLD_NAMES = {"trans_x": "X", "trans_y": "Y", "trans_z": "Z"}
_SETS = {
    "motion": _MOTION,
    "motion24": tuple(
        name + expansion
        for expansion in ("", "_derivative1", "_power2", "_derivative1_power2")
        for name in _MOTION
    ),
    "wm_csf": ("white_matter", "csf"),
}
_PATTERNS = {"compcor": "a_comp_cor_0[0-5]", "outliers": "motion_outlier*", "all": "*"}
_DISPLACEMENT = "framewise_displacement"
_FEWEST_FREE_SCANS = 4


class Confounds(NamedTuple):
    """One run's confounds: (scans, columns) values, and (scans,) bool for the censored scans."""

    label: str | None
    columns: list[str]
    values: np.ndarray
    censored: np.ndarray


def read_confounds(
    sources: Any, scans: Sequence[int], runs: Sequence[str], reading: Reading, notes: Notes
) -> list[Confounds]:
    """Read each run's confounds. ``scans`` and ``runs`` are the runs' lengths and labels."""
    tables = [_open(source, notes) for source in as_list(sources)]
    if all(table is None for table in tables):
        tables = [None] * len(scans)
    elif len(scans) > 1 and len(tables) == 1 and tables[0] and len(tables[0].rows) == sum(scans):
        run_of = np.repeat(np.arange(len(scans)), scans)  # as in AFNI's dfile_rall.1D
        tables = [tables[0].select(run_of == run) for run in range(len(scans))]
    if len(tables) != len(scans):
        raise InputError(
            f"{listed(table.label for table in tables if table)}: "
            f"{counted(len(tables), 'confounds table')} for {counted(len(scans), 'run')}. "
            f"Give one per run, in the same order, or one with all {sum(scans)} rows."
        )
    return [_for_run(*each, reading, notes) for each in zip(tables, scans, runs, strict=True)]


def nuisance_basis(confounds: Confounds, tr: float, high_pass: float, run: str) -> np.ndarray:
    """(scans, terms) orthonormal columns spanning the mean, drift, confounds and censored scans."""
    scans, kept = len(confounds.censored), ~confounds.censored
    cosines = drift_terms(scans, tr, high_pass)
    what = f"Removing {counted(cosines, 'drift term')} from {run}"
    require_memory(32 * scans * cosines, what, "Lower high_pass (it is in Hz).")
    drift = np.cos(np.pi / scans * np.outer(np.arange(scans) + 0.5, np.arange(1, cosines + 1)))
    smooth = _orthonormal(np.hstack([drift, confounds.values])[kept])
    free = np.count_nonzero(kept) - smooth.shape[1]
    if free < _FEWEST_FREE_SCANS:
        raise InputError(
            f"{run} has {scans} scans, and too few are left to fit after "
            f"{counted(np.count_nonzero(~kept), 'censored scan')}, "
            f"{counted(len(confounds.columns), 'confound')} and {counted(cosines, 'drift term')}. "
            "Choose fewer with --confound-columns, censor less, or lower high_pass (it is in Hz)."
        )
    basis = np.zeros((scans, scans - free))
    basis[kept, : smooth.shape[1]] = smooth
    basis[~kept, smooth.shape[1] :] = np.eye(int((~kept).sum()))
    return basis


def drift_terms(scans: int, tr: float, high_pass: float) -> int:
    """How many discrete cosines are slower than ``high_pass`` Hz."""
    return math.floor(min(2 * scans * tr * high_pass, scans - 1))


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    """A constant, then a basis of what the columns add to it, whatever their scales and rank."""
    if not len(columns):
        return np.zeros((0, 0))
    constant = np.full((len(columns), 1), len(columns) ** -0.5)
    varying = columns[:, (columns != columns[0]).any(axis=0)]
    centred = varying / np.abs(varying).max(axis=0)
    centred -= centred.mean(axis=0)
    vectors, sizes, _ = np.linalg.svd(centred / np.linalg.norm(centred, axis=0), False)
    return np.hstack([constant, vectors[:, sizes > 1e-7]])


def _open(source: Any, notes: Notes) -> Table | None:
    if source is None:
        return None
    if is_matlab(source):
        return dataclasses.replace(open_table(spm_regressors(source), "R"), label=str(source))
    table = open_table(source, "confounds table", notes=notes)
    if is_path(source) and not table.has_header and len(table.columns) == 1:
        return dataclasses.replace(table, columns=[Path(source).name])
    return table


def _for_run(
    table: Table | None, scans: int, run: str, reading: Reading, notes: Notes
) -> Confounds:
    censored = np.arange(scans) < min(reading.dummy_scans, scans)
    if table is None:
        if reading.censor_fd is not None or set(reading.confound_columns) - {"none"}:
            raise InputError(
                f"{run} has no confounds table for --confound-columns or --censor-fd to use. "
                "Give one, or leave out the flag."
            )
        return Confounds(None, [], np.zeros((scans, 0)), censored)
    if len(table.rows) != scans:
        raise InputError(
            f"{table.label} has {counted(len(table.rows), 'row')}, but {run} has {scans} scans. "
            "Give one row per scan; if scans were removed, remove their rows too."
        )
    for name in _matching(table, "non_steady_state*"):
        censored |= table.numbers(name) != 0
    if reading.censor_fd is not None:
        table.require(_DISPLACEMENT, "Add it, or leave out --censor-fd.")
        censored |= _filled(table, _DISPLACEMENT) > reading.censor_fd

    columns = {}
    for name in _chosen_columns(table, reading.confound_columns, notes):
        values = _filled(table, name)
        if (marked := _marked_scans(name, values)) is None:
            columns[name] = values
        else:
            censored |= marked
    matrix = np.reshape(list(columns.values()), (-1, scans)).T
    return Confounds(table.label, list(columns), matrix, censored)


def _chosen_columns(table: Table, wanted: Sequence[str], notes: Notes) -> list[str]:
    if not wanted and _is_from_fmriprep(table):
        wanted = ["motion"]
        notes.add(
            "Of fMRIPrep's confounds, only the six motion parameters were used. "
            "--confound-columns chooses others."
        )
    if "none" in wanted and len(wanted) > 1:
        raise InputError(
            "--confound-columns none conflicts with naming columns. Give one or other."
        )
    if not wanted:
        return list(table.without_remarks(notes))
    chosen = [name for word in wanted for name in _columns_for(table, word)]
    return list(dict.fromkeys(chosen))


def _is_from_fmriprep(table: Table) -> bool:
    """Whether this is the full table, and not a selection that the user has already made."""
    has_motion = all(_find(table, name) for name in _MOTION)
    return has_motion and bool(_find(table, _DISPLACEMENT) and _matching(table, "*dvars"))


def _columns_for(table: Table, word: str) -> list[str]:
    """The columns that a set, a name or a pattern stands for."""
    if word == "none":
        return []
    found = {name: _find(table, name) for name in _SETS.get(word, [word])}
    lacking = [name for name, own in found.items() if own is None]
    if not lacking:
        return [own for own in found.values() if own]
    columns = [] if word in _SETS else _matching(table, _PATTERNS.get(word, word))
    if not columns and word != "outliers":  # A run without outliers has no such columns.
        raise InputError(
            f"{table.label} has no column {names((_PATTERNS.get(n, n) for n in lacking), most=3)}. "
            f"--confound-columns takes the sets {', '.join([*_SETS, *_PATTERNS])} and none, "
            f"patterns such as 'rot_*', or the table's own columns: {names(table.columns)}."
        )
    return columns


def _find(table: Table, name: str) -> str | None:
    return table.find(name) or table.find(_OLD_NAMES.get(name, name))


def _matching(table: Table, pattern: str) -> list[str]:
    """The columns that fit a wildcard pattern, whatever their case and underscores."""
    plain = pattern.casefold().replace("_", "")
    return [
        name
        for name in table.columns
        if fnmatch.fnmatchcase(name.casefold().replace("_", ""), plain)
    ]


def _filled(table: Table, name: str) -> np.ndarray:
    """A column whose first row may be n/a, as a difference between scans has to be."""
    values = table.numbers(name, missing=True)
    for row in np.flatnonzero(np.isnan(values[1:]))[:1]:
        remedy = "Only the first row may be n/a. Fill it in, or choose other --confound-columns."
        table.refuse(name, row + 1, "is missing", remedy)
    values[0] = values[1] if np.isnan(values[0]) else values[0]
    return values


def _marked_scans(name: str, values: np.ndarray) -> np.ndarray | None:
    """The scans that a column censors: a lone spike, or the rarer value of a censor list."""
    if np.count_nonzero(values) == 1:
        return values != 0
    if "censor" in name.lower() and np.isin(values, (0, 1)).all():
        return values != (values.mean() > 0.5)
    return None
