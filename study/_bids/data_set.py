"""Finding a task's runs in a BIDS data set and its fMRIPrep derivatives."""

import collections
import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._files import natural_key
from .._notes import Notes, listed
from .._surfaces.hemispheres import paired
from .._timing.acquisition import inherited_sidecar
from .choosing import (
    NO_SPACE,
    Acquisition,
    Filters,
    acquisition_of,
    explain,
    is_surface,
    obstacles,
    passes,
    plain,
    space_of,
    value_of,
)
from .derivatives import bold_images, find_derivatives, top_folder
from .entities import applicable_files

_USUAL_SPACE = "MNI152NLin2009cAsym"
_RAW_INSTEAD = "To fit the images of BIDS_DIR as they are, give it to --derivatives too."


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
        missing: For each participant, the runs that were wanted and have no image to fit, each
            with what there is in its place.
    """

    raw: Path
    derivatives: Path | None
    task: str
    space: str
    images: Mapping[str, Sequence[Path]]
    absent: Sequence[str]
    missing: Mapping[str, Mapping[str, str]]

    @property
    def space_entities(self) -> list[str]:
        """The space as parts of a file's name."""
        return [] if self.space == NO_SPACE else f"space-{self.space}".split(":")

    def runs(self, participant: str, notes: Notes) -> dict[str, list[Any]]:
        """One participant's files, as the columns of a subjects table."""
        images = self.images[participant]
        if not images:
            raise InputError(
                f"{(self.derivatives or self.raw) / participant} has no run of task {self.task} in "
                f"space {self.space} that was asked for. "
                + "".join(f"{sentence} " for sentence in self._gaps(participant))
                + "Preprocess it, or give --exclude-label."
            )
        bold = paired(images)
        images = list(map(Path, bold))
        _refuse_versions(images)
        in_raw = [self.raw / image.relative_to(self.derivatives or self.raw) for image in images]
        runs: dict[str, list[Any]] = {
            "bold": bold,
            "events": [self._events(*pair) for pair in zip(images, in_raw, strict=True)],
            "confounds": [_companion(image, "confounds", ".tsv") for image in images],
            "mask": [_companion(image, "brain", ".nii", ".nii.gz") for image in images],
            "sidecar": [inherited_sidecar(path, self.raw) for path in in_raw],
        }
        for sentence in self._gaps(participant):
            notes.add(sentence)
        if self.derivatives is None:
            notes.add(
                "No fMRIPrep derivatives were found, so the raw images were fitted as they are. "
                "Unless they are already preprocessed, give --derivatives."
            )
            return runs
        for image, confounds in zip(images, runs["confounds"], strict=True):
            if confounds is None:
                notes.add("no confounds table was found, so none was used.", image.name)
            if "AROMA" in value_of(image, "desc") and confounds is not None:
                notes.add(
                    "motion confounds can put back what ICA-AROMA removed. Consider "
                    "--confound-columns wm_csf or none.",
                    image.name,
                )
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

    def _gaps(self, participant: str) -> list[str]:
        """Sentences that name every missing run, however many there are."""
        runs = collections.defaultdict(list)
        for run, instead in self.missing[participant].items():
            runs[instead].append(run)
        kind = "preprocessed image" if self.derivatives else "image"
        return [
            f"{', '.join(names)}: this raw run has no {kind} to fit, so it was left out. "
            f"Found for it: {instead}."
            for instead, names in runs.items()
        ]


def find_data_set(
    folder: Path,
    derivatives: Path | None = None,
    *,
    participants: Collection[str] = (),
    excluded: Collection[str] = (),
    task: str | None = None,
    space: str | None = None,
    filters: Filters | None = None,
) -> DataSet:
    """Choose participants, a task and a space. ``filters`` lists the allowed values of entities."""
    raw, filters = top_folder(folder), filters or {}
    top = find_derivatives(raw, derivatives)
    names = _choose_participants(raw, top, participants, excluded)
    held = {name: bold_images((top or raw) / name) for name in names}
    every = [file for own in held.values() for file in own]
    unfit = obstacles(every, filters, top is not None)
    scanned = {name: [*bold_images(raw / name), *(held[name] if top else [])] for name in names}
    every_scan = [file for own in scanned.values() for file in own]

    asked_task = task and task.removeprefix("task-")
    asked = {**({"task": [asked_task]} if asked_task else {}), **filters}
    files = [file for file in every if file not in unfit]
    if not any(passes(file, asked) for file in files):
        wanted = _acquisitions(every_scan, asked)
        if not files or (top and wanted and filters.keys() <= {"ses", "run", "acq", "dir"}):
            instead = [file for file in every if acquisition_of(file) in wanted]
            raise InputError(
                _nothing_to_fit(raw, top, names, wanted, explain(instead, unfit, asked))
            )

    task = _choose("task", asked_task, [value_of(file, "task") for file in files])
    files = [file for file in files if value_of(file, "task") == task]
    for key, values in filters.items():
        files = _filtered(files, key, values, every_scan)
    # Surfaces are fitted if they are asked for, or are all that there is.
    volumes = [] if space else [file for file in files if not is_surface(file)]
    space = _choose_space(space, [space_of(file) for file in volumes or files], every, unfit)
    chosen = {file for file in files if space_of(file) == space}

    images = {name: [file for file in own if file in chosen] for name, own in held.items()}
    missing = {}
    for name, own in held.items():
        fitted = set(map(acquisition_of, images[name]))
        missing[name] = {
            run: explain((file for file in own if acquisition_of(file) == one), unfit, filters)
            for one, run in _acquisitions(scanned[name], asked).items()
            if one not in fitted
        }
    absent = [
        name
        for name in names
        if not participants
        and not images[name]
        and not _acquisitions(scanned[name], {"task": [task], **filters})
    ]
    present = {name: images[name] for name in names if name not in absent}
    return DataSet(raw, top, task, space, present, absent, missing)


