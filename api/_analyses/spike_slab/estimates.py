"""What every method estimates, in one form."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...results._contrasts import Answer

EFFECT_DRAWS = 200  # kept for contrasts, whose probabilities then have a resolution of 0.005


class Estimates(NamedTuple):
    """Posterior summaries, with voxels on the last axis in the order of the study's space.

    Attributes:
        probability: (conditions, voxels) of activation.
        effect: (conditions, voxels) mean of β.
        effect_square: (conditions, conditions, voxels) mean of ββᵀ.
        delay: (voxels,) mean of λ in seconds.
        log_variance: (voxels,) mean of log ψ. Clusters trade ψ against α, so only this mean goes
            with that of α to give the noise's level.
        memory: (voxels,) mean of α.
        cluster: (voxels,) noise cluster, from 0 for the largest.
        clusters_in_use: How many clusters hold a voxel; for MCMC, the upper decile.
        draws: (samples, conditions, voxels) of β.
        groups: The method's own groups of ``posterior.nc``.
        diagnostics: Its convergence figures.
        warnings: What it has to say about them.
    """

    probability: np.ndarray
    effect: np.ndarray
    effect_square: np.ndarray
    delay: np.ndarray
    log_variance: np.ndarray
    memory: np.ndarray
    cluster: np.ndarray
    clusters_in_use: int
    draws: np.ndarray
    groups: dict[str, xr.Dataset]
    diagnostics: dict[str, Any]
    warnings: list[str]


class Outcome(NamedTuple):
    """What a fit found, whichever way its indicators are arranged.

    Attributes:
        answers: By condition and contrast.
        effects: The ``"effects"`` group, from which more contrasts can be made.
        estimates: Of these, only the delays, the noise and the method's record are read.
        likelihood_weight: The ω that was used.
    """

    answers: dict[str, Answer]
    effects: xr.Dataset
    estimates: Estimates
    likelihood_weight: float


def draws_to_keep(conditions: int) -> int:
    """A lone condition's only contrasts are its own two signs, which need few draws."""
    return EFFECT_DRAWS if conditions > 1 else EFFECT_DRAWS // 4
