"""Conjugate gradients for the posterior precision of smooth fields, P = A + Λ ⊗ Q.

The fields are first rotated so that Λ is the identity and the mean of A is diagonal. The
preconditioner divides by P's diagonal, and solves for the smooth part on a few hundred blocks of
voxels. So the number of iterations stays small however strong the smoothing is.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...models.smoothing.lattice import Lattice
from ._evidence import Evidence, product, transform

MOST_ITERATIONS = 1000
TOLERANCE = 1e-2  # squared error of all values together, in posterior variances
_MOST_BLOCKS = 500
# Beside each piece's constant. Rougher ones barely help, and these stay in the processor's cache.
_SMOOTH_MODES = 224
_LEAST_BLOCK_SIZE = 8
_FOLDS = 8
BUNDLE = 8  # voxels
_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Blocks(NamedTuple):
    """Connected blocks of voxels, and the smooth eigenvectors of Q among fields constant on them.

    Attributes:
        label: (voxels,) each voxel's block; the last block holds those that belong to none.
        modes: (blocks, modes) the eigenvectors, of unit norm as fields on the voxels.
        roughness: (modes,) their eigenvalues.
        bundles: (BUNDLE, bundles) a few voxels of one block in each column.
        filled: (BUNDLE, bundles) 1, or 0 at a place that is only padding.
    """

    label: Any
    modes: Any
    roughness: Any
    bundles: Any
    filled: Any


def build_blocks(lattice: Lattice) -> Blocks:
    """Grow blocks from evenly spread seeds, with one in each of the largest pieces."""
    from scipy import sparse

    count = min(_MOST_BLOCKS, lattice.size // _LEAST_BLOCK_SIZE)
    spread = (np.arange(count) * (np.sqrt(5) - 1) / 2 % 1 * lattice.size).astype(int)
    _, first, sizes = np.unique(lattice.piece, return_index=True, return_counts=True)
    seeds = np.union1d(spread, first[np.argsort(-sizes)[:_MOST_BLOCKS]])
    edges = (np.ones(lattice.ends.shape[1]), tuple(lattice.ends))
    adjacency = sparse.csr_array(edges, shape=(lattice.size, lattice.size))
    nearest = sparse.csgraph.dijkstra(
        adjacency, directed=False, indices=seeds, return_predecessors=True, min_only=True
    )[2]
    # Numbered piece by piece, so that no eigenvector spans two pieces
    seeds = seeds[np.argsort(lattice.piece[seeds], kind="stable")]
    number = np.full(lattice.size, len(seeds))
    number[seeds] = np.arange(len(seeds))
    label = np.where(nearest >= 0, number[np.maximum(nearest, 0)], len(seeds))

    shared = np.zeros((len(seeds) + 1,) * 2)
    np.add.at(shared, tuple(label[lattice.ends]), 1)
    shared = (shared + shared.T)[:-1, :-1]
    norm = np.sqrt(np.bincount(label)[: len(seeds)])
    roughness, modes = np.linalg.eigh((np.diag(shared.sum(0)) - shared) / np.outer(norm, norm))
    modes = np.vstack([modes / norm[:, None], np.zeros(len(seeds))])
    kept = slice(len(np.unique(lattice.piece[seeds])) + _SMOOTH_MODES)
    spectrum = np.float32(modes[:, kept]), np.float32(np.maximum(roughness[kept], 0))
    return Blocks(label.astype(np.int32), *spectrum, *_bundle(label))


def _bundle(label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order, sizes = np.argsort(label, kind="stable"), np.bincount(label)
    gaps = -sizes % BUNDLE
    slots = np.full(len(label) + gaps.sum(), -1, np.int32)
    slots[np.arange(len(label)) + (np.cumsum(gaps) - gaps)[label[order]]] = order
    bundles = np.ascontiguousarray(slots.reshape(-1, BUNDLE).T)
    return np.maximum(bundles, 0), (bundles >= 0).astype(np.float32)


def diagonalise(gram: jax.Array, stiffness: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Values g and a matrix W for which Wᵀ gram W = diag(g) and Wᵀ diag(stiffness) W = I."""
    unit = lax.rsqrt(stiffness)
    values, vectors = jnp.linalg.eigh(gram * jnp.outer(unit, unit))
    return jnp.maximum(values, 0), unit[:, None] * vectors


