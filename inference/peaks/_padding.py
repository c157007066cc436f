"""Round up the sampler's array shapes, so that like data sets share a compiled program."""

import dataclasses
from typing import Any

import numpy as np

from ...models.peaks.window import Array
from .._colouring import padded_size
from .target import Target

_ANCHORS = 2**15  # at least


def pad(z: np.ndarray, target: Target) -> tuple[np.ndarray, Target]:
    """Add unobserved lattice points and subjects, which leave the posterior as it is."""
    z = _enlarge(z, [padded_size(len(z), 2), *(padded_size(n, 4) for n in z.shape[1:])], np.nan)
    mask = _enlarge(target.window.mask, [padded_size(n, 4) for n in target.window.mask.shape], 0)
    anchors = max(_ANCHORS, padded_size(len(target.anchors), 1))
    return z, dataclasses.replace(
        target,
        window=target.window._replace(mask=mask),
        anchors=target.anchors[np.arange(anchors) * len(target.anchors) // anchors],
        weight=_enlarge(target.weight, [len(z)], 1),
    )


def _enlarge(array: Array | float, shape: list[int], value: Any) -> np.ndarray:
    extra = [(0, new - old) for new, old in zip(shape, np.shape(array), strict=True)]
    return np.pad(array, extra, constant_values=value)
