"""What every method estimates, in one form."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...inference.group._voxels import Moments


class Posterior(NamedTuple):
    """What any method gives.

    Attributes:
        moments: Each (subjects, ..., voxels).
        groups: For ``posterior.nc``: ``"atoms"``, and the chains or the ELBO.
        diagnostics: For ``summary.json``.
        warnings: About convergence.
    """

    moments: Moments
    groups: dict[str, xr.Dataset]
    diagnostics: dict[str, Any]
    warnings: list[str]


def atom_group(
    conditions: list[str], effect: np.ndarray, weight: np.ndarray, voxels: np.ndarray
) -> xr.Dataset:
    """Draws of the atoms, or as a single sample their variational means."""
    axes = ("sample", "condition", "atom")
    return xr.Dataset(
        {"effect": (axes, effect), "weight": (axes, weight), "voxels": (axes, voxels)},
        {"condition": conditions},
    )
