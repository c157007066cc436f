"""Settings of the peaks model."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

from ..._settings import Settings
from ...study import InputError


@dataclasses.dataclass(frozen=True, kw_only=True)
class Peaks(Settings):
    """Each z map as a sum of Gaussian bells. ``None`` takes a value from the maps' smoothness.

    Attributes:
        smoothness: FWHM in mm of the maps' noise; 0 treats voxels as independent. By default it
            is estimated for each map and axis.
        noise_sd: The noise's standard deviation (τ).
        intensity: Units expected beforehand per mm² of a slice or mm³ of a volume (β). Raise it
            to find weaker units, and more false ones.
        hard_core: Least distance in mm between one subject's units (R_W). By default the FWHM
            of the smallest bell.
        size_low: Least size: the area in mm² of a bell's section at half height. By default
            that of a bell half as wide as the smoothness, and at least 20.
        size_high: Greatest size; by default four times the least.
        height_shape: Shape of the inverse gamma prior on heights (α_a).
        height_scale: Its scale (1/β_a).
        positive_part: Whether to set negative z scores to 0 first, as the paper does.
    """

    name: ClassVar[str] = "peaks"
    _presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "default": {},
        "paper": {
            "smoothness": 0.0,
            "intensity": 1.0,
            "hard_core": 5.0,
            "size_low": 20.0,
            "size_high": 80.0,
            "positive_part": True,
        },
    }

    smoothness: float | None = None
    noise_sd: float = 1.0
    intensity: float | None = None
    hard_core: float | None = None
    size_low: float | None = None
    size_high: float | None = None
    height_shape: float = 10.0
    height_scale: float = 1 / 0.023
    positive_part: bool = False

    def _check(self) -> None:
        self._require_above(0, "smoothness", or_equal=True)
        self._require_above(0, "noise_sd", "intensity", "hard_core", "size_low", "size_high")
        self._require_above(0, "height_shape", "height_scale")
        if self.size_low and self.size_high and self.size_high <= self.size_low:
            raise InputError(
                f"size_high ({self.size_high:g}) must be greater than size_low ({self.size_low:g})."
            )
