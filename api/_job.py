"""The options that every kind of fit takes, whatever its model and method."""

import dataclasses
import numbers
import os
from pathlib import Path
from typing import Any, Self

from ._forking import refuse_forked_jax
from .study import InputError

_LARGEST_SEED = 2**32 - 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Job:
    """How one fit is to be run.

    Attributes:
        seed: Seed of every random draw.
        fdr: Bayesian false discovery rate at which voxels are selected.
        progress: Whether to show progress bars on standard error.
        checkpoint: File in which a long fit saves its progress, and from which it continues.
        traced: Voxels whose chains are kept, beside the strongest.
        prior_map: (voxels,) where activation is expected, in any units.
    """

    seed: int = 0
    fdr: float = 0.05
    progress: bool = False
    checkpoint: Path | None = None
    traced: tuple[int, ...] = ()
    prior_map: Any = dataclasses.field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        refuse_forked_jax()
        if not isinstance(self.seed, numbers.Integral) or not 0 <= self.seed <= _LARGEST_SEED:
            raise InputError(
                f"The seed must be a whole number from 0 to {_LARGEST_SEED}, not {self.seed!r}."
            )
        if not isinstance(self.fdr, numbers.Real) or not 0 < self.fdr < 1:
            raise InputError(
                f"The false discovery rate must lie between 0 and 1, not {self.fdr!r}. "
                "For 5%, use 0.05."
            )
        object.__setattr__(self, "seed", int(self.seed))
        object.__setattr__(self, "fdr", float(self.fdr))

    @classmethod
    def of(cls, *, checkpoint: str | os.PathLike[str] | None, **options: Any) -> Self:
        """Build a job from a fitting function's arguments, whose checkpoint may be any path."""
        return cls(checkpoint=None if checkpoint is None else Path(checkpoint), **options)
