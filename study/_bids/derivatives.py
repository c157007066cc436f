"""Finding the folder of preprocessed data, and its files."""

from pathlib import Path

from .._errors import InputError
from .._files import existing, natural_key
from .._notes import listed
from .entities import entities_of
from .provenance import makers

_IMAGE_ENDINGS = (".nii", ".nii.gz", ".gii")
_PARTICIPANTS_SAMPLED = 3


def top_folder(path: Path) -> Path:
    """The absolute path of a data set's folder."""
    folder = existing(path).absolute()
    if not folder.is_dir():
        raise InputError(f"{path} is a file. Give the folder at the top of the data set.")
    return folder


def find_derivatives(raw: Path, given: Path | None) -> Path | None:
    """The top of the preprocessed data set; None only if there is no sign of one.

    One that holds nothing to fit counts too, so that raw scans are never fitted in its place.
    """
    if given is None:
        above = raw / "derivatives"
    else:
        above = top_folder(raw / given if not given.exists() and (raw / given).exists() else given)
    if given is None or above.resolve() == raw.resolve():
        if _is_preprocessed(raw, _PARTICIPANTS_SAMPLED):
            return raw
        if given is not None:
            return None
    # Before version 21, fMRIPrep wrote into a folder named after itself.
    inside = sorted(path for pattern in ("*", "*/fmriprep") for path in above.glob(pattern))
    places = [above, *(path for path in inside if path.is_dir() and path.name[:4] != "sub-")]
    for counts in (
        lambda place: (place == above or _is_fmriprep(place)) and _is_preprocessed(place),
        _is_fmriprep,
        _is_preprocessed,
        _holds_bold_images,
    ):
        found = [place for place in places if counts(place)]
        if len(found) > 1 and found[0] != above:
            raise InputError(f"There are several derivatives: {listed(found)}. Give --derivatives.")
        if found:
            return found[0]
    if given is not None:
        raise InputError(
            f"{given} has no sub-*/func/*_desc-preproc_bold.nii[.gz]. "
            "Give --derivatives the folder that fMRIPrep wrote."
        )
    return None


def bold_images(participant: Path) -> list[Path]:
    """A participant's series in any format, and the reference images that stand for them."""
    patterns = ("func/sub-*_bold*", "ses-*/func/sub-*_bold*")
    files = (file for pattern in patterns for file in participant.glob(pattern))
    return sorted((file for file in files if file.name.endswith(_IMAGE_ENDINGS)), key=natural_key)


def _is_fmriprep(top: Path) -> bool:
    if "fmriprep" not in top.name.lower():
        try:
            return "fmriprep" in makers(top)
        except InputError:  # Another program's folder is not ours to judge.
            return False
    return not (top / "fmriprep").is_dir() and "boldjax" not in makers(top)


def _is_preprocessed(top: Path, most: int | None = None) -> bool:
    """Whether any participant, of the first ``most``, has a preprocessed run."""
    participants = sorted(path for path in top.glob("sub-*") if path.is_dir())[:most]
    found = (entities_of(file) for own in participants for file in bold_images(own))
    return any((own.get("desc"), own["suffix"]) == ("preproc", "bold") for own in found)


def _holds_bold_images(top: Path) -> bool:
    return any(map(bold_images, top.glob("sub-*")))
