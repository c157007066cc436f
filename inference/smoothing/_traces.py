"""Chains of the effects at a few voxels. An effect that varies in time is traced by its mean."""

from typing import Any

import jax
import numpy as np

from ...models.smoothing.design import Design, Role
from ...models.smoothing.statistics import Statistics
from . import temporal
from ._density import log_density


def signal_strength(design: Design, statistics: Statistics) -> np.ndarray:
    """(voxels,) the sum of squares that steady effects explain, in noise variances."""
    coordinates = statistics.coordinates
    if (modes := design.basis.shape[1]) > 1:
        steady = statistics.design[:, : design.conditions * modes : modes]
        coordinates = np.linalg.qr(steady)[0].T @ coordinates
    return np.sum(coordinates**2, axis=0) / statistics.rough_variance()


def watch(state: Any, target: Any, voxels: jax.Array) -> dict[str, jax.Array]:
    """The log density, and what :func:`effect_draws` needs of one state."""
    density = {"lp": log_density(state, target)}
    if isinstance(state, temporal.State):
        return {**density, "noise_precision": state.noise_precision[voxels]}
    return {**density, "fields": state.fields.values[:, voxels]}


def effect_draws(
    design: Design, target: Any, trace: dict[str, np.ndarray], voxels: np.ndarray, seed: int
) -> np.ndarray:
    """(chains, draws, conditions, places) effects, from the traces of :func:`watch`."""
    if "fields" in trace:  # whatever varies around a level sums to zero
        return trace["fields"][:, :, design.role[~design.independent] == Role.LEVEL]
    generator = np.random.default_rng(seed)
    chains = zip(trace["log_precision"], trace["noise_precision"], strict=True)
    return np.array(
        [
            [
                design.effects(_draw_walks(generator, *state, target, voxels)).mean(axis=-1)
                for state in zip(*chain, strict=True)
            ]
            for chain in chains
        ]
    )


def _draw_walks(
    generator: np.random.Generator,
    log_precision: np.ndarray,
    noise_precision: np.ndarray,
    target: temporal.Target,
    voxels: np.ndarray,
) -> np.ndarray:
    """(coefficients, places) given λ and σ: a prior draw, moved by what it leaves of the data."""
    walks = target.walks
    variance = walks.variance * np.append(np.exp(-log_precision), 1)[walks.group]
    scale, observed = walks.scale[voxels], target.statistics.coordinates[:, voxels]
    drawn = generator.normal(0, np.sqrt(np.outer(variance, scale)))
    noise = generator.standard_normal(observed.shape) / np.sqrt(noise_precision)
    values, vectors = np.linalg.eigh(walks.design * variance @ walks.design.T)
    weight = scale / (1 / noise_precision + np.outer(np.maximum(values, 0), scale))
    left = vectors.T @ (observed - walks.design @ drawn - noise)
    return drawn + variance[:, None] * (walks.design.T @ (vectors @ (weight * left)))
