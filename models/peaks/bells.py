"""Gaussian bells, and the marked hard-core process that is their prior."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln

from .window import Array

__all__ = ["Bells", "Prior", "surface"]

SIZE_PER_VARIANCE = 2 * math.pi * math.log(2)
_REACH_IN_SDS = 3


class Bells(NamedTuple):
    """Activation units, with any leading axes.

    Attributes:
        centre: (..., dimensions) in mm (μ).
        height: (...) in z scores (a).
        size: (...) area in mm² of the section through the centre at half height (d).
    """

    centre: Array
    height: Array
    size: Array

    def take(self, index: Array | int | slice) -> "Bells":
        """Index the first axis."""
        return jax.tree.map(lambda part: part[index], self)


class Prior(NamedTuple):
    """A Poisson process of independently marked bells, given that none are too close.

    Attributes:
        intensity: Units per mm² or mm³ (β).
        hard_core: Least distance between centres in mm (R_W).
        size_low: Sizes are uniform from here...
        size_high: ...to here, in mm².
        height_shape: Shape of the inverse gamma distribution of heights (α_a).
        height_scale: Its scale (1/β_a).
        height_high: Greatest height (C_a).
    """

    intensity: float
    hard_core: float = 5.0
    size_low: float = 20.0
    size_high: float = 80.0
    height_shape: float = 10.0
    height_scale: float = 1 / 0.023
    height_high: float = 20.0

    @property
    def commonest_height(self) -> float:
        """The mode of the heights."""
        return self.height_scale / (self.height_shape + 1)

    @property
    def typical_sd(self) -> float:
        """Standard deviation in mm of a bell of middling size."""
        return (self.size_low * self.size_high) ** 0.25 / SIZE_PER_VARIANCE**0.5

    @property
    def largest_sd(self) -> float:
        """Standard deviation in mm of the widest bell."""
        return (self.size_high / SIZE_PER_VARIANCE) ** 0.5

    @property
    def reach(self) -> float:
        """Distance in mm along any axis beyond which every bell is taken to be zero."""
        return _REACH_IN_SDS * self.largest_sd


def log_height_density(height: Array | float, prior: Prior) -> jax.Array:
    """The inverse gamma log density (the paper's equation 3), before truncation."""
    shape, scale = prior.height_shape, prior.height_scale
    return shape * jnp.log(scale) - gammaln(shape) - (shape + 1) * jnp.log(height) - scale / height


def log_unit_density(height: Array, size: Array, prior: Prior) -> jax.Array:
    """Log of the intensity times the densities of a unit's height and size."""
    constant = jnp.log(prior.intensity / (prior.size_high - prior.size_low))
    allowed = (height > 0) & (height <= prior.height_high)
    allowed &= (size >= prior.size_low) & (size <= prior.size_high)
    return jnp.where(allowed, constant + log_height_density(height, prior), -jnp.inf)


def profile(places: Array, centre: Array, size: Array | float, prior: Prior) -> jax.Array:
    """(..., places) values of bells of height 1 along one axis; a bell is a product of these."""
    offset = places - jnp.asarray(centre)[..., None]
    decay = SIZE_PER_VARIANCE / 2 / jnp.asarray(size)[..., None]
    # XLA stores the result of exp, but would repeat any step after it for every use.
    return jnp.exp(jnp.where(jnp.abs(offset) <= prior.reach, -decay * offset**2, -jnp.inf))


@functools.partial(jax.jit, static_argnames="shape")
def surface(
    bells: Bells, count: Array | int, shape: tuple[int, ...], spacing: Array, prior: Prior
) -> jax.Array:
    """The sum of the first ``count`` of some bells on a grid (the paper's equation 1).

    Args:
        bells: With one leading axis.
        count: How many of them, from the first, are in use.
        shape: The grid, of two or three axes.
        spacing: (dimensions,) mm between its points.
        prior: Its ``reach`` is where the bells are cut off.

    Returns:
        Z scores in that shape.
    """
    first, *rest = (
        profile(jnp.arange(length) * spacing[axis], bells.centre[:, axis], bells.size, prior)
        for axis, length in enumerate(shape)
    )
    first *= jnp.where(jnp.arange(len(first)) < count, bells.height, 0)[:, None]
    product = "bx,by->xy" if len(shape) == 2 else "bx,by,bz->xyz"
    return jnp.einsum(product, first, *rest, precision="highest")
