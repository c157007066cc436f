"""Levels of the intensity of peaks, from the subjects' z maps."""

from collections.abc import Sequence

import numpy as np

__all__ = ["LEVELS", "five_levels", "levels_without_own", "mean_positive"]

LEVELS = 5


def mean_positive(maps: np.ndarray) -> np.ndarray:
    """(voxels,) the mean positive part of (maps, voxels) values, among those that are finite."""
    finite = np.isfinite(maps)
    return np.sum(maps, axis=0, where=finite & (maps > 0)) / np.maximum(finite.sum(axis=0), 1)


def five_levels(mean_map: np.ndarray) -> np.ndarray:
    """(voxels,) fifths by rising value, from 0. Ties share the level of their middle rank."""
    _, which, counts = np.unique(mean_map, return_inverse=True, return_counts=True)
    middle = (np.cumsum(counts) - counts / 2) / len(mean_map)
    return (middle * LEVELS).astype(np.int8)[which]


def levels_without_own(maps: np.ndarray, own: Sequence[Sequence[int]]) -> np.ndarray:
    """(subjects, voxels) each subject's levels, from the mean of the other subjects' maps.

    A subject's peaks lift their own map, so an intensity made from it would seem to predict them.

    Args:
        maps: (maps, voxels) z scores.
        own: For each subject, the rows of ``maps`` that are theirs.
    """
    return np.stack([five_levels(mean_positive(np.delete(maps, rows, axis=0))) for rows in own])
