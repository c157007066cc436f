"""Finding a task's runs in a BIDS data set and its fMRIPrep derivatives."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._files import existing, natural_key
from .._notes import Notes, listed
from .._timing.acquisition import inherited_sidecar
from .entities import applicable_files, entities_of

_USUAL_SPACE = "MNI152NLin2009cAsym"
_NO_SPACE = "native"
_SPACE_ENTITIES = ("space", "cohort", "res")
# Files that differ only in these hold the same scans, so they cannot both be runs.
_VERSION_ENTITIES = frozenset({"rec", "echo", "part", "desc", "proc"})


@dataclasses.dataclass(frozen=True)
class DataSet:
    """The runs of one task, in one space.

    Attributes:
        raw: The top of the raw data set.
        derivatives: The top of the preprocessed one; None if raw images are to be fitted.
        task: Its label.
        space: As fMRIPrep's ``--output-spaces`` spells it, such as ``"MNI152NLin6Asym:res-2"``.
        images: Each participant's runs, which may be none, under a name such as ``"sub-01"``.
        absent: Those who were not asked for by name, and never did the task.
    """

    raw: Path
    derivatives: Path | None
    task: str
    space: str
    images: Mapping[str, Sequence[Path]]
    absent: Sequence[str]

    @property
    def space_entities(self) -> list[str]:
        """The space as parts of a file's name."""
        return [] if self.space == _NO_SPACE else f"space-{self.space}".split(":")

    def runs(self, participant: str, notes: Notes) -> dict[str, list[Any]]:
        """One participant's files, as the columns of a subjects table."""
        images = self.images[participant]
        if not images:
            raise InputError(
                f"{(self.derivatives or self.raw) / participant} has no run of task {self.task} in "
                f"space {self.space} that was asked for. Preprocess it, or give --exclude-label."
            )
        _refuse_versions(images)
        in_raw = [self.raw / image.relative_to(self.derivatives or self.raw) for image in images]
        runs: dict[str, list[Any]] = {
            "bold": list(images),
            "events": [self._events(*pair) for pair in zip(images, in_raw, strict=True)],
            "confounds": [_companion(image, "confounds", ".tsv") for image in images],
            "mask": [_companion(image, "brain", ".nii", ".nii.gz") for image in images],
            "sidecar": [inherited_sidecar(path, self.raw) for path in in_raw],
        }
        if self.derivatives is None:
            notes.add(
                "No fMRIPrep derivatives were found, so the raw images were fitted as they are. "
                "Unless they are already preprocessed, give --derivatives."
            )
            return runs
        for image, confounds in zip(images, runs["confounds"], strict=True):
            if confounds is None:
                notes.add("no confounds table was found, so none was used.", image.name)
        for path in self._unprocessed(participant, images):
            notes.add("this raw run has no preprocessed image, so it was left out.", path.name)
        return runs

    def _events(self, image: Path, in_raw: Path) -> Path:
        files = applicable_files(in_raw, self.raw, ".tsv", "events")
        files = files or applicable_files(image, self.derivatives or self.raw, ".tsv", "events")
        if not files:
            raise InputError(
                f"{image.name} has no events file in {in_raw.parent} or a folder above it. "
                "Add one, choose other runs with --run, or give --exclude-label."
            )
        return files[-1]

    def _unprocessed(self, participant: str, images: Sequence[Path]) -> list[Path]:
        """Raw runs of the task for which the derivatives hold nothing at all."""
        assert self.derivatives is not None
        done = {_acquisition_of(path) for path in _bold_files(self.derivatives / participant)}
        sessions = {entities_of(image).get("ses") for image in images}
        return [
            path
            for path in _bold_files(self.raw / participant)
            if (own := entities_of(path)).get("task") == self.task
            and own.get("ses") in sessions
            and _acquisition_of(path) not in done
        ]


