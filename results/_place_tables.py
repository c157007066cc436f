"""Where the effects are: the tables of peaks, and of an atlas's regions."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from ..study import RegionSpace, Space, SurfaceSpace, VoxelSpace
from ._anatomy import region_names
from ._findings import Findings
from ._layers import Layer, layers_of
from ._selection import find_peak_voxels
from ._surface_peaks import surface_patches, surface_places

_MOST_LOCAL_PEAKS = 100
_PEAK_STATS = ("effect", "effect_sd", "probability")
_PEAK_COLUMNS = ("name", "cluster", "x", "y", "z", *_PEAK_STATS, "size")
_OTHER_STATS = ("inclusion", "f_statistic", "prevalence")
_NORMAL_95 = 1.959964


def place_tables(result: Findings) -> dict[str, pd.DataFrame]:
    """``"clusters"`` and ``"atlas"``, or whichever of them the result can have."""
    layers = [layer for layer in layers_of(result) if layer.subject is None]
    tables = {}
    selecting = [layer for layer in layers if layer.selected is not None]
    with ThreadPoolExecutor(2) as pool:  # Sorting and filtering release the GIL.
        peaks = list(pool.map(lambda layer: peak_rows(result, layer), selecting))
    if peaks:
        table = pd.concat(peaks, ignore_index=True).drop(columns="voxel")
        tables["clusters"] = table[[*_PEAK_COLUMNS, *table.columns.drop(list(_PEAK_COLUMNS))]]
    if "atlas" in result.groups and layers:
        rows = [region_rows(result, layer) for layer in layers]
        tables["atlas"] = pd.concat(rows, ignore_index=True)
    return tables


def peak_rows(result: Findings, layer: Layer, most: int = _MOST_LOCAL_PEAKS) -> pd.DataFrame:
    """The top of every cluster, and up to ``most`` local peaks, strongest first."""
    space, strength = result.space, layer.strength
    selected = np.zeros(space.size, bool) if layer.selected is None else layer.selected
    patch = patches(space, np.where(layer.stats[layer.main] < 0, -1, 1) * selected)
    ranked = np.flatnonzero(selected)
    ranked = ranked[np.argsort(-strength[ranked], kind="stable")]
    tops = ranked[np.sort(np.unique(patch[ranked], return_index=True)[1])]
    local = find_peak_voxels(space, strength, selected, most) if ranked.size else tops
    voxels = ranked[np.isin(ranked, np.r_[tops, local])]
    number = np.zeros(patch.max() + 1, int)
    number[patch[tops]] = 1 + np.arange(len(tops))

    missing = np.full(len(voxels), np.nan, np.float32)
    place = [missing] * 3 if space.coordinates is None else space.coordinates[voxels].round(2).T
    stats = {stat: values[voxels] for stat, values in layer.stats.items()}
    rows = {
        "name": pd.Series([layer.name] * len(voxels), dtype=object),
        "voxel": voxels,
        "cluster": number[patch[voxels]],
        **{axis: values + 0.0 for axis, values in zip("xyz", place, strict=True)},
        **{stat: stats.get(stat, missing) for stat in _PEAK_STATS},
        "size": np.bincount(patch)[patch[voxels]],
    }
    if isinstance(space, SurfaceSpace):
        rows |= surface_places(space, voxels)
    names = space.names if isinstance(space, RegionSpace) else region_names(result)
    if names is not None:
        rows["region"] = pd.Series([names[voxel] for voxel in voxels], dtype=object)
    rows["fdr"] = np.full(len(voxels), result.fdr if layer.selection else None, float)
    return pd.DataFrame(rows | {stat: stats[stat] for stat in _OTHER_STATS if stat in stats})


def patches(space: Space, sign: np.ndarray) -> np.ndarray:
    """Number, from 1, the sets of voxels of one sign that are joined by faces; 0 elsewhere."""
    if isinstance(space, SurfaceSpace):
        return surface_patches(space, sign)
    if not isinstance(space, VoxelSpace):
        return np.cumsum(sign != 0) * (sign != 0)
    patch, volume = np.zeros(space.size, int), np.zeros(space.mask.shape, bool)
    for own in filter(np.any, (sign > 0, sign < 0)):
        from scipy import ndimage

        volume[space.mask] = own
        patch[own] = patch.max() + ndimage.label(volume)[0][space.mask][own]
    return patch


def region_rows(result: Findings, layer: Layer) -> pd.DataFrame:
    """Per region of the atlas, the share selected and the mean effect with a 95% interval.

    The SD of a mean is at most the mean of the SDs, with equality if the errors are perfectly
    correlated. That bound is used, since a result does not hold the correlations. Unshrunk
    estimates are preferred: weak effects that were each shrunk to zero can have a clear mean.
    """
    atlas = result.groups["atlas"]
    region = atlas["region"].values + 1
    size = np.bincount(region)[1:]

    def mean(values: np.ndarray | None) -> np.ndarray:
        return (
            np.full(len(size), np.nan) if values is None else np.bincount(region, values)[1:] / size
        )

    centre, spread = (mean(layer.stats.get(stat)) for stat in averaged_stats(layer))
    spread[spread == 0] = np.nan  # the design cannot estimate it
    return pd.DataFrame(
        {
            "name": layer.name,
            "index": atlas["label"].values,
            "region": [str(name) for name in atlas["name"].values],
            "size": size,
            "selected_fraction": np.float32(mean(layer.selected)),
            "effect": np.float32(centre),
            "lower": np.float32(centre - _NORMAL_95 * spread),
            "upper": np.float32(centre + _NORMAL_95 * spread),
        }
    )


def averaged_stats(layer: Layer) -> tuple[str, str]:
    """The stat that a region's mean is taken of, and its uncertainty's."""
    if layer.stats.keys() >= {"estimate", "estimate_se"}:
        return "estimate", "estimate_se"
    return ("effect" if layer.selection else layer.main), "effect_sd"
