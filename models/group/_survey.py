"""A first look at each subject, which scales the default prior and places the first atoms."""

from typing import NamedTuple

import numpy as np

from .._pilot import fit_pilot
from ..statistics import Statistics
from .places import Places

_MOST_VOXELS = 2000
_CLEAR = 3.5  # standard errors; noise seldom reaches this, even at its best delay
_QUANTILES = np.linspace(0, 1, 32)
_LLOYD_ITERATIONS = 10
_WEIGHT_ITERATIONS = 1000  # The lowest levels are much alike, and give up their weight slowly.
_SIZES = np.array([-8, -4, -2, 2, 4, 8], np.float32)[:, None]  # a rough slab, in standard errors
_SIZE_WEIGHTS = np.array([0.05, 0.1, 0.35, 0.35, 0.1, 0.05], np.float32)


class Survey(NamedTuple):
    """One subject, or with a new first axis several. NaN stands for what was not seen.

    Attributes:
        standard_error: (conditions,) of the median voxel's effect.
        clear_share: (conditions,) of voxels whose response is beyond doubt.
        clear_effects: (conditions, quantiles) of those voxels' effects.
        variance: The median ψ.
    """

    standard_error: np.ndarray
    clear_share: np.ndarray
    clear_effects: np.ndarray
    variance: np.ndarray


def survey_subject(
    statistics: Statistics, memory: np.ndarray, free_levels: bool
) -> tuple[Survey, np.ndarray]:
    """Fit evenly spaced voxels one by one; also return the (levels,) factors on their variance."""
    voxels = np.flatnonzero(statistics.energy.any(axis=0))
    voxels = voxels[:: -(-len(voxels) // _MOST_VOXELS)]
    sample = statistics._replace(
        energy=statistics.energy[:, voxels], cross=statistics.cross[..., voxels]
    )
    pilot = fit_pilot(sample, memory, free_levels)
    seen = statistics.gram.any(axis=(0, 1, 2))
    error = np.sqrt(
        np.where(seen[:, None] & (pilot.error_variance > 0), pilot.error_variance, np.inf)
    )
    best = np.argmax(np.sum((pilot.estimate / error) ** 2, axis=1), axis=0)[None, None]
    estimate, error = (np.take_along_axis(one, best, 0)[0] for one in (pilot.estimate, error))
    clear = np.abs(estimate) > _CLEAR * error
    effects = [
        np.quantile(values[own], _QUANTILES, method="nearest") if own.any() else _QUANTILES * np.nan
        for values, own in zip(estimate, clear, strict=True)
    ]
    typical = np.median(error, axis=1)
    survey = Survey(
        np.where(np.isfinite(typical), typical, np.nan).astype(float),
        np.where(seen, clear.mean(axis=1), np.nan),
        np.array(effects, float),
        np.median(pilot.variance).astype(float),
    )
    return survey, pilot.level_variance


def sign_of_response(scores: np.ndarray) -> np.ndarray:
    """(voxels,) over 1 where one of (subjects, voxels) z scores is clear, or their sum is."""
    known = np.nan_to_num(scores)
    count = np.maximum(np.isfinite(scores).sum(axis=0), 1)
    together = np.abs(known.sum(axis=0)) / np.sqrt(count)
    return np.maximum(np.abs(known).max(axis=0), together) / _CLEAR


def survey_places(scores: np.ndarray, places: Places, weights: np.ndarray) -> np.ndarray:
    """(levels, voxels) a first log likelihood of each level, with the indicators summed out.

    Coordinate ascent moves a level only as fast as the indicators follow, so it must start near.

    Args:
        scores: (subjects, voxels) z scores of one condition; NaN where there is none.
        places: The prior.
        weights: (subjects,) ω.
    """
    share = _active_share(places)[:, None]
    total = np.zeros((len(share), scores.shape[1]), np.float32)
    for z, weight in zip(scores, weights.tolist(), strict=True):
        log_ratio = weight * _SIZES * (z - _SIZES / 2)
        ratio = _SIZE_WEIGHTS @ np.exp(np.clip(log_ratio, -30, 30))
        total += np.log(1 + share * np.nan_to_num(ratio - 1))
    return total


def weigh_levels(evidence: np.ndarray, places: Places) -> tuple[np.ndarray, np.ndarray]:
    """By that evidence, the (levels,) weights and the (voxels,) share of subjects that respond."""
    likelihood = np.exp(evidence - evidence.max(axis=0))
    # At random, since a stride can be the length of the grid's rows
    chosen = np.random.default_rng(0).permutation(evidence.shape[1])[:_MOST_VOXELS]
    some = likelihood[:, chosen].astype(float)
    weight, prior = np.ones(len(evidence)), places.concentration * len(chosen) / evidence.shape[1]
    for _ in range(_WEIGHT_ITERATIONS):
        weight = weight * (some @ (1 / (weight @ some))) + prior
    weight = (weight / weight.sum()).astype(likelihood.dtype)
    return weight, (weight * _active_share(places)) @ likelihood / (weight @ likelihood)


def _active_share(places: Places) -> np.ndarray:
    """(levels,) of the voxels on each, under the prior."""
    values, log_partition = places.sparsity[0], places.log_partition[0]
    share = np.gradient(log_partition, values) if len(values) > 1 else np.zeros(1)
    return np.clip(share, 1e-6, 1 - 1e-6).astype(np.float32)


def place_atoms(effects: np.ndarray, shares: np.ndarray, unit: float, count: int) -> np.ndarray:
    """(count,) values that cover one condition's effects, the commonest first.

    Args:
        effects: (subjects, quantiles) clear effects.
        shares: (subjects,) of voxels that have them.
        unit: The size of an effect that can just be detected.
        count: Number of atoms.
    """
    weights = np.broadcast_to(shares[:, None], effects.shape)[np.isfinite(effects)]
    # Effects too faint to be clear need atoms too, and null data need some at all.
    faint = unit * np.outer([1, -1], np.linspace(1, 2, count)).ravel()
    values = np.append(effects[np.isfinite(effects)], faint)
    weights = np.append(weights, np.full(len(faint), (weights.sum() or 1) / len(faint) / 20))

    # On this scale a few wild voxels do not claim most of the atoms.
    scale = np.quantile(np.abs(values), 0.5, weights=weights, method="inverted_cdf")
    values = np.arcsinh(values / scale)

    # Each new atom goes where it most reduces the squared distances; then Lloyd's algorithm.
    candidates = np.unique(np.quantile(values, np.linspace(0, 1, 257), method="nearest"))
    distances = (candidates[:, None] - values) ** 2
    nearest = np.full(len(values), np.inf)
    atoms = np.empty(count)
    for index in range(count):
        best = np.argmin(np.minimum(distances, nearest) @ weights)
        atoms[index], nearest = candidates[best], np.minimum(nearest, distances[best])
    for _ in range(_LLOYD_ITERATIONS):
        owner = np.argmin(np.abs(atoms[:, None] - values), axis=0)
        mass = np.bincount(owner, weights, count)
        np.divide(np.bincount(owner, weights * values, count), mass, out=atoms, where=mass > 0)
    atoms = np.copysign(np.maximum(scale * np.abs(np.sinh(atoms)), unit), atoms)
    return atoms[np.argsort(-mass, kind="stable")]
