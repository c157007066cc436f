"""A subject's runs as the wavelet coefficients that the program observes."""

from collections.abc import Sequence

import numpy as np

from ...wavelets import max_levels, scale_index
from ...wavelets._host import dwt_columns
from ..statistics import RunData


def wavelet_data(
    runs: Sequence[RunData], designs: Sequence[np.ndarray], wavelet: str
) -> dict[str, np.ndarray]:
    """The program's ``design``, ``scale``, ``coefficients`` and ``dof``, with runs end to end.

    As in ``reduce_runs``, nuisance terms are projected out and levels aligned at the finest.

    Args:
        runs: The runs, all on the same voxels.
        designs: Per run, (delays, scans, conditions) regressors.
        wavelet: The Daubechies wavelet.
    """
    levels = max(max_levels(len(run.series)) for run in runs)
    parts = []
    for run, design in zip(runs, designs, strict=True):
        scans = len(run.series)
        nuisance = dwt_columns(run.nuisance, wavelet) if run.nuisance.size else run.nuisance
        columns = np.hstack([design.swapaxes(0, 1).reshape(scans, -1), run.series])
        columns = dwt_columns(columns, wavelet)
        columns = (columns - nuisance @ (nuisance.T @ columns)).astype(np.float32)
        level = scale_index(scans) + levels - max_levels(scans)
        parts.append((columns, level, 1 - np.sum(nuisance**2, axis=1)))
    columns, scale, kept = map(np.concatenate, zip(*parts, strict=True))
    delays, _, conditions = designs[0].shape
    regressors, coefficients = np.split(columns, [delays * conditions], axis=1)
    return {
        "design": regressors.reshape(-1, delays, conditions).swapaxes(0, 1).copy(),
        "scale": scale.astype(np.int32),
        "coefficients": coefficients.copy(),
        "dof": np.maximum(np.bincount(scale, kept, levels), 0).astype(np.float32),
    }
