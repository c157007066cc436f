"""What the data say about each voxel's coefficients, and the small algebra on it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...models.smoothing.prior import Prior
from ...models.smoothing.statistics import Statistics
from .. import _random


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """A matrix product at full precision."""
    return jnp.matmul(left, right, precision="highest")


def normal(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Standard normal draws, made in a loop of their own, which XLA can vectorise.

    It fuses across an optimisation barrier, but not across a branch, even one always taken.
    """
    drawn, unused = lambda: _random.normal(key, shape), lambda: jnp.zeros(shape, jnp.float32)
    return lax.cond(_random.uniform(key) > 0, drawn, unused)


def transform(matrix: jax.Array, vectors: jax.Array) -> jax.Array:
    """Multiply (n, voxels) vectors by one (k, n) matrix, or each by its own of (k, n, voxels)."""
    if matrix.ndim == 2:
        return product(matrix, vectors)
    # Unrolled, this fuses into one vectorised loop over voxels.
    terms = [matrix[:, column] * vector for column, vector in enumerate(vectors)]
    return sum(terms[1:], terms[0])


def invert(matrices: jax.Array) -> jax.Array:
    """Invert (n, n, voxels) positive definite matrices by Gauss-Jordan elimination."""
    index = jnp.arange(len(matrices))

    def eliminate(pivot: jax.Array, current: jax.Array) -> jax.Array:
        here = (index == pivot)[:, None]
        row = jnp.where(here, 1, current[pivot]) / current[pivot, pivot]
        others = jnp.where(here, 0, current) - current[:, pivot, None] * row
        return jnp.where(here[:, None], row, others)

    return lax.fori_loop(0, len(matrices), eliminate, matrices)


class Evidence(NamedTuple):
    """Observations ``coordinates ~ N(design x, 1 / weight)`` of each voxel's coefficients x.

    Attributes:
        design: (rank, coefficients) or (rank, coefficients, voxels).
        weight: (voxels,) or (rank, voxels).
        coordinates: (rank, voxels).
    """

    design: jax.Array
    weight: jax.Array
    coordinates: jax.Array

    @property
    def separable(self) -> bool:
        """Whether the voxels' precision matrices differ only by a factor."""
        return self.design.ndim == 2 and self.weight.ndim == 1

    def score(self, values: jax.Array) -> jax.Array:
        """The log likelihood's gradient."""
        error = self.weight * (self.coordinates - transform(self.design, values))
        return transform(self.design.swapaxes(0, 1), error)

    def noise(self, key: jax.Array) -> jax.Array:
        """(coefficients, voxels) a draw whose covariance is each voxel's precision matrix A."""
        error = jnp.sqrt(self.weight) * normal(key, self.coordinates.shape)
        return transform(self.design.swapaxes(0, 1), error)

    def times(self, values: jax.Array) -> jax.Array:
        """Each voxel's precision matrix A times its values."""
        return -self._replace(coordinates=jnp.zeros_like(self.coordinates)).score(values)

    def precision(self) -> jax.Array:
        """(coefficients, coefficients, voxels) the matrices A."""
        weight = jnp.broadcast_to(self.weight, self.coordinates.shape)
        if self.design.ndim == 2:
            return product(self.design.T[:, None] * self.design.T, weight)
        terms = [own * row[:, None] * row for own, row in zip(weight, self.design, strict=True)]
        return sum(terms[1:], terms[0])

    def curvature(self, directions: jax.Array) -> jax.Array:
        """(a, j, b, k) Σᵢ vₐⱼᵢ Aⱼₖᵢ v_bₖᵢ, for (a, j, voxels) directions v."""
        count, size, _ = directions.shape
        if self.separable:
            flat = directions.reshape(count * size, -1)
            gram = product(self.design.T, self.design)
            # Row by row: a CPU shares one long, thin product among threads, which slows it.
            pairs = lax.map(lambda row: product(flat, row * self.weight), flat)
            return pairs.reshape(count, size, count, size) * gram[:, None]
        right = self.precision()[:, None] * directions
        return jnp.einsum("ajv,jbkv->ajbk", directions, right, precision="highest")


def evidence_of(statistics: Statistics, noise_precision: jax.Array) -> Evidence:
    """The evidence of a whole regression, given each voxel's 1/σ²."""
    return Evidence(statistics.design, noise_precision, statistics.coordinates)


def draw_noise_precision(
    key: jax.Array, errors: jax.Array, statistics: Statistics, prior: Prior
) -> jax.Array:
    """Draw each voxel's 1/σ² given its (rank, voxels) errors in the statistics' coordinates."""
    squares = statistics.residual + jnp.sum(errors**2, axis=0)
    drawn = _random.many_gammas(key, prior.noise_shape + statistics.count / 2, squares.shape)
    return drawn / (prior.noise_rate + squares / 2)
