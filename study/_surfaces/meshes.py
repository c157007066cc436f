"""Meshes: read from GIFTI or FreeSurfer files, and matched to the data's hemispheres."""

import dataclasses
import importlib.util
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nibabel import freesurfer, gifti

from .._bids.meshes import meshes_for
from .._errors import InputError
from .._files import as_list, existing, is_path, matching
from .._images.reader import load_file
from .._notes import Notes, label_of, listed
from .hemispheres import is_gifti_name, side_in_name, stated_structure
from .layout import CORTEX, SIDES, Layout, Mesh, Structure

_FSAVERAGE5_VERTICES = 10_242
_FORMS = "Give a GIFTI .surf.gii, or a FreeSurfer surface such as lh.pial."


class _Given(NamedTuple):
    label: str
    mesh: Mesh
    side: str | None


def with_meshes(
    layout: Layout, surface: Any, label: str, notes: Notes, *, required: bool = True
) -> Layout:
    """Give each surface its mesh: from ``surface``, the run's derivatives, or nilearn."""
    wanted = layout.surfaces
    if surface is None:
        if all(one.mesh for one in wanted):
            return layout
        surface = meshes_for(Path(label), [one.side for one in wanted])
        surface = surface or _fsaverage5(wanted, label, notes)
    if surface is None and required:
        raise InputError(
            f"{label} has data on a surface, {layout.describe()}, but no mesh to say which "
            "vertices are neighbours. Give it with --surface, left then right: for the Human "
            "Connectome Project, *.L.midthickness.32k_fs_LR.surf.gii and its .R. twin; for fsLR or "
            "fsaverage, TemplateFlow's midthickness or pial surfaces of the same density."
        )
    if surface is None:
        notes.add("there is no mesh, so no regions are neighbours. --surface gives one.", label)
        return layout
    if not wanted:
        raise InputError(f"{label} holds only voxels, so it needs no --surface. Leave it out.")
    given = _matched(wanted, _read_all(surface), label)
    meshed = {one: _on_mesh(one, mesh, label) for one, mesh in zip(wanted, given, strict=True)}
    structures = tuple(meshed.get(one, one) for one in layout.structures)
    return dataclasses.replace(layout, structures=structures)


def _matched(wanted: list[Structure], given: list[_Given], label: str) -> list[_Given]:
    sides = [one.side for one in wanted]
    if len(given) == 2 and sides in (["left"], ["right"]):
        both = [dataclasses.replace(wanted[0], name=side.upper()) for side in SIDES]
        return [_matched(both, given, label)[SIDES.index(sides[0])]]
    if len(given) != len(wanted):
        raise InputError(
            f"{label} holds {listed(one.title for one in wanted)}, but --surface gives "
            f"{listed(one.label for one in given) or 'nothing'}. Give one mesh for each, left "
            "then right."
        )
    for side, mesh in zip(sides, given, strict=True):
        if side and mesh.side and side != mesh.side:
            raise InputError(
                f"{mesh.label} is a mesh of the {mesh.side} hemisphere, but it was given for the "
                f"{side} one of {label}. The hemispheres are swapped: --surface takes left then "
                "right."
            )
    return given


def _on_mesh(structure: Structure, given: _Given, label: str) -> Structure:
    if (size := len(given.mesh.coordinates)) != structure.vertices:
        raise InputError(
            f"{given.label} has {size:,} vertices, but the {structure.title} of {label} is on a "
            f"mesh of {structure.vertices:,}. Give --surface a mesh of the data's own space and "
            "density."
        )
    learns_side = structure.name == CORTEX and given.side
    name = f"{CORTEX}_{str(given.side).upper()}" if learns_side else structure.name
    return dataclasses.replace(structure, name=name, mesh=given.mesh)


