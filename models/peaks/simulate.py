"""Z maps with known bells."""

import math

import numpy as np
from scipy import ndimage

from .bells import Bells, Prior, surface
from .window import Window

__all__ = ["plant_bells", "simulate_map"]

_TRIES_PER_BELL = 1000


def plant_bells(
    generator: np.random.Generator,
    window: Window,
    count: int,
    *,
    separation: float = 5.0,
    heights: tuple[float, float] = (3.0, 6.0),
    sizes: tuple[float, float] = (20.0, 80.0),
) -> Bells:
    """Scatter bells one by one, with uniform heights and sizes.

    Args:
        generator: Source of the random draws.
        window: Where the centres may lie.
        count: Number of bells.
        separation: Least distance between centres, in mm.
        heights: Their range, in z scores.
        sizes: The range of their areas at half height, in mm².
    """
    voxels, centres = np.argwhere(window.mask), np.zeros((0, window.mask.ndim))
    for _ in range(_TRIES_PER_BELL * count):
        jitter = generator.uniform(-0.5, 0.5, window.mask.ndim)
        centre = (generator.choice(voxels) + jitter) * window.spacing
        if np.all(np.linalg.norm(centres - centre, axis=1) >= separation):
            centres = np.vstack([centres, centre])
        if len(centres) == count:
            break
    if len(centres) < count:
        raise ValueError(f"The window has no room for {count} bells {separation:g} mm apart.")
    return Bells(centres, generator.uniform(*heights, count), generator.uniform(*sizes, count))


def simulate_map(
    generator: np.random.Generator, window: Window, bells: Bells, smoothness: float = 0.0
) -> np.ndarray:
    """The bells' sum plus noise of variance 1 and FWHM ``smoothness`` mm.

    Returns:
        Float32 z scores in the shape of the window's mask, 0 outside it.
    """
    shape, spacing = window.mask.shape, np.asarray(window.spacing)
    sd = smoothness / math.sqrt(8 * math.log(2)) / spacing
    impulse = np.zeros(shape)
    impulse.flat[0] = 1
    noise, kernel = (
        ndimage.gaussian_filter(image, sd, mode="wrap")
        for image in (generator.standard_normal(shape), impulse)
    )
    uncut = Prior(intensity=1.0, size_high=math.inf)
    signal = np.asarray(surface(bells, len(bells.height), shape, spacing, uncut))
    return np.where(window.mask, signal + noise / np.linalg.norm(kernel), 0).astype(np.float32)
