"""CIFTI-2 files: dense ones as surface data, and parcellated series as arrays."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from nibabel import cifti2

from .._errors import InputError
from .._images.volumes import refusing_damage, require_complete
from .data import Part, SurfaceData, in_blocks
from .layout import Layout, Structure

_PREFIX = "CIFTI_STRUCTURE_"


class Parcels(NamedTuple):
    """A parcellated series.

    Attributes:
        values: (scans, parcels).
        names: One per parcel.
        tr: Seconds between scans, if the header says.
        layout: The vertices and voxels that the parcels are made of.
        member: (places,) the parcel of each.
    """

    values: np.ndarray
    names: tuple[str, ...]
    tr: float | None
    layout: Layout
    member: np.ndarray


def is_parcellated(image: Any) -> bool:
    """Whether a loaded image is a CIFTI file with a column per parcel."""
    return isinstance(image, cifti2.Cifti2Image) and _kinds(image)[1:] == ["PARCELS"]


def dense_data(image: cifti2.Cifti2Image, label: str) -> SurfaceData:
    """Check the header of a dense series, or of dense scalars or labels."""
    kind, *others = _kinds(image)
    if others != ["BRAIN_MODELS"] or kind not in ("SERIES", "SCALARS", "LABELS"):
        axes = " by ".join(_kinds(image)).lower().replace("_", " ")
        raise InputError(
            f"{label} is a CIFTI matrix of {axes}. Give one with a value for each vertex: a "
            ".dtseries.nii for a run, a .dscalar.nii for a map, or a .dlabel.nii for labels."
        )
    layout, stored = _layout(image.header.matrix.get_index_map(1), label), image.dataobj
    rows = image.header.get_axis(0)
    if image.shape != (len(rows), layout.size):
        raise InputError(
            f"{label} holds a matrix of {image.shape}, but its header describes one of "
            f"{(len(rows), layout.size)}. Copy or download it again."
        )
    require_complete(image, label)

    # A place's series lies together in the file, so it is read by places and not by scans.
    def blocks(places: np.ndarray, maps: int) -> Iterator[np.ndarray]:
        with refusing_damage(label):
            for some in in_blocks(places):
                block = stored[:, some[0] : some[-1] + 1][:maps]
                yield block if block.shape[1] == len(some) else block[:, some - some[0]]

    table = rows.label[0] if kind == "LABELS" else {}
    part = Part(layout.size, blocks, {int(key): name for key, (name, _) in table.items()})
    return SurfaceData.of(
        label, layout, len(rows), [part], is_series=kind == "SERIES", tr=_tr(rows)
    )


def read_parcels(image: cifti2.Cifti2Image, label: str) -> Parcels:
    """Read a ``.ptseries.nii``."""
    if _kinds(image)[0] != "SERIES":
        raise not_a_series(label)
    require_complete(image, label)
    with refusing_damage(label):
        values = np.asarray(image.dataobj, np.float32)
    axis, structures, members = image.header.get_axis(1), [], []
    for name, vertices in [*axis.nvertices.items(), ("OTHER", 0)]:
        empty = np.zeros(0, int)
        held = [own.get(name, empty) for own in axis.vertices] if vertices else axis.voxels
        if filled := [np.asarray(own, int) for own in held if len(own)]:
            structures.append(
                Structure(name.removeprefix(_PREFIX), np.concatenate(filled), vertices)
            )
            members.append(np.repeat(np.arange(len(held)), [len(own) for own in held]))
    layout = Layout(tuple(structures), "cifti", axis.volume_shape, axis.affine)
    member = np.concatenate([np.zeros(0, int), *members])
    names = tuple(map(str, axis.name))
    return Parcels(values, names, _tr(image.header.get_axis(0)), layout, member)


def not_a_series(label: str) -> InputError:
    """The refusal of maps that were given as a run."""
    return InputError(
        f"{label} holds maps or labels, but a run is a series of scans. Give the .dtseries.nii, "
        ".ptseries.nii or _bold.func.gii. Subjects' effect maps are for 'boldjax population'."
    )


def _kinds(image: cifti2.Cifti2Image) -> list[str]:
    maps = map(image.header.matrix.get_index_map, range(len(image.shape)))
    return [one.indices_map_to_data_type.removeprefix("CIFTI_INDEX_TYPE_") for one in maps]


def _tr(rows: Any) -> float | None:
    """nibabel has applied the axis's exponent. Its unit may also be Hz, metres or radians."""
    is_time = isinstance(rows, cifti2.SeriesAxis) and rows.unit == "SECOND"
    return (float(f"{rows.step:.7g}") or None) if is_time else None


def _layout(mapping: Any, label: str) -> Layout:
    structures, volume = [], mapping.volume
    grid = (0, 0, 0) if volume is None else tuple(map(int, volume.volume_dimensions))
    for model in sorted(mapping.brain_models, key=lambda model: model.index_offset):
        is_surface = model.model_type == "CIFTI_MODEL_TYPE_SURFACE"
        vertices = int(model.surface_number_of_vertices) if is_surface else 0
        indices = np.array(list(model.vertex_indices if vertices else model.voxel_indices_ijk), int)
        one = Structure(model.brain_structure.removeprefix(_PREFIX), indices, vertices)
        if not np.all((indices >= 0) & (indices < (vertices or grid))):
            raise InputError(
                f"{label} lists places of its {one.title} that lie beyond its mesh or grid. "
                "Its header is damaged: copy or make it again."
            )
        structures.append(one)
    if all(one.vertices for one in structures):
        return Layout(tuple(structures), "cifti")
    transform = volume.transformation_matrix_voxel_indices_ijk_to_xyz
    affine = np.array(transform.matrix, float)
    affine[:3] *= 10.0 ** (transform.meter_exponent + 3)
    return Layout(tuple(structures), "cifti", grid, affine)
