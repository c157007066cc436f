"""A neighbour graph in the form that a Gaussian Markov random field needs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

__all__ = ["Lattice", "build_lattice"]

Array = Any  # NumPy's here, JAX's inside a kernel


class Lattice(NamedTuple):
    """A graph whose Laplacian is the paper's Q in (3.2). Fields have voxels on their last axis.

    Attributes:
        neighbours: (largest degree, voxels); an empty place holds the voxel itself.
        edge: (largest degree, voxels) the number of the edge to each neighbour.
        ends: (2, edges) each edge's voxels.
        piece: (voxels,) the connected piece that each voxel belongs to.
        anchor: (voxels,) one over the size of that piece. Q + diag(anchor) has full rank, and
            gives the mean of a piece unit variance.
    """

    neighbours: Array
    edge: Array
    ends: Array
    piece: Array
    anchor: Array

    @property
    def size(self) -> int:
        """Number of voxels."""
        return len(self.piece)

    @property
    def degree(self) -> Array:
        """(voxels,) number of neighbours."""
        return (self.neighbours != np.arange(self.size)).sum(0)

    @property
    def rank(self) -> Array:
        """Rank of Q: voxels less pieces."""
        return self.size - 1 - self.piece.max()

    def laplacian(self, field: jax.Array) -> jax.Array:
        """Q times a field, from differences, so that a large mean costs no accuracy."""
        terms = [field - _lookup(field, row) for row in self.neighbours]
        return sum(terms[1:], terms[0])

    def differences(self, field: jax.Array) -> jax.Array:
        """(..., edges) the field's change along each edge."""
        return _lookup(field, self.ends[1]) - _lookup(field, self.ends[0])

    def divergence(self, flow: jax.Array) -> jax.Array:
        """The transpose of :meth:`differences`. It turns white noise into N(0, Q)."""
        signs = jnp.sign(jnp.arange(self.size) - self.neighbours).astype(flow.dtype)
        terms = [sign * _lookup(flow, row) for sign, row in zip(signs, self.edge, strict=True)]
        return sum(terms[1:], terms[0])

    def piece_mean(self, field: jax.Array) -> jax.Array:
        """The field's mean over each voxel's piece."""
        totals = jnp.zeros_like(field).at[..., self.piece].add(field)
        return _lookup(totals, self.piece) * self.anchor


def build_lattice(neighbours: np.ndarray) -> Lattice:
    """Make a lattice from (degree, voxels) indices, padded with the number of voxels.

    That is the form of ``boldjax.study.Graph.neighbours``.
    """
    from scipy import sparse

    size = neighbours.shape[1]
    own = np.broadcast_to(np.arange(size), neighbours.shape)
    present = neighbours < size
    other = np.where(present, neighbours, own)
    # Empty places all point to one extra edge, from voxel 0 to itself.
    codes = np.where(present, np.minimum(own, other) * size + np.maximum(own, other), 0)
    unique, edge = np.unique(codes, return_inverse=True)
    ends = np.stack(np.divmod(unique, size)).astype(np.int32)
    adjacency = sparse.csr_array((np.ones(unique.size), tuple(ends)), shape=(size, size))
    piece = sparse.csgraph.connected_components(adjacency, directed=False)[1]
    return Lattice(
        other.astype(np.int32),
        edge.reshape(codes.shape).astype(np.int32),
        ends,
        piece.astype(np.int32),
        1 / np.bincount(piece)[piece],
    )


def _lookup(values: jax.Array, index: Array) -> jax.Array:
    selection = jnp.asarray(values).at[..., index]
    return selection.get(mode="promise_in_bounds", wrap_negative_indices=False)
