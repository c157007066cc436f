"""What each pass of coordinate ascent holds fixed, which voxels it visits, and when it stops."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ...models.group.prior import Prior
from .data import Shared

# At first the noise holds all the signal, and weak conditions look empty. A sparsity learnt then
# would keep them empty, so it stays at its rough estimate for this many passes.
SETTLING_PASSES = 5
# Until the voxels' levels differ, each subject's range would close on one level, for good.
_UNCLIPPED_PASSES = 3
_NEGLIGIBLE_SHARE = 0.05  # of a condition's responses
_ROUNDING = 1e-6  # of the ELBO, whose voxels' terms are in single precision


def held_passes(prior: Prior) -> int:
    """After so many, every factor is updated."""
    return SETTLING_PASSES + (0 if prior.places is None else _UNCLIPPED_PASSES)


@dataclasses.dataclass(frozen=True)
class Schedule:
    """Every answer follows from the ELBO after each pass so far, so a resumed fit does the same.

    Attributes:
        shared: With the starting point.
        iterations: Most passes.
        least_gain: Nats; a pass that gains less has settled.
    """

    shared: Shared
    iterations: int
    least_gain: float

    def blocks(self, elbo: Sequence[float]) -> int:
        """How many the next pass visits. Until their first visit, voxels are inactive."""
        start, done = self.shared.start, len(elbo)
        # Even a few passes without the weak responses empty their components, for good.
        if start.leading_blocks is None or start.other_share >= _NEGLIGIBLE_SHARE:
            return len(self.shared.neighbours)
        # The others' first visit has a gain of its own, so it need not wait for the last factor.
        gains = np.diff(elbo[SETTLING_PASSES:])
        if np.any(np.abs(gains) < self.least_gain) or done + 1 >= self.iterations:
            return len(self.shared.neighbours)
        return int(start.leading_blocks)

    def has_converged(self, elbo: Sequence[float]) -> bool:
        """Whether the last pass gained next to nothing, though it visited every voxel."""
        return self._has_settled(elbo) and self.blocks(elbo[:-1]) == len(self.shared.neighbours)

    def has_fallen(self, elbo: Sequence[float]) -> bool:
        """Whether any pass has lowered the ELBO."""
        return bool(np.any(np.diff(elbo) < -self.least_gain - _ROUNDING * np.abs(elbo[1:])))

    def _has_settled(self, elbo: Sequence[float]) -> bool:
        is_free = len(elbo) > held_passes(self.shared.prior) + 1
        return is_free and abs(elbo[-1] - elbo[-2]) < self.least_gain