def _fsaverage5(wanted: list[Structure], label: str, notes: Notes) -> list[Any] | None:
    """Other templates come with as many vertices, in another order; a BIDS name tells."""
    space = re.search("(?:^|_)space-([A-Za-z0-9]+)", Path(label).name)
    if (space and not space[1].startswith("fsaverage")) or not all(
        one.vertices == _FSAVERAGE5_VERTICES and one.side for one in wanted
    ):
        return None
    if "fsaverage" not in label.lower():
        notes.add(
            f"there are {_FSAVERAGE5_VERTICES:,} vertices to a hemisphere, so the mesh was taken "
            "to be fsaverage5. If it is another, give --surface.",
            label,
        )
    # Importing nilearn takes seconds, so its files are looked for first.
    package = importlib.util.find_spec("nilearn")
    folder = Path(package.origin or "" if package else "").parent / "datasets/data/fsaverage5"
    files = [folder / f"pial_{one.side}.gii.gz" for one in wanted]
    if all(file.exists() for file in files):
        return files
    from nilearn.datasets import load_fsaverage

    return [load_fsaverage("fsaverage5")["pial"].parts[one.side] for one in wanted]


def _read_all(surface: Any) -> list[_Given]:
    if isinstance(getattr(surface, "parts", None), Mapping):  # nilearn's PolyMesh
        surface = surface.parts
    if isinstance(surface, Mapping):
        return [_read(surface[side], f"{side} mesh") for side in SIDES if side in surface]
    sources = [
        one
        for source in as_list(surface)
        for one in (matching(source) if is_path(source) else [source])
    ]
    return [_read(source, f"mesh number {number}") for number, source in enumerate(sources, 1)]


def _read(source: Any, what: str) -> _Given:
    label, side = label_of(source, what), side_in_name(source) if is_path(source) else None
    source = load_file(Path(source)) if is_gifti_name(source) else source
    points: Any
    faces: Any
    if isinstance(source, gifti.GiftiImage):
        side = Structure(stated_structure(source, label, side), np.zeros(0)).side
        arrays = [source.get_arrays_from_intent(intent) for intent in ("pointset", "triangle")]
        points, faces = (own[0].data if own else None for own in arrays)
    elif is_path(source):
        points, faces = _read_freesurfer(existing(source))
    else:
        points, faces = getattr(source, "coordinates", None), getattr(source, "faces", None)
    if any(np.ndim(array) != 2 or np.shape(array)[1] != 3 for array in (points, faces)):
        raise InputError(f"{label} is not a mesh of vertices and triangles. {_FORMS}")
    mesh = Mesh(np.asarray(points, np.float32), np.asarray(faces, np.int32))
    is_within = mesh.faces.size and 0 <= mesh.faces.min() <= mesh.faces.max() < len(
        mesh.coordinates
    )
    if not (is_within and np.isfinite(mesh.coordinates).all()):
        raise InputError(
            f"{label} is damaged: its triangles name vertices that it lacks, or that have no "
            "position. Copy or make it again."
        )
    return _Given(label, mesh, side or _side_by_shape(mesh))


def _read_freesurfer(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """In the scanner's coordinates, if the file says where its own origin is."""
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            if file.read(3) != b"\xff\xff\xfe":
                raise ValueError("it is not a file of triangles")
            points, faces, volume = freesurfer.read_geometry(path, read_metadata=True)
    except (OSError, ValueError, IndexError) as error:
        raise InputError(f"{path} cannot be read as a mesh ({error}). {_FORMS}") from error
    return points + volume.get("cras", 0), faces


def _side_by_shape(mesh: Mesh) -> str | None:
    """A hemisphere in its place is long from back to front, and lies beside the midline."""
    low, high = mesh.coordinates.min(axis=0), mesh.coordinates.max(axis=0)
    width, length, height = high - low
    is_hemisphere = 100 < length < 250 and 40 < width < 0.6 * length and height > width
    inner, outer = sorted((low[0], high[0]), key=abs)
    if not is_hemisphere or abs(inner) > 0.15 * width:
        return None
    return "left" if outer < 0 else "right"
