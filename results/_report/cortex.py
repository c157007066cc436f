"""The cortex as it is looked at: inflated, and rasterised once, so that a map is one look-up."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...study import SurfaceSpace
from ...study._surfaces.layout import Mesh, Structure
from .._anatomy import subcortex
from .._findings import Findings

_PIXELS = 320  # along a view's longer side
_MOST_CANDIDATES = 4e6  # pixels in the triangles' bounding boxes
_LIGHT = np.array([-0.3, 0.4, 0.87])  # from the upper left of whoever looks


class CortexView(NamedTuple):
    """One side of a hemisphere, as (rows, columns) pixels.

    Attributes:
        number: The grayordinate at each pixel, or −1.
        shade: The bare surface's grey, from 0 to 1; 0 only around it.
        label: Such as ``"left lateral"``.
        sides: What lies to the picture's left and right.
    """

    number: np.ndarray
    shade: np.ndarray
    label: str
    sides: tuple[str, str]


@functools.lru_cache(maxsize=1)
def views_of(space: SurfaceSpace) -> list[CortexView]:
    """Each hemisphere from the left and from the right; a flat one only face on."""
    stretches, views = dict(space.layout.stretches()), []
    for structure in space.layout.surfaces:
        if structure.mesh is not None:
            numbers = np.full(structure.vertices + 1, -1)
            numbers[structure.indices] = space.numbers[stretches[structure]]
            views += _views(structure, structure.mesh, numbers)
    return views


def subcortex_of(result: Findings) -> tuple[Findings, np.ndarray] | None:
    """A surface result's voxels, as a result with only their backgrounds, and their numbers."""
    assert isinstance(result.space, SurfaceSpace)
    if (found := subcortex(result.space)) is None:
        return None
    space, numbers = found
    groups = {key: result.groups[key] for key in result.groups.keys() & {"anatomy", "background"}}
    if "background" in groups:
        groups["background"] = groups["background"].isel(voxel=numbers)
    return Findings(model=result.model, space=space, maps=(), groups=groups, versions={}), numbers


def _views(structure: Structure, mesh: Mesh, numbers: np.ndarray) -> list[CortexView]:
    extent = np.ptp(mesh.coordinates, axis=0)
    if extent.min() <= 1e-3 * extent.max():
        points = np.zeros(mesh.coordinates.shape)
        points[:, :2] = np.delete(mesh.coordinates, extent.argmin(), axis=1)
        vertex = _rasterise(points, mesh.faces)[0]
        return [CortexView(numbers[vertex], 0.6 * (vertex >= 0), structure.title, ("", ""))]
    points, depth = _inflated(mesh)
    points = points[:, [1, 2, 0]]  # as seen from the right: across, up, towards the eye
    normals = _normals(points, mesh.faces)
    albedo = np.where(numbers[:-1] >= 0, 0.68 + 0.14 * np.tanh(2 * depth), 0.36)
    from_right, from_left = _rasterise(points, mesh.faces)
    names = {"left": ("lateral", "medial"), "right": ("medial", "lateral")}
    left_name, right_name = names.get(structure.side or "", ("from the left", "from the right"))
    title, views = structure.title.replace(" cortex", ""), []
    for vertex, turn, name, sides in (
        (from_left[:, ::-1], -1, left_name, ("A", "P")),
        (from_right, 1, right_name, ("P", "A")),
    ):
        light = 0.45 + 0.55 * np.abs(normals @ (_LIGHT * [turn, 1, turn]))
        shade = np.append(albedo * light, 0)[vertex]
        views.append(CortexView(numbers[vertex], shade, f"{title} {name}", sides))
    return views


def _inflated(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Smooth the folds away. Returns the points, and how far out each was, in its spread."""
    size, (first, second) = len(mesh.coordinates), mesh.edges.T
    links = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
    links = links + links.T + sparse.eye_array(size)
    average = sparse.diags_array(1 / links.sum(axis=1)) @ links
    # With momentum, k steps smooth as much as k² / 10 plain ones.
    steps = round(np.sqrt(size / 9))
    momentum = max(0.0, 1 - 10 / max(steps, 1))
    points = before = mesh.coordinates.astype(float)
    for _ in range(steps):
        points, before = average @ points + momentum * (points - before), points
    normals = _normals(points, mesh.faces)
    outwards = np.sign(np.sum(normals * (points - points.mean(axis=0))))
    height = outwards * np.sum(normals * (mesh.coordinates - points), axis=1)
    return points, (height - np.median(height)) / max(height.std(), 2.0)


def _normals(points: np.ndarray, faces: np.ndarray) -> np.ndarray:
    corners = points[faces]
    areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]).repeat(3, axis=0)
    sums = np.column_stack([np.bincount(faces.ravel(), axis, len(points)) for axis in areas.T])
    return sums / np.maximum(np.linalg.norm(sums, axis=1, keepdims=True), 1e-30)


def _rasterise(points: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertex that each pixel shows, or −1: from in front of the third axis, and from behind."""
    flat = points[:, :2] - points[:, :2].min(axis=0)
    flat /= max(flat.max(), 1e-30)
    covered = np.ptp(flat[faces], axis=1).prod(axis=1).sum()
    flat *= min(_PIXELS, np.sqrt(_MOST_CANDIDATES / max(covered, 1e-30))) - 1
    columns, rows = np.ceil(flat.max(axis=0)).astype(int) + 1

    corners = flat[faces]
    low = np.ceil(corners.min(axis=1)).astype(int)
    box = np.floor(corners.max(axis=1)).astype(int) - low + 1
    counts = box.prod(axis=1)
    face = np.repeat(np.arange(len(faces)), counts)
    within = np.arange(len(face)) - (np.cumsum(counts) - counts)[face]
    y, x = np.array(np.divmod(within, box[face, 0])) + low[face].T[::-1]
    across, up = corners[face, :, 0] - x[:, None], corners[face, :, 1] - y[:, None]
    # Each corner's weight is the area that the pixel spans with the other two.
    weights = across[:, [1, 2, 0]] * up[:, [2, 0, 1]] - across[:, [2, 0, 1]] * up[:, [1, 2, 0]]
    weights *= np.sign(weights.sum(axis=1, keepdims=True))
    inside = (weights.min(axis=1) >= -1e-9) & (weights.max(axis=1) > 0)
    vertex = faces[face[inside], weights[inside].argmax(axis=1)]
    pixel = ((rows - 1 - y) * columns + x)[inside]

    order = np.lexsort((points[vertex, 2], pixel))
    pixel, vertex = pixel[order], vertex[order]
    is_new = np.diff(pixel, prepend=-1) > 0
    front, back = np.full((2, rows, columns), -1)
    for picture, ends in ((front, np.roll(is_new, -1)), (back, is_new)):
        picture.flat[pixel[ends]] = vertex[ends]
    return front, back
