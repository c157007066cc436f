"""Settings of the response and of the noise in the wavelet-domain models."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

from ..._methods import SVI, Method
from ...study import InputError
from ..time_series import TimeSeriesModel

Learnt = float | Literal["learn"]
PAPER_SETTINGS: Mapping[str, Any] = {
    "scaling": "none",
    "high_pass": 0.0,
    "hrf": "poisson",
    "min_delay": 0.0,
    "max_delay": 8.0,
    "sparsity": -2.5,
    "coupling": 0.3,
    "slab_variance": 5.0,
    "free_levels": False,
    "max_memory": 1.0,
    "variance_shape": 3.0,
    "variance_scale": 2.0,
    "likelihood_weight": 1.0,
}
REGION_COUPLING = 0.3  # the paper's; adjacent regions say less of each other than adjacent voxels
_LONGEST_DELAY = 20.0


def given_or(setting: Learnt, learnt: float) -> float:
    """The user's value, or else the one that was learnt."""
    return learnt if isinstance(setting, str) else setting


@dataclasses.dataclass(frozen=True, kw_only=True)
class ActivationModel(TimeSeriesModel):
    """Settings that :class:`SpikeSlab` and :class:`Group` share; ``"learn"`` is from the data.

    Attributes:
        hrf: The response function.
        min_delay: Seconds; the uniform prior on each voxel's delay λ starts here.
        max_delay: Seconds; it ends here.
        delay_points: Number of values that λ can take.
        sparsity: d, the log odds of activation for a voxel with no active neighbour.
        slab_variance: τ, the variance of an effect that is not zero, in squared data units.
        wavelet: The Daubechies wavelet.
        free_levels: Learn a factor on each wavelet level's variance, common to a subject's voxels.
        max_memory: The long-memory exponent α runs from 0 to this.
        memory_a: a₁ of α's Beta prior, which is stretched over that range.
        memory_b: b₁ of the same.
        variance_shape: a₀ of the inverse-gamma prior on the noise's variance ψ.
        variance_scale: b₀ of the same, in squared data units.
        likelihood_weight: ω, the power to which the likelihood is raised. Under 1 it allows for
            noise that neighbours share, which the model would count as separate evidence.
    """

    hrf: Literal["poisson", "glover", "spm", "inverse-logit"] = "spm"
    min_delay: float = 3.0
    max_delay: float = 9.0
    delay_points: int = 12
    sparsity: Learnt = "learn"
    slab_variance: Learnt = "learn"
    wavelet: Literal["db1", "db2", "db3", "db4", "db5", "db6", "db7", "db8", "db9", "db10"] = "db4"
    free_levels: bool = True
    max_memory: float = 2.0
    memory_a: float = 1.0
    memory_b: float = 1.0
    variance_shape: float = 1.0
    variance_scale: Learnt = "learn"
    likelihood_weight: float = 0.7

    def _check(self) -> None:
        super()._check()
        self._require_above(0, "min_delay", "max_memory", or_equal=True)
        self._require_above(0, "max_delay", "delay_points", "slab_variance")
        self._require_above(0, "memory_a", "memory_b", "variance_shape", "variance_scale")
        self._require_above(0, "likelihood_weight")
        self._require_at_most(max_memory=4, delay_points=256, likelihood_weight=1)
        if not self.min_delay <= self.max_delay <= _LONGEST_DELAY:
            raise InputError(
                f"max_delay must lie between min_delay ({self.min_delay:g}) and "
                f"{_LONGEST_DELAY:g} seconds, not at {self.max_delay:g}."
            )

    def _check_method(self, method: Method) -> None:
        if isinstance(method, SVI) and (method.learning_rate or 0) > 1:
            raise InputError(
                f"learning_rate must be at most 1, not {method.learning_rate:g}: "
                "it is the share of a full natural-gradient step."
            )
