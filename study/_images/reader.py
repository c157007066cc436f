"""The one image reader: checks headers at once, and reads voxels later, a few volumes at a time."""

import dataclasses
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel import orientations
from nibabel.spatialimages import SpatialImage

from .._errors import InputError
from .._files import existing, is_path, matching, natural_key, stem
from .._limits import MAX_GRID_VOXELS, require_memory
from .._notes import label_of
from .volumes import require_complete, stored_type, stream_volumes, volume_count

_IMAGE_ENDINGS = tuple(
    ending + compression
    for ending in (".nii", ".hdr", ".img", ".mgh", ".mgz", ".head", ".brik", ".gii", ".mnc")
    for compression in ("", ".gz", ".bz2", ".zst")
)
_HEADER_HALF = re.compile(r"\.(hdr|head)(\.\w+)?$", re.IGNORECASE)
_DATA_HALF = re.compile(r"\.(img|brik)(\.\w+)?$", re.IGNORECASE)
_MILLIMETRES = {"meter": 1000.0, "micron": 0.001}
_GRID_TOLERANCE = 0.01  # of a voxel; tools round affines differently


@dataclasses.dataclass(frozen=True, eq=False)
class Image:
    """A stack of volumes whose headers are checked and whose voxels are not yet read.

    Attributes:
        label: The path, or the role of an image in memory, as messages give it.
        shape: (x, y, z).
        affine: (4, 4), from voxel indices to world millimetres.
        volumes: How many volumes there are; 1 for a 3D image.
    """

    label: str
    shape: tuple[int, int, int]
    affine: np.ndarray
    volumes: int
    _parts: tuple[Any, ...] = dataclasses.field(repr=False)
    _has_affine: bool = dataclasses.field(default=True, repr=False)

    def read(self, mask: np.ndarray | None = None, *, volumes: int | None = None) -> np.ndarray:
        """Read the values as float32.

        Args:
            mask: (x, y, z) bool. Only these voxels are ever held in memory.
            volumes: Read only this many, from the first.

        Returns:
            (volumes, voxels) with a mask, voxels in C order; (x, y, z, volumes) without.
        """
        inside = np.ones(self.shape, bool) if mask is None else np.asarray(mask, bool)
        shape = (min(volumes or self.volumes, self.volumes), np.count_nonzero(inside))
        require_memory(4 * math.prod(shape), f"Reading {self.label}", "Use a smaller image.")
        values = np.empty(shape, np.float32)
        filled = 0
        for chunk in self._chunks(inside, shape[0]):
            values[filled : filled + len(chunk)] = chunk
            filled += len(chunk)
        return values if mask is not None else np.moveaxis(values.reshape(-1, *self.shape), 0, -1)

    def _chunks(self, mask: np.ndarray, volumes: int) -> Iterator[np.ndarray]:
        """Yield (some volumes, voxels) until ``volumes`` have been read."""
        offsets: dict[bytes, np.ndarray] = {}
        for part in self._parts:
            if volumes <= 0:
                return
            turn = _turn(part.affine if self._has_affine else None, self.affine)
            if turn.tobytes() not in offsets:
                # Reorienting the voxels' places in the file spares reorienting every volume.
                places = np.arange(mask.size, dtype=np.int32).reshape(_grid(part), order="F")
                offsets[turn.tobytes()] = orientations.apply_orientation(places, turn)[mask]
            count = min(volumes, volume_count(part))
            yield from stream_volumes(part, offsets[turn.tobytes()], count, self.label)
            volumes -= count


def read_image(source: Any, *, what: str = "image") -> Image:
    """Open an image and check its header.

    Args:
        source: A NIfTI-1, NIfTI-2, Analyze, AFNI or MGH file; a folder
            or a wildcard pattern, whose images are stacked in natural numeric order; a nibabel
            image; or an (x, y, z[, volumes]) array, which takes the affine of whatever it is
            matched to.
        what: What messages call an image that has no path, such as ``"mask"``.

    Raises:
        InputError: If the file is missing, cut short, not an image, or beyond the size limits.
    """
    if isinstance(source, Image):
        return source
    if is_path(source):
        first, *rest = (_wrap(_load(path), str(path)) for path in image_files(source))
        parts = [
            part for image in (first, *rest) for part in require_same_grid(image, first)._parts
        ]
        label = label_of(source, what) if rest else first.label
        volumes = sum(map(volume_count, parts))
        return dataclasses.replace(first, label=label, volumes=volumes, _parts=tuple(parts))
    if isinstance(source, SpatialImage):
        return _wrap(source, source.get_filename() or label_of(source, what))
    return _wrap(_from_array(source, what), label_of(source, what))


def require_same_grid(image: Image, reference: Image) -> Image:
    """Return ``image`` in the axis order of ``reference``, or refuse it if its voxels differ."""
    shape, affine = image.shape, reference.affine
    placed = image._has_affine and reference._has_affine
    if placed:
        turn = _turn(image.affine, reference.affine)
        affine = image.affine @ orientations.inv_ornt_aff(turn, image.shape)
        x, y, z = (image.shape[axis] for axis in np.argsort(turn[:, 0]))
        shape = (x, y, z)
    if shape != reference.shape or not _same_voxels(affine, reference):
        raise InputError(
            f"{image.label} is not on the same grid as {reference.label}.\n"
            f"{_describe(image)}\n{_describe(reference)}\n"
            "Resample one to the other, for example with nilearn.image.resample_to_img."
        )
    if image._has_affine and not placed:
        return image
    return dataclasses.replace(image, shape=shape, affine=reference.affine, _has_affine=placed)


