"""The settings that every model of BOLD time series has."""

import dataclasses
from typing import Literal

from .._methods import Method
from .._settings import Settings


@dataclasses.dataclass(frozen=True, kw_only=True)
class TimeSeriesModel(Settings):
    """Settings of every model of BOLD time series.

    Attributes:
        scaling: ``"percent"`` for percent signal change, ``"none"`` to keep the data's units.
        high_pass: Drift slower than this many Hz is removed; 0 removes only each run's mean.
        neighbourhood: What two voxels must share to be neighbours: a face (6 in a volume, 4 in a
            slice), an edge (18, 8) or a corner (26, 8).
    """

    scaling: Literal["percent", "none"] = "percent"
    high_pass: float = 1 / 128
    neighbourhood: Literal["face", "edge", "corner"] = "face"

    def _check(self) -> None:
        self._require_above(0, "high_pass", or_equal=True)

    def _check_method(self, method: Method) -> None:
        """Refuse a method whose settings do not go with the model's; subclasses extend this."""
