"""What an image's header and name say about the world that its voxels are in."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from .._notes import Notes
from .._spaces.space import VoxelSpace
from .._spaces.surface_space import SurfaceSpace
from .._surfaces.data import SurfaceData
from .reader import Image

_CHECK_SIDES = "Check left and right against the anatomy, and repair the header."


def space_on(grid: Image, mask: np.ndarray) -> VoxelSpace | SurfaceSpace:
    """The voxels of an (x, y, z) mask, with the affine, codes and BIDS space of ``grid``."""
    if isinstance(grid, SurfaceData):
        return SurfaceSpace(grid.layout, mask)
    named = re.search("(?:^|_)space-([A-Za-z0-9]+)", Path(grid.label).name)
    space = VoxelSpace(mask, grid.affine, template=named[1] if named else None)
    header = _nifti_header(grid)
    if header is None:
        return space
    qform = _qform(header)
    codes = int(header["sform_code"]), 0 if qform is None else int(header["qform_code"])
    if qform is None or np.allclose(qform, header.get_best_affine(), atol=1e-3):
        return dataclasses.replace(space, codes=codes)
    # The grid's affine may differ from the header's by its unit or its order of axes.
    to_qform_world = qform @ np.linalg.inv(header.get_best_affine())
    return dataclasses.replace(space, codes=codes, qform=to_qform_world @ grid.affine)


def note_doubtful_sides(image: Image, notes: Notes) -> None:
    """Warn if programs may disagree on which side of an image is the left."""
    part, header = image._parts[0], _nifti_header(image)
    if header is None:
        file = part.get_filename() if type(part) is nib.Spm2AnalyzeImage else None
        if file and not Path(part.file_map["mat"].filename).exists():
            notes.add(
                "an Analyze header does not say which side is the left, so the first axis was "
                f"taken to run from right to left. {_CHECK_SIDES}",
                image.label,
            )
        return
    sform, qform = header.get_sform(coded=True)[0], _qform(header)
    if sform is None and qform is None:
        notes.add(
            "the header has neither a qform nor an sform, so the first axis was taken to run from "
            f"right to left. {_CHECK_SIDES}",
            image.label,
        )
    elif sform is not None and qform is not None and _are_mirrored(sform[:3, :3], qform[:3, :3]):
        notes.add(
            "the header's qform and sform disagree about left and right; the sform was used. "
            f"{_CHECK_SIDES}",
            image.label,
        )


def _nifti_header(image: Image) -> Any:
    part = image._parts[0]
    is_placed = isinstance(part, nib.Nifti1Pair) and part.affine is not None
    return part.header if is_placed else None


def _qform(header: Any) -> np.ndarray | None:
    try:
        qform = header.get_qform(coded=True)[0]
    except (ValueError, nib.spatialimages.HeaderDataError):  # Not a rotation, so of no use.
        return None
    return qform if qform is not None and np.isfinite(qform).all() else None


def _are_mirrored(one: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.linalg.det(one) * np.linalg.det(other) < 0 or one[0] @ other[0] < 0)
