"""A background and an atlas: read on any grid, and brought to a result's own."""

import dataclasses
import functools
import importlib.util
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..study import InputError, Space, SurfaceSpace, VoxelSpace, read_table
from ..study._images.opening import open_one, require_same_places
from ..study._notes import listed
from ..study._spaces.common_space import numbered_image
from ..study._surfaces.data import SurfaceData
from ..study._surfaces.labels import surface_labels
from ._findings import Findings

_SAMPLES_ACROSS = 140  # of a background, along the grid's longest side
_STANDARD_GRIDS = ((91, 109, 91), (113, 136, 113))  # of the 91k and 170k grayordinates
_TEMPLATE = "datasets/data/mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz"


class _Volume(NamedTuple):
    label: str
    values: np.ndarray
    affine: np.ndarray
    surface: SurfaceData | None = None


@dataclasses.dataclass(frozen=True)
class Anatomy:
    """The user's background, atlas and names of regions, checked but still on their own grids."""

    background: _Volume | None = None
    atlas: _Volume | None = None
    names: dict[int, str] = dataclasses.field(default_factory=dict)
    notes: str = ""

    def groups(self, space: Space) -> dict[str, xr.Dataset]:
        """The ``"anatomy"`` and ``"atlas"`` groups of a result; refuses an image that misses it."""
        groups = {}
        if self.background is not None:
            grey = _resampled(self.background, _require_voxels(_voxels_of(space), self.background))
            groups["anatomy"] = xr.Dataset(
                {"grey": (("fine_i", "fine_j", "fine_k"), grey)},
                attrs={"source": self.background.label},
            )
        if self.atlas is not None:
            labels, names = _labels_at(self.atlas, self.names, space)
            groups["atlas"] = _atlas_group(labels, names, self.atlas.label, self.notes)
        return groups


@functools.lru_cache(maxsize=1)
def subcortex(space: SurfaceSpace) -> tuple[VoxelSpace, np.ndarray] | None:
    """The voxels among some grayordinates, if there are any, and their numbers among them."""
    numbers, affine = (
        np.append(space.numbers, -1)[space.layout.numbered_grid()],
        space.layout.affine,
    )
    if affine is None or not (numbers >= 0).any():
        return None
    template = "MNI152NLin6Asym" if numbers.shape in _STANDARD_GRIDS else None
    return VoxelSpace(numbers >= 0, affine, template=template), numbers[numbers >= 0]


def read_anatomy(background: Any = None, atlas: Any = None, atlas_names: Any = None) -> Anatomy:
    """Read and check whichever are given; see :meth:`Result.add_anatomy`."""
    if atlas is None and atlas_names is not None:
        raise InputError("--atlas-names names the regions of an atlas. Give --atlas too.")
    grey = None if background is None else _read_volume(background, "background")
    labels = None if atlas is None else _read_atlas(atlas)
    if labels is None or atlas_names is None:
        return Anatomy(grey, labels)
    return Anatomy(grey, labels, *_read_names(atlas_names, labels))


def anatomy_of(result: Findings) -> np.ndarray | None:
    """The result's background, or the template if it is in MNI space.

    Returns:
        Greys from 0 to 255 that fill the grid, with a whole number of samples per voxel.
    """
    if "anatomy" in result.groups:
        return result.groups["anatomy"]["grey"].values
    space = result.space
    # Folders of format 1 kept no header codes, but may have BIDS entities.
    if isinstance(space, VoxelSpace) and (space.is_mni or "space-MNI" in result.entities):
        return _template_on(space)
    return None


def region_names(result: Findings) -> np.ndarray | None:
    """(voxels,) each voxel's region in the result's atlas, or ``None`` where it has none."""
    if "atlas" not in result.groups:
        return None
    atlas = result.groups["atlas"]
    return np.array([*map(str, atlas["name"].values), None], object)[atlas["region"].values]


def _read_volume(source: Any, what: str) -> _Volume:
    image = open_one(source, what)
    if not image._has_affine:
        raise InputError(f"An array has no place in space. Give the {what} as a file or an image.")
    surface = image if isinstance(image, SurfaceData) else None
    if surface and what != "atlas":
        raise InputError(
            f"{image.label} holds surface data, but a {what} is a volume, shown behind the "
            "subcortex. The cortex is shaded by its own folds, so leave it out."
        )
    if what == "atlas" and image.volumes > 1:
        raise InputError(
            f"{image.label} has {image.volumes} volumes. Give an atlas that is one 3D image of "
            "whole-number labels, such as a probabilistic atlas's 'maxprob' version."
        )
    values = np.nan_to_num(image.read(volumes=1)[..., 0], copy=False, posinf=0, neginf=0)
    if not values.any():
        raise InputError(f"{image.label} holds only zeros or NaN. Check the {what}'s file.")
    return _Volume(image.label, values, image.affine, surface)


def _read_atlas(source: Any) -> _Volume:
    volume = _read_volume(source, "atlas")
    labels = np.rint(volume.values)
    if np.abs(volume.values - labels).max() > 0.01:
        raise InputError(
            f"{volume.label} holds fractions, so it is not an atlas of labels. If it was "
            "resampled, give the original: an atlas may be on any grid."
        )
    return volume._replace(values=labels.astype(np.int32))