def is_image_name(path: object) -> bool:
    """Whether a path ends as the file of a volume does."""
    return str(path).lower().endswith(_IMAGE_ENDINGS)


def image_files(source: Any) -> list[Path]:
    """The one file that a path names, or the images in a folder or a wildcard pattern."""
    paths = matching(source)
    if len(paths) == 1 and not paths[0].is_dir():
        return paths
    if len(paths) == 1:
        paths = [path for path in paths[0].iterdir() if not path.name.startswith(".")]
    # An Analyze or AFNI image is a pair of files. Where both are listed, the header stands for it.
    headed = {path.parent / stem(path) for path in paths if _HEADER_HALF.search(path.name)}
    images = [
        path
        for path in filter(is_image_name, paths)
        if not (_DATA_HALF.search(path.name) and path.parent / stem(path) in headed)
    ]
    if not images:
        raise InputError(f"{source} holds no NIfTI or Analyze images. Check the path.")
    return sorted(images, key=natural_key)


def load_file(path: Path) -> Any:
    """What nibabel makes of a file, of any format."""
    file = existing(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            return nib.load(file)
    except Exception as error:  # A damaged header can raise nearly anything in nibabel.
        raise InputError(
            f"{path} cannot be read as an image ({error}). "
            "Give a NIfTI, Analyze, CIFTI or GIFTI file; if it is one, copy or download it again."
        ) from error


def _load(path: Path) -> SpatialImage:
    image = load_file(path)
    if isinstance(image, nib.Minc1Image):  # Its time axis comes first, and would be misread.
        raise InputError(f"{path} is a MINC file. Convert it to NIfTI, for example with mnc2nii.")
    if not isinstance(image, SpatialImage):
        raise InputError(
            f"{path} holds surface data, but a volume is needed here. "
            "Give surface runs by name, and not as a folder or a quoted pattern of several."
        )
    return image


def _from_array(source: Any, what: str) -> SpatialImage:
    array = np.asarray(source) if hasattr(source, "__array__") else None
    if array is None or array.dtype.kind not in "biuf" or array.ndim < 2:
        raise InputError(
            f"Cannot read the {what} from {type(source).__name__}. "
            "Give a path, a nibabel image or an array of numbers with axes (x, y, z)."
        )
    header = SpatialImage.header_class(np.float32)
    return SpatialImage(array, None, header)


def _wrap(part: Any, label: str) -> Image:
    """Check one nibabel image's header."""
    shape = tuple(map(int, part.shape))
    if len(shape) < 2 or min(shape) < 1 or sum(length > 1 for length in shape[3:]) > 1:
        raise InputError(f"{label} has shape {shape}. Give a 3D or 4D image.")
    if stored_type(part).kind not in "biuf":
        raise InputError(
            f"{label} holds values of type {stored_type(part)}. Give an image of real numbers."
        )
    require_complete(part, label)
    if math.prod(_grid(part)) > MAX_GRID_VOXELS:
        raise InputError(
            f"{label} has shape {shape}, beyond the limit of {MAX_GRID_VOXELS:,} voxels in a "
            "volume. Crop it or resample it."
        )
    affine = np.eye(4) if part.affine is None else np.array(part.affine, float)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise InputError(
            f"{label} has an affine that places no grid in space: {affine[:3].tolist()}. "
            "Repair the sform or qform in its header."
        )
    affine[:3] *= _MILLIMETRES.get(header_units(part)[0], 1.0)
    return Image(label, _grid(part), affine, volume_count(part), (part,), part.affine is not None)


def header_units(part: Any) -> tuple[str, str]:
    """The units of space and time that a nibabel image states."""
    try:
        return part.header.get_xyzt_units()
    except (AttributeError, KeyError):  # Not NIfTI, or a code that NIfTI does not define.
        return "unknown", "msec" if isinstance(part, nib.MGHImage) else "unknown"


def _grid(part: Any) -> tuple[int, int, int]:
    x, y, z = (*map(int, part.shape), 1)[:3]
    return x, y, z


def _turn(affine: np.ndarray | None, target: np.ndarray) -> np.ndarray:
    """The flips and swaps of axes that bring one grid closest to another."""
    relative = np.eye(4) if affine is None else np.linalg.solve(target, affine)
    turn = orientations.io_orientation(relative)
    return orientations.io_orientation(np.eye(4)) if np.isnan(turn).any() else turn


def _same_voxels(affine: np.ndarray, reference: Image) -> bool:
    """Whether every voxel centre of the grid lies in the same place under both affines."""
    shift = np.abs(np.linalg.solve(reference.affine, affine) - np.eye(4))[:3]
    return bool((shift @ [*np.subtract(reference.shape, 1), 1]).max() < _GRID_TOLERANCE)


def _describe(image: Image) -> str:
    affine = (image.affine[:3].round(3) + 0.0).tolist()
    return f"  {image.label}: shape {image.shape}, affine {affine}"
