"""The paper's hot and warm experiment, with effects whose truth is known.

To draw from a model's prior instead, call its program without ``series``.
"""

from types import SimpleNamespace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..hrf import regressors

__all__ = ["Simulation", "simulate_hot_warm"]

_TR = 3.0
_BLOCK = 9.0
_CONDITIONS = ("hot", "warm")
# Per condition, each bump's centre and width as fractions of the grid, and its height
_BUMPS = (
    (((0.35, 0.4, 0.5), 0.11, 1.0), ((0.7, 0.7, 0.5), 0.08, 0.7)),
    (((0.4, 0.45, 0.5), 0.14, 0.4),),
)


class Simulation(NamedTuple):
    """A simulated run.

    Attributes:
        bold: (x, y, z, scans) float32, around a baseline of 100.
        events: The columns of a BIDS events table.
        tr: Seconds between scans.
        regressors: (scans, 2) expected responses to hot and warm.
        effect: (2, x, y, z, scans) the true effects, in percent signal change.
    """

    bold: np.ndarray
    events: dict[str, Any]
    tr: float
    regressors: np.ndarray
    effect: np.ndarray


def simulate_hot_warm(
    shape: tuple[int, int, int] = (128, 128, 1),
    scans: int = 120,
    *,
    height: float = 2.0,
    fading: float = 0.0,
    noise_sd: ArrayLike = 1.0,
    hrf: Literal["glover", "spm", "poisson"] = "glover",
    seed: int = 0,
) -> Simulation:
    """Simulate 9 s blocks of hot and warm in turn, each after 9 s of rest, with smooth effects.

    Args:
        shape: The grid.
        scans: Number of scans, 3 s apart.
        height: The largest effect of hot, in percent signal change.
        fading: The share of hot's effect that is lost, along an S-curve, by the end of the run.
        noise_sd: SD of the white noise: one value, or an (x, y, z) array.
        hrf: The response function. The paper's is Glover's, and the models' default is SPM's.
        seed: Seed of the noise.
    """
    onset = np.arange(_BLOCK, scans * _TR, 2 * _BLOCK)
    condition = np.arange(len(onset)) % 2
    duration = np.full(len(onset), _BLOCK)
    timing = SimpleNamespace(
        onset=onset, duration=duration, amplitude=np.ones(len(onset)), condition=condition
    )
    responses = regressors(timing, _TR * np.arange(scans), 2, hrf)

    position = np.stack(np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij"), -1)
    fields = np.zeros((2, *shape))
    for field, bumps in zip(fields, _BUMPS, strict=True):
        for centre, width, size in bumps:
            field += height * size * np.exp(-np.sum((position - centre) ** 2, -1) / (2 * width**2))
    lost = fading * np.sin(np.linspace(0, np.pi / 2, scans)) ** 2
    effect = np.einsum("cxyz,ct->cxyzt", fields, np.stack([1 - lost, np.ones(scans)]))

    noise = np.random.default_rng(seed).standard_normal((*shape, scans))
    bold = 100 + np.einsum("cxyzt,tc->xyzt", effect, responses)
    bold += np.asarray(noise_sd)[..., None] * noise
    names = [_CONDITIONS[index] for index in condition]
    events = {"onset": onset, "duration": duration, "trial_type": names}
    return Simulation(bold.astype(np.float32), events, _TR, responses, effect)
