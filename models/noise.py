"""Long-memory noise in the wavelet domain: variance ψ 2^(−αm) at scale m (Wornell, 1992)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

__all__ = ["memory_grid"]


def level_precision(memory: ArrayLike, levels: int) -> jax.Array:
    """2^(αm), the precision of each level when ψ = 1: (levels, *memory.shape)."""
    memory = jnp.asarray(memory)
    scale = jnp.arange(levels, dtype=memory.dtype).reshape(-1, *[1] * memory.ndim)
    return jnp.exp2(scale * memory)


def memory_grid(
    lowest: float, highest: float, points: int, a: float = 1.0, b: float = 1.0
) -> tuple[np.ndarray, np.ndarray]:
    """Discretise a Beta(a, b) prior on α, stretched from ``lowest`` to ``highest``.

    Returns:
        The midpoints of equal cells and their log probabilities, each (points,).
    """
    position = (np.arange(points) + 0.5) / points
    log_density = (a - 1) * np.log(position) + (b - 1) * np.log1p(-position)
    return lowest + (highest - lowest) * position, log_density - np.logaddexp.reduce(log_density)
