"""Small products over a block of voxels, written in the forms that XLA runs fastest."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from ..models.statistics import Statistics

Tree = TypeVar("Tree")


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """Contract the last axis of ``left`` with the first of ``right``, at full precision."""
    return jnp.tensordot(left, right, 1, precision="highest")


def weighted_sum(weights: jax.Array, values: jax.Array, axis: int = 0) -> jax.Array:
    """Σᵢ weights[i] × slice i of ``values`` along ``axis``; each term's shapes broadcast.

    A loop, because XLA would fuse an unrolled sum with its neighbours until none of it vectorised.
    """

    def term(index: jax.Array) -> jax.Array:
        value = lax.dynamic_index_in_dim(values, index, axis, False, allow_negative_indices=False)
        return take_block(weights, index) * value

    shape = jnp.broadcast_shapes(
        weights.shape[1:], (*values.shape[:axis], *values.shape[axis + 1 :])
    )
    start = jnp.zeros(shape, jnp.result_type(weights, values))
    return lax.fori_loop(0, len(weights), lambda index, total: total + term(index), start)


def indicators(index: jax.Array, options: int) -> jax.Array:
    """(options, voxels) ones where ``index`` points; an index out of range gives only zeros."""
    return (jnp.arange(options, dtype=index.dtype)[:, None] == index).astype(jnp.float32)


def lookup(table: jax.Array, index: jax.Array) -> jax.Array:
    """``table[..., index]`` for a small table. A gather would not vectorise over voxels."""
    return product(table, indicators(index, table.shape[-1]))


def sums_by(index: jax.Array, values: jax.Array, options: int) -> jax.Array:
    """(rows, options) sums of (rows, voxels) values by index, which may be out of range.

    A scatter is far the quickest on a CPU. Elsewhere its order of additions, and so its rounding,
    would change from run to run.
    """
    return lax.platform_dependent(
        cpu=lambda: jax.ops.segment_sum(values.T, index, options).T,
        default=lambda: product(values, indicators(index, options).T),
    )


def take_block(blocks: Tree, block: jax.Array) -> Tree:
    """One block of each array in a pytree."""
    return jax.tree.map(
        lambda whole: lax.dynamic_index_in_dim(
            whole, block, 0, False, allow_negative_indices=False
        ),
        blocks,
    )


def put_block(blocks: Tree, block: jax.Array, parts: Tree) -> Tree:
    """Replace one block of each array in a pytree."""
    return jax.tree.map(
        lambda whole, part: lax.dynamic_update_index_in_dim(
            whole, part, block, 0, allow_negative_indices=False
        ),
        blocks,
        parts,
    )


def residual_energy(statistics: Statistics, effect: jax.Array, delay: jax.Array) -> jax.Array:
    """(levels, voxels) ‖y − Xβ‖², for (conditions, voxels) effects and (voxels,) delay indices."""
    levels, conditions, _, voxels = statistics.cross.shape
    weights = (effect[:, None] * lookup(statistics.basis.T, delay)).reshape(-1, voxels)
    gram = lookup(jnp.moveaxis(statistics.gram, 1, -1), delay).reshape(
        levels, conditions**2, voxels
    )
    cross = weighted_sum(weights, statistics.cross.reshape(levels, -1, voxels), 1)
    return jnp.maximum(statistics.energy - 2 * cross + weighted_sum(pairs(effect), gram, 1), 0.0)


def pairs(effect: jax.Array) -> jax.Array:
    """(conditions², voxels) products of every two effects."""
    return (effect[:, None] * effect).reshape(-1, effect.shape[-1])
