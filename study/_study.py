"""A study as the models see it: clean arrays, with voxels on the last axis."""

import dataclasses
from typing import Any

import numpy as np

from ._spaces.space import Space


@dataclasses.dataclass(frozen=True)
class Events:
    """One run's events, each array of shape (events,).

    Attributes:
        onset: Seconds from the start of the run.
        duration: Seconds; 0 is an impulse.
        amplitude: Height of the stimulus; 1 unless modulated.
        condition: Index into the study's ``conditions``.
    """

    onset: np.ndarray
    duration: np.ndarray
    amplitude: np.ndarray
    condition: np.ndarray


@dataclasses.dataclass(frozen=True)
class Run:
    """One run.

    Attributes:
        series: (scans, voxels) float32, centred, in the study's ``units``. The nuisance terms
            are still in it.
        tr: Seconds between scans.
        frame_times: (scans,) seconds from the start of the run, at the reference slice.
        events: What happened, and when.
        nuisance: (scans, terms) orthonormal columns that span the mean, drift, confounds and
            censored scans.
    """

    series: np.ndarray
    tr: float
    frame_times: np.ndarray
    events: Events
    nuisance: np.ndarray


@dataclasses.dataclass(frozen=True)
class Study:
    """One subject's runs, on one set of voxels or regions.

    Attributes:
        runs: The runs, in the order given.
        conditions: Condition names as the user spelt them, sorted.
        space: Where each voxel is.
        units: The series' units in words, such as ``"% signal change"``.
        inputs: What was read and how, ready for JSON.
        warnings: What the user should know about the input, in plain words.
        mean: (voxels,) float32, each voxel's mean before centring and scaling, if known.
    """

    runs: tuple[Run, ...]
    conditions: tuple[str, ...]
    space: Space
    units: str = "data units"
    inputs: dict[str, Any] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    mean: np.ndarray | None = None
