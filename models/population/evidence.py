"""What a voxel's t statistic says about its effect, with σ² and the slab integrated out.

Given the weights, the program's Bayes factor and posterior moments depend on the data only
through t. They are worked out once on a grid of t, and each voxel looks its own up.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .prior import Slab

__all__ = ["Evidence", "draw_effect", "normal_score", "tabulate"]

_SCORES = np.sinh(np.linspace(-4.4, 4.4, 1101))  # to 40, and closest near 0
_NODES = np.linspace(-7, 7, 57)
_LARGEST_T = 1e6


class Evidence(NamedTuple):
    """Tables over a grid of t, each (components, grid), given that the effect is not zero.

    Attributes:
        score: (grid,) t's normal score, which rises.
        log_factor: The log Bayes factor of a component against the spike.
        kept: The effect's posterior mean in standard errors, less t.
        variance: Its posterior variance, in squared standard errors.
        positive: The probability that it is above zero.
        t: (grid,).
    """

    score: np.ndarray
    log_factor: np.ndarray
    kept: np.ndarray
    variance: np.ndarray
    positive: np.ndarray
    t: np.ndarray

    def mixed(self, weight: np.ndarray) -> "Evidence":
        """The tables of the mixture with these (components,) weights, each (grid,)."""
        joint = np.log(weight)[:, None] + self.log_factor
        log_factor = special.logsumexp(joint, axis=0)
        part = np.exp(joint - log_factor)
        kept = np.sum(part * self.kept, axis=0)
        variance = np.sum(part * (self.variance + (self.kept - kept) ** 2), axis=0)
        positive = np.sum(part * self.positive, axis=0)
        return Evidence(self.score, log_factor, kept, variance, positive, self.t)


def normal_score(t: np.ndarray, dof: np.ndarray | float) -> np.ndarray:
    """Wallace's (1959) z of about the same tail as t. It puts unlike freedoms on one scale."""
    return np.copysign(_wallace(dof) * np.sqrt(dof * np.log1p(np.square(t) / dof)), t)


def tabulate(slab: Slab, dof: float) -> Evidence:
    """Integrate over σ by quadrature, for t with ``dof`` degrees of freedom under the spike."""
    exponent = np.square(_SCORES / _wallace(dof)) / dof
    reachable = exponent < np.log(_LARGEST_T**2 / dof)
    t = np.copysign(np.sqrt(dof * np.expm1(exponent[reachable])), _SCORES[reachable])[:, None]
    log_joint, shift, spread = _nodes(slab, t, dof)
    half = (dof + 1) / 2
    log_spike = special.gammaln(half) - np.log(2) - half * np.log((dof + t[:, 0] ** 2) / 2)
    log_slab = special.logsumexp(log_joint, axis=-1)
    posterior = np.exp(log_joint - log_slab[..., None])

    kept = np.sum(posterior * shift, axis=-1)
    variance = np.sum(posterior * (spread + (shift - kept[..., None]) ** 2), axis=-1)
    positive = np.sum(posterior * special.ndtr((t + shift) / np.sqrt(spread)), axis=-1)
    return Evidence(_SCORES[reachable], log_slab - log_spike, kept, variance, positive, t[:, 0])


def draw_effect(
    rng: np.random.Generator, slab: Slab, t: float, dof: float, shape: tuple[int, ...]
) -> np.ndarray:
    """Draw one voxel's effect, in standard errors, given that it is not zero."""
    log_joint, shift, spread = (one[:, 0] for one in _nodes(slab, np.array([[t]]), dof))
    chance = special.softmax(log_joint + np.log(slab.weight)[:, None]).ravel()
    node = rng.choice(chance.size, shape, p=chance)
    return rng.normal(t + shift.ravel()[node], np.sqrt(spread.ravel()[node]))


def _nodes(slab: Slab, t: np.ndarray, dof: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For (n, 1) t: each node's log weight, and the effect's mean less t and its variance there.

    All three are (components, n, nodes).
    """
    mean, total = slab.mean[:, None, None], 1 + slab.sd[:, None, None] ** 2
    # r is the standard error that the data show over the true one. The nodes follow its posterior.
    rate, drift = dof + t**2 / total, t * mean / total
    mode = (drift + np.sqrt(drift**2 + 4 * rate * (dof + 1))) / (2 * rate)
    width = 1.5 / np.sqrt(rate * mode**2 + dof + 1)
    r = mode * np.exp(width * _NODES)
    log_joint = (dof + 1) * np.log(r) - dof * r**2 / 2 - (t * r - mean) ** 2 / (2 * total)
    log_joint += np.log(width * (_NODES[1] - _NODES[0]) / np.sqrt(total))
    return log_joint, (mean / r - t) / total, (1 - 1 / total) / r**2


def _wallace(dof: np.ndarray | float) -> np.ndarray | float:
    return (8 * dof + 1) / (8 * dof + 3)
