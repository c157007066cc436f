"""Settings of the interaction model."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from ..._settings import Settings
from ...study import InputError


@dataclasses.dataclass(frozen=True, kw_only=True)
class Interaction(Settings):
    """Clustering of peaks between subjects, as a multitype Geyer saturation process.

    Attributes:
        radius: Peaks of different subjects are neighbours up to this distance in mm (R_B).
        hard_core: Least distance in mm between one subject's peaks (R_W). By default 5, or less
            if the table has closer peaks.
        saturation: Most neighbours that count for one peak (d).
        gamma_low: Lower end of the uniform prior on each region's interaction (γ_B).
        gamma_high: Its upper end.
        intensity: How the intensity depends on the five levels of the mean map, if maps are given.
        leave_out: Whether to leave each subject's own map out of the mean that sets their
            intensity. If not, their peaks help to predict themselves, which lowers γ_B.
        joint: Whether to infer the intensity together with γ_B. If not, it is fitted as a Poisson
            process and then fixed, which pulls γ_B towards 1.
        sampler: The exchange algorithm, or the paper's auxiliary-variable method.
        inner_sweeps: Length of the simulation within each step. By default a pilot run sets it.
    """

    name: ClassVar[str] = "interaction"
    _presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "default": {},
        "paper": {"hard_core": 5.0, "leave_out": False, "joint": False, "sampler": "auxiliary"},
    }

    radius: float = 5.0
    hard_core: float | None = None
    saturation: int = 5
    gamma_low: float = 0.5
    gamma_high: float = 2.0
    intensity: Literal["linear", "exponential"] = "linear"
    leave_out: bool = True
    joint: bool = True
    sampler: Literal["exchange", "auxiliary"] = "exchange"
    inner_sweeps: int | None = None

    def _check(self) -> None:
        self._require_above(0, "radius", "saturation", "gamma_low", "inner_sweeps")
        self._require_above(0, "hard_core", or_equal=True)
        if self.gamma_high <= self.gamma_low:
            raise InputError(
                f"gamma_high ({self.gamma_high:g}) must be greater than gamma_low "
                f"({self.gamma_low:g})."
            )