class System(NamedTuple):
    """P in rotated coordinates, in float32, which is ample for a correction of a few SDs.

    Attributes:
        rotation: (fields, fields) W, from rotated coordinates to the fields' own.
        data: Wᵀ A W: its (fields, voxels) diagonal if that is all, else (fields, fields, voxels).
        anchoring: (fields, fields) the part of the identity that anchored fields make up.
        fine: (fields, voxels) one over P's diagonal.
        coarse: (fields, modes) what the blocks' modes need beyond that.
    """

    lattice: Lattice
    blocks: Blocks
    rotation: jax.Array
    data: jax.Array
    anchoring: jax.Array | None
    fine: jax.Array
    coarse: jax.Array

    def solve(self, right: jax.Array, tolerance: Any = TOLERANCE) -> tuple[jax.Array, jax.Array]:
        """P⁻¹ times (fields, voxels) values, and the number of iterations."""

        # A step is taken in the next turn. Else XLA would work out its image twice, and slowly.
        def iterate(carry: tuple) -> tuple:
            count, solution, residual, direction, image, step, previous = carry
            solution, residual = solution + step * direction, residual - step * image
            preconditioned, error = self._precondition(residual)
            direction = preconditioned + error / previous * direction
            image = self._times(direction)
            step = jnp.where(error > 0, error / _inner(direction, image), 0)
            return count + 1, solution, residual, direction, image, step, error

        residual = product(self.rotation.T, right).astype(jnp.float32)
        zero = jnp.zeros_like(residual)
        count, solution, _, direction, _, step, _ = lax.while_loop(
            lambda carry: (carry[-1] > tolerance) & (carry[0] < MOST_ITERATIONS),
            iterate,
            (jnp.int32(0), zero, residual, zero, zero, jnp.float32(0), jnp.float32(jnp.inf)),
        )
        return product(self.rotation, (solution + step * direction).astype(right.dtype)), count

    def _times(self, values: jax.Array) -> jax.Array:
        image = self.data * values if self.data.ndim == 2 else transform(self.data, values)
        if self.anchoring is not None:
            image += self.lattice.anchor.astype(jnp.float32) * product(self.anchoring, values)
        return image + self.lattice.laplacian(values)

    def _precondition(self, residual: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The preconditioned residual, and its inner product with the residual."""
        label, modes = self.blocks[:2]
        sums = _block_sums(residual, self.blocks)
        # Field by field: a CPU's matrix product spends longer on packing the modes than on these.
        smooth = lax.map(
            lambda own: product(modes, product(own[0], modes) * own[1]), (sums, self.coarse)
        )
        rough = self.fine * residual
        error = _inner(residual, rough) + jnp.sum(sums * smooth)
        return rough + smooth.at[:, label].get(**_UNCHECKED), error


def build_system(
    evidence: Evidence,
    stiffness: jax.Array,
    anchored: jax.Array | None,
    lattice: Lattice,
    blocks: Blocks,
) -> System:
    """Prepare to solve with P, for (fields,) prior precisions Λ and anchored flags."""
    if evidence.separable:
        strength, rotation = diagonalise(product(evidence.design.T, evidence.design), stiffness)
        data = diagonal = strength[:, None] * evidence.weight
    else:
        precision = evidence.precision()
        _, rotation = diagonalise(precision.mean(axis=-1), stiffness)
        data = jnp.einsum("ja,jkv,kb->abv", rotation, precision, rotation, precision="highest")
        diagonal = jnp.stack([data[field, field] for field in range(len(data))])
    anchoring = None
    if anchored is not None:
        anchoring = product(rotation.T * stiffness * anchored, rotation).astype(jnp.float32)
        diagonal += jnp.diagonal(anchoring)[:, None] * lattice.anchor

    diagonal = diagonal.astype(jnp.float32)
    degree = lattice.degree.astype(jnp.float32)
    by_mode = product(_block_sums(jnp.vstack([diagonal, degree]), blocks), blocks.modes**2)
    coarse = 1 / (by_mode[:-1] + blocks.roughness) - 1 / (by_mode[:-1] + by_mode[-1])
    fine = 1 / (diagonal + degree)
    data = data.astype(jnp.float32)
    return System(lattice, blocks, rotation, data, anchoring, fine, jnp.maximum(coarse, 0))


def _block_sums(values: jax.Array, blocks: Blocks) -> jax.Array:
    """By way of the bundles, since a scatter costs several times as much as a gather."""
    first, *rest = (
        filled * jnp.asarray(values).at[:, row].get(**_UNCHECKED)
        for row, filled in zip(blocks.bundles, blocks.filled, strict=True)
    )
    owner = jnp.asarray(blocks.label).at[blocks.bundles[0]].get(**_UNCHECKED)
    sums = jnp.zeros((len(values), len(blocks.modes)), values.dtype)
    return sums.at[:, owner].add(sum(rest, first), **_UNCHECKED)


def _inner(left: jax.Array, right: jax.Array) -> jax.Array:
    # XLA does not vectorise a sum, so the terms are first folded by elementwise additions.
    first, *rest = (left * right).reshape(math.gcd(left.size, _FOLDS), -1)
    return jnp.sum(sum(rest, first))
