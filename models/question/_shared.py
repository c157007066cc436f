"""Take the noise that voxels share out of one question's map, as far as it is noise.

In units of each voxel's own noise, the map is z = θ + Λᵀg + ε. The scores g of the shared
components are standard normal, and thousands of voxels measure them well. But real effects lie
along the same networks, so each measured score is g plus a real part of variance ρ.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ._components import Components, sampled

_LEAST_REAL = 0.3  # ρ in a map that shows no sign of a real part
_MORE_REAL = 0.5 * 2.0 ** np.arange(12)  # what it may have on top
_LONE_REAL = 0.01  # prior probability that one component alone is far beyond noise
_HUBER, _BISQUARE = 1.5, 4.0  # robust SDs
_CREST = 0.03  # share of the voxels, where the shared pattern is strongest
_FEWEST_CREST_VOXELS = 10
_REAL_CREST = (2.1, 2.7)  # standard errors from which a pattern is partly, and wholly, left in
_MEDIAN_SQUARE = 0.455  # of a standard normal


class Corrected(NamedTuple):
    """One question's scores without the shared noise.

    Attributes:
        estimate: (voxels,) effects.
        variance: (voxels,) their sampling variances.
        excess: How many times its usual size the shared noise seems to be in this map.
        inflation: How many times as wide it makes the bulk of the map's z scores.
    """

    estimate: np.ndarray
    variance: np.ndarray
    excess: float
    inflation: float


def correct(
    estimate: np.ndarray,
    variance: np.ndarray,
    level_shares: np.ndarray,
    components: Components,
) -> Corrected:
    """Correct (voxels,) estimates, given (levels, voxels) shares from the ``Estimator``."""
    if not len(components.loadings):
        return Corrected(estimate, variance, 1.0, 1.0)
    some = sampled(len(estimate))
    local = np.einsum("lv,lv->v", level_shares, components.local, dtype=float)
    usual_shares = np.median(level_shares[:, some], axis=1)
    loadings, strength = _unit_loadings(components, usual_shares, np.sqrt(local), some)
    z = estimate / np.sqrt(local)
    measured = _robust_scores(loadings[:, some], z[some])
    noise, doubt = _noise_in(measured, 1 / strength)

    shift = noise.astype(np.float32) @ loadings * np.sqrt(local)
    left = local * (1 + doubt.astype(np.float32) @ loadings**2)
    by_level = usual_shares * np.median(components.local[:, some], axis=1)
    crest = _crest_score(loadings[:, some], z[some], measured, by_level, components)
    real = float(np.interp(crest, _REAL_CREST, (0, 1)))
    # Smoothing favours the widest patterns, which are the strongest.
    excess = np.average(((1 + _LEAST_REAL) * noise) ** 2, weights=strength**2)
    cleaned = estimate - (1 - real) * shift, real * variance + (1 - real) * left
    before, after = (
        np.median(own[some] ** 2 / by[some]) for own, by in ((estimate, variance), cleaned)
    )
    inflation = np.sqrt(before / max(after, _MEDIAN_SQUARE))
    return Corrected(*cleaned, float(np.sqrt(real + (1 - real) * excess)), float(inflation))


def _unit_loadings(
    components: Components, shares: np.ndarray, local_sd: np.ndarray, some: slice
) -> tuple[np.ndarray, np.ndarray]:
    """Λ, for independent unit scores and with orthogonal rows, and those rows' squared lengths."""
    size, directions = np.linalg.eigh(np.tensordot(shares, components.covariance, 1))
    root = (directions * np.sqrt(np.maximum(size, 0))).T
    loadings = root @ (components.loadings[:, some] / local_sd[some])
    strength, rotation = np.linalg.eigh(loadings @ loadings.T)
    turned = (rotation.T @ root).astype(np.float32) @ components.loadings
    return turned / local_sd.astype(np.float32), np.maximum(strength, 1e-9)


def _robust_scores(loadings: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Regress a map on the loadings, so that its active voxels have little say."""
    weight = np.ones(len(z), np.float32)
    for step in range(8):
        weighted = loadings * weight
        scores = _solve(weighted @ loadings.T, weighted @ z.astype(np.float32))
        left = np.abs(z - scores @ loadings)
        left /= _robust_sd(left)
        # Huber's weights find the one solution from which Tukey's can safely start.
        huber, tukey = _HUBER / np.maximum(left, _HUBER), np.maximum(1 - (left / _BISQUARE) ** 2, 0)
        weight = (huber if step < 3 else tukey**2).astype(np.float32)
    return scores


def _noise_in(measured: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and variance of each g, over the values of ρ and of their common scale."""
    more = np.append(0.0, _MORE_REAL)[:, None]
    total = 1 + _LEAST_REAL + more + error
    log_likelihood = -(measured**2 / total + np.log(total)) / 2
    likelihood = np.exp(log_likelihood - log_likelihood.max(axis=0))

    # Half of the prior says that there is no more; the rest is inverse gamma at some scale.
    ratio = _MORE_REAL[:, None] / _MORE_REAL
    priors = np.zeros((len(more), len(more)))
    priors[0, 0], priors[1:, 1:] = 1, special.softmax(np.log(ratio) - ratio, axis=1)
    far = more[:, 0] >= 16
    priors = (1 - _LONE_REAL) * priors + _LONE_REAL * far / far.sum()
    marginal = priors @ likelihood
    log_scale = np.log(marginal).sum(axis=1)
    log_scale[0] += np.log(len(_MORE_REAL))
    posterior = likelihood * (priors.T @ (special.softmax(log_scale)[:, None] / marginal))

    mean = measured * np.sum(posterior / total, axis=0)
    square = np.sum(posterior * (1 - 1 / total + (measured / total) ** 2), axis=0)
    return mean, np.maximum(square - mean**2, 0)


def _crest_score(
    loadings: np.ndarray,
    z: np.ndarray,
    measured: np.ndarray,
    level_variance: np.ndarray,
    components: Components,
) -> float:
    """How far the map rises above the shared pattern where that is strongest, in standard errors.

    A network's noise is in proportion to its loadings. A response in it has peaks of its own.
    """
    pattern = measured @ loadings
    share = min(max(_CREST, _FEWEST_CREST_VOXELS / len(z)), 1)
    crest = np.sign(pattern) * (np.abs(pattern) >= np.quantile(np.abs(pattern), 1 - share))
    crest -= _solve(loadings @ loadings.T, loadings @ crest) @ loadings

    level = components.null_level
    weight = level_variance[level] / np.bincount(level)[level]
    null_maps = components.null_maps.astype(np.float32)
    sd = np.sqrt(np.maximum(weight.astype(np.float32) @ null_maps**2, 1e-30))
    error = np.sqrt(weight @ (null_maps @ (crest / sd).astype(np.float32)) ** 2)
    left = z - pattern
    return float(crest @ left / max(error, 1e-30) / _robust_sd(np.abs(left)))


def _robust_sd(sizes: np.ndarray) -> float:
    return max(1.0, 1.4826 * float(np.median(sizes)))


def _solve(square: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.linalg.solve(square + 1e-6 * np.eye(len(square)), right)
