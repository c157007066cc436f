"""The posterior that the kernels work on, laid out in blocks of voxels that are not neighbours.

A block's voxels can be updated together, and its temporaries stay in the processor's cache.
Blocks are padded to one size and to a round number, so that similar masks share a compilation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...models.ising import neighbour_sum
from ...models.spike_slab.prior import Prior
from ...models.statistics import Statistics
from .._algebra import take_block
from .._colouring import colour_graph, padded_size

__all__ = ["Target", "build_target"]

Array = Any
_CPU_BLOCK = 2048


class Target(NamedTuple):
    """Data, graph and prior. Per-voxel arrays, here and in states, are (blocks, ..., size).

    Attributes:
        statistics: With ``energy`` and ``cross`` in blocks, and multiplied by the likelihood's
            weight, which is all that raising the likelihood to a power takes.
        prior: The hyperparameters.
        neighbours: (blocks, degree, size) positions among all blocks' slots, padded with their
            number.
        voxel: (blocks, size) the voxel in each slot, or −1 for padding.
        blocks: How many blocks hold any voxel; they come first.
    """

    statistics: Statistics
    prior: Prior
    neighbours: Array
    voxel: Array
    blocks: Array

    def to_blocks(self, values: Array) -> np.ndarray:
        """Lay out (..., voxels) as (blocks, ..., size), with zeros as padding."""
        return _to_blocks(np.asarray(values), np.asarray(self.voxel))

    def to_voxels(self, values: Array, batch_axes: int = 0) -> np.ndarray:
        """Undo :meth:`to_blocks`: (*batch, blocks, ..., size) to (*batch, ..., voxels)."""
        voxel = np.ravel(self.voxel)
        taken = np.flatnonzero(voxel >= 0)
        slot = np.empty_like(taken)
        slot[voxel[taken]] = taken
        values = np.moveaxis(np.asarray(values), batch_axes, -2)
        return np.take(values.reshape(*values.shape[:-2], -1), slot, axis=-1)


def build_target(
    statistics: Statistics,
    prior: Prior,
    neighbours: np.ndarray,
    colours: np.ndarray,
    block_size: int | None = None,
) -> Target:
    """Lay out a problem for the kernels.

    Args:
        statistics: From :func:`boldjax.models.statistics.reduce_runs`.
        prior: The hyperparameters.
        neighbours: (degree, voxels) indices, padded with the number of voxels.
        colours: (voxels,) integers that differ between any two neighbours.
        block_size: Most voxels per block. By default 2048 on a CPU, and a whole colour elsewhere.
    """
    if block_size is None and jax.default_backend() == "cpu":
        block_size = _CPU_BLOCK
    graph = colour_graph(neighbours, colours, block_size)
    used, size = graph.members.shape
    blocks = padded_size(used, steps=2)
    voxel = np.full(blocks * size, -1, np.int32)
    voxel[graph.position] = np.arange(len(colours))
    voxel = voxel.reshape(blocks, size)

    around = np.full((blocks, len(neighbours), size), voxel.size, np.int32)
    around[:used] = np.where(
        graph.member_neighbours == used * size, voxel.size, graph.member_neighbours
    )
    around = np.where(voxel[:, None] < 0, np.int32(voxel.size), around)

    prior = Prior(*(np.asarray(part, np.float32) for part in prior))
    energy, cross, gram, basis, dof = (np.array(part, np.float32, copy=None) for part in statistics)
    energy, cross = _to_blocks(energy, voxel), _to_blocks(cross, voxel)
    weight = prior.likelihood_weight
    energy *= weight
    cross *= weight
    statistics = Statistics(energy, cross, weight * gram, basis, weight * dof)
    return Target(statistics, prior, around, voxel, np.int32(used))


def _to_blocks(values: np.ndarray, voxel: np.ndarray) -> np.ndarray:
    blocked = np.zeros((len(voxel), *values.shape[:-1], voxel.shape[1]), values.dtype)
    for block, members in zip(blocked, voxel, strict=True):
        members = members[members >= 0]
        block[..., : len(members)] = np.take(values, members, axis=-1)
    return blocked


def block_statistics(target: Target, block: jax.Array) -> Statistics:
    """One block's statistics, with its slots in place of voxels."""
    energy, cross = take_block((target.statistics.energy, target.statistics.cross), block)
    return target.statistics._replace(energy=energy, cross=cross)


def occupied(target: Target, block: jax.Array) -> jax.Array:
    """(size,) whether each slot of a block holds a voxel."""
    return take_block(target.voxel, block) >= 0


def field_of(active: jax.Array) -> jax.Array:
    """Flatten (blocks, conditions, size) to (conditions, slots + 1), ending in a zero."""
    flat = jnp.moveaxis(active, 1, 0).reshape(active.shape[1], -1).astype(jnp.float32)
    return jnp.pad(flat, ((0, 0), (0, 1)))


def put_field(field: jax.Array, block: jax.Array, active: jax.Array) -> jax.Array:
    """Write a block's (conditions, size) indicators, or their probabilities, into the field."""
    return lax.dynamic_update_slice_in_dim(
        field, active.astype(field.dtype), block * active.shape[1], 1, allow_negative_indices=False
    )


def prior_log_odds(target: Target, field: jax.Array, block: jax.Array) -> jax.Array:
    """(conditions, size) d + e Σ γ over the neighbours of a block's voxels; −∞ for padding."""
    prior = target.prior
    support = neighbour_sum(field, take_block(target.neighbours, block), padded=True)
    log_odds = prior.sparsity[:, None] + prior.coupling[:, None] * support
    return jnp.where(occupied(target, block), log_odds, -jnp.inf)
