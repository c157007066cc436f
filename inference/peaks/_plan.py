"""Where and how long the sampler works, judged from the maps. None of it changes the posterior."""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._colouring import padded_size
from .target import Target

_FAVOURITES = 1024
_PROMISING = 2.0  # signal-to-noise ratio of a typical bell fitted at a place
_FLUID = 9.0  # signal-to-noise ratio of a typical bell at which units still trade places
HOTTEST = 3.0  # beyond this, spurious units crowd in


class Plan(NamedTuple):
    """The sampler's sizes and preferences.

    Attributes:
        favourites: (subjects, n, dimensions) anchors where a map looks as if it had a unit.
        units: (subjects,) how many units of the widest kind would hold each map's activation.
        tiles: (subjects,) how many tiles it covers.
        capacity: Slots per subject.
        hottest: The temperature at which warm-up starts.
    """

    favourites: np.ndarray
    units: np.ndarray
    tiles: np.ndarray
    capacity: int
    hottest: float


def make_plan(z: np.ndarray, target: Target) -> Plan:
    """Plan for (subjects, *lattice) maps, with one weight each in the target."""
    sd = target.prior.typical_sd / np.asarray(target.spacing)
    anchors = np.asarray(target.anchors)
    index = np.minimum(np.rint(anchors / target.spacing).astype(int), np.array(z.shape[1:]) - 1)
    bell_sum, bell_norm = (
        np.prod(math.sqrt(2 * math.pi) * sd),
        np.prod(math.sqrt(math.pi) * sd) ** 0.5,
    )
    widest = bell_sum * (target.prior.largest_sd / target.prior.typical_sd) ** len(sd)
    unit_mass = target.prior.commonest_height * widest
    favourites, units, tiles = [], [], []
    for values, weight in zip(z, np.asarray(target.weight), strict=True):
        smoothed = ndimage.gaussian_filter(np.nan_to_num(values), sd, mode="constant")[*index.T]
        promising = math.sqrt(weight) * smoothed * bell_sum / bell_norm > _PROMISING
        among = anchors[promising] if promising.any() else anchors
        favourites.append(among[np.linspace(0, len(among) - 1, _FAVOURITES).astype(int)])
        units.append(smoothed[promising].sum() / unit_mass)
        tiles.append(promising.sum() / math.prod(target.tile))
    strength = np.max(target.weight) * (target.prior.commonest_height * bell_norm) ** 2
    hottest = float(np.clip(strength / _FLUID**2, 1, HOTTEST))
    # Every move pays for each slot, and a large guess, made of broad activation, is twice too high.
    capacity = padded_size(math.ceil(max(units)) + 128, 2)
    sizes = np.array([units, tiles], np.float32)
    return Plan(np.array(favourites), sizes[0], sizes[1], capacity, hottest)
