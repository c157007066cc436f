"""From the draws of a user's own program to a result."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..._job import Job
from ...models._residuals import courses
from ...results import (
    Map,
    Result,
    background_group,
    course_group,
    design_group,
    diagnose,
    effect_group,
    find_peak_voxels,
    posterior_group,
    select_fdr,
)
from ...results._draws import (
    effect_moments,
    mixture_means,
    require_draws,
    sampler_warnings,
    small_sites,
)
from ...results._findings import _number_of
from ...study import InputError, Study, SurfaceSpace, VoxelSpace
from .problem import ProgramArguments

_TRACED_PEAKS = 4
_KEPT_DRAWS = 200  # for contrasts


def result_from_draws(
    draws: Any,
    arguments: ProgramArguments,
    *,
    fdr: float = 0.05,
    voxels: Sequence[int | tuple[int, int, int] | str] = (),
    description: str = "",
) -> Result:
    """Make maps, a selection, diagnostics and a report from the draws of your own program.

    Args:
        draws: What :func:`boldjax.inference.general.nuts.sample` returns, a NumPyro ``MCMC`` that
            has run, or (chains, draws, ...) arrays by site. ``active`` and ``effect`` must be
            there, each (chains, draws, conditions, voxels).
        arguments: What :func:`program_arguments` returned.
        fdr: The false discovery rate of the ``"active"`` maps.
        voxels: Places to trace besides the strongest, as in :meth:`Result.fitted_course`.
        description: A sentence or two on your model, for the report.

    Returns:
        For each condition, the maps ``probability``, ``active``, ``effect`` and ``effect_sd``; and
        ``delay``, ``variance`` and ``memory`` if the program has the sites of ``observe``. The
        chains hold the counts of active voxels, the traced places, and the program's small sites.

    Raises:
        InputError: If the draws lack a site, or do not fit the arguments.
    """
    if not isinstance(arguments, ProgramArguments):
        raise InputError("arguments must be the object that program_arguments returned, no copy.")
    study, prior, fdr = arguments.study, arguments["prior"], Job(fdr=fdr).fdr
    sites, statistics = _unpack(draws)
    require_draws(sites, len(study.conditions), study.space.size)
    named = [_number_of(place, study.space) for place in voxels]

    probability, mean, covariance, spread, kept = effect_moments(sites, _KEPT_DRAWS)
    active = np.array([select_fdr(one, fdr) for one in probability])
    clarity = np.max(active * np.abs(mean) / np.maximum(spread, 1e-30), axis=0)
    peaks = find_peak_voxels(study.space, clarity, active.sum(axis=0) > 0, _TRACED_PEAKS)
    means = mixture_means(sites, prior.delays, prior.memory)
    traced = list(dict.fromkeys([*named, *peaks.tolist()]))
    posterior = _posterior(sites, study, traced, prior.delays if "delay" in means else None)
    diagnostics, warnings = diagnose(posterior)

    groups = {
        "posterior": posterior,
        "effects": effect_group(study.conditions, mean, covariance, kept),
        **_series_groups(arguments, mean, means.get("delay"), peaks),
    }
    if statistics:
        groups["sample_stats"] = posterior_group(statistics)
    if study.mean is not None:
        groups["background"] = background_group(study.mean)
    stats = {"probability": probability, "active": active, "effect": mean, "effect_sd": spread}
    maps = [
        Map(stat, values[index], name)
        for index, name in enumerate(study.conditions)
        for stat, values in stats.items()
    ]
    return Result(
        model="program",
        space=study.space,
        maps=[*maps, *(Map(stat, values) for stat, values in means.items())],
        groups=groups,
        conditions=study.conditions,
        settings={
            "model": {**arguments.settings, "name": "program", "description": str(description)},
            "method": {"name": "mcmc", **{key: diagnostics[key] for key in ("chains", "draws")}},
        },
        inputs=study.inputs,
        fdr=fdr,
        units=study.units,
        warnings=[
            *study.warnings,
            # A program is run from Python, where the command's flags are arguments.
            *(warning.replace(" --", " ") for warning in warnings),
            *sampler_warnings(statistics),
        ],
        diagnostics=diagnostics,
    )


def _unpack(draws: Any) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The sites and the sampler's statistics, whichever sampler made them."""
    if hasattr(draws, "get_samples"):
        draws = draws.get_samples(group_by_chain=True)
    sites = getattr(draws, "sites", draws)
    if not isinstance(sites, Mapping):
        raise InputError(f"draws must hold arrays by site name, not be a {type(draws).__name__}.")
    return {name: np.asarray(one) for name, one in sites.items()}, getattr(draws, "statistics", {})


def _posterior(
    sites: dict[str, np.ndarray], study: Study, traced: list[int], delays: np.ndarray | None
) -> xr.Dataset:
    trace = {**small_sites(sites), "active_voxels": np.count_nonzero(sites["active"], axis=-1)}
    per_condition = (len(study.conditions),)
    dims = {name: ["condition"] for name, one in trace.items() if one.shape[2:] == per_condition}
    coords: dict[str, Any] = {"condition": study.conditions}
    if traced:
        trace["effect"], dims["effect"] = sites["effect"][..., traced], ["condition", "place"]
        coords["place"] = [_label(study, voxel) for voxel in traced]
        if delays is not None:
            trace["delay"] = np.asarray(delays)[sites["delay"][..., traced]]
            dims["delay"] = ["place"]
    return posterior_group(trace, dims, coords)


def _label(study: Study, voxel: int) -> str:
    if isinstance(study.space, VoxelSpace):
        return f"({', '.join(map(str, study.space.indices[voxel]))})"
    if isinstance(study.space, SurfaceSpace):
        return study.space.place_name(voxel)
    return str(study.space.names[voxel])


def _series_groups(
    arguments: ProgramArguments, effect: np.ndarray, delay: np.ndarray | None, peaks: np.ndarray
) -> dict[str, xr.Dataset]:
    """The design, and the fitted courses if the program's delays say which regressors it used."""
    study, designs, delays = arguments.study, arguments.designs, arguments["prior"].delays
    design = design_group(study, [one[len(one) // 2] for one in designs])
    if delay is None:
        return {"design": design}
    by_delay = np.concatenate(designs, axis=1).astype(np.float32)
    design["regressors_by_delay"] = (("delay", "scan", "condition"), by_delay)
    fits = courses(study.runs, designs, delays, peaks, effect[:, peaks], delay[peaks])
    observed, fitted = map(np.concatenate, zip(*fits, strict=True))
    return {
        "design": design.assign_coords(delay=delays),
        "courses": course_group(peaks, observed, fitted),
    }
