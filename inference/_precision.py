"""JAX's precision switch is per thread, so it has to be handed on."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

Outcome = TypeVar("Outcome")


def at_this_precision(work: Callable[..., Outcome]) -> Callable[..., Outcome]:
    """``work``, for another thread to do at the precision that this one has now."""
    is_double = jax.dtypes.canonicalize_dtype(np.float64) == np.float64

    def switched(*arguments: Any) -> Outcome:
        with jax.enable_x64(is_double):
            return work(*arguments)

    return switched
