"""Every term's chains, side by side in the groups that ArviZ reads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...inference.population.term import Question
from ...models.population.evidence import draw_effect
from ...models.population.statistics import Statistics
from ...results import posterior_group
from ...results._traces import sample_stats
from ..question.indicators import Indicators


class Trace(NamedTuple):
    """(chains, draws) counts and log densities; (chains, draws, peaks) effects at some voxels."""

    active_voxels: np.ndarray
    log_density: np.ndarray
    effect: np.ndarray
    voxels: np.ndarray


def trace_of(
    statistics: Statistics,
    term: int,
    question: Question,
    found: Indicators,
    voxels: np.ndarray,
    seed: int,
) -> Trace:
    """Complete the draws of some voxels' indicators with their effects'."""
    assert found.watched is not None and found.active_voxels is not None
    assert found.log_density is not None
    rng, effect = np.random.default_rng(seed), found.watched.astype(np.float32)
    for peak, voxel in enumerate(voxels):
        error, dof = statistics.error[term, voxel], statistics.dof[term, voxel]
        if np.isfinite(error):
            t = statistics.estimate[term, voxel] / error
            effect[..., peak] *= error * draw_effect(rng, question.slab, t, dof, effect.shape[:2])
    return Trace(found.active_voxels, found.log_density, effect, voxels)


def chain_groups(traces: Sequence[Trace], names: Sequence[str]) -> dict[str, xr.Dataset]:
    """The draws, as many last ones as every term has, and the voxels that they were made at."""
    draws = min(one.effect.shape[1] for one in traces)

    def stacked(field: str) -> np.ndarray:
        return np.stack([getattr(one, field)[:, -draws:] for one in traces], axis=2)

    dims = {"active_voxels": ["term"], "effect": ["term", "peak"]}
    posterior = posterior_group({key: stacked(key) for key in dims}, dims, {"term": names})
    voxels = ("term", "peak"), np.stack([one.voxels for one in traces])
    return {
        "posterior": posterior,
        "constant_data": xr.Dataset({"voxel": voxels}, {"term": list(names)}),
        "sample_stats": sample_stats(stacked("log_density").sum(axis=2, dtype=float)),
    }
