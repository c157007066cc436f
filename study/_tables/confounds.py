"""Confounds, censoring and drift: everything that is projected out of a run."""

import dataclasses
import fnmatch
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._bids.provenance import fmriprep_version
from .._errors import InputError
from .._files import as_list, exists, is_path, natural_key, read_json, stem
from .._limits import require_memory
from .._notes import Notes, counted, listed, names, quoted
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
_COMPONENTS = 6
_MOST_FLAGGED = 0.25  # of the scans, for a column's ones to be read as marks on bad scans


class Confounds(NamedTuple):
    """One run's confounds: (scans, columns) values, and (scans,) bool for the censored scans.

    ``displacement`` is the framewise displacement in mm, of the scans for which the table has one.
    """

    label: str | None
    columns: list[str]
    values: np.ndarray
    censored: np.ndarray
    displacement: np.ndarray = np.zeros(0)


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
        if (marked := _marked_scans(table, name, values, notes)) is None:
            columns[name] = values
        else:
            censored |= marked
    matrix = np.reshape(list(columns.values()), (-1, scans)).T
    return Confounds(table.label, list(columns), matrix, censored, _displacement(table))


def _displacement(table: Table) -> np.ndarray:
    """It is only reported, so a column that cannot be read is no reason to refuse the table."""
    try:
        values = table.numbers(_DISPLACEMENT, missing=True)
    except InputError:
        return np.zeros(0)
    return values[~np.isnan(values)]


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
    chosen = [name for word in wanted for name in _columns_for(table, word, notes)]
    return list(dict.fromkeys(chosen))


def _is_from_fmriprep(table: Table) -> bool:
    """Whether this is the full table, and not a selection that the user has already made."""
    has_motion = all(_find(table, name) for name in _MOTION)
    return has_motion and bool(_find(table, _DISPLACEMENT) and _matching(table, "*dvars"))


def _columns_for(table: Table, word: str, notes: Notes) -> list[str]:
    """The columns that a set, a name or a pattern stands for."""
    if word == "none":
        return []
    if word == "compcor" and not table.find(word) and (combined := _components(table, notes)):
        return combined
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


def _components(table: Table, notes: Notes) -> list[str]:
    """The first aCompCor components of the combined mask, if a JSON beside the table names them.

    From 1.4 to 20.2, fMRIPrep numbers those of CSF, white matter and both in one series.
    """
    series, path = _matching(table, "a_comp_cor_*"), Path(table.label)
    is_file = bool(table.separator)
    sidecar = path.parent / f"{stem(path)}.json"
    described = read_json(sidecar) if series and is_file and exists(sidecar) else {}
    masks = {
        name: about["Mask"]
        for name in series
        if isinstance(about := described.get(name), dict) and "Mask" in about
    }
    if masks:
        combined = sorted((n for n, mask in masks.items() if mask == "combined"), key=natural_key)
        if not combined:
            raise InputError(
                f"{table.label}: by {sidecar.name}, no a_comp_cor column is of the combined mask. "
                "Name the columns that you want in --confound-columns."
            )
        return combined[:_COMPONENTS]
    version = fmriprep_version(path) if is_file else None
    is_one_mask = _matching(table, "[cw]_comp_cor_*") or (version and not (1, 4) <= version < (21,))
    if series and not is_one_mask:
        notes.add(
            "no JSON beside it says which mask each a_comp_cor column is of, so the first six were "
            "used. In fMRIPrep 20.2 those are of CSF alone. Restore the JSON, or name the columns.",
            table.label,
        )
    return []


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


def _marked_scans(table: Table, name: str, values: np.ndarray, notes: Notes) -> np.ndarray | None:
    """The scans that a column censors, if it is a censor list or a lone spike."""
    is_binary = bool(np.isin(values, (0, 1)).all())
    if is_binary and "censor" in name.lower():
        return _censor_list(table, name, values, notes)
    if np.count_nonzero(values) == 1:
        return values != 0
    if is_binary and name.lower().endswith(".1d") and values.mean() > 0.5:
        notes.add(
            "its zeros and ones were used as a regressor. If it is an AFNI censor file, put "
            "'censor' in its name.",
            table.label,
        )
    return None


def _censor_list(table: Table, name: str, values: np.ndarray, notes: Notes) -> np.ndarray:
    """In AFNI's files 0 drops a scan. Under a header, a few ones are more likely to be flags."""
    dropping = 1 if table.has_header and values.mean() < _MOST_FLAGGED else 0
    dropped = values == dropping
    if dropped.any() and values.mean() <= 0.5:
        notes.add(
            f"censored the {counted(dropped.sum(), 'scan')} of {len(values)} at which "
            f"{quoted(name)} is {dropping}. If the others were meant, swap its zeros and ones.",
            table.label,
        )
    return dropped
