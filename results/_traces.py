"""The few places whose chains a result keeps, and their names."""

import numbers
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from ..study import InputError, RegionSpace, Space
from ..study._notes import listed
from ._groups import posterior_group
from ._selection import find_peak_voxels

_STRONGEST = 4
_FARTHEST = 6.0  # mm from a named point to the nearest voxel

Place = str | Sequence[float]


def named_places(space: Space, places: Sequence[Place]) -> tuple[int, ...]:
    """The voxels nearest to some (x, y, z) points in mm, or the regions of some names."""
    if isinstance(places, str) or any(isinstance(place, numbers.Real) for place in places):
        places = [places]  # type: ignore[list-item]
    if isinstance(space, RegionSpace):
        if unknown := [place for place in places if place not in space.names]:
            raise InputError(
                f"--trace names {unknown[0]!r}, which is no region. Choose from: "
                f"{listed(space.names)}."
            )
        return tuple(space.names.index(str(place)) for place in places)
    return tuple(_nearest(space.coordinates, place) for place in places)


def _nearest(coordinates: np.ndarray, place: Place) -> int:
    try:
        point = np.array(place.split(",") if isinstance(place, str) else place, float).reshape(3)
    except (TypeError, ValueError):
        raise InputError(f"--trace takes X,Y,Z in millimetres, not {place!r}.") from None
    distance = np.nan_to_num(np.linalg.norm(coordinates - point, axis=1), nan=np.inf)
    if distance.min() > _FARTHEST:
        raise InputError(
            f"--trace names {place!r}, which is {distance.min():.0f} mm from the nearest voxel "
            "that is fitted. Give a point in the mask, in world millimetres."
        )
    return int(distance.argmin())


def traced_places(space: Space, strength: np.ndarray, named: Sequence[int]) -> np.ndarray:
    """The named voxels, then the highest peaks of a (voxels,) strength."""
    count = min(space.size, len(set(named)) + _STRONGEST)
    candidates = strength >= np.quantile(strength, 0.95)
    peaks = find_peak_voxels(space, strength, candidates, count).tolist()
    # Always as many, so that the next subject's kernel has the same shapes
    others = np.argsort(-strength)[: 2 * count].tolist()
    return np.array(list(dict.fromkeys([*named, *peaks, *others]))[:count], np.int32)


def _place_table(space: Space, voxels: np.ndarray) -> xr.Dataset:
    """Along an axis ``place`` of labels, each one's ``voxel``, ``x``, ``y`` and ``z``."""
    if isinstance(space, RegionSpace):
        labels, axes = [space.names[at] for at in voxels], {}
    else:
        points = space.coordinates[voxels]
        labels = [f"({x:z.4g} {y:z.4g} {z:z.4g})" for x, y, z in points.round(1)]
        axes = {axis: ("place", own) for axis, own in zip("xyz", points.T, strict=True)}
    if len(set(labels)) < len(labels):
        labels = [f"{label} {at}" for label, at in zip(labels, voxels, strict=True)]
    return xr.Dataset({"voxel": ("place", voxels), **axes}, {"place": labels})


def with_places(
    groups: Mapping[str, xr.Dataset], space: Space, voxels: np.ndarray
) -> dict[str, xr.Dataset]:
    """The groups, with names for the places that their posterior traces, and where those are."""
    if "place" not in getattr(groups.get("posterior"), "dims", ()):
        return dict(groups)
    # A group of their own, since ArviZ 1 cannot summarise draws with coordinates besides labels.
    table = _place_table(space, voxels)
    named = groups["posterior"].assign_coords(place=table["place"])
    return {**groups, "posterior": named, "constant_data": table}


def sample_stats(log_density: np.ndarray) -> xr.Dataset:
    """The ``"sample_stats"`` group, from (chains, draws) log densities up to a constant."""
    return posterior_group({"lp": np.asarray(log_density, float)})
