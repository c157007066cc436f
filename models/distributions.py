"""NumPyro distributions that the activation models share."""

import math

import jax
import jax.numpy as jnp
import numpyro
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints

from .ising import ising_log_density, neighbour_sum, propp_wilson

__all__ = ["Ising", "ising_indicators"]


def ising_indicators(
    name: str,
    sparsity: ArrayLike,
    coupling: ArrayLike,
    neighbours: ArrayLike,
    colours: ArrayLike,
    shape: tuple[int, ...] = (),
) -> jax.Array:
    """A program's site for Ising indicators, which NumPyro's samplers can update one by one.

    Simulation draws from the prior, as :class:`Ising` does. The log density leaves out the
    normaliser: a program that learns d or e must add it as a factor. Voxels are the last axis, so
    a plate over anything else needs ``dim=-2`` or less.

    Args:
        name: The site's name.
        sparsity: d; a scalar, (voxels,), or (..., 1) or (..., voxels) for several fields.
        coupling: e ≥ 0; a scalar, or (..., 1) for several fields.
        neighbours: (degree, voxels) indices, padded with the number of voxels.
        colours: (voxels,) integers from 0 that differ between any two neighbours.
        shape: Leading axes of independent fields, if d and e do not already have them.

    Returns:
        (..., voxels) zeros and ones.
    """
    if jnp.shape(coupling)[-1:] not in ((), (1,)):
        raise ValueError(
            f"The coupling of {name!r} has shape {jnp.shape(coupling)}, but cannot vary by voxel. "
            "For one value per field, give coupling[..., None]."
        )
    sparsity = jnp.asarray(sparsity) + jnp.zeros((*shape, *jnp.shape(colours)))
    return jnp.asarray(numpyro.sample(name, IsingVoxels(sparsity, coupling, neighbours, colours)))


class Ising(Distribution):
    """Activation indicators that tend to agree with their neighbours.

    ``log_prob`` leaves out the normaliser, which depends on d and e, so these must be constants
    in a program. ``sample`` is exact below the phase transition. Above it, a draw may stay in the
    mostly inactive phase; :func:`~boldjax.models.ising.propp_wilson` tells when it has. A field is
    one event, which NumPyro cannot infer: in a program, use :func:`ising_indicators`.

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
        return _draw(key, self, self.sparsity[..., None], self.coupling[..., None], sample_shape)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> jax.Array:
        """The log probability up to a constant, in the batch's shape."""
        return ising_log_density(value, self.neighbours, self.sparsity, self.coupling)


class IsingVoxels(Distribution):
    """The Ising prior with voxels as a batch axis, so that NumPyro sees binary sites.

    ``log_prob`` gives each voxel its own term and half of each of its edges'.
    """

    arg_constraints = Ising.arg_constraints
    support = constraints.boolean
    has_enumerate_support = True
    pytree_data_fields = Ising.pytree_data_fields

    def __init__(
        self, sparsity: ArrayLike, coupling: ArrayLike, neighbours: ArrayLike, colours: ArrayLike
    ) -> None:
        self.sparsity, self.coupling = jnp.broadcast_arrays(sparsity, coupling)
        self.neighbours, self.colours = jnp.asarray(neighbours), jnp.asarray(colours)
        super().__init__(self.sparsity.shape)

    def sample(self, key: jax.Array | None, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Draw (*sample_shape, ..., voxels) zeros and ones."""
        return _draw(key, self, self.sparsity, self.coupling, sample_shape)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> jax.Array:
        """(..., voxels) terms that sum to the log probability, up to a constant."""
        if jnp.shape(value)[-1:] != self.colours.shape:
            raise ValueError(
                "Ising indicators depend on their neighbours, so they cannot be summed out one by "
                "one. Sample them with DiscreteHMCGibbs or boldjax.inference.general."
            )
        active = jnp.asarray(value, float)
        return active * (self.sparsity + self.coupling / 2 * neighbour_sum(active, self.neighbours))

    def enumerate_support(self, expand: bool = True) -> jax.Array:
        """The values that one indicator can take, along a new first axis."""
        values = jnp.arange(2).reshape((2,) + (1,) * len(self.batch_shape))
        return jnp.broadcast_to(values, (2, *self.batch_shape)) if expand else values


def _draw(
    key: jax.Array | None,
    field: Ising | IsingVoxels,
    sparsity: jax.Array,
    coupling: jax.Array,
    sample_shape: tuple[int, ...],
) -> jax.Array:
    """Independent fields on one graph, for d and e of shape (..., 1) or (..., voxels)."""
    if key is None:
        raise ValueError("Sampling needs a random key.")
    shape = (*sample_shape, *sparsity.shape[:-1])
    count = math.prod(shape)
    draws, _ = jax.vmap(propp_wilson, (0, None, None, 0, 0))(
        jax.random.split(key, count),
        field.neighbours,
        field.colours,
        jnp.broadcast_to(sparsity, (*sample_shape, *sparsity.shape)).reshape(count, -1),
        jnp.broadcast_to(coupling, (*sample_shape, *coupling.shape)).reshape(count, -1),
    )
    return draws.reshape(*shape, -1).astype(jnp.int32)
