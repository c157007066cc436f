"""From subjects' estimates to the population's maps, for ``population`` and ``group`` alike."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._job import Job
from ..._methods import METHODS, Method
from ...inference._progress import progress_bar
from ...inference.population.term import pose
from ...models._threads import in_order
from ...models.population.statistics import reduce_maps
from ...results import Map, Result
from ...results._traces import traced_places
from ...study import InputError, Space
from ...study._notes import names, quoted
from ...study._population.design import Design, Stratum
from ...study._population.formula import parse_formula, spell_formula
from ..question.indicators import infer_indicators
from .chains import trace_of
from .settings import Population
from .summary import FittedTerm, Found, summarise

Estimates = tuple[np.ndarray, np.ndarray | None]
_FLIPPED_VALUES = 2_000_000
_FLIPS = (60, 400)


def infer_population(
    estimates: Mapping[str, Estimates],
    design: Design,
    space: Space,
    model: Population,
    method: Method,
    job: Job,
    contrasts: Collection[str] = (),
    at_once: int = 1,
) -> Found:
    """Fit every term of every name.

    Args:
        estimates: By name, (maps, voxels) unshrunk estimates and their standard errors or
            ``None``; NaN where there is none. Each name is looked up once.
        design: Whose the maps are, and the formula.
        space: Where the voxels are.
        model: The settings.
        method: How the indicators are inferred.
        job: The seed and the false discovery rate.
        contrasts: The names whose ``probability`` and ``active`` maps are one-sided.
        at_once: How many names may be fitted side by side, each with its own working memory.
    """

    def fit(name: str) -> Found:
        own = Found()
        for fitted in _fit_name(name, *estimates[name], design, space, model, method, job, own):
            own.add(summarise(fitted, space, name in contrasts, job.fdr))
        return own

    found = Found(warnings=list(design.warnings))
    each = in_order(fit, list(estimates), at_once)
    for own in progress_bar(
        each, desc="Population", total=len(estimates), unit="map", disable=not job.progress
    ):
        found.add(own)
    found.tables["participants"] = pd.DataFrame(
        {**design.variables, "participant_id": design.participants}
    )[["participant_id", *design.variables]]
    found.settings["population"] = {
        "model": model._describe(),
        "method": method._describe(),
        "formula": spell_formula(design.terms),
    }
    return found


def extend_population(
    result: Result, name: str, estimate: np.ndarray, error: np.ndarray | None
) -> list[Map]:
    """Fit one more contrast as the result's were; record it in the tables, and return its maps."""
    stored, table = result.settings["population"], result.tables["participants"]
    variables = {
        str(key): column.to_numpy(float if pd.api.types.is_numeric_dtype(column) else str)
        for key, column in table.iloc[:, 1:].items()
    }
    terms = parse_formula(stored["formula"] or "1")
    found = infer_population(
        {name: (estimate, error)},
        Design(tuple(table["participant_id"]), variables, terms),
        result.space,
        Population(**_without_name(stored["model"])),
        METHODS[stored["method"]["name"]](**_without_name(stored["method"])),
        Job(seed=result.seed or 0, fdr=result.fdr or Job.fdr),
        [name],
    )
    for key, new in found.tables.items():
        if key != "participants":
            old = result.tables.get(key, new[:0])
            result.tables[key] = pd.concat([old[old["source"] != name], new], ignore_index=True)
    result.warnings = tuple(dict.fromkeys([*result.warnings, *found.warnings]))
    return found.maps


def _without_name(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key != "name"}


def _fit_name(
    name: str,
    estimate: np.ndarray,
    error: np.ndarray | None,
    design: Design,
    space: Space,
    model: Population,
    method: Method,
    job: Job,
    found: Found,
) -> Iterator[FittedTerm]:
    present = np.array([np.isfinite(row).any() for row in estimate])
    lacking = dict.fromkeys(np.compress(~present, design.participants).tolist())
    try:
        strata = design.strata(present)
    except InputError as refusal:
        raise InputError(f"{quoted(name)} is missing for {names(lacking)}. {refusal}") from refusal
    if lacking:
        found.warnings.append(
            f"{quoted(name)} is missing for {names(lacking)}, who do not count towards it."
        )
    graph = space.graph(model.neighbourhood)
    flips = np.clip(_FLIPPED_VALUES // space.size, *_FLIPS) if model.flips is None else model.flips
    fixed = [None if isinstance(one, str) else one for one in (model.sparsity, model.coupling)]
    for stratum in strata:
        values, errors = _per_participant(stratum, estimate, error)
        statistics = reduce_maps(
            stratum.matrix,
            values,
            errors,
            stratum.groups,
            pooling=model.variance_pooling,
            robust=model.robust,
            flips=int(flips),
            seed=job.seed,
        )
        for term in range(len(stratum.terms)):
            question = pose(statistics, term, graph.neighbours, *fixed)
            watched = traced_places(space, np.abs(question.score), ())
            prior = question.sparsity, question.coupling, graph
            indicators = infer_indicators(question.log_factor, *prior, method, job.seed, watched)
            if indicators.watched is not None:
                found.traces.append(
                    trace_of(statistics, term, question, indicators, watched, job.seed)
                )
            yield FittedTerm(name, stratum, term, values, errors, statistics, question, indicators)


def _per_participant(stratum: Stratum, estimate: np.ndarray, error: np.ndarray | None) -> Estimates:
    """One row each. Where every participant has one map, no copy is made."""
    if np.array_equal(stratum.combination, np.eye(len(estimate))):
        return estimate, error
    weights = sparse.csr_array(
        np.where(np.abs(stratum.combination) > 1e-12, stratum.combination, 0), dtype=np.float32
    )
    if error is None:
        return weights @ estimate, None
    variance = weights.power(2) @ np.square(error)
    return weights @ estimate, np.sqrt(variance, out=variance)
