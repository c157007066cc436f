"""Opening an image that may be a volume or surface data, and matching two of either kind."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nibabel import cifti2, gifti

from .._errors import InputError
from .._files import as_list, is_path
from .._notes import label_of
from .._surfaces.cifti import dense_data
from .._surfaces.data import SurfaceData
from .._surfaces.gifti import gifti_data, nilearn_data
from .._surfaces.hemispheres import Hemispheres, is_gifti_name, paired, with_other_hemisphere
from .._surfaces.layout import SIDES
from .reader import Image, image_files, load_file, read_image, require_same_grid


def open_image(source: Any, *, what: str = "image") -> Image:
    """As :func:`read_image`, but CIFTI, GIFTI and nilearn's surface images are welcome too."""
    label = label_of(source, what)
    if isinstance(source, Hemispheres):
        return gifti_data({"left": source.left, "right": source.right}, label)
    if is_by_hemisphere(source):
        sides: dict[str | None, Any] = {side: source[side] for side in SIDES if side in source}
        return gifti_data(sides, label_of(next(iter(sides.values())), what))
    if is_path(source) and len(files := paired(image_files(source))) == 1:
        if isinstance(files[0], Hemispheres):
            return open_image(files[0])
        if is_gifti_name(files[0]):
            return gifti_data({None: files[0]}, str(files[0]))
        if (cifti := load_cifti(files[0])) is not None:
            return dense_data(cifti, str(files[0]))
    if isinstance(source, gifti.GiftiImage):
        return gifti_data({None: source}, source.get_filename() or label)
    if isinstance(source, cifti2.Cifti2Image):
        return dense_data(source, source.get_filename() or label)
    return nilearn_data(source, label) if _is_nilearn(source) else read_image(source, what=what)


def open_both_hemispheres(sources: Any, what: str) -> list[Image]:
    """Open masks or labels, of which one hemisphere's GIFTI file stands for the pair."""
    return [open_image(with_other_hemisphere(one), what=what) for one in paired(as_list(sources))]


def open_one(sources: Any, what: str) -> Image:
    """Open the one image that a path, or a pair of GIFTI files, must be."""
    images = open_both_hemispheres(sources, what)
    if len(images) != 1:
        raise InputError(
            f"The {what} is one image, but {len(images)} were given. Two GIFTI files count as one "
            "if their names differ only in hemi-L and hemi-R."
        )
    return images[0]


def load_cifti(source: Any) -> cifti2.Cifti2Image | None:
    """The CIFTI image that an input is or names, if it is one."""
    if is_path(source) and str(source).lower().endswith(".nii") and Path(source).is_file():
        source = load_file(Path(source))
    return source if isinstance(source, cifti2.Cifti2Image) else None


def is_by_hemisphere(source: Any) -> bool:
    """Whether an input is a mapping such as ``{"left": image, "right": image}``."""
    return (
        isinstance(source, Mapping)
        and bool(source)
        and source.keys() <= set(SIDES)
        and all(is_path(one) or isinstance(one, gifti.GiftiImage) for one in source.values())
    )


def is_surface_object(source: Any) -> bool:
    """Whether an input is surface data in memory."""
    is_nibabel = isinstance(source, gifti.GiftiImage | cifti2.Cifti2Image)
    return is_nibabel or _is_nilearn(source) or is_by_hemisphere(source)


def require_same_places(image: Image, reference: Image, *, whole: bool = True) -> Image:
    """Return ``image`` on the places of ``reference``, or refuse it.

    Unless ``whole``, surface data may lack a hemisphere or the voxels, or have more.
    """
    if not isinstance(image, SurfaceData) and not isinstance(reference, SurfaceData):
        return require_same_grid(image, reference)
    if not isinstance(image, SurfaceData) or not isinstance(reference, SurfaceData):
        surface, volume = (
            (image, reference) if isinstance(image, SurfaceData) else (reference, image)
        )
        raise InputError(
            f"{surface.label} holds surface data, but {volume.label} is a volume. Surfaces and "
            "volumes cannot be mixed: give all runs, maps, masks and labels as one or the other."
        )
    own, wanted = image.layout, reference.layout
    places = wanted.places_in(own)
    if places is None or (whole and own.describe() != wanted.describe()):
        raise InputError(
            f"{image.label} is not on the same surfaces as {reference.label}.\n"
            f"  {image.label}: {own.describe()}\n  {reference.label}: {wanted.describe()}\n"
            "Give files of the same hemispheres, space and density. Two GIFTI files count as one "
            "if their names differ only in hemi-L and hemi-R."
        )
    return image.on(wanted, places)


def require_volume(image: Image) -> Image:
    """Refuse surface data on behalf of the point-process models."""
    if isinstance(image, SurfaceData):
        raise InputError(
            f"{image.label} holds surface data. 'peaks' and 'interaction' place points in a slice "
            "or a volume and measure between them in straight lines, which a folded mesh does not "
            "allow. Give volumes, or use 'boldjax population'."
        )
    return image


def _is_nilearn(source: Any) -> bool:
    return hasattr(source, "mesh") and hasattr(getattr(source, "data", None), "parts")
