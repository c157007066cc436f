"""All four models as one regression, whose coefficients differ only in their priors.

A second-order random walk is a sum of fixed smooth modes with independent coefficients. So a
time-varying effect adds one column per mode to the design: the regressor times that mode.
"""

import enum
from typing import Literal, NamedTuple

import numpy as np

__all__ = ["Design", "Role", "build_design"]

Model = Literal["spatial", "temporal", "spatiotemporal", "nonadditive"]
Start = Literal["diffuse", "zero"]
_SPARE_DIRECTIONS = 24
_POWER_ITERATIONS = 12


class Role(enum.IntEnum):
    """What a coefficient is, and so which prior it has."""

    LEVEL = 0  # an effect's mean over time; smooth in space
    TREND = 1  # its linear change, where that is smooth in space
    WALK = 2  # a mode of its random walk
    DIFFUSE = 3  # a level or slope that is left to each voxel's data


class Design(NamedTuple):
    """A model's coefficients: each condition's modes in turn, then the baseline's, if any.

    Attributes:
        model: The model's name.
        columns: (scans, coefficients) the design matrix.
        basis: (scans, modes) what each of a condition's coefficients adds to its effect.
        conditions: Number of conditions.
        role: (coefficients,) each one's :class:`Role`.
        course: (coefficients,) its condition; the baseline counts as one after the last.
        group: (coefficients,) which precision λ governs it; −1 if it is diffuse.
        penalty: (coefficients,) the factor by which that precision is multiplied.
    """

    model: Model
    columns: np.ndarray
    basis: np.ndarray
    conditions: int
    role: np.ndarray
    course: np.ndarray
    group: np.ndarray
    penalty: np.ndarray

    @property
    def independent(self) -> np.ndarray:
        """(coefficients,) whether each one's prior is independent between voxels."""
        return (self.role != Role.LEVEL) & (self.model != "nonadditive")

    def effects(self, coefficients: np.ndarray) -> np.ndarray:
        """Turn (coefficients, voxels) into (conditions, voxels, scans) effects."""
        modes = self.basis.shape[1]
        own = coefficients[: self.conditions * modes].reshape(self.conditions, modes, -1)
        return own.swapaxes(1, 2) @ self.basis.T


def build_design(
    model: Model,
    regressors: np.ndarray,
    *,
    modes: int | None = 8,
    start: Start = "diffuse",
    baseline_walk: bool = False,
    shared_precision: bool = False,
) -> Design:
    """Lay out a model's coefficients.

    Args:
        model: Which model.
        regressors: (scans, conditions) expected responses z, with runs end to end.
        modes: How many of the walk's smoothest modes to keep beside its level; ``None`` for all.
        start: Whether the walk's starting level and slope are free, or drawn around zero.
        baseline_walk: Whether the baseline follows a walk too.
        shared_precision: Whether all conditions share the precision of each role.
    """
    scans, conditions = regressors.shape
    basis, role, penalty = _course_basis(model, scans, modes, start)
    course = np.repeat(np.arange(conditions + baseline_walk), len(role))
    mode = np.tile(np.arange(len(role)), conditions + baseline_walk)
    # The baseline's level is a nuisance term, since series are centred.
    kept = (course < conditions) | (role[mode] != Role.LEVEL)
    course, mode = course[kept], mode[kept]

    governed = role[mode] != Role.DIFFUSE
    label = role[mode] * (conditions + 1) + (0 if shared_precision else course)
    group = np.full(len(mode), -1)
    group[governed] = np.unique(label[governed], return_inverse=True)[1]
    columns = np.column_stack([regressors, np.ones(scans)])[:, course] * basis[:, mode]
    return Design(model, columns, basis, conditions, role[mode], course, group, penalty[mode])


def walk_modes(
    scans: int, count: int | None = None, start: Start = "diffuse", centred: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The smoothest eigenvectors of a second-order random walk, equations (5) and (6).

    Args:
        scans: Length of the walk.
        count: How many; ``None`` for all.
        start: With ``"diffuse"``, the modes are orthogonal to the free level and slope.
        centred: With ``"zero"``, whether to condition the walk on summing to zero.

    Returns:
        (scans, count) orthogonal modes of unit mean square, and their (count,) penalties: in a
        walk of precision λ, a mode's coefficient has precision λ times its penalty.
    """
    time = np.arange(scans, dtype=float)
    root = np.maximum(np.subtract.outer(time, time) + 1, 0)  # the walk is root @ steps
    root[:, 0] = 1 - time
    rank = scans - (2 if start == "diffuse" else centred)
    if start == "diffuse":
        line = np.linalg.qr(np.vander(time, 2))[0]
        root -= line @ (line.T @ root)
    elif centred:
        total = root.sum(axis=0)
        root -= np.outer(root @ total, total / (total @ total))
    count = rank if count is None else min(count, rank)
    directions, sizes = _leading_directions(root, count)
    return directions * np.copysign(np.sqrt(scans), directions[0]), scans / sizes**2


def _leading_directions(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Left singular vectors and values, by subspace iteration when few are wanted."""
    size = len(matrix)
    span = np.eye(size, min(size, 2 * count + _SPARE_DIRECTIONS))
    if span.shape[1] < size:
        span = np.cos(np.outer(np.arange(size) + 0.5, np.arange(span.shape[1])) * np.pi / size)
        for _ in range(_POWER_ITERATIONS):
            span = np.linalg.qr(matrix @ np.linalg.qr(matrix.T @ span)[0])[0]
    directions, sizes, _ = np.linalg.svd(span.T @ matrix, full_matrices=False)
    return span @ directions[:, :count], sizes[:count]


def _course_basis(
    model: Model, scans: int, modes: int | None, start: Start
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One effect's basis, with each column's role and penalty."""
    level = np.ones(scans)
    if model == "spatial":
        return level[:, None], np.array([Role.LEVEL]), np.ones(1)
    if model not in ("temporal", "spatiotemporal", "nonadditive"):
        raise ValueError(f"Unknown smoothing model {model!r}.")

    centred = model != "temporal"
    fixed = [(level, Role.LEVEL)] if centred else []
    if start == "diffuse":
        slope = np.linspace(-1, 1, scans)
        fixed = [
            (level, Role.LEVEL if centred else Role.DIFFUSE),
            (slope / slope.std(), Role.TREND if model == "nonadditive" else Role.DIFFUSE),
        ]
    count = None if modes is None else modes + 1 - len(fixed)
    curves, penalty = walk_modes(scans, count, start, centred)
    return (
        np.column_stack([*(column for column, _ in fixed), curves]),
        np.array([role for _, role in fixed] + [Role.WALK] * len(penalty)),
        np.concatenate([np.ones(len(fixed)), penalty]),
    )
