"""A contrast's maps, from the stored posterior of the conditions' effects."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..study import InputError
from ._map import Map
from ._providers import provider
from ._selection import select_against_null, select_fdr

SCORES = "scores_estimate"  # the variable by which an "effects" group shows that it has scores
_BASIC_STATS = ("probability", "active", "effect", "effect_sd", "exceedance")


class Answer(NamedTuple):
    """What a fit says of one condition or contrast.

    Attributes:
        maps: Its maps.
        record: Whatever was learnt for it, by setting, for ``settings["prior"]``.
        warnings: What the user should know of it.
    """

    maps: list[Map]
    record: dict[str, Any] | None = None
    warnings: tuple[str, ...] = ()


def contrast_maps(effects: xr.Dataset, weights: np.ndarray, name: str, fdr: float) -> list[Map]:
    """Make a contrast's ``probability``, ``active``, ``effect`` and ``effect_sd`` maps.

    Args:
        effects: From :func:`effect_group`, or a fit's ``groups["effects"]``. If it has a
            threshold, ``exceedance`` is made too.
        weights: (conditions,).
        name: The maps' name.
        fdr: The false discovery rate of ``active``.
    """
    return [one for one in answer(effects, weights, name, fdr).maps if one.stat in _BASIC_STATS]


def answer(effects: xr.Dataset, weights: np.ndarray, name: str, fdr: float) -> Answer:
    """All of a contrast's maps, for (conditions,) or (expressions, conditions) weights."""
    from_scores = provider("scores") if SCORES in effects else None
    if from_scores is None:
        return Answer(posterior_maps(effects, weights, name, fdr))
    return from_scores(effects, np.asarray(weights, float), name, fdr)


def posterior_maps(
    effects: xr.Dataset, weights: np.ndarray, name: str, fdr: float, widening: float = 1.0
) -> list[Map]:
    """The maps that follow from one joint posterior, whose Gaussian SDs may be widened."""
    if np.ndim(weights) > 1:
        stats = _any_of(effects, weights, fdr, widening)
    else:
        stats = _one_sum(effects, weights, fdr, widening)
    return [Map(stat, values, name) for stat, values in stats.items()]


def _one_sum(
    effects: xr.Dataset, weights: np.ndarray, fdr: float, widening: float
) -> dict[str, np.ndarray]:
    mean, sd = _moments(effects, weights)
    sd *= widening
    doubt = _at_most(0.0, effects, weights, mean, sd)
    stats = {
        "probability": 1 - doubt,
        "active": _select(effects, doubt, fdr),
        "effect": mean,
        "effect_sd": sd,
    }
    if "threshold" in effects.attrs:
        stats["exceedance"] = 1 - _at_most(effects.attrs["threshold"], effects, weights, mean, sd)
    if "draws" in effects:
        stats["inclusion"] = _share_not_zero(effects, weights[None])
        either = select_fdr(stats["inclusion"], fdr)
    else:
        sides = 2 if effects.attrs.get("selection") == "null" else 1
        smaller = np.minimum(doubt, _at_most(0.0, effects, -weights, -mean, sd))
        either = _select(effects, sides * smaller, fdr)
    return {**stats, "sign": np.where(either, np.sign(mean), 0)}


def _any_of(
    effects: xr.Dataset, rows: np.ndarray, fdr: float, widening: float
) -> dict[str, np.ndarray]:
    """Whether any of several sums is not zero: by the draws, or else by Wald's test."""
    from scipy import linalg, special

    basis = linalg.orth((rows / np.linalg.norm(rows, axis=1, keepdims=True)).T, 1e-8).T
    mean = np.einsum("kc,c...->...k", basis, effects["mean"].values)
    covariance = np.einsum("kc,cd...,ld->...kl", basis, effects["covariance"].values, basis)
    size = np.einsum("...kk->...", covariance)[..., None, None]
    covariance += (1e-7 * size + 1e-30) * np.eye(len(basis))
    square = np.sum(mean * np.linalg.solve(covariance, mean[..., None])[..., 0], axis=-1)
    ratio = np.maximum(square, 0) / widening**2 / len(basis)
    if "draws" in effects:
        probability = _share_not_zero(effects, rows)
        active = select_fdr(probability, fdr)
    else:
        freedom = float(effects.attrs.get("degrees_of_freedom", 1e6))
        doubt = special.fdtrc(len(basis), freedom, ratio * freedom / (freedom - 2))
        # No posterior here has mass at zero, so only the rule against the null has a meaning.
        probability, active = 1 - doubt, select_against_null(doubt, fdr)
    return {"probability": probability, "active": active, "f_statistic": ratio}


def _select(effects: xr.Dataset, doubt: np.ndarray, fdr: float) -> np.ndarray:
    if effects.attrs.get("selection") == "null":
        return select_against_null(doubt, fdr)
    return select_fdr(1 - doubt, fdr)


def _share_not_zero(effects: xr.Dataset, rows: np.ndarray) -> np.ndarray:
    draws = effects["draws"].values
    return np.array([np.any(rows @ draw, axis=0) for draw in draws]).mean(0).astype(np.float32)


def _moments(effects: xr.Dataset, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The contrast's mean and SD, summed term by term, since maps in time are large."""
    means, covariance = effects["mean"].values, effects["covariance"].values
    mean, variance = np.zeros_like(means[0]), np.zeros_like(means[0])
    used = {row: float(weights[row]) for row in np.flatnonzero(weights)}
    for row, weight in used.items():
        mean += weight * means[row]
        for column, other in used.items():
            variance += weight * other * covariance[row, column]
    return mean, np.sqrt(np.maximum(variance, 0, out=variance), out=variance)


def _at_most(
    bound: float, effects: xr.Dataset, weights: np.ndarray, mean: np.ndarray, sd: np.ndarray
) -> np.ndarray:
    """P(contrast ≤ bound). Unlike its complement, it keeps its digits where evidence is strong."""
    if "draws" in effects:
        draws = effects["draws"].values
        return np.sum([weights @ draw <= bound for draw in draws], axis=0) / len(draws)

    from scipy.special import ndtr

    with np.errstate(all="ignore"):
        score = (float(bound) - mean) / sd
        score[(sd == 0) & (mean == bound)] = np.inf
        if freedom := float(effects.attrs.get("degrees_of_freedom", 0)):
            # Wallace's (1959) normal score of a Student t that has this SD.
            size = np.sqrt(freedom * np.log1p(np.square(score) / (freedom - 2)))
            score = np.copysign((8 * freedom + 1) / (8 * freedom + 3) * size, score)
    return ndtr(score, out=score)


def require_estimable(design: xr.Dataset, weights: np.ndarray, expression: str) -> None:
    """Refuse weights outside the span of the design: only the prior would speak to them."""
    gram = design["gram"].values
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-12 * max(gram.max(), 1e-300)))
    strength, directions = np.linalg.eigh(gram / np.outer(scale, scale))
    scaled = np.atleast_2d(weights) / scale
    unseen = np.linalg.norm(scaled @ directions[:, strength < 1e-8], axis=1)
    if np.any(unseen > 1e-3 * np.linalg.norm(scaled, axis=1)):
        raise InputError(
            f"The design cannot estimate the contrast {expression!r}: its conditions have no "
            "response in the scans, or cannot be told apart. Contrast other conditions."
        )
