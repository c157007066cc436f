"""The log gamma function and its derivative for positive arguments, in forms that compile quickly.

XLA's own also serve negative arguments, and each use becomes a dozen kernels that take half a
second to compile. These are Stirling's series after a shift, good to 1e-12 in double precision.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

_SHIFT = 10
_ORDER = np.array([10, 8, 6, 4, 2])
_BERNOULLI = np.array([5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6])


def log_gamma(x: jax.Array) -> jax.Array:
    """log Γ(x), elementwise."""
    far = x + _SHIFT
    series = _polynomial(_BERNOULLI / _ORDER / (_ORDER - 1), far**-2) / far
    stirling = (far - 0.5) * jnp.log(far) - far + math.log(2 * math.pi) / 2 + series
    return stirling - jnp.sum(jnp.log(_steps(x)), axis=-1)


def digamma(x: jax.Array) -> jax.Array:
    """The derivative of log Γ(x), elementwise."""
    far = x + _SHIFT
    series = _polynomial(_BERNOULLI / _ORDER, far**-2) / far
    return jnp.log(far) - (0.5 + series) / far - jnp.sum(1 / _steps(x), axis=-1)


def _steps(x: jax.Array) -> jax.Array:
    return jnp.asarray(x)[..., None] + jnp.arange(_SHIFT)


def _polynomial(coefficients: np.ndarray, x: jax.Array) -> jax.Array:
    total = jnp.zeros_like(x)
    for coefficient in coefficients.tolist():
        total = total * x + coefficient
    return total
