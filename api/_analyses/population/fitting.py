"""From subjects' results or effect maps to effects in the population."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

from ..._job import Job
from ..._methods import MCMC, Method, require_method
from ...results import Result, diagnose
from ...study import InputError
from ...study._notes import label_of
from ...study._population.effect_maps import Request, Sample, load_effect_maps
from .contrasts import stored_estimates
from .effects import infer_population
from .first_level import load_results
from .settings import Population


def fit_population(
    results: Any = None,
    *,
    maps: Any = None,
    variances: Any = None,
    participants: Any = None,
    formula: str | None = None,
    names: str | Sequence[str] | None = None,
    mask: Any = None,
    surface: Any = None,
    model: Population | None = None,
    method: Method | None = None,
    fdr: float = 0.05,
    seed: int = 0,
    progress: bool = False,
) -> Result:
    """Find where a population responds, where groups differ, and where a covariate matters.

    Args:
        results: Subjects' fits, as folders or :class:`Result` objects. Give these or ``maps``.
        maps: Any tool's effect maps: an image each, one 4D image, a wildcard pattern, or a table
            or 2D array with a row per map and a column per region.
        variances: Their variances, in the same form.
        participants: A table with ``participant_id`` or ``subject``. Rows are matched to maps by
            the ``sub-`` label, or else in order.
        formula: Columns of that table joined by ``+``, ``:`` and ``*``, such as ``"group * age"``.
        names: The results' conditions and contrasts to analyse (default: all). With ``maps``,
            what to call the effect (default: ``"effect"``).
        mask: Where to look. By default, wherever enough maps have a value.
        surface: The meshes of CIFTI or GIFTI ``maps``, left then right. Results hold their own.
        model: The model's settings.
        method: :class:`MCMC` (the default) or :class:`VB`.
        fdr: The false discovery rate of the ``"active"`` and ``"sign"`` maps.
        seed: The same seed gives the same result.
        progress: Show a progress bar on standard error.

    Returns:
        For each name ``N``, the mean ``N`` and terms such as ``N ~ age`` and
        ``N ~ group[patient]``. Each has the maps ``probability``, ``active``, ``sign``,
        ``effect``, ``effect_sd``, ``estimate`` and ``estimate_se``; ``N`` has ``between_sd`` too.

    Raises:
        InputError: If the input or the settings cannot be used.
    """
    model = Population() if model is None else model
    method = MCMC() if method is None else method
    if not isinstance(model, Population):
        raise InputError(f"model must be boldjax.Population(), not {model!r}.")
    require_method(model.name, method, ("mcmc", "vb"))
    job = Job(seed=seed, fdr=fdr, progress=progress)
    request = Request(mask, participants, formula, model.coverage, model.check_maps, surface)
    sample = _read(results, maps, variances, [names] if isinstance(names, str) else names, request)
    known = [*sample.warnings, *sample.design.warnings]
    if progress:
        _announce(known)

    found = infer_population(
        sample.estimates, sample.design, sample.space, model, method, job, sample.contrasts
    )
    groups = found.groups
    diagnostics: Mapping[str, Any] = (
        diagnose(groups["posterior"])[0] if "posterior" in groups else {}
    )
    table = None if participants is None else label_of(participants, "participants table")
    return Result(
        model=model.name,
        space=sample.space,
        maps=found.maps,
        groups=groups | stored_estimates(sample),
        tables=found.tables,
        conditions=[name for name in sample.estimates if name not in sample.contrasts],
        contrasts=sample.contrasts,
        settings={"model": model._describe(), "method": method._describe(), **found.settings},
        inputs={**sample.inputs, "participants": table, "formula": formula},
        seed=job.seed,
        fdr=job.fdr,
        units=sample.units,
        warnings=[*known, *found.warnings],
        diagnostics={**diagnostics, **found.diagnostics},
    )


def _read(
    results: Any, maps: Any, variances: Any, names: Sequence[str] | None, request: Request
) -> Sample:
    if (results is None) == (maps is None):
        raise InputError("Give either subjects' results (--results) or effect maps (--maps).")
    if names is not None and not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"Each name must be some text, not {names!r}.")
    if results is not None:
        if variances is not None:
            raise InputError("--variances goes with --maps: results hold their own. Leave it out.")
        if request.surface is not None:
            raise InputError("--surface goes with --maps: results hold their own. Leave it out.")
        return load_results(results, list(dict.fromkeys(names or ())), request)
    if len(names or ()) > 1:
        raise InputError("Maps hold one effect, so --name takes one name. Fit each effect apart.")
    return load_effect_maps(maps, variances, names[0] if names else "effect", request)


def _announce(warnings: list[str]) -> None:
    """Say before the fit what a user might want to stop it for."""
    for warning in warnings:
        print(f"Note: {warning}", file=sys.stderr)
