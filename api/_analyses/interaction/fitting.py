"""From a table of peaks to the posterior of their clustering between subjects."""

import math
import os
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..._job import Job
from ..._methods import MCMC
from ..._resuming import refusing_bad_checkpoints
from ...inference.interaction._chains import sample
from ...inference.runner import Chains
from ...models.interaction.levels import LEVELS, five_levels, levels_without_own, mean_positive
from ...models.interaction.prior import Prior
from ...models.interaction.process import Process
from ...models.peaks.window import Window
from ...results import Result, diagnose, posterior_group
from ...results._diagnostics import LEAST_EFFECTIVE_DRAWS, R_HAT_LIMIT
from ...study import InputError
from ...study._notes import quoted
from ...study._tables.peaks import Points, load_points
from ..point_processes import chain_options, require_settings
from .settings import Interaction
from .summary import summarise

_PAPER_HARD_CORE = 5.0
_ROUNDING = 0.02  # mm by which rounded coordinates may fall short of a hard core
_MOST_DRAWS = {"exchange": 4000, "auxiliary": 16000}


def fit_interaction(
    units: Any,
    mask: Any,
    *,
    regions: Any = None,
    intensity_from: Any = None,
    drop_outside: bool = False,
    model: Interaction | None = None,
    method: MCMC | None = None,
    seed: int = 0,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Measure how strongly the peaks of different subjects cluster, region by region.

    Args:
        units: The result of :func:`find_peaks`, or a path or DataFrame with the columns
            ``subject``, ``x``, ``y`` and ``z``, in world mm.
        mask: Where peaks could have been found. One voxel thick, it makes the analysis 2D.
        regions: An image of whole-number labels on the mask's grid; 0 is the background.
        intensity_from: The subjects' z maps, or their mean. The intensity of a subject's peaks
            then follows five levels of the others' mean map; otherwise it is constant.
        drop_outside: Leave out points outside the mask, instead of refusing them.
        model: The model's settings.
        method: The number and length of the chains.
        seed: Seed of every random draw.
        progress: Whether to show a progress bar on standard error.
        checkpoint: A file in which to save progress, and from which to continue.

    Returns:
        A result whose ``tables["interaction"]`` has each region's posterior ``mean``, ``sd`` and
        95% interval (``lower``, ``upper``) of γ_B. Above 1, peaks attract; below 1, they repel.

    Raises:
        InputError: If the inputs or settings cannot be used.
    """
    model = Interaction() if model is None else model
    method = MCMC() if method is None else method
    require_settings(model, Interaction, method)
    job = Job.of(seed=seed, progress=progress, checkpoint=checkpoint)
    table = units.tables.get("units", units) if isinstance(units, Result) else units
    points = load_points(table, mask, regions, intensity_from, drop_outside=drop_outside)
    hard_core, warnings = _hard_core(points, model)
    level, doubts = _levels(points, model)
    process = _process(points, model, hard_core, level)
    prior = Prior(
        log_beta_mean=math.log(len(points.subject) / process.subjects / process.window.volume),
        gamma_low=model.gamma_low,
        gamma_high=model.gamma_high,
        linear=model.intensity == "linear",
    )
    with refusing_bad_checkpoints():
        chains, posterior = sample(
            points.position,
            points.subject,
            process,
            prior,
            sampler=model.sampler,
            joint=model.joint,
            inner_sweeps=model.inner_sweeps,
            converged=_has_converged,
            **chain_options(method, job, warmup=100, draws=1000, most=_MOST_DRAWS[model.sampler]),
        )
    return summarise(points, chains, posterior, model, method, job.seed, warnings + doubts)


def _has_converged(chains: Chains) -> bool:
    figures, _ = diagnose(
        posterior_group({key: chains.trace[key] for key in ("gamma", "log_beta")})
    )
    is_precise = (figures["min_ess_bulk"] or 0) >= LEAST_EFFECTIVE_DRAWS
    return is_precise and (figures["max_r_hat"] or 1) < R_HAT_LIMIT


def _process(points: Points, model: Interaction, hard_core: float, level: np.ndarray) -> Process:
    return Process(
        window=Window(points.box.mask, points.box.spacing),
        level=points.box.spread(level),
        region=points.box.spread(points.region),
        subjects=len(points.subjects),
        radius=model.radius,
        hard_core=hard_core,
        saturation=model.saturation,
        levels=1 if points.maps is None else LEVELS,
        regions=len(points.regions),
    )


def _levels(points: Points, model: Interaction) -> tuple[np.ndarray, list[str]]:
    """The (voxels,) or (subjects, voxels) levels of the intensity, and any warning about them."""
    if points.maps is None:
        return np.zeros(points.space.size, np.int8), []
    everyone = five_levels(mean_positive(points.maps))
    if not model.leave_out:
        return everyone, []
    if any(points.own_maps):
        return levels_without_own(points.maps, points.own_maps), list(points.pairing)
    return everyone, [
        "No map of --intensity-from could be paired with a subject, so nobody was left out of "
        "their own intensity. If the peaks were found in these maps, gamma is too low: give one "
        "map per subject, named after them. If the maps are independent, use --set leave_out=false."
    ]


def _hard_core(points: Points, model: Interaction) -> tuple[float, list[str]]:
    """A hard core that the points keep, and a warning if it had to be lowered."""
    closest, name = min(
        (KDTree(own).query(own, k=[2])[0].min(), name)
        for number, name in enumerate(points.subjects)
        for own in [points.position[points.subject == number]]
    )
    wanted = _PAPER_HARD_CORE if model.hard_core is None else model.hard_core
    kept = min(wanted, float(closest) * (1 - 1e-4))
    if closest >= wanted - _ROUNDING:
        return kept, []
    problem = (
        f"{points.label}: subject {quoted(name)} has two peaks {closest:.2f} mm apart, within the "
        f"hard core of {wanted:g} mm."
    )
    if model.hard_core is not None:
        raise InputError(f"{problem} Remove one, or lower it with --set hard_core=MM.")
    return kept, [f"{problem} The hard core was lowered to that distance."]
