"""Subjects' maps reduced to what the model needs: each term's estimate, error and freedom."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ._regression import regress, weighted_gram
from ._weights import Pooled, pool, weigh

__all__ = ["Statistics", "reduce_maps"]

_CHUNK = 2**17  # values at a time, which then stay in the processor's cache
_FEWEST_IN_CHUNK = 512
_PILOT_VOXELS = 2000
_FEWEST_TO_POOL = 10
_CAST_OUT = 0.1  # of its weight, below which a value counts as an outlier


class Statistics(NamedTuple):
    """The mixed-effects fit of every voxel.

    Attributes:
        estimate: (terms, voxels) weighted least-squares coefficients.
        error: (terms, voxels) their standard errors; infinite where too few subjects have data.
        dof: (terms, voxels) degrees of freedom of their ratio.
        between_sd: (voxels,) τ; without first-level variances, the subjects' whole SD.
        variance_dof: (groups,) ν₀ of the prior on a voxel's variance σ².
        variance_scale: (groups,) its scale, in the units of the weights.
        spread: (subjects,) each map's residual SD, over that of its group's median subject.
        outlying: (subjects,) the number of voxels at which each was an outlier.
        flipped: (terms, flips, voxels) float16 correlations of the residuals with each term's
            regressor, shuffled and with random signs.
    """

    estimate: np.ndarray
    error: np.ndarray
    dof: np.ndarray
    between_sd: np.ndarray
    variance_dof: np.ndarray
    variance_scale: np.ndarray
    spread: np.ndarray
    outlying: np.ndarray
    flipped: np.ndarray


def reduce_maps(
    design: np.ndarray,
    estimates: np.ndarray,
    errors: np.ndarray | None = None,
    groups: np.ndarray | None = None,
    *,
    pooling: float = 3.0,
    robust: bool = True,
    flips: int = 0,
    seed: int = 0,
) -> Statistics:
    """Fit every voxel, a few at a time.

    Args:
        design: (subjects, terms), whose first column is ones.
        estimates: (subjects, voxels) unshrunk effects b; NaN where there is none.
        errors: (subjects, voxels) their standard errors s, if known.
        groups: (subjects,) integers from 0. Each group has its own variance at every voxel.
        pooling: The most that the prior on a voxel's variance may be worth, in subjects.
        robust: Whether to take weight from outlying maps and values.
        flips: How many null maps to make.
        seed: Seed of their signs.
    """
    subjects, voxels = estimates.shape
    groups = np.zeros(subjects, int) if groups is None else groups
    member = (groups == np.arange(groups.max() + 1)[:, None]).astype(np.float32)
    size = np.sqrt(np.mean(np.square(design), axis=0))
    design = (design / size).astype(np.float32)
    sample = slice(None, None, -(-voxels // _PILOT_VOXELS))
    unit = _unit(estimates[:, sample])
    pooled = pool(design, groups, *_prepared(estimates, errors, sample, unit), robust)
    shams = _sham_regressors(design, pooled, flips, seed)

    coefficient = np.empty((len(size), voxels))
    share = np.empty((len(member), len(size), voxels), np.float32)
    square, free = np.empty((2, len(member), voxels))
    between, usual = np.ones((2, voxels))
    outlying, flipped = np.zeros(subjects, int), np.empty((len(size), flips, voxels), np.float16)
    for chunk in _chunks(subjects, voxels):
        values, variance, seen = _prepared(estimates, errors, chunk, unit)
        weight, inlier, own = weigh(design, values, variance, seen, pooled, pooling, robust)
        if variance is not None:
            # Back to the scale of the usual τ², so that the prior on σ² is not the voxel's own.
            expected = np.sum(inlier / pooled.factor[:, None] / (variance + pooled.between), axis=0)
            weight *= expected / np.maximum(weight.sum(axis=0), 1e-30)
            between[chunk] = own
        fit = regress(design, values, weight)
        whitened = np.sqrt(weight) * fit.residual
        coefficient[:, chunk] = fit.coefficient
        square[:, chunk], free[:, chunk] = member @ whitened**2, member @ (inlier * fit.freedom)
        for group, rows in enumerate(member > 0):
            gram = weighted_gram(design[rows], weight[rows])
            share[group, :, chunk] = np.einsum("jkv,klv,jlv->jv", fit.inverse, gram, fit.inverse)
        usual[chunk] = _determined(design, seen)
        outlying += np.sum(inlier < _CAST_OUT * seen, axis=1)
        flipped[..., chunk] = shams @ (
            whitened / np.sqrt(square[:, chunk].sum(axis=0) + 1e-30, dtype="f")
        )

    varies = square.sum(axis=0) > 1e-10 * pooled.scale
    usable = (usual > 0) & varies & (free.sum(axis=0) > 1)
    prior = [
        _variance_prior(*one, pooling)
        for one in zip(square[:, usable], free[:, usable], strict=True)
    ]
    prior_dof, prior_scale = np.transpose(prior)
    dof = np.maximum(free + prior_dof[:, None], 0.5)
    variance = (square + (prior_dof * prior_scale)[:, None]) / dof
    parts = share * variance[:, None]
    # Welch's freedom is too high just where a small group's variance is low by chance.
    term_dof = np.minimum(
        _satterthwaite(parts, dof), _satterthwaite(share * prior_scale[:, None, None], dof)
    )
    if errors is None:
        between = member.mean(axis=1) @ (variance * _group_factors(pooled, groups)[:, None])
    to_units = unit / size[:, None]
    return Statistics(
        np.where(usual > 0, coefficient, 0) * to_units,
        np.where(usable, np.sqrt(np.abs(parts.sum(axis=0))), np.inf) * to_units,
        np.where(usable, term_dof, 1.0),
        np.where(usable, unit * np.sqrt(between), 0),
        prior_dof,
        prior_scale * (unit**2 if errors is None else 1),
        pooled.spread,
        outlying,
        flipped,
    )


def _chunks(subjects: int, voxels: int) -> Iterator[slice]:
    step = max(_CHUNK // subjects, _FEWEST_IN_CHUNK)
    return (slice(start, start + step) for start in range(0, voxels, step))


def _unit(sample: np.ndarray) -> float:
    """A typical size, by which values are divided to suit single precision."""
    sizes = np.abs(sample[np.isfinite(sample) & (sample != 0)])
    return float(np.median(sizes)) if sizes.size else 1.0


def _prepared(
    estimates: np.ndarray, errors: np.ndarray | None, voxels: slice, unit: float
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Values, variances, and 1 or 0 for whether they are there."""
    values, variance = (estimates[:, voxels] / unit).astype(np.float32, copy=False), None
    seen = np.isfinite(values)
    if errors is not None:
        variance = np.square(errors[:, voxels] / unit, dtype=np.float32)
        seen &= np.isfinite(variance)
        variance = np.where(seen, np.maximum(variance, 1e-8), 1)
    return np.where(seen, values, 0), variance, seen.astype(np.float32)


