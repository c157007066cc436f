"""The second-level design: who each map belongs to, and the regressions that the formula asks for.

A participant counts once. Their maps are first reduced to a mean and, for each term that varies
between them, a difference or slope. Each of those is regressed on the terms that do not.
"""

import collections
import dataclasses
import itertools
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError
from .._notes import Notes, counted, names, quoted
from .._tables.reader import Table, open_table
from .formula import Term, distinct_terms, parse_formula
from .participants import REPEATS, Origin, label_key, read_participants, read_variable

LEAST_PARTICIPANTS = 3
_LEAST_FOR_OWN_VARIANCE = 3
_TOLERANCE = 1e-6


class Stratum(NamedTuple):
    """One regression over participants.

    Attributes:
        participants: Its rows.
        combination: (participants, maps) weights that make each one's value from their maps.
        matrix: (participants, terms), whose first column is ones.
        terms: Each column's label; "" for the population's mean.
        variables: For each column, the between-participant variables that it is made of.
        groups: (participants,) integers from 0; each group has its own variance.
    """

    participants: list[str]
    combination: np.ndarray
    matrix: np.ndarray
    terms: list[str]
    variables: list[Term]
    groups: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """A checked design.

    Attributes:
        participants: Whose each map is.
        variables: (maps,) numbers or text, for each column that the formula names.
        terms: The formula's terms.
        warnings: What the user should know before the fit.
    """

    participants: tuple[str, ...]
    variables: dict[str, np.ndarray]
    terms: list[Term]
    warnings: tuple[str, ...] = ()

    def strata(self, present: np.ndarray | None = None) -> list[Stratum]:
        """The regressions for the (maps,) that are present, or a refusal if there are none."""
        maps = np.arange(len(self.participants)) if present is None else np.flatnonzero(present)
        maps_of = collections.defaultdict(list)
        for one in maps:
            maps_of[self.participants[one]].append(int(one))
        _require_enough(len(maps_of), 1)
        within = {name for name in self.variables if self._varies_within(name, maps_of)}
        outer: dict[Term, list[Term]] = {(): []}
        for term in self.terms:
            inner = tuple(name for name in self.variables if name in term and name in within)
            outer.setdefault(inner, []).append(tuple(name for name in term if name not in within))
        labels, inner_terms, matrix = _columns(list(outer)[1:], self.variables, maps)
        solvers = {who: _solver(matrix[np.searchsorted(maps, own)]) for who, own in maps_of.items()}
        strata = []
        for column, (label, inner) in enumerate(zip(labels, inner_terms, strict=True)):
            people = [who for who, (_, estimable) in solvers.items() if estimable[column]]
            if within and len(people) < LEAST_PARTICIPANTS:
                raise InputError(
                    f"{names(sorted(within))} varies within a participant, so it is compared "
                    f"there, but only {len(people)} have the maps for that. Check the table for "
                    "a wrong value, or for terms that change together."
                )
            combination = np.zeros((len(people), len(self.participants)))
            for row, who in enumerate(people):
                combination[row, maps_of[who]] = solvers[who][0][column]
            first = np.array([maps_of[who][0] for who in people])
            strata.append(self._stratum(label, outer[inner], people, combination, first))
        return strata

    def _varies_within(self, name: str, maps_of: dict[str, list[int]]) -> bool:
        return any(len(set(self.variables[name][own])) > 1 for own in maps_of.values())

    def _stratum(
        self, label: str, terms: list[Term], people: list[str], combination: Any, first: np.ndarray
    ) -> Stratum:
        terms = distinct_terms([term for term in terms if term])
        used = {name: self.variables[name][first] for name in itertools.chain(*terms)}
        for name, values in used.items():
            _require_levels(name, values, people)
        labels, variables, matrix = _columns(terms, self.variables, first)
        _require_enough(len(people), len(labels))
        _require_independent(matrix, labels)
        labels = [self._in_formula_order(own, label) for own in labels]
        groups = _variance_groups(list(used.values()), len(people))
        return Stratum(people, combination, matrix, labels, variables, groups)

    def _in_formula_order(self, between: str, within: str) -> str:
        """Join the two parts of a label as the formula has them."""

        def place(part: str) -> int:
            spelt = (part == name or part.startswith((f"{name}[", f"{name}:")) for name in order)
            return next(itertools.compress(itertools.count(), spelt))

        order = list(self.variables)
        return ":".join(sorted(filter(None, (between, within)), key=place))


def plan_design(
    maps: Sequence[str | Origin], participants: Any = None, formula: str | None = None
) -> Design:
    """Match maps to the participants table, and check that the formula can be fitted.

    Args:
        maps: Each map's participant, or what is known of it.
        participants: A path or a DataFrame.
        formula: Columns joined by ``+``, ``:`` and ``*``.
    """
    origins = [Origin(one, one) if isinstance(one, str) else one for one in maps]
    notes, terms = Notes(), [] if formula is None else parse_formula(formula)
    if participants is None:
        people = _own_names(origins)
        table = open_table({"participant_id": people}, "list of maps")
    else:
        table, people = read_participants(participants, origins, notes)
    first: dict[str, str] = {}
    people = [first.setdefault(label_key(who), who) for who in people]
    columns, variables = {}, {}
    for name in dict.fromkeys(itertools.chain(*terms)):
        columns[name] = table.find(name) or name
        variables[columns[name]] = _variable(table, name, origins, people, participants is None)
    terms = distinct_terms([tuple(columns[name] for name in term) for term in terms])
    design = Design(tuple(people), variables, terms)
    _note_choices(design, design.strata(), notes)
    return dataclasses.replace(design, warnings=notes.messages())


