"""Regions on surfaces: a label file's numbers, with the names that it gives them."""

import collections
from collections.abc import Mapping

import numpy as np

from .data import SurfaceData

_UNLABELLED = ("???", "unknown", "medial_wall")


def surface_labels(
    image: SurfaceData, labels: np.ndarray, known: Mapping[int, str]
) -> tuple[np.ndarray, dict[int, str]]:
    """Name (places,) labels, by ``known`` or else by the file, and make 0 all that is no region.

    Hemispheres that come in files of their own often use the same numbers. Theirs are different
    regions, so the right one's numbers gain a power of ten, and shared names gain L or R.
    """
    ends = np.cumsum([part.size for part in image._parts])
    half = np.searchsorted(ends, image.source, side="right")
    numbered, found = np.zeros_like(labels), []
    step = 10 ** len(str(max(labels.max(), 1)))
    is_shared = np.intersect1d(labels[half == 0], labels[half == 1]).max(initial=0) > 0
    for side, part in enumerate(image._parts):
        for key in np.unique(labels[(half == side) & (labels > 0)]).tolist():
            name = known.get(key) or part.names.get(key) or str(key)
            if key in known or name.lower() not in _UNLABELLED:
                number = key + step * side * is_shared
                numbered[(half == side) & (labels == key)] = number
                found.append((int(number), side, name))
    sides = collections.Counter(name for _, name in {(side, name) for _, side, name in found})
    return numbered, {
        number: f"{'LR'[side]} {name}" if sides[name] > 1 else name for number, side, name in found
    }
