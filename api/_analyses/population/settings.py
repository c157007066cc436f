"""Settings of the population model."""

import dataclasses
from typing import ClassVar, Literal

from ..._settings import Settings
from ...study import InputError

_FEWEST_FLIPS = 20


@dataclasses.dataclass(frozen=True, kw_only=True)
class Population(Settings):
    """Mixed effects over subjects, with a spike-and-slab Ising prior on each term.

    Attributes:
        sparsity: d, the log odds of an effect at a voxel whose neighbours have none. ``"learn"``
            takes it from the map, and lowers it as far as sign-flipped maps call for.
        coupling: e, what each neighbour with an effect adds to them; 0 for no spatial prior.
        neighbourhood: What neighbouring voxels share: a face, an edge or a corner.
        robust: Take weight from a subject whose whole map, or whose value at a voxel, is outlying.
        variance_pooling: The most, in subjects, that the other voxels may count for in a voxel's
            between-subject variance.
        flips: The number of sign-flipped maps. By default 60 to 400, the more the fewer voxels
            there are. 0 leaves the prior uncalibrated.
        coverage: The share of maps that must have a value at a voxel for it to be analysed.
        check_maps: Refuse maps whose name or header says that they hold z, t, F or p values.
    """

    name: ClassVar[str] = "population"

    sparsity: float | Literal["learn"] = "learn"
    coupling: float | Literal["learn"] = "learn"
    neighbourhood: Literal["face", "edge", "corner"] = "face"
    robust: bool = True
    variance_pooling: float = 3.0
    flips: int | None = None
    coverage: float = 0.8
    check_maps: bool = True

    def _check(self) -> None:
        self._require_above(0, "coupling", "variance_pooling", "flips", or_equal=True)
        self._require_above(0, "coverage")
        self._require_at_most(coverage=1, flips=10_000, variance_pooling=1000)
        if self.flips and self.flips < _FEWEST_FLIPS:
            raise InputError(f"flips must be 0 or at least {_FEWEST_FLIPS}, not {self.flips}.")