def _own_names(origins: list[Origin]) -> list[str]:
    """Labels where there are any; otherwise paths, less what they all begin with."""
    shared = os.path.commonprefix([origin.label for origin in origins])  # noqa: RUF071
    start = max(shared.rfind(os.sep) + 1, shared.rfind(", ") + 2 if ", " in shared else 0)
    return [origin.participant or origin.label[start:] for origin in origins]


def _variable(
    table: Table, name: str, origins: list[Origin], people: list[str], is_implied: bool
) -> np.ndarray:
    if column := table.find(name):
        return read_variable(table, column, people)
    for entity, columns in REPEATS.items():
        if name.casefold() in columns and all(entity in origin.entities for origin in origins):
            return np.array([origin.entities[entity] for origin in origins])
    if is_implied:
        raise InputError(
            f"The formula names {quoted(name)}, but there is no table to find it in. "
            "Give one with --participants."
        )
    raise InputError(
        f"The formula names {quoted(name)}, but {table.label} has no such column; it has "
        f"{names(table.columns)}. A formula only joins columns with +, : and *, so put any "
        "transformed value in a column of its own."
    )


def _note_choices(design: Design, strata: list[Stratum], notes: Notes) -> None:
    counts = collections.Counter(design.participants)
    if len(strata) == 1 and (repeated := [who for who, count in counts.items() if count > 1]):
        notes.add(
            f"There are several maps each of {names(repeated, 4)}. They were averaged, so that "
            f"{counted(len(counts), 'participant')} count once each. To compare them, name what "
            "differs, such as session, in --formula."
        )
    for stratum in strata:
        if lacking := sorted(counts.keys() - stratum.participants):
            notes.add(
                f"{names(lacking)} lack a map that the comparison within participants needs, and "
                "were left out where it does."
            )
    known = set(map(frozenset, design.terms))
    for term in design.terms:
        if len(term) > 1 and any(frozenset(term) - {name} not in known for name in term):
            notes.add(
                f"The formula has {':'.join(term)} without all the terms that it is made of, "
                f"which are then taken to be zero. {' * '.join(term)} includes them."
            )


def _columns(
    terms: list[Term], variables: dict[str, np.ndarray], rows: np.ndarray
) -> tuple[list[str], list[Term], np.ndarray]:
    """Labels, terms and values of the columns. All are centred, so the first gives the mean."""
    labels, sources, columns = [""], [()], [np.ones(len(rows))]
    for term in terms:
        for parts in itertools.product(*(_coded(name, variables[name][rows]) for name in term)):
            labels.append(":".join(label for label, _ in parts))
            sources.append(term)  # type: ignore[arg-type]
            columns.append(np.prod([values - values.mean() for _, values in parts], axis=0))
    return labels, list(sources), np.column_stack(columns)


def _coded(name: str, values: np.ndarray) -> list[tuple[str, np.ndarray]]:
    if values.dtype.kind == "f":
        return [(name, values)]
    return [(f"{name}[{level}]", 1.0 * (values == level)) for level in np.unique(values)[1:]]


def _solver(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(columns, maps) least-squares weights, and which of the columns these maps determine."""
    inverse = np.linalg.pinv(matrix, _TOLERANCE**2)
    return inverse, np.abs(np.diag(inverse @ matrix) - 1) < _TOLERANCE


def _variance_groups(variables: list[np.ndarray], size: int) -> np.ndarray:
    """The cells of the factors, as far as each has enough members to show its own variance."""
    groups = np.zeros(size, int)
    for values in variables:
        levels, codes = np.unique(values, return_inverse=True)
        if values.dtype.kind != "f" or len(levels) == 2:
            finer = np.unique(groups * len(levels) + codes, return_inverse=True)[1]
            groups = finer if np.bincount(finer).min() >= _LEAST_FOR_OWN_VARIANCE else groups
    return groups


def _require_enough(participants: int, columns: int) -> None:
    if participants < (least := columns - 1 + LEAST_PARTICIPANTS):
        what = "A population's mean" if columns == 1 else f"A design of {columns} columns"
        raise InputError(
            f"{what} needs at least {least} participants, but there are maps of {participants}. "
            f"Give more{', or use a simpler formula' if columns > 1 else ''}."
        )


def _require_levels(name: str, values: np.ndarray, people: list[str]) -> None:
    levels, first, counts = np.unique(values, return_index=True, return_counts=True)
    if len(levels) == 1:
        raise InputError(
            f"Every participant has the same {quoted(name)} ({levels[0]}), so it has no effect to "
            "estimate. Drop it from the formula."
        )
    if (values.dtype.kind != "f" or len(levels) == 2) and counts.min() == 1:
        lone = counts.argmin()
        raise InputError(
            f"The level {quoted(str(levels[lone]))} of {quoted(name)} has only one member, "
            f"{people[first[lone]]}, who cannot stand for a group. Check its spelling, merge it "
            "with another level, or leave that participant's maps out."
        )


def _require_independent(matrix: np.ndarray, labels: list[str]) -> None:
    scaled = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    _, strength, directions = np.linalg.svd(scaled, full_matrices=False)
    # Copies that a spreadsheet rounded, such as age in years and in months, count too.
    if (blind := directions[strength < 2e-3]).size:
        involved = itertools.compress(labels, np.abs(blind).max(axis=0) > 0.05)
        raise InputError(
            f"The terms {names(label or 'the mean' for label in involved)} are collinear: one "
            "follows from the others, so their effects cannot be told apart. Drop one from the "
            "formula."
        )