def _acquisitions(files: Sequence[Path], wanted: Filters) -> dict[Acquisition, str]:
    """The wanted runs that some files are evidence of, each with the name of its first file."""
    in_any_version = {key: values for key, values in wanted.items() if key != "desc"}
    found: dict[Acquisition, str] = {}
    for file in files:
        if passes(file, in_any_version):
            found.setdefault(acquisition_of(file), file.name)
    return found


def _nothing_to_fit(
    raw: Path, top: Path | None, names: Sequence[str], wanted: Mapping[Acquisition, str], found: str
) -> str:
    pattern = "*_desc-preproc_bold.nii[.gz]" if top else "*_bold.nii[.gz]"
    message = f"{top or raw} has no func/{pattern} for {listed(wanted.values() or names)}. "
    if top is None:
        return f"{message}Found: {found}. Check BIDS_DIR, --derivatives and --participant-label."
    return (
        f"{message}Found instead: {found}. Preprocessed runs need fMRIPrep's --level full. "
        f"{_RAW_INSTEAD}"
    )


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


def _choose(kind: str, wanted: str | None, present: Iterable[str]) -> str:
    choices = sorted(set(present))
    if wanted in choices or (wanted is None and len(choices) == 1):
        return choices[0] if wanted is None else wanted
    problem = f"more than one {kind}" if wanted is None else f"no {kind} {wanted}"
    raise InputError(f"The data set has {problem}. --{kind} takes: {listed(choices)}.")


def _choose_space(
    wanted: str | None, present: Sequence[str], every: Sequence[Path], unfit: Mapping[Path, str]
) -> str:
    """A space's name alone is enough if it comes in one resolution."""
    wanted = wanted and wanted.removeprefix("space-")
    named = {space for space in present if space.split(":")[0] == (wanted or _USUAL_SPACE)}
    named = named or {space for space in present if wanted in space.split(":")[1:]}  # den-91k
    if wanted not in present and len(named) == 1:
        return named.pop()
    passed_over = [f for f in every if f in unfit and wanted in (space_of(f), value_of(f, "space"))]
    if wanted not in present and not named and passed_over:
        raise InputError(
            f"In space {wanted} the data set has only {explain(passed_over, unfit, {})}. "
            f"Otherwise --space takes: {listed(sorted(set(present)))}."
        )
    return _choose("space", wanted, present)


def _filtered(
    files: Sequence[Path], key: str, values: Collection[str], scanned: Sequence[Path]
) -> list[Path]:
    """The files with allowed values. A value that only raw runs have is reported with the gaps."""
    allowed = plain(key, values)
    kept = [file for file in files if value_of(file, key) in allowed]
    present = {value_of(file, key) for file in (scanned if kept else files)}
    if unknown := sorted(allowed - present):
        choices = listed(sorted(present - {""}, key=natural_key)) or "none"
        raise InputError(
            f"No image to fit has {key}-{unknown[0]}. The values of {key} are: {choices}."
        )
    return kept


def _refuse_versions(images: Sequence[Path]) -> None:
    seen: dict[Acquisition, Path] = {}
    for image in images:
        if (other := seen.setdefault(acquisition_of(image), image)) != image:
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
        if value_of(file, "suffix") in ("timeseries", "regressors", "mask")
        and space_of(file) == (space_of(image) if description == "brain" else NO_SPACE)
        and value_of(file, "rec") == value_of(image, "rec")
        and acquisition_of(file) == acquisition_of(image)
    ]
    candidates.sort(key=lambda file: value_of(file, "echo") == value_of(image, "echo"))
    return candidates[-1] if candidates else None