def find_data_set(
    folder: Path,
    derivatives: Path | None = None,
    *,
    participants: Collection[str] = (),
    excluded: Collection[str] = (),
    task: str | None = None,
    space: str | None = None,
    filters: Mapping[str, Collection[str]] | None = None,
) -> DataSet:
    """Choose participants, a task and a space. ``filters`` lists the allowed values of entities."""
    raw = _folder(folder)
    top = _find_derivatives(raw, derivatives)
    names = _choose_participants(raw, top, participants, excluded)
    files = [file for name in names for file in _bold_files((top or raw) / name)]
    files = [file for file in files if _is_fittable(entities_of(file), top is not None)]
    if not files:
        pattern = "*_desc-preproc_bold.nii[.gz]" if top else "*_bold.nii[.gz]"
        raise InputError(
            f"{top or raw} has no func/{pattern} for {listed(names)}. "
            "Check BIDS_DIR, --derivatives and --participant-label."
        )

    task = _choose("task", task and task.removeprefix("task-"), [_value(f, "task") for f in files])
    files = [file for file in files if _value(file, "task") == task]
    for key, values in (filters or {}).items():
        files = _filtered(files, key, values)
    space = _choose_space(space, [_space_of(file) for file in files])
    images: dict[str, list[Path]] = {name: [] for name in names}
    for file in (file for file in files if _space_of(file) == space):
        images[file.relative_to(top or raw).parts[0]].append(file)
    wanted = {"task": [task], **(filters or {})}
    absent = [
        name
        for name, own in images.items()
        if not own
        and not participants
        and not _was_scanned([raw / name, (top or raw) / name], wanted)
    ]
    return DataSet(raw, top, task, space, {n: images[n] for n in names if n not in absent}, absent)


def _was_scanned(folders: Sequence[Path], wanted: Mapping[str, Collection[str]]) -> bool:
    return any(
        all(_value(file, key) in _plain(key, values) for key, values in wanted.items())
        for folder in folders
        for file in _bold_files(folder)
    )


def _plain(key: str, values: Collection[str]) -> set[str]:
    """Values as :func:`entities_of` gives them, with no leading zeros in an index."""
    return {_value(Path(f"{key}-{value}_bold"), key) for value in values}


def _folder(path: Path) -> Path:
    folder = existing(path).absolute()
    if not folder.is_dir():
        raise InputError(f"{path} is a file. Give the folder at the top of the data set.")
    return folder


def _choose_participants(
    raw: Path, derivatives: Path | None, wanted: Collection[str], excluded: Collection[str]
) -> list[str]:
    folders = (path for top in (raw, derivatives or raw) for path in top.glob("sub-*"))
    present = sorted({path.name for path in folders if path.is_dir()}, key=natural_key)
    if not present:
        raise InputError(f"{raw} has no sub-* folders. Give the top of a BIDS data set.")
    chosen, dropped = (
        [f"sub-{label.removeprefix('sub-')}" for label in labels] for labels in (wanted, excluded)
    )
    if unknown := [name for name in chosen + dropped if name not in present]:
        raise InputError(f"{raw} has no {listed(unknown)}. Its participants are {listed(present)}.")
    names = [name for name in present if name in (chosen or present) and name not in dropped]
    if not names:
        raise InputError("--exclude-label leaves no participant to fit. Exclude fewer.")
    return names


def _find_derivatives(raw: Path, given: Path | None) -> Path | None:
    if given is not None:
        inside_raw = not given.exists() and (raw / given).exists()
        above = _folder(raw / given if inside_raw else given)
    elif _is_preprocessed(raw, most=3):
        return raw
    else:
        above = raw / "derivatives"
    # Before version 21, fMRIPrep wrote into a folder named after itself.
    places = [above, *sorted(above.glob("*[fF][mM][rR][iI][pP]rep*")), *above.glob("*/fmriprep")]
    found = [place for place in places if _is_preprocessed(place)]
    if len(found) > 1 and found[0] != above:
        raise InputError(f"There are several derivatives: {listed(found)}. Give --derivatives.")
    if given is not None and not found:
        raise InputError(
            f"{given} has no sub-*/func/*_desc-preproc_bold.nii[.gz]. "
            "Give --derivatives the folder that fMRIPrep wrote."
        )
    return found[0] if found else None


