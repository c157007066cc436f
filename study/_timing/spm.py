"""SPM's multiple-conditions and multiple-regressors files."""

import dataclasses
import io
import warnings
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import existing, is_path, read_bytes
from .._notes import Notes, names, quoted
from .event_tables import Trials, modulated
from .mat_structure import check_structure

_HIGHEST_POWER = 6  # as in SPM's own menu


def is_matlab(source: object) -> bool:
    """Whether an input is the path of a MATLAB file."""
    return is_path(source) and str(source).lower().endswith(".mat")


def spm_regressors(source: Any) -> Any:
    """Read ``R``: as columns by name if the file has ``names``, else as an array."""
    variables = _variables(source, ("R",), "multiple-regressors")
    matrix = _numbers(variables["R"], source, "R")
    matrix = matrix.reshape(len(matrix), -1) if matrix.size else matrix
    labels = [_name(cell) for cell in _cells(variables.get("names", []))]
    if matrix.size and len(set(labels)) == matrix.shape[1]:
        return dict(zip(labels, matrix.T, strict=True))
    return matrix


def spm_trials(source: Any, event_units: str | None, notes: Notes) -> Trials:
    """Read ``names``, ``onsets`` and ``durations``, and parametric modulators from ``pmod``."""
    keys = ("names", "onsets", "durations")
    variables = _variables(source, keys, "multiple-conditions")
    if event_units is None:
        raise InputError(
            f"{source}: an SPM conditions file does not state the unit of its times. "
            "Give --event-units seconds or --event-units scans."
        )
    labels, onsets, durations = (_cells(variables[key]) for key in keys)
    if not 0 < len(labels) == len(onsets) == len(durations):
        raise InputError(
            f"{source} has {len(labels)} names, {len(onsets)} lists of onsets and "
            f"{len(durations)} of durations. Give one of each per condition."
        )
    labels = [_name(cell) for cell in labels]
    parts = [_condition(source, *cells) for cells in zip(labels, onsets, durations, strict=True)]
    orth = _switches(variables.get("orth", []), source)
    entries = zip(tuple(parts), _cells(variables.get("pmod", [])), strict=False)
    for index, (trials, entry) in enumerate(entries):
        modulators = _modulators(source, trials, entry, labels)
        if index >= len(orth) or orth[index]:  # SPM's default
            modulators = _orthogonalised(modulators)
        elif modulators:
            notes.add(
                "with orth off, modulators are still centred, which SPM leaves to you. A "
                "condition's effect is that at its modulators' means.",
                str(source),
            )
        parts += modulators
    if any(np.any(_numbers(cell, source, "tmod")) for cell in _cells(variables.get("tmod", []))):
        notes.add("time modulation (tmod) is not modelled.", str(source))
    return Trials.join(parts)


def _variables(source: Any, required: tuple[str, ...], kind: str) -> dict[str, Any]:
    from scipy.io import loadmat

    path = existing(source)
    content = read_bytes(path)
    try:
        check_structure(content)
        with warnings.catch_warnings(action="ignore"):
            variables = loadmat(io.BytesIO(content))
    except Exception as error:  # A damaged file can raise nearly anything in SciPy.
        raise InputError(
            f"{path} cannot be read as a MATLAB file ({error}). Save it again with '-v7'."
        ) from error
    if not variables.keys() >= set(required):
        held = names(name for name in variables if not name.startswith("__"))
        raise InputError(
            f"{path} is not an SPM {kind} file: it holds {held or 'nothing'}. "
            f"Give a file with {names(required)}."
        )
    return variables


def _cells(value: Any) -> list[Any]:
    """The cells of a cell or struct array; any other array is a single cell."""
    array = np.asarray(value)
    if array.dtype.kind in "OVU":
        return list(array.ravel())
    return [array] if array.size else []


def _name(cell: Any) -> str:
    """Text, however deeply MATLAB's cells wrap it."""
    while isinstance(cell, np.ndarray) and cell.size == 1:
        cell = cell.item()
    return "" if isinstance(cell, np.ndarray) else str(cell).strip()


def _numbers(cell: Any, source: Any, what: str) -> np.ndarray:
    array = np.atleast_1d(cell)
    if array.size and (array.dtype.kind not in "biuf" or not np.isfinite(array).all()):
        raise InputError(f"{source}: {what} must hold finite numbers. Correct the file.")
    return array.astype(float) if array.size else np.zeros(0)


def _switches(value: Any, source: Any) -> list[bool]:
    """One truth value for each condition, from a cell array or a plain one."""
    cells = np.asarray(value).ravel()
    return [bool(_numbers(cell, source, "orth").any()) for cell in cells]


def _orthogonalised(modulators: list[Trials]) -> list[Trials]:
    """Each centred modulator less what the earlier ones explain of it, as in ``spm_orth``."""
    done: list[Trials] = []
    for one in modulators:
        rest, size = one.amplitude, np.abs(one.amplitude).max()
        if not np.isfinite(size):
            return modulators  # Refused later, as not finite.
        for earlier in (own.amplitude for own in done if own.amplitude.any()):
            unit = earlier / np.abs(earlier).max()
            rest = rest - unit * (unit @ rest) / (unit @ unit)
        is_rounding = np.abs(rest).max() < 1e-10 * size
        done.append(dataclasses.replace(one, amplitude=0 * rest if is_rounding else rest))
    return done


def _condition(source: Any, name: str, onsets: Any, durations: Any) -> Trials:
    if not name:
        raise InputError(f"{source}: a condition has no name. Give it one.")
    onset = _numbers(onsets, source, f"the onsets of {quoted(name)}").ravel()
    duration = _numbers(durations, source, f"the durations of {quoted(name)}").ravel()
    if duration.size not in (1, onset.size) or (duration < 0).any():
        raise InputError(
            f"{source}: {quoted(name)} needs one duration, or one for each of its {onset.size} "
            "onsets, and none may be negative. Correct the file."
        )
    return Trials.of(str(source), name, onset, duration, 1.0)


def _modulators(source: Any, trials: Trials, entry: Any, taken: list[str]) -> list[Trials]:
    if not {"name", "param"} <= set(entry.dtype.names or ()):
        return []
    labels = [_name(cell) for cell in _cells(entry["name"])]
    orders = _cells(entry["poly"]) if "poly" in entry.dtype.names else []
    parts = []
    for index, (name, cell) in enumerate(zip(labels, _cells(entry["param"]), strict=False)):
        values = _numbers(cell, source, f"the modulator {quoted(name)}").ravel()
        if values.size != trials.onset.size:
            raise InputError(
                f"{source}: the modulator {quoted(name)} has {values.size} values for "
                f"{trials.onset.size} onsets. Give one per onset."
            )
        order = _numbers(orders[index], source, "poly").max(initial=0) if orders[index:] else 1
        for power in range(1, int(min(order, _HIGHEST_POWER)) + 1 if values.size else 0):
            label = name if power == 1 else f"{name}_power{power}"
            parts.append(modulated(trials, label, (values - values.mean()) ** power, taken))
    return parts
