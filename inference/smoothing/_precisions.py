"""Starting and slice-sampling the log precisions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...models.smoothing.design import Design
from ...models.smoothing.prior import Prior, balanced_precision
from ...models.smoothing.statistics import Statistics
from .. import _random
from .._algebra import take_block

_WIDTH = 12.0  # of the slice's first bracket, in log λ
_SPREAD = 4.0  # of the chains' starts
_MOST_SHRINKS = 60
# Where the data say nothing about a λ, its prior's long tail would overflow the solver.
_LOG_RANGE = 45.0


class Hyperprior(NamedTuple):
    """The gamma priors of some precisions, and a typical log value of each."""

    shape: Any
    rate: Any
    typical: Any

    def start(self, key: jax.Array) -> jax.Array:
        """Log precisions dispersed below the typical ones: oversmoothed fields recover slowly."""
        return self.typical - _SPREAD * _random.uniform(key, self.rate.shape)

    def log_density(self, log_precision: jax.Array) -> jax.Array:
        """The prior's log density of log λ, up to a constant."""
        density = self.shape * log_precision - self.rate * jnp.exp(log_precision)
        return jnp.sum(jnp.where(log_precision > self.typical - _LOG_RANGE, density, -jnp.inf))


def build_hyperprior(
    design: Design, statistics: Statistics, prior: Prior, chosen: np.ndarray
) -> tuple[Hyperprior, np.ndarray]:
    """The hyperprior of the chosen coefficients, and each one's index in it (−1 if diffuse)."""
    group = design.group[chosen]
    own = np.unique(group[group >= 0])
    typical = np.minimum(
        balanced_precision(design, statistics, prior.scale), (1 + prior.shape) / prior.rate
    )
    index = np.where(group >= 0, np.searchsorted(own, group), -1)
    return Hyperprior(prior.shape, prior.rate[own], np.log(typical[own])), index


def slice_sample(
    key: jax.Array, log_density: Callable[[jax.Array], jax.Array], position: jax.Array
) -> jax.Array:
    """Update each coordinate in turn by shrinking a bracket (Neal 2003, figure 5)."""
    uniforms = _random.uniform(key, (len(position), _MOST_SHRINKS + 2)).astype(position.dtype)

    def update(index: jax.Array, carry: tuple) -> tuple:
        current, height = carry
        own, is_moved = take_block(uniforms, index), jnp.arange(len(position)) == index
        level, lower = height + jnp.log(own[-1]), -_WIDTH * own[-2]

        def shrink(search: tuple) -> tuple:
            tries, lower, upper, _, _ = search
            step = lower + (upper - lower) * take_block(own, tries)
            found = log_density(current + is_moved * step)
            bracket = jnp.where(step < 0, step, lower), jnp.where(step < 0, upper, step)
            return tries + 1, *bracket, step, found

        *_, step, found = lax.while_loop(
            lambda search: ~(search[-1] > level) & (search[0] < _MOST_SHRINKS),
            shrink,
            (0, lower, lower + _WIDTH, jnp.zeros_like(lower), jnp.full_like(height, -jnp.inf)),
        )
        inside = found > level
        return current + (is_moved & inside) * step, jnp.where(inside, found, height)

    return lax.fori_loop(0, len(position), update, (position, log_density(position)))[0]