def _is_preprocessed(top: Path, most: int | None = None) -> bool:
    """Whether any participant, of the first ``most``, has a preprocessed run."""
    participants = sorted(path for path in top.glob("sub-*") if path.is_dir())[:most]
    return any(
        _value(file, "desc") == "preproc" for own in participants for file in _bold_files(own)
    )


def _bold_files(participant: Path) -> list[Path]:
    patterns = ("func/sub-*_bold.nii*", "ses-*/func/sub-*_bold.nii*")
    files = (file for pattern in patterns for file in participant.glob(pattern))
    return sorted((f for f in files if f.name.endswith((".nii", ".nii.gz"))), key=natural_key)


def _is_fittable(entities: Mapping[str, str], is_derivative: bool) -> bool:
    if entities.get("part", "mag") != "mag":
        return False
    return not is_derivative or (entities.get("desc") == "preproc" and "echo" not in entities)


def _value(file: Path, key: str) -> str:
    return entities_of(file).get(key, "")


def _space_of(file: Path) -> str:
    own = entities_of(file)
    details = [f"{key}-{own[key]}" for key in _SPACE_ENTITIES[1:] if key in own]
    return ":".join([own.get("space", _NO_SPACE), *details])


def _acquisition_of(file: Path) -> frozenset[tuple[str, str]]:
    """The entities that tell one acquisition from another."""
    ignored = _VERSION_ENTITIES.union(_SPACE_ENTITIES, {"suffix"})
    return frozenset(item for item in entities_of(file).items() if item[0] not in ignored)


def _choose(kind: str, wanted: str | None, present: Iterable[str]) -> str:
    choices = sorted(set(present))
    if wanted in choices or (wanted is None and len(choices) == 1):
        return choices[0] if wanted is None else wanted
    problem = f"more than one {kind}" if wanted is None else f"no {kind} {wanted}"
    raise InputError(f"The data set has {problem}. --{kind} takes: {listed(choices)}.")


def _choose_space(wanted: str | None, present: Sequence[str]) -> str:
    """A space's name alone is enough if it comes in one resolution."""
    wanted = wanted and wanted.removeprefix("space-")
    named = {space for space in present if space.split(":")[0] == (wanted or _USUAL_SPACE)}
    if wanted not in present and len(named) == 1:
        return named.pop()
    return _choose("space", wanted, present)


def _filtered(files: Sequence[Path], key: str, values: Collection[str]) -> list[Path]:
    allowed = _plain(key, values)
    present = {_value(file, key) for file in files}
    if unknown := sorted(allowed - present):
        choices = listed(sorted(present - {""}, key=natural_key)) or "none"
        raise InputError(f"No run has {key}-{unknown[0]}. The values of {key} are: {choices}.")
    return [file for file in files if _value(file, key) in allowed]


def _refuse_versions(images: Sequence[Path]) -> None:
    seen: dict[frozenset[tuple[str, str]], Path] = {}
    for image in images:
        if (other := seen.setdefault(_acquisition_of(image), image)) != image:
            raise InputError(
                f"{other} and {image.name} are versions of the same run. "
                "Remove one, or choose with --filter, as in --filter rec=norm."
            )


def _companion(image: Path, description: str, *extensions: str) -> Path | None:
    """A run's confounds, which hold in every space, or its brain mask, which holds in one."""
    candidates = [
        file
        for extension in extensions
        for file in sorted(image.parent.glob(f"sub-*_desc-{description}_*{extension}"))
        if _value(file, "suffix") in ("timeseries", "regressors", "mask")
        and _space_of(file) == (_space_of(image) if description == "brain" else _NO_SPACE)
        and _value(file, "rec") == _value(image, "rec")
        and _acquisition_of(file) == _acquisition_of(image)
    ]
    return candidates[-1] if candidates else None
