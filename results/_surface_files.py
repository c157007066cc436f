"""A surface result on disk: its maps as CIFTI or GIFTI, and its meshes in ``posterior.nc``."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from ..study import SurfaceSpace
from ..study._surfaces.layout import Layout, Mesh, Structure
from ._exports import map_file_names
from ._map import Map


def write_surface_maps(
    space: SurfaceSpace, maps: Sequence[Map], entities: str, folder: Path
) -> list[list[str]]:
    """Write a CIFTI file for each map, or a GIFTI file for each of its hemispheres."""
    from ..study._surfaces.writing import cifti_bytes, cifti_ending, gifti_image

    layout, files = space.layout, list[list[str]]([] for _ in maps)
    if layout.format == "cifti":
        for one, stem, own in zip(maps, map_file_names(maps, entities, ""), files, strict=True):
            own.append(stem + cifti_ending(one.values, space.tr))
            content = cifti_bytes(layout, space.spread(one.values), one.title, space.tr)
            (folder / own[-1]).write_bytes(content)
        return files
    for structure, places in layout.stretches():
        names = map_file_names(maps, _with_hemisphere(entities, structure.side), ".func.gii")
        for one, name, own in zip(maps, names, files, strict=True):
            image = gifti_image(structure, space.spread(one.values)[places], one.title, space.tr)
            (folder / name).write_bytes(image.to_bytes())
            own.append(name)
    return files


def read_surface_map(space: SurfaceSpace, files: Sequence[Path]) -> np.ndarray:
    """(grayordinates,) or (grayordinates, scans) values from what was written for one map."""
    from nibabel import GiftiImage, Nifti2Image

    contents = [file.read_bytes() for file in files]
    try:
        if space.layout.format == "cifti":
            # As NIfTI, which spares parsing the list of places.
            values = np.asarray(Nifti2Image.from_bytes(contents[0]).dataobj)[0, 0, 0, 0].T
        else:
            halves = [GiftiImage.from_bytes(content).darrays for content in contents]
            values = np.vstack([np.column_stack([one.data for one in half]) for half in halves])
    except Exception as error:  # A damaged file can raise nearly anything in nibabel.
        raise ValueError("it is not a CIFTI or GIFTI map") from error
    if len(values) != space.layout.size:
        raise ValueError("it is no longer on the result's surfaces")
    return values[space.mask, 0] if values.shape[1] == 1 else values[space.mask]


def surface_group(space: SurfaceSpace) -> xr.Dataset:
    """Everything that makes the space, so that a result opens without the meshes' files."""
    layout = space.layout
    known = {"format": layout.format, "shape": layout.shape and list(layout.shape), "tr": space.tr}
    group = xr.Dataset(
        {
            "mask": ("place", space.mask),
            "vertices": ("structure", [one.vertices for one in layout.structures]),
        },
        {"structure": [one.name for one in layout.structures]},
        {key: value for key, value in known.items() if value is not None},
    )
    if layout.affine is not None:
        group["affine"] = (("row", "column"), layout.affine)
    for number, one in enumerate(layout.structures):
        arrays = {"indices": one.indices.astype(np.int32)}
        if one.mesh is not None:
            arrays |= {"coordinates": one.mesh.coordinates, "faces": one.mesh.faces}
        for key, values in arrays.items():
            group[f"{key}_{number}"] = ((f"{key}_row_{number}", "three")[: values.ndim], values)
    return group


def surface_from(group: xr.Dataset) -> SurfaceSpace:
    """The inverse of :func:`surface_group`."""
    structures = []
    for number, name in enumerate(group["structure"].values):
        points, faces = (group.get(f"{key}_{number}") for key in ("coordinates", "faces"))
        mesh = None if points is None or faces is None else Mesh(points.values, faces.values)
        indices, vertices = group[f"indices_{number}"].values, int(group["vertices"][number])
        structures.append(Structure(str(name), indices, vertices, mesh))
    attrs, affine = group.attrs, group["affine"].values if "affine" in group else None
    shape = tuple(map(int, attrs["shape"])) if "shape" in attrs else None
    layout = Layout(tuple(structures), attrs["format"], shape, affine)
    return SurfaceSpace(layout, group["mask"].values, float(attrs["tr"]) if "tr" in attrs else None)


def _with_hemisphere(entities: str, side: str | None) -> str:
    """BIDS puts ``hemi`` before ``space``."""
    if side is None:
        return entities
    before, space, after = entities.partition("space-")
    return "_".join(filter(None, (before.rstrip("_"), f"hemi-{side[0].upper()}", space + after)))
