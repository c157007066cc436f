"""The posterior of one map's units, and the state that the moves act on."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...models.peaks.bells import Bells, Prior, log_unit_density
from ...models.peaks.window import Array, Window

__all__ = ["State", "Target", "build_target", "log_posterior"]

# How far, in SDs of the widest bell, a move's centres may lie from the middle of its patch.
_NEAR, _FAR, _WIDE = 0.5, 1.5, 3.0
_VECTOR = 8  # loops over a multiple of this many numbers run twice as fast


class State(NamedTuple):
    """One map's units.

    Attributes:
        bells: Arrays of fixed capacity.
        count: How many of them, from the first, are in use.
        residual: The map less the bells, on the target's lattice; NaN where not observed.
    """

    bells: Bells
    count: jax.Array  # type: ignore[assignment]  # hides tuple.count
    residual: Array

    @property
    def used(self) -> jax.Array:
        """(capacity,) which slots hold a unit."""
        return jnp.arange(len(self.bells.height)) < self.count


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Target:
    """Everything but the map itself; made by :func:`build_target`.

    Attributes:
        window: Where centres may lie.
        prior: The units' prior.
        spacing: (dimensions,) mm between the lattice points at which the map is read.
        anchors: (n, dimensions) the lattice points nearest to the window's voxels, in mm.
        favourites: (n, dimensions) places around which most births and all regroupings are tried.
        weight: Precision of the noise (1/τ²) at a lattice point.
        temperature: The posterior is raised to the inverse of this power.
        near: Bound on a centre's distance from the middle of a small patch, along each axis.
        far: The same for a large patch; also half the side of the tile in which births happen.
        wide: Bound on the distance of a group's members from its middle.
        tile: Lattice points along each axis of that tile.
        small_patch: Lattice points along each axis of a patch that holds bells within ``near``.
        large_patch: The same for ``far``.
        wide_patch: The same for ``wide``.
    """

    window: Window
    prior: Prior
    spacing: Array
    anchors: Array
    favourites: Array
    weight: Array | float
    temperature: Array | float
    near: Array
    far: Array
    wide: Array
    tile: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    small_patch: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    large_patch: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    wide_patch: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @property
    def log_reference(self) -> jax.Array:
        """Log volume of the cell of centres, heights and sizes per which a unit's density is given.

        The most probable pattern depends on this choice, since patterns differ in dimension. A
        bell's SD along each axis, one z score and the range of sizes are about what a barely
        detectable unit leaves uncertain, so such a unit is kept when its odds are near even.
        """
        prior, dimensions = self.prior, len(self.tile)
        return jnp.log(prior.typical_sd**dimensions * (prior.size_high - prior.size_low))


def build_target(
    window: Window, prior: Prior, weight: Array | float = 1.0, stride: Array | int = 1
) -> Target:
    """Set up the posterior for maps on the window's grid, read at every ``stride``-th voxel."""
    spacing = np.asarray(window.spacing * stride, np.float32)
    lattice = -(-np.array(window.mask.shape) // stride)
    nearest = np.zeros(lattice + 1, bool)
    nearest[tuple(np.rint(np.argwhere(window.mask) / stride).astype(int).T)] = True
    tile = 2 * np.maximum(2, np.rint(_FAR * prior.largest_sd / spacing - 0.5)).astype(int) + 1
    near, far = np.full_like(spacing, _NEAR * prior.largest_sd), np.float32(tile / 2) * spacing

    wide = np.array(_WIDE * prior.largest_sd, np.float32)

    def patch(slack: np.ndarray) -> tuple[int, ...]:
        points = np.floor(2 * (prior.reach + slack) / spacing).astype(int) + 1
        points[-1] += -points[-1] % _VECTOR
        return tuple(np.minimum(points, lattice).tolist())

    anchors = np.argwhere(nearest).astype(np.float32) * spacing
    return Target(
        window=window,
        prior=prior,
        spacing=spacing,
        anchors=anchors,
        favourites=anchors,
        weight=weight,
        temperature=1.0,
        near=near,
        far=far,
        tile=tuple(tile.tolist()),
        small_patch=patch(near),
        large_patch=patch(far),
        wide=wide,
        wide_patch=patch(wide),
    )


def log_posterior(state: State, target: Target) -> jax.Array:
    """Log density, up to a constant, with each unit's taken per ``target.log_reference``."""
    units = log_unit_density(state.bells.height, state.bells.size, target.prior)
    log_prior = jnp.sum(units + target.log_reference, where=state.used)
    return log_prior - target.weight / 2 * jnp.nansum(state.residual**2)
