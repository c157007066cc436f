"""A cohort's statistics, laid out for the kernels.

Voxels are dealt into blocks of one colour of the neighbour graph. The voxels of a block are
independent given the rest, and its working arrays fit in the processor's cache.
"""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ...models._threads import side_by_side
from ...models.group.prior import Prior
from ...models.statistics import Statistics
from .._colouring import colour_graph

__all__ = [
    "Blocks",
    "Data",
    "Products",
    "Shared",
    "Start",
    "Subject",
    "deal_blocks",
    "stack_subjects",
]

Array = Any  # NumPy's here, JAX's inside a kernel
_WIDEST_BLOCK = 512
_UNSEEN = 1e-10  # a regressor's energy, relative to a unit stimulus in one scan
_ALIGNMENT = 64  # bytes; JAX adopts an aligned array without copying it


class Subject(NamedTuple):
    """One subject's :class:`~boldjax.models.statistics.Statistics`, by block.

    Attributes:
        energy: (blocks, levels, width).
        cross: (blocks, levels, conditions, rank, width).
        observed: (blocks, conditions, width) false for padding, for a voxel without data, and
            for a condition that the subject did not have. There the voxel is held inactive.
        gram: (levels, delays, conditions, conditions).
        dof: (levels,).
    """

    energy: Array
    cross: Array
    observed: Array
    gram: Array
    dof: Array

    def with_levels(self, levels: int) -> "Subject":
        """Add empty coarse levels, to line up with a subject who has longer runs."""
        missing = levels - len(self.dof)

        def pad(array: np.ndarray, axis: int) -> np.ndarray:
            return np.pad(array, [(missing * (own == axis), 0) for own in range(array.ndim)])

        if not missing:
            return self
        energy, cross = pad(self.energy, 1), pad(self.cross, 1)
        return Subject(energy, cross, self.observed, pad(self.gram, 0), pad(self.dof, 0))


class Start(NamedTuple):
    """Rough estimates from which inference starts.

    Attributes:
        atoms: (conditions, atoms); their number is the truncation across subjects.
        standard_error: (conditions,) of a typical voxel's effect.
        active_share: (conditions,) of all voxels.
        levels: (conditions, levels, blocks × width) a first log likelihood of the voxels' levels,
            for the variational methods if subjects share places.
        leading_blocks: How many of the first blocks hold all voxels with any sign of a response.
            Coordinate ascent's kernel visits those alone; by default all.
        other_share: The most of any condition's responses that the other blocks seem to hold.
        level_weights: (conditions, levels) w, as it best suits ``levels``; by default even.
    """

    atoms: Array
    standard_error: Array
    active_share: Array
    levels: Array = None
    leading_blocks: Array = None
    other_share: Array = 1.0
    level_weights: Array = None


@jax.tree_util.register_static
class Products(enum.Enum):
    """What the kernels' ``moments.product`` holds.

    Attributes:
        PAIRS: (conditions, conditions, ·) ββᵀ.
        SQUARES: (conditions, 1, ·) β², so that memory is linear in the number of conditions.
    """

    PAIRS = enum.auto()
    SQUARES = enum.auto()


class Shared(NamedTuple):
    """What all subjects have in common.

    Attributes:
        prior: The prior.
        start: The starting point.
        basis: (delays, rank), as in the statistics.
        neighbours: (blocks, degree, width), from :class:`Blocks`.
        traced: Positions in the flattened blocks at which the sampler keeps every draw.
        products: Which products of the effects the kernels keep.
    """

    prior: Prior
    start: Start
    basis: Array
    neighbours: Array
    traced: Array = None
    products: Products = Products.PAIRS


class Data(NamedTuple):
    """A whole cohort. The arrays of ``subjects`` have subjects on a new first axis."""

    subjects: Subject
    shared: Shared


