"""The posterior of one question's indicators: an Ising prior, and a Bayes factor per voxel."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from ...models.ising import neighbour_sum
from .._algebra import put_block, take_block
from .._colouring import colour_graph

__all__ = ["Target", "build_target", "log_density"]

Array = Any
_CERTAIN = 60.0  # log odds beyond this change nothing, and their exponentials are slow subnormals


class Target(NamedTuple):
    """p(γ | data) ∝ exp(Σᵢ (dᵢ + log Bᵢ) γᵢ + e Σᵢ₋ⱼ γᵢγⱼ), laid out by colour.

    Attributes:
        log_odds: (colours, size) dᵢ + log Bᵢ; −∞ for padding.
        coupling: e.
        neighbours: (colours, degree, size) positions among all slots, padded with their number.
    """

    log_odds: Array
    coupling: Array
    neighbours: Array


def build_target(
    log_factor: np.ndarray,
    sparsity: ArrayLike,
    coupling: float,
    neighbours: np.ndarray,
    colours: np.ndarray,
) -> tuple[Target, np.ndarray]:
    """Lay out a question for the kernels.

    Args:
        log_factor: (voxels,) log Bayes factors of the slab against the spike.
        sparsity: d, a scalar or (voxels,).
        coupling: e.
        neighbours: (degree, voxels) indices, padded with the number of voxels.
        colours: (voxels,) integers that differ between any two neighbours.

    Returns:
        The target, and each voxel's position in it: ``values.ravel()[position]`` turns a kernel's
        (colours, size) array into (voxels,).
    """
    graph = colour_graph(neighbours, colours)
    limit = _CERTAIN + coupling * len(neighbours)
    log_odds = np.full(graph.members.size, -np.inf, np.float32)
    log_odds[graph.position] = np.clip(log_factor + np.asarray(sparsity), -limit, limit)
    target = Target(
        log_odds.reshape(graph.members.shape), np.float32(coupling), graph.member_neighbours
    )
    return target, graph.position


def log_density(active: jax.Array, target: Target) -> jax.Array:
    """The unnormalised log probability of (colours, size) indicators.

    For independent probabilities in their place, it is its expectation.
    """
    field = jnp.pad(active.ravel(), (0, 1))

    def add(total: jax.Array, colour: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
        own, log_odds, neighbours = colour
        pull = target.coupling / 2 * neighbour_sum(field, neighbours, padded=True)
        return total + jnp.sum(jnp.where(own > 0, own * (log_odds + pull), 0.0)), None

    return lax.scan(add, jnp.float32(0), (active, target.log_odds, target.neighbours))[0]


def sweep(
    values: jax.Array, target: Target, update: Callable[[jax.Array, jax.Array], jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """Visit the colours in turn, and set each to ``update(colour, conditional probabilities)``.

    Returns:
        The new (colours, size) values, and those probabilities.
    """
    size = values.shape[1]

    def visit(colour: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        field, probability = carry
        log_odds, neighbours = take_block((target.log_odds, target.neighbours), colour)
        own = jax.nn.sigmoid(log_odds + target.coupling * neighbour_sum(field, neighbours, True))
        new = update(colour, own).astype(field.dtype)
        field = lax.dynamic_update_slice_in_dim(
            field, new, colour * size, 0, allow_negative_indices=False
        )
        return field, put_block(probability, colour, own)

    start = jnp.pad(values.ravel(), (0, 1)), jnp.zeros(values.shape, jnp.float32)
    field, probability = lax.fori_loop(0, len(values), visit, start)
    return field[:-1].reshape(values.shape), probability
