"""The continuous sites as one unconstrained vector, given the discrete ones."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from .. import _random
from ._tracing import Values
from .target import Target

_PROBES = 3  # random directions per site in which the curvature is measured


class Continuous:
    """A state's continuous sites.

    Attributes:
        position: (n,) where they are.
    """

    def __init__(self, values: Values, target: Target) -> None:
        sites = target.unconstrain(values)
        self.position, self._unravel = ravel_pytree(sites)
        self._sizes = [leaf.size for leaf in jax.tree.leaves(sites)]
        self._target, self._terms = target, target.evaluate(values).terms

    def placed(self, position: jax.Array, values: Values) -> Values:
        """The values, with their continuous sites at a position."""
        return self._target.constrain(self._unravel(position), values)[0]

    def log_density(self, position: jax.Array, values: Values) -> jax.Array:
        """Of a position and the discrete sites among ``values``, up to one constant."""
        values, log_jacobian = self._target.constrain(self._unravel(position), values)
        terms = self._target.evaluate(values).terms
        # Differences by voxel keep the digits that a float32 sum of all terms would lose.
        return log_jacobian + sum(jnp.sum(terms[name] - self._terms[name]) for name in terms)

    def slopes(self, key: jax.Array, at: jax.Array, values: Values) -> tuple[jax.Array, jax.Array]:
        """(n,) the gradient, and estimated norms of the Hessian's rows within each site's block."""
        gradient, hessian_times = jax.linearize(jax.grad(lambda x: self.log_density(x, values)), at)
        return gradient, _row_norms(key, hessian_times, at, self._sizes)


def _row_norms(
    key: jax.Array, times: Callable[[jax.Array], jax.Array], like: jax.Array, sizes: list[int]
) -> jax.Array:
    owner = jnp.repeat(jnp.arange(len(sizes)), np.array(sizes), total_repeat_length=like.size)
    signs = jnp.where(_random.uniform(key, (_PROBES, like.size)) < 0.5, 1, -1).astype(like.dtype)

    def add(probe: jax.Array, total: jax.Array) -> jax.Array:
        own = owner == probe // _PROBES
        return total + jnp.where(own, times(own * signs[probe % _PROBES]) ** 2, 0)

    total = lax.fori_loop(0, _PROBES * len(sizes), add, jnp.zeros_like(like))
    return jnp.where(jnp.isfinite(total), jnp.sqrt(total / _PROBES), 0)
