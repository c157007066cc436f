"""The prior of spatially smooth fields, in the form that the kernels take."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...models.smoothing.design import Design, Role
from ...models.smoothing.lattice import Lattice
from ...models.smoothing.prior import Prior
from ...models.smoothing.statistics import Statistics
from .. import _random
from ._evidence import Evidence, normal
from ._precisions import Hyperprior, build_hyperprior
from ._solver import Blocks, System, build_blocks, build_system


class FieldPrior(NamedTuple):
    """Field j has precision ``λ[group[j]] penalty[j]`` times Q, which may be anchored.

    If the lattice is padded, ``real`` is (voxels,) 1, or 0 where the fields are held at zero.
    """

    lattice: Lattice
    blocks: Blocks
    hyperprior: Hyperprior
    group: Any
    penalty: Any
    anchored: Any | None
    real: Any | None = None

    @property
    def size(self) -> Any:
        """The number of real voxels."""
        return self.lattice.size if self.real is None else jnp.count_nonzero(self.real)

    @property
    def rank(self) -> jax.Array:
        """(fields,) the rank of each prior."""
        if self.anchored is None:
            return jnp.full(len(self.group), self.lattice.rank)
        return jnp.where(self.anchored, self.size, self.lattice.rank)

    def by_field(self, values: jax.Array) -> jax.Array:
        """(fields,) each field's own of (precisions,) values."""
        own = jnp.asarray(values).at[self.group]
        return own.get(mode="promise_in_bounds", wrap_negative_indices=False)

    def stiffness(self, log_precision: jax.Array) -> jax.Array:
        """(fields,) the diagonal of Λ."""
        return jnp.exp(self.by_field(log_precision)) * self.penalty

    def times(self, values: jax.Array) -> jax.Array:
        """Each field's Q, anchored or not, times (..., fields, voxels) values."""
        image = self.lattice.laplacian(values)
        if self.anchored is None:
            return image
        return image + self.anchored[:, None] * self.lattice.anchor * values

    def penalised_part(self, values: jax.Array) -> jax.Array:
        """(fields, voxels) values without the piece means that their prior leaves free."""
        free = 1 if self.anchored is None else ~self.anchored[:, None]
        return values - free * self.lattice.piece_mean(values)

    def noise(self, key: jax.Array) -> jax.Array:
        """(fields, voxels) a draw whose covariance is each field's Q."""
        edge_key, anchor_key = _random.split(key)
        flow = normal(edge_key, (len(self.group), self.lattice.ends.shape[1]))
        noise = self.lattice.divergence(flow)
        if self.anchored is None:
            return noise
        pull = self.anchored[:, None] * jnp.sqrt(self.lattice.anchor)
        return noise + pull * normal(anchor_key, noise.shape)

    def system(self, evidence: Evidence, stiffness: jax.Array) -> System:
        """The posterior precision P, ready for solving."""
        return build_system(evidence, stiffness, self.anchored, self.lattice, self.blocks)


def build_field_prior(
    design: Design, statistics: Statistics, prior: Prior, lattice: Lattice
) -> FieldPrior:
    """The prior of those of a design's coefficients that are smooth in space."""
    chosen = ~design.independent
    hyperprior, group = build_hyperprior(design, statistics, prior, chosen)
    anchored = design.role[chosen] != Role.LEVEL
    return FieldPrior(
        lattice,
        build_blocks(lattice),
        hyperprior,
        group,
        design.penalty[chosen],
        anchored if np.any(anchored) else None,
    )
