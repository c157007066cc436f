"""Every question's chains, side by side in the groups that ArviZ reads."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...models.question.evidence import slab_posterior
from ...results import posterior_group
from ...results._traces import sample_stats
from .fitting import Asked


class QuestionChains(NamedTuple):
    """(chains, draws) counts and log densities, and (chains, draws, places) effects."""

    active: np.ndarray
    log_density: np.ndarray
    effect: np.ndarray


def chains_of(
    asked: Asked, watched: np.ndarray | None, rng: np.random.Generator
) -> QuestionChains | None:
    """Complete the indicators' draws with the effects'; ``None`` if nothing was sampled."""
    found, question = asked.indicators, asked.question
    if asked.prior is None or found is None or found.watched is None or watched is None:
        return None
    assert found.active_voxels is not None and found.log_density is not None
    scores = question.cleaned[0, watched], question.cleaned_variance[0, watched]
    mean, variance = slab_posterior(*scores, asked.prior)
    effect = found.watched * rng.normal(mean, np.sqrt(variance), found.watched.shape)
    return QuestionChains(found.active_voxels, found.log_density, effect.astype(np.float32))


def chain_groups(
    clusters: np.ndarray,
    chains: Mapping[str, QuestionChains | None],
    conditions: Sequence[str],
    delays: np.ndarray,
    delay_probability: np.ndarray,
    rng: np.random.Generator,
) -> dict[str, xr.Dataset]:
    """``"posterior"`` and ``"sample_stats"``, with all chains thinned to the shortest.

    Args:
        clusters: (chains, draws) numbers of noise clusters.
        chains: By condition and contrast.
        conditions: Which of those are conditions.
        delays: (delays,) seconds.
        delay_probability: (delays, places) their posterior, from which they are drawn exactly.
        rng: For those draws.
    """
    zeros = np.zeros_like(clusters)
    nothing = QuestionChains(zeros, zeros, np.zeros((*zeros.shape, delay_probability.shape[1])))
    every = {name: own or nothing for name, own in chains.items()}
    draws = min(own.active.shape[1] for own in (nothing, *every.values()))

    def thinned(values: np.ndarray) -> np.ndarray:
        return values[:, np.linspace(0, values.shape[1] - 1, draws).round().astype(int)]

    def stacked(field: str, names: Sequence[str]) -> np.ndarray:
        return np.stack([thinned(getattr(every[name], field)) for name in names], axis=2)

    chance = delay_probability / delay_probability.sum(axis=0, dtype=float)
    trace = {
        "active_voxels": stacked("active", conditions),
        "clusters": thinned(clusters),
        "effect": stacked("effect", conditions),
        "delay": np.stack([rng.choice(delays, (len(zeros), draws), p=p) for p in chance.T], -1),
    }
    dims = {"active_voxels": ["condition"], "effect": ["condition", "place"], "delay": ["place"]}
    coords = {"condition": list(conditions)}
    if contrasts := [name for name in every if name not in conditions]:
        trace["contrast_voxels"], dims["contrast_voxels"] = (
            stacked("active", contrasts),
            ["contrast"],
        )
        coords["contrast"] = contrasts
    return {
        "posterior": posterior_group(trace, dims, coords),
        "sample_stats": sample_stats(stacked("log_density", conditions).sum(axis=2, dtype=float)),
    }
