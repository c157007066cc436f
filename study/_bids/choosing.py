"""Which of a participant's images are runs to fit, and why each of the others is not."""

import collections
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path

from .._notes import listed
from .entities import entities_of

Filters = Mapping[str, Collection[str]]
Acquisition = frozenset[tuple[str, str]]

NO_SPACE = "native"
_SPACE_ENTITIES = ("space", "cohort", "res", "den")
# Files that differ only in these hold the same scans, so they cannot both be runs.
_VERSION_ENTITIES = ("rec", "echo", "part", "desc", "proc", "hemi", "variant")
_SURFACE_ENDINGS = ("dtseries.nii", "func.gii")
_REFERENCE = "reference images only (run fMRIPrep with --level full)"


def value_of(file: Path, key: str) -> str:
    """One entity of a file's name; empty if it has none."""
    return entities_of(file).get(key, "")


def plain(key: str, values: Collection[str]) -> set[str]:
    """Values as :func:`entities_of` gives them, with no leading zeros in an index."""
    return {value_of(Path(f"{key}-{value}_bold"), key) for value in values}


def passes(file: Path, filters: Filters) -> bool:
    """Whether a file's entities have allowed values."""
    return all(value_of(file, key) in plain(key, values) for key, values in filters.items())


def is_surface(file: Path) -> bool:
    """Whether a file is a CIFTI or GIFTI series, by its name."""
    return file.name.endswith(_SURFACE_ENDINGS)


def space_of(file: Path) -> str:
    """A file's space, as fMRIPrep's ``--output-spaces`` spells it."""
    own = entities_of(file)
    details = [f"{key}-{own[key]}" for key in _SPACE_ENTITIES[1:] if key in own]
    return ":".join([own.get("space", NO_SPACE), *details])


def acquisition_of(file: Path) -> Acquisition:
    """The entities that tell one acquisition from another."""
    ignored = {*_VERSION_ENTITIES, *_SPACE_ENTITIES, "suffix"}
    own = entities_of(file).items()
    return frozenset((key, value) for key, value in own if value and key not in ignored)


def obstacles(files: Sequence[Path], filters: Filters, is_derivative: bool) -> dict[Path, str]:
    """Why each file that cannot be fitted cannot be. A filter lifts the default on its entity."""
    found = {file: why for file in files if (why := _obstacle(file, filters, is_derivative))}
    if not is_derivative or "echo" in filters:
        return found
    versions = collections.defaultdict(list)
    for file in (file for file in files if file not in found):
        versions[acquisition_of(file), space_of(file), value_of(file, "rec")].append(file)
    # An echo that is alone is the combined image: older fMRIPreps left echo-1 in its name.
    for same in (same for same in versions.values() if len(same) > 1):
        echoes = (file for file in same if value_of(file, "echo"))
        found |= dict.fromkeys(echoes, "single echoes (choose one with --filter echo=N)")
    return found


def explain(files: Iterable[Path], found: Mapping[Path, str], filters: Filters) -> str:
    """What there is in place of a run that was wanted, given the files' :func:`obstacles`."""
    kinds = dict.fromkeys(found.get(file) or _mismatch(file, filters) for file in files)
    if len(kinds) > 1:
        kinds.pop(_REFERENCE, None)
    return "; ".join(kinds) or "nothing"


def _obstacle(file: Path, filters: Filters, is_derivative: bool) -> str | None:
    own = entities_of(file)
    if "_bold_" in file.name:
        return "files named as before fMRIPrep 1.2 (give them to boldjax fit or boldjax group)"
    if own["suffix"] != "bold":
        return _REFERENCE
    if (ending := file.name.partition(".")[2]) not in ("nii", "nii.gz", *_SURFACE_ENDINGS):
        return f".{ending} files in space {space_of(file)}"
    if "part" not in filters and own.get("part", "mag") != "mag":
        return f"part-{own['part']} images"
    # fMRIPrep's surface runs have no desc.
    described = own.get("desc", "preproc" if is_surface(file) else "")
    if is_derivative and "desc" not in filters and described != "preproc":
        desc = own.get("desc", "")
        kind = f"desc-{desc} images" if desc else "images with no desc"
        return f"{kind} in space {space_of(file)} (choose them with --filter desc={desc})"
    return None


def _mismatch(file: Path, filters: Filters) -> str:
    other = [
        f"{key}-{value}" if (value := value_of(file, key)) else f"no {key}"
        for key, values in filters.items()
        if not passes(file, {key: values})
    ]
    return f"images in space {space_of(file)}" + (f" with {listed(other)}" if other else "")
