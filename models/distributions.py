"""NumPyro distributions that the activation models share."""

import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from .ising import ising_log_density, propp_wilson

__all__ = ["Ising"]


class Ising(Distribution):
    """Activation indicators that tend to agree with their neighbours.

    ``log_prob`` leaves out the normaliser, which depends on d and e, so these must be constants
    in a program. ``sample`` is exact below the phase transition. Above it, a draw may stay in the
    mostly inactive phase; :func:`~boldjax.models.ising.propp_wilson` tells when it has.

    Args:
        sparsity: d, a scalar or a batch.
        coupling: e ≥ 0, broadcast with it.
        neighbours: (degree, voxels) indices, padded with the number of voxels.
        colours: (voxels,) integers from 0 that differ between any two neighbours.
    """

    arg_constraints = {"sparsity": constraints.real, "coupling": constraints.nonnegative}  # noqa: RUF012
    support = constraints.independent(constraints.boolean, 1)
    pytree_data_fields = ("sparsity", "coupling", "neighbours", "colours")

    def __init__(
        self, sparsity: ArrayLike, coupling: ArrayLike, neighbours: ArrayLike, colours: ArrayLike
    ) -> None:
        self.sparsity, self.coupling = jnp.broadcast_arrays(sparsity, coupling)
        self.neighbours, self.colours = jnp.asarray(neighbours), jnp.asarray(colours)
        super().__init__(self.sparsity.shape, self.colours.shape)

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Draw (*sample_shape, *batch_shape, voxels) zeros and ones."""
        if key is None:
            raise ValueError("Sampling needs a random key.")
        shape = (*sample_shape, *self.batch_shape)
        draws, _ = jax.vmap(propp_wilson, (0, None, None, 0, 0))(
            jax.random.split(key, math.prod(shape)),
            self.neighbours,
            self.colours,
            jnp.broadcast_to(self.sparsity, shape).ravel(),
            jnp.broadcast_to(self.coupling, shape).ravel(),
        )
        return draws.reshape(shape + self.event_shape).astype(jnp.int32)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> jax.Array:
        """The log probability up to a constant, in the batch's shape."""
        return ising_log_density(value, self.neighbours, self.sparsity, self.coupling)
