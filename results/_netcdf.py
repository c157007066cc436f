"""``posterior.nc``: a result's groups, and with them its space, its tables and any region maps."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..study import RegionSpace, Space, SurfaceSpace, VoxelSpace
from ._patient_file import patient_file
from ._surface_files import surface_from, surface_group

_SPACE, _REGION_MAPS, _TABLE = "space", "region_maps", "table_"


class Content(NamedTuple):
    """What the file holds. ``region_maps`` follows the summary's list, and is empty for voxels."""

    groups: dict[str, xr.Dataset]
    space: Space
    tables: dict[str, pd.DataFrame]
    region_maps: list[np.ndarray]


def write_netcdf(content: Content, path: Path) -> None:
    """Write one netCDF group per part."""
    groups = dict(content.groups)
    if kept := [name for name in groups if name in (_SPACE, _REGION_MAPS) or _is_table(name)]:
        raise ValueError(f"The format keeps these group names for itself: {kept}.")
    if "draws" in groups.get("effects", ()):
        groups["effects"] = _pack_draws(groups["effects"])
    groups[_SPACE] = _space_group(content.space)
    groups |= {_TABLE + name: _table_group(table) for name, table in content.tables.items()}
    if content.region_maps:
        groups[_REGION_MAPS] = xr.Dataset(
            {
                f"map_{number}": (("region", f"scan_{number}")[: values.ndim], values)
                for number, values in enumerate(content.region_maps)
            }
        )
    with patient_file(path) as file:
        xr.DataTree.from_dict(groups).to_netcdf(file, engine="h5netcdf")


def read_netcdf(path: Path) -> Content:
    """Read everything into memory, and leave the file closed."""
    # An open file, because HDF5's own locking fails on many network disks.
    with (
        path.open("rb") as file,
        xr.open_datatree(file, engine="h5netcdf", decode_times=False) as tree,
    ):
        groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
    if "draw_bits" in groups.get("effects", ()):
        groups["effects"] = _unpack_draws(groups["effects"])
    space = _space_from(groups.pop(_SPACE))
    maps = groups.pop(_REGION_MAPS, xr.Dataset())
    tables = {
        name.removeprefix(_TABLE): _table_from(groups.pop(name))
        for name in list(filter(_is_table, groups))
    }
    return Content(groups, space, tables, [maps[f"map_{n}"].values for n in range(len(maps))])


def _is_table(name: str) -> bool:
    return name.startswith(_TABLE)


def _pack_draws(effects: xr.Dataset) -> xr.Dataset:
    """Most draws of a spike-and-slab effect are zero: keep a bit for each, and the other values."""
    draws = effects["draws"].values
    is_nonzero = draws != 0
    return effects.drop_vars("draws").assign(
        draw_bits=(("sample", "condition", "byte"), np.packbits(is_nonzero, axis=-1)),
        draw_values=("nonzero", draws[is_nonzero]),
    )


def _unpack_draws(effects: xr.Dataset) -> xr.Dataset:
    bits = np.unpackbits(effects["draw_bits"].values, axis=-1, count=effects.sizes["voxel"])
    draws = np.zeros(bits.shape, np.float32)
    draws[bits.view(bool)] = effects["draw_values"].values
    packed = ["draw_bits", "draw_values"]
    return effects.drop_vars(packed).assign(draws=(("sample", "condition", "voxel"), draws))


def _space_group(space: Space) -> xr.Dataset:
    if isinstance(space, VoxelSpace):
        return _voxel_group(space)
    if isinstance(space, SurfaceSpace):
        return surface_group(space)
    group = xr.Dataset({"edges": (("edge", "end"), space.edges)}, {"region": list(space.names)})
    if space.coordinates is not None:
        group["centroid"] = (("region", "axis"), space.coordinates)
    return group


def _space_from(group: xr.Dataset) -> Space:
    if "structure" in group:
        return surface_from(group)
    if "mask" in group:
        return _voxels_from(group)
    centroids = group["centroid"].values if "centroid" in group else None
    return RegionSpace(tuple(group["region"].values), group["edges"].values, centroids)


def _voxel_group(space: VoxelSpace) -> xr.Dataset:
    known = {"codes": list(space.codes), "template": space.template, "tr": space.tr}
    group = xr.Dataset(
        {"mask": (("i", "j", "k"), space.mask), "affine": (("row", "column"), space.affine)},
        attrs={key: value for key, value in known.items() if value is not None},
    )
    if space.qform is not None:
        group["qform"] = (("row", "column"), space.qform)
    return group


def _voxels_from(group: xr.Dataset) -> VoxelSpace:
    """Format 1 holds only the mask and the affine."""
    sform_code, qform_code = group.attrs.get("codes", VoxelSpace.codes)
    return VoxelSpace(
        group["mask"].values,
        group["affine"].values,
        codes=(int(sform_code), int(qform_code)),
        qform=group["qform"].values if "qform" in group else None,
        template=group.attrs.get("template"),
        tr=float(group.attrs["tr"]) if "tr" in group.attrs else None,
    )


def _table_group(table: pd.DataFrame) -> xr.Dataset:
    """Columns are numbered, since netCDF does not allow every name."""
    columns: dict[str, Any] = {}
    for number, (name, column) in enumerate(table.items()):
        is_numeric = pd.api.types.is_numeric_dtype(column)
        values = column.to_numpy() if is_numeric else column.fillna("n/a").to_numpy(str)
        columns[f"column_{number}"] = ("row", values, {"name": str(name)})
    return xr.Dataset(columns)


def _table_from(group: xr.Dataset) -> pd.DataFrame:
    columns = (group[f"column_{number}"] for number in range(len(group.data_vars)))
    return pd.DataFrame({column.attrs["name"]: column.values for column in columns})
