"""The multitype Geyer saturation process: point patterns, sufficient statistics and density.

A pattern has density proportional to ``Π β(point) γ(point) ** min(d, neighbours(point))``, and
zero if two points of one subject are closer than the hard core. This is equation (5) of Lee,
Särkkä and Madhyastha, with β set by a point's level and γ by its region.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from ..peaks.window import Array, Window

__all__ = ["EMPTY", "Pattern", "Process", "Terms", "build_pattern", "log_density", "statistics"]

EMPTY = -1
# Tabulated coordinates are often exactly one radius apart; rounding must not decide such pairs.
_RADIUS_SLACK = 1 + 2e-5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Process:
    """Everything about the process that is not inferred.

    Attributes:
        window: Where points may lie.
        level: Each voxel's intensity level, counted from 0, on the window's grid. With an
            axis of subjects before the grid's, each subject has levels of their own.
        region: Each voxel's region, counted from 0.
        subjects: Number of subjects.
        radius: Points of different subjects are neighbours up to this distance in mm (R_B).
        hard_core: Least distance in mm between points of one subject (R_W).
        saturation: Most neighbours that count for one point (d).
        levels: Number of levels.
        regions: Number of regions.
        between_subjects: If false, points of one subject are neighbours too, as in Geyer's
            single-type process.
    """

    window: Window
    level: Array
    region: Array
    subjects: int
    radius: float = 5.0
    hard_core: float = 5.0
    saturation: int = 5
    levels: int = dataclasses.field(default=1, metadata={"static": True})
    regions: int = dataclasses.field(default=1, metadata={"static": True})
    between_subjects: bool = dataclasses.field(default=True, metadata={"static": True})

    @classmethod
    def homogeneous(cls, window: Window, **settings: float) -> "Process":
        """A process with one level and one region."""
        zeros = np.zeros(window.mask.shape, np.int32)
        return cls(window=window, level=zeros, region=zeros, **settings)  # type: ignore[arg-type]

    def level_index(self, voxel: tuple[Array, ...], subject: Array) -> tuple[Array, ...]:
        """Where ``level`` holds the levels of points in these voxels, of these subjects."""
        return (subject, *voxel) if self.level.ndim > len(voxel) else voxel

    @property
    def reach(self) -> float:
        """The radius, widened by enough to absorb rounding."""
        return self.radius * _RADIUS_SLACK


class Pattern(NamedTuple):
    """All subjects' points in arrays of fixed capacity, the used slots first.

    Attributes:
        position: (capacity, dimensions) in mm.
        subject: (capacity,), ``EMPTY`` in unused slots.
        neighbours: (capacity,) each point's number of neighbours, before saturation.
    """

    position: Array
    subject: Array
    neighbours: Array


class Terms(NamedTuple):
    """One number for each term of the log density: its statistic, or that statistic's weight.

    Attributes:
        level: (levels,) number of points, whose weight is log β.
        region: (regions,) saturated neighbour count s_B, whose weight is log γ.
    """

    level: Array
    region: Array


def build_pattern(
    position: np.ndarray, subject: np.ndarray, process: Process, capacity: int | None = None
) -> Pattern:
    """Count the points' neighbours, and pad the arrays to a capacity.

    Args:
        position: (points, dimensions) in mm.
        subject: (points,) their subjects, counted from 0.
        process: Says which points are neighbours.
        capacity: Length of the arrays; by default the number of points.
    """
    position = np.asarray(position, np.float32)
    pairs = KDTree(position).query_pairs(process.reach, output_type="ndarray")
    if process.between_subjects:
        pairs = pairs[subject[pairs[:, 0]] != subject[pairs[:, 1]]]
    spare = 0 if capacity is None else capacity - len(subject)
    return Pattern(
        np.pad(position, ((0, spare), (0, 0))),
        np.pad(np.asarray(subject, np.int32), (0, spare), constant_values=EMPTY),
        np.bincount(pairs.ravel(), minlength=len(subject) + spare).astype(np.int32),
    )


def statistics(pattern: Pattern, process: Process) -> Terms:
    """Sufficient statistics. Neighbours count wherever they lie, across a region's border too."""
    voxel = process.window.voxel(pattern.position)
    used = jnp.asarray(pattern.subject != EMPTY, jnp.float32)
    saturated = used * jnp.minimum(pattern.neighbours, process.saturation)
    level = jnp.asarray(process.level)[process.level_index(voxel, pattern.subject)]
    return Terms(
        jax.ops.segment_sum(used, level, process.levels),
        jax.ops.segment_sum(saturated, jnp.asarray(process.region)[voxel], process.regions),
    )


def log_density(counts: Terms, weights: Terms) -> jax.Array:
    """Log density, without its normalising constant, of a pattern that keeps the hard core."""
    return jnp.sum(counts.level * weights.level) + jnp.sum(counts.region * weights.region)
