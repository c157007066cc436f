"""Maps on a layout as CIFTI, GIFTI or nilearn images, with the metadata that Workbench needs."""

import functools
from typing import Any
from xml.sax.saxutils import quoteattr

import nibabel as nib
import numpy as np
from nibabel import cifti2, gifti

from .layout import CORTEX, Layout, Structure

_CIFTI_EXTENSION = 32


def image_on(layout: Layout, values: np.ndarray, name: str, tr: float | None) -> Any:
    """(places,) or (places, scans) float32 values, in the form in which the data came."""
    if layout.format == "cifti":
        rows, intent = _rows(values, name, tr)
        image = cifti2.Cifti2Image(np.atleast_2d(values.T), (rows, _brain_models(layout)))
        image.nifti_header.set_intent(intent, name=intent)
        return image
    if layout.format == "nilearn":
        from nilearn.surface import InMemoryMesh, SurfaceImage

        meshes = {
            str(one.side): InMemoryMesh(one.mesh.coordinates, one.mesh.faces)
            for one in layout.surfaces
            if one.mesh is not None
        }
        return SurfaceImage(meshes, {str(one.side): values[own] for one, own in layout.stretches()})
    images = [gifti_image(one, values[own], name, tr) for one, own in layout.stretches()]
    sides = [one.side for one in layout.structures]
    return images[0] if len(images) == 1 else dict(zip(sides, images, strict=True))


def gifti_image(
    structure: Structure, values: np.ndarray, name: str, tr: float | None
) -> gifti.GiftiImage:
    """One hemisphere's (vertices,) or (vertices, scans) values."""
    is_series = values.ndim == 2
    # In milliseconds, as FreeSurfer and fMRIPrep write it.
    meta = {"Name": name} | ({"TimeStep": f"{1000 * tr:g}"} if is_series and tr else {})
    intent = "NIFTI_INTENT_TIME_SERIES" if is_series else "NIFTI_INTENT_NONE"
    arrays = [
        gifti.GiftiDataArray(np.ascontiguousarray(column), intent, meta=meta)
        for column in np.atleast_2d(values.T)
    ]
    primary = {"AnatomicalStructurePrimary": structure.name.title().replace("_", "")}
    known = gifti.GiftiMetaData(primary if structure.name != CORTEX else {})
    return gifti.GiftiImage(darrays=arrays, meta=known)


def cifti_ending(values: np.ndarray, tr: float | None) -> str:
    """How the name of a map's CIFTI file must end."""
    return ".dtseries.nii" if values.ndim == 2 and tr else ".dscalar.nii"


def cifti_bytes(layout: Layout, values: np.ndarray, name: str, tr: float | None) -> bytes:
    """A map's CIFTI file. nibabel takes a second to spell out the places, for each map."""
    rows, intent = _rows(values, name, tr)
    maps = rows.to_mapping(0).to_xml() + _brain_models_text(layout)
    text = b'<CIFTI Version="2.0"><Matrix>%b</Matrix></CIFTI>' % maps
    image = nib.Nifti2Image(np.atleast_2d(values.T)[None, None, None, None], None)
    image.header.set_intent(intent, name=intent)
    image.header.extensions.append(nib.nifti1.Nifti1Extension(_CIFTI_EXTENSION, text))
    return image.to_bytes()


def _rows(values: np.ndarray, name: str, tr: float | None) -> tuple[Any, str]:
    if values.ndim == 1:
        return cifti2.ScalarAxis([name]), "ConnDenseScalar"
    if tr:
        return cifti2.SeriesAxis(0, tr, values.shape[1]), "ConnDenseSeries"
    names = [f"{name}, scan {scan + 1}" for scan in range(values.shape[1])]
    return cifti2.ScalarAxis(names), "ConnDenseScalar"


@functools.lru_cache(maxsize=1)
def _brain_models(layout: Layout) -> cifti2.BrainModelAxis:
    names = [f"CIFTI_STRUCTURE_{one.name}" for one in layout.structures]
    vertex, voxel = np.full(layout.size, -1), np.full((layout.size, 3), -1)
    for one, own in layout.stretches():
        (vertex if one.vertices else voxel)[own] = one.indices
    return cifti2.BrainModelAxis(
        np.repeat(names, [len(one.indices) for one in layout.structures]),
        voxel,
        vertex,
        layout.affine,
        layout.shape,
        {f"CIFTI_STRUCTURE_{one.name}": one.vertices for one in layout.surfaces},
    )


@functools.lru_cache(maxsize=1)
def _brain_models_text(layout: Layout) -> bytes:
    parts = []
    if layout.shape is not None and layout.affine is not None:
        matrix = cifti2.Cifti2TransformationMatrixVoxelIndicesIJKtoXYZ(-3, layout.affine)
        parts.append(cifti2.Cifti2Volume(layout.shape, matrix).to_xml().decode())
    for one, own in layout.stretches():
        kind, tag = ("SURFACE", "VertexIndices") if one.vertices else ("VOXELS", "VoxelIndicesIJK")
        mesh = f' SurfaceNumberOfVertices="{one.vertices}"' if one.vertices else ""
        indices = " ".join(map(str, one.indices.ravel().tolist()))
        parts.append(
            f'<BrainModel IndexOffset="{own.start}" IndexCount="{len(one.indices)}" '
            f'ModelType="CIFTI_MODEL_TYPE_{kind}"{mesh} '
            f"BrainStructure={quoteattr(f'CIFTI_STRUCTURE_{one.name}')}>"
            f"<{tag}>{indices}</{tag}></BrainModel>"
        )
    return (
        '<MatrixIndicesMap AppliesToMatrixDimension="1" '
        f'IndicesMapToDataType="CIFTI_INDEX_TYPE_BRAIN_MODELS">{"".join(parts)}</MatrixIndicesMap>'
    ).encode()