class Blocks(NamedTuple):
    """Where each voxel stands.

    Attributes:
        members: (blocks, width) voxel numbers, padded with voxel 0.
        neighbours: (blocks, degree, width) positions in the flattened ``members``, padded with
            its length.
        position: (voxels,) each voxel's position in the flattened ``members``.
    """

    members: np.ndarray
    neighbours: np.ndarray
    position: np.ndarray

    def arrange(self, statistics: Statistics, likelihood_weight: float = 1.0) -> Subject:
        """Lay out one subject's statistics, times the power to which the likelihood is raised."""
        (blocks, width), conditions = self.members.shape, statistics.cross.shape[1]
        energy, cross = (
            np.empty((blocks, *sums.shape[:-1], width), sums.dtype) for sums in statistics[:2]
        )
        small = (
            np.empty_like(likelihood_weight * own) for own in (statistics.gram, statistics.dof)
        )
        subject = Subject(energy, cross, np.empty((blocks, conditions, width), bool), *small)
        self._arrange_in(subject, statistics)
        if likelihood_weight != 1:
            for sums in (energy, cross, subject.gram, subject.dof):
                sums *= likelihood_weight
        return subject

    def _arrange_in(self, place: Subject, statistics: Statistics) -> None:
        """Fill a subject's arrays. Any coarser levels that those have are left as they are."""
        own = slice(-len(statistics.dof), None)
        self._scatter_in(place.energy[:, own], statistics.energy)
        self._scatter_in(place.cross[:, own], statistics.cross)
        self._scatter_in(place.observed, _observed(statistics))
        slots = np.arange(self.members.size).reshape(self.members.shape)
        place.observed[:] &= (self.position[self.members] == slots)[:, None]
        place.gram[own], place.dof[own] = statistics.gram, statistics.dof

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """(..., voxels) to (blocks, ..., width)."""
        blocks = np.empty(
            (len(self.members), *values.shape[:-1], self.members.shape[1]), values.dtype
        )
        self._scatter_in(blocks, values)
        return blocks

    def _scatter_in(self, blocks: np.ndarray, values: np.ndarray) -> None:
        members = self.members.astype(np.intp)
        for row in np.ndindex(values.shape[:-1]):  # one row stays in the cache
            blocks[:, *row] = values[row].take(members)

    def tally(self, observed: np.ndarray) -> np.ndarray:
        """(subjects, conditions, voxels) booleans to (conditions, blocks, width) their sums."""
        counts = np.zeros((observed.shape[1], self.members.size))
        counts[:, self.position] = observed.sum(axis=0)
        return counts.reshape(-1, *self.members.shape)

    def collect(self, values: np.ndarray) -> np.ndarray:
        """(subjects, blocks, ..., width) to (subjects, ..., voxels)."""
        collected = np.empty((len(values), *values.shape[2:-1], len(self.position)), values.dtype)
        values, position = np.asarray(values), self.position.astype(np.intp)

        def fill(subject: int) -> None:
            for row in np.ndindex(values.shape[2:-1]):  # one row stays in the cache
                collected[subject, *row] = values[subject][:, *row].take(position)

        side_by_side(fill, range(len(values)))
        return collected


def deal_blocks(neighbours: np.ndarray, colours: np.ndarray) -> Blocks:
    """Split each colour into blocks.

    Args:
        neighbours: (degree, voxels) indices, padded with the number of voxels.
        colours: (voxels,) integers that differ between any two neighbours.
    """
    layout = colour_graph(neighbours, colours, _WIDEST_BLOCK)
    return Blocks(layout.members, layout.member_neighbours, layout.position)


def _deal_strongest_first(
    neighbours: np.ndarray, colours: np.ndarray, strength: np.ndarray
) -> tuple[Blocks, int]:
    """As many blocks as :func:`deal_blocks` makes, and how few hold all voxels stronger than 1."""
    is_late = np.ones(len(colours), bool)
    leading = 0
    for colour in np.unique(colours):
        own = np.flatnonzero(colours == colour)
        blocks = max(1, -(-int(np.sum(strength[own] > 1)) // _WIDEST_BLOCK))
        is_late[own[np.argsort(-strength[own], kind="stable")[: blocks * _WIDEST_BLOCK]]] = False
        leading += blocks
    return deal_blocks(neighbours, colours + is_late * (int(colours.max()) + 1)), leading


def _observed(statistics: Statistics) -> np.ndarray:
    """(conditions, voxels) where a subject has both the condition and data."""
    has_condition = np.einsum("lgpp->p", statistics.gram) > _UNSEEN
    return has_condition[:, None] & statistics.energy.any(axis=0)


def stack_subjects(subjects: Sequence[Subject], places: int | None = None) -> Subject:
    """Stack subjects on a first axis. Spare ``places`` get subjects with nothing observed.

    All must have the same number of levels, to which :meth:`Subject.with_levels` brings them.
    """
    first = subjects[0]
    stacked = Subject(*(_aligned_zeros(places or len(subjects), like) for like in first))

    def fill(place: int) -> None:
        for whole, part in zip(stacked, subjects[place] if place else first, strict=True):
            whole[place] = part

    side_by_side(fill, range(len(subjects)))
    return stacked


def _aligned_zeros(count: int, like: np.ndarray) -> np.ndarray:
    size = count * like.nbytes
    buffer = np.zeros(size + _ALIGNMENT, np.uint8)
    first = -buffer.ctypes.data % _ALIGNMENT
    return buffer[first : first + size].view(like.dtype).reshape(count, *like.shape)
