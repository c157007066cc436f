"""The interaction model's result: γ_B per region, the intensity, and what to be wary of."""

import numpy as np
import pandas as pd
import xarray as xr

from ..._methods import MCMC
from ...inference.interaction.pilot import MOST_INNER_SWEEPS
from ...inference.interaction.posterior import Posterior
from ...inference.runner import Chains
from ...models.interaction.levels import five_levels, mean_positive
from ...results import Map, Result, diagnose, posterior_group
from ...study._notes import names
from ...study._tables.peaks import Points
from .settings import Interaction

_MOSTLY_SATURATED = 0.9
_EDGE = 0.05  # of the prior's range
_MASS_AT_EDGE = 0.025


def summarise(
    points: Points,
    chains: Chains,
    posterior: Posterior,
    model: Interaction,
    method: MCMC,
    seed: int,
    warnings: list[str],
) -> Result:
    """Gather the chains and the points into a result."""
    process, gamma = posterior.process, chains.trace["gamma"].astype(float)
    beta = np.exp(chains.trace["log_beta"].astype(float))
    draws = posterior_group(
        {"gamma": gamma, "beta": beta},
        {"gamma": ["region"], "beta": ["level"]},
        {"region": points.regions, "level": range(1, process.levels + 1)},
    )
    diagnostics, doubts = diagnose(draws)
    diagnostics |= {
        "acceptance_rate": float(chains.trace["acceptance_rate"].mean()),
        "inner_sweeps": int(posterior.inner_sweeps),
        "hard_core": float(process.hard_core),
        "dimensions": points.box.mask.ndim,
        "left_out": process.level.ndim > points.box.mask.ndim,
    }
    # There is no log density to keep: the likelihood's normaliser is unknown, and depends on γ.
    statistics = posterior_group({"acceptance_rate": chains.trace["acceptance_rate"].astype(float)})
    peaks = _peak_group(points, np.asarray(posterior.pattern.neighbours)[: len(points.subject)])
    maps = [Map("region", points.region + 1)]
    if points.maps is not None:
        mean_map = mean_positive(points.maps)
        maps += [Map("mean", mean_map), Map("level", five_levels(mean_map) + 1)]
    if model.inner_sweeps is None and posterior.inner_sweeps == MOST_INNER_SWEEPS:
        doubts.append(
            "Simulated patterns change very slowly here, which widens the intervals. Check them "
            f"with --set inner_sweeps={2 * MOST_INNER_SWEEPS}."
        )
    return Result(
        model=model.name,
        space=points.space,
        maps=maps,
        groups={"posterior": draws, "sample_stats": statistics, "peaks": peaks},
        tables={"interaction": _interaction_table(gamma, points.regions)},
        settings={"model": model._describe(), "method": method._describe()},
        inputs=points.inputs,
        seed=seed,
        warnings=[
            *points.warnings,
            *warnings,
            *_identification(gamma, peaks, points, model),
            *doubts,
        ],
        diagnostics=diagnostics,
    )


def _peak_group(points: Points, neighbours: np.ndarray) -> xr.Dataset:
    return xr.Dataset(
        {
            "position": (("peak", "axis"), points.box.to_world(points.position)),
            "subject": ("peak", points.subject),
            "region": ("peak", points.region[points.voxel]),
            "neighbours": ("peak", neighbours),
        },
        {"axis": list("xyz")},
    )


def _interaction_table(gamma: np.ndarray, regions: tuple[str, ...]) -> pd.DataFrame:
    draws = gamma.reshape(-1, len(regions))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    summary = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper}
    return pd.DataFrame({"region": regions, **summary}).round(5)


def _identification(
    gamma: np.ndarray, peaks: xr.Dataset, points: Points, model: Interaction
) -> list[str]:
    """Warn of regions in which the data say little about γ_B, or more than its prior allows."""
    regions, region = np.array(points.regions, object), peaks["region"].values
    saturated = np.bincount(region, peaks["neighbours"] >= model.saturation, len(regions))
    is_saturated = saturated > _MOSTLY_SATURATED * np.bincount(region, minlength=len(regions))
    edge = _EDGE * (model.gamma_high - model.gamma_low)
    near_edge = (gamma < model.gamma_low + edge) | (gamma > model.gamma_high - edge)
    is_cut = near_edge.mean(axis=(0, 1)) > _MASS_AT_EDGE
    warnings = []
    if is_saturated.any():
        warnings.append(
            f"Region {names(regions[is_saturated])}: over {_MOSTLY_SATURATED:.0%} of the peaks are "
            f"saturated, with {model.saturation} or more neighbours, so clustering is hard to "
            "tell from intensity. Raise saturation or lower radius with --set."
        )
    if is_cut.any():
        warnings.append(
            f"Region {names(regions[is_cut])}: the posterior of gamma reaches the edge of its "
            f"prior, {model.gamma_low:g} to {model.gamma_high:g}, so the prior limits the "
            "estimate. Widen it with --set gamma_low=... or gamma_high=..., or use larger regions."
        )
    return warnings