def _read_names(source: Any, atlas: _Volume) -> tuple[dict[int, str], str]:
    """Each label's name, and what the reader of the table had to say."""
    what = "atlas's names"
    table = read_table(source, text=["name"], numbers=["index"], optional=["name"], what=what)
    label, notes = table.attrs["source"], " ".join(table.attrs["warnings"])
    if "name" not in table:
        raise InputError(f"{label} has no column 'name'. Give it the columns index and name.")
    table = table.dropna()
    index = table["index"]
    if len(wrong := table.index[index.duplicated() | (index % 1 != 0)]):
        raise InputError(
            f"{label}, line {wrong[0]}: the index {index[wrong[0]]:g} is repeated, or is not a "
            "whole number. Give each label of the atlas one row."
        )
    names = dict(zip(map(int, index), table["name"], strict=True))
    present = [label for label in np.unique(atlas.values).tolist() if label]
    if 0 in names and present[-1] not in names and len(names) == len(present):
        raise InputError(
            f"{label} counts its regions from 0, but in {atlas.label} 0 is the background and "
            f"the last label is {present[-1]}. Make each index the region's value in the image."
        )
    if names.keys().isdisjoint(present):
        raise InputError(
            f"{label} names none of the labels in {atlas.label}, which are {listed(present)}. "
            "Make each index the region's value in the image."
        )
    return names, notes


def _voxels_of(space: Space) -> Space:
    voxels = subcortex(space) if isinstance(space, SurfaceSpace) else None
    return voxels[0] if voxels else space


def _require_voxels(space: Space, volume: _Volume) -> VoxelSpace:
    if not isinstance(space, VoxelSpace):
        raise InputError(f"{volume.label} is a volume, but the data are not. Leave it out.")
    return space


def _labels_at(
    atlas: _Volume, names: dict[int, str], space: Space
) -> tuple[np.ndarray, dict[int, str]]:
    """(voxels,) the atlas's labels, and their names."""
    if not isinstance(space, SurfaceSpace):
        if atlas.surface is not None:
            raise InputError(
                f"{atlas.label} labels a surface, but the data are on none. Leave it out."
            )
        return _at_voxels(atlas, _require_voxels(space, atlas)), names
    if atlas.surface is None:
        raise InputError(
            f"{atlas.label} is a volume, but the data are on a surface. Give an atlas that is a "
            ".dlabel.nii or .label.gii file."
        )
    image = require_same_places(atlas.surface, numbered_image(space, "the fit"), whole=False)
    assert isinstance(image, SurfaceData)
    labels, names = surface_labels(image, np.append(atlas.values, 0)[image.source], names)
    if not labels[space.mask].any():
        raise InputError(f"{atlas.label} labels none of the fit's grayordinates. Check the file.")
    return labels[space.mask], names


def _atlas_group(labels: np.ndarray, names: dict[int, str], source: str, notes: str) -> xr.Dataset:
    present = np.unique(labels[labels != 0])
    region = np.where(labels == 0, -1, np.searchsorted(present, labels)).astype(np.int32)
    return xr.Dataset(
        {
            "region": ("voxel", region),
            "name": ("label", [names.get(label, f"label {label}") for label in present.tolist()]),
        },
        {"label": present},
        {"source": source, "notes": notes},
    )


def _at_voxels(volume: _Volume, space: VoxelSpace) -> np.ndarray:
    """(voxels,) the value nearest to each voxel's centre; refuses a volume that has none there."""
    step = np.linalg.solve(volume.affine, space.affine)
    # Halves all round up, so that a grid shifted by half a voxel is not sampled unevenly.
    index = np.floor(space.indices @ step[:3, :3].T + step[:3, 3] + 0.5001).astype(int)
    inside = np.all((index >= 0) & (index < volume.values.shape), axis=1)
    values = np.zeros(space.size, volume.values.dtype)
    values[inside] = volume.values[tuple(index[inside].T)]
    if not values.any():
        own = VoxelSpace(volume.values != 0, volume.affine)
        raise InputError(
            f"{volume.label} does not overlap the scans: it spans {_extent(own)}, and they span "
            f"{_extent(space)}. Give an image that is registered to the scans."
        )
    return values


def _extent(space: VoxelSpace) -> str:
    ends = zip("xyz", space.coordinates.min(axis=0), space.coordinates.max(axis=0), strict=True)
    return ", ".join(f"{axis} {low:z.0f} to {high:z.0f}" for axis, low, high in ends) + " mm"


def _resampled(volume: _Volume, space: VoxelSpace) -> np.ndarray:
    from scipy import ndimage

    _at_voxels(volume, space)
    shape, sides = np.array(space.mask.shape), np.linalg.norm(space.affine[:3, :3], axis=0)
    wanted = np.rint(sides * _SAMPLES_ACROSS / (shape * sides).max())
    factors = np.where(shape > 1, wanted.clip(1, 8), 1).astype(int)
    fine = np.diag([*1 / factors, 1])
    fine[:3, 3] = (1 / factors - 1) / 2
    step = np.linalg.solve(volume.affine, space.affine @ fine)
    values = ndimage.affine_transform(
        volume.values, step, output_shape=shape * factors, order=1, mode="grid-constant"
    )
    some = values.ravel()[:: 1 + values.size // 200_000]
    low, high = np.percentile(np.append(some[some != 0], values.max()), [0.5, 99.5])
    low = min(low, 0)
    return np.rint(255 * np.clip((values - low) / ((high - low) or 1), 0, 1)).astype(np.uint8)


@functools.lru_cache(maxsize=1)
def _template_on(space: VoxelSpace) -> np.ndarray | None:
    # Importing nilearn takes longer than the rest of a report, so its file is looked for first.
    package = importlib.util.find_spec("nilearn")
    source: Any = Path(package.origin or "").parent / _TEMPLATE if package else Path(_TEMPLATE)
    if not source.exists():
        from nilearn.datasets import load_mni152_template

        source = load_mni152_template()
    template = _read_volume(source, "template")
    try:
        return _resampled(template, space)
    except InputError:  # the header claims MNI space, but the scans lie elsewhere
        return None