def _determined(design: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """(voxels,) whether the subjects who have data there can tell the terms apart."""
    determined = np.ones(seen.shape[1], bool)
    gaps = np.flatnonzero(seen.min(axis=0) == 0)
    if gaps.size:
        least = np.linalg.eigvalsh(weighted_gram(design, seen[:, gaps]).T)[:, 0]
        determined[gaps] = least > 0.01 * np.linalg.eigvalsh(design.T @ design)[0]
    return determined


def _sham_regressors(design: np.ndarray, pooled: Pooled, flips: int, seed: int) -> np.ndarray:
    """(terms, flips, subjects) each term's regressor, shuffled and with random signs.

    What the design explains of them is removed, and they have unit length.
    """
    whitened = design / np.sqrt(pooled.factor, dtype=float)[:, None]
    basis, rng = np.linalg.qr(whitened)[0], np.random.default_rng(seed)
    regressors = np.empty((design.shape[1], flips, len(design)), np.float32)
    for term, own in enumerate(np.linalg.pinv(whitened)):
        shams = np.tile(own / np.linalg.norm(own), (8 * flips + 8, 1))
        shams = rng.permuted(shams, axis=1) if term else shams
        shams *= rng.choice([-1.0, 1.0], shams.shape)
        shams -= shams @ basis @ basis.T
        length = np.linalg.norm(shams, axis=1)
        kept = np.flatnonzero(length > 0.1 * length.max())[:flips]
        regressors[term] = shams[kept] / length[kept, None]
    return regressors


def _variance_prior(square: np.ndarray, dof: np.ndarray, most: float) -> tuple[float, float]:
    """ν₀ and the scale of a scaled inverse χ², by the moments of log variances (Smyth 2004)."""
    kept = (square > 0) & (dof > 0.5)
    step = max(1, int(kept.sum()) // (10 * _PILOT_VOXELS))
    square, half = square[kept][::step], dof[kept][::step] / 2
    if len(square) < _FEWEST_TO_POOL or most == 0:
        return 0.0, float(square.sum() / (2 * half.sum())) if len(square) else 1.0
    logs = np.log(square / 2) - special.digamma(half)
    excess = logs.var(ddof=1) - special.polygamma(1, half).mean()
    if excess <= special.polygamma(1, most / 2):
        found = most
    else:
        from scipy import optimize  # slow to import

        found = 2 * optimize.brentq(lambda x: special.polygamma(1, x) - excess, 1e-4, most / 2)
    # The scale of a prior that was held wider than the data ask for stays at their centre.
    offset = (special.digamma(found / 2) - np.log(found / 2)) * (found < most)
    return found, float(np.exp(logs.mean() + offset))


def _satterthwaite(parts: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """(terms, voxels) freedom of a sum of (groups, terms, voxels) variances."""
    shares = parts / (parts.sum(axis=0) + 1e-300)
    return 1 / np.maximum(np.sum(shares**2 / dof[:, None], axis=0), 1e-9)


def _group_factors(pooled: Pooled, groups: np.ndarray) -> np.ndarray:
    return np.array([np.median(pooled.factor[groups == g]) for g in range(groups.max() + 1)])
