"""Many subjects on one space: all checked at the start, then read one at a time."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from .._errors import InputError
from .._files import as_list, is_path
from .._limits import available_memory
from .._notes import Notes, label_of, quoted
from .._options import Reading, ReadOptions
from .._spaces.common_space import (
    Frame,
    Lattice,
    aligned,
    describe_options,
    find_voxels,
    make_frame,
)
from .._spaces.space import Space
from .._study import Study
from .._tables.subjects import Subject, naming_subject, read_subjects
from .._timing.events import conditions_of
from .before_reading import RunPlan, plan_runs
from .subject import PERCENT, bytes_to_read, read_runs, require_room


@dataclasses.dataclass(frozen=True, eq=False)
class Cohort:
    """Subjects whose files have been checked, on common voxels or regions.

    Attributes:
        subjects: Their names, in the table's order.
        conditions: Every condition that any of them has, sorted.
        space: Where each voxel is.
        inputs: What was read and how, ready for JSON.
        warnings: What the user should know about the files, in plain words.
    """

    subjects: tuple[str, ...]
    conditions: tuple[str, ...]
    space: Space
    inputs: dict[str, Any]
    warnings: tuple[str, ...]
    _plans: Sequence[Sequence[RunPlan]] = dataclasses.field(repr=False)
    _allowed: Sequence[np.ndarray | None] = dataclasses.field(repr=False)
    _frame: Frame = dataclasses.field(repr=False)
    _reading: Reading = dataclasses.field(repr=False)
    _first_in_units: dict[str, str] = dataclasses.field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.subjects)

    def load(self, index: int) -> Study:
        """Read one subject, on the common space and conditions.

        A voxel that is invalid in this subject, or outside their own mask, is all zeros. The
        study's warnings are only those that the voxels' values gave rise to.
        """
        plans, allowed, name = self._plans[index], self._allowed[index], self.subjects[index]
        with naming_subject(name):
            study, _ = read_runs(
                plans, self._frame, self.conditions, self._reading, Notes(), allowed
            )
            for units, other in list(self._first_in_units.items()):
                if units != study.units:
                    centred, raw = (name, other) if units == PERCENT else (other, name)
                    raise InputError(
                        f"the data of {quoted(centred)} are centred on zero, but those of "
                        f"{quoted(raw)} are not, so their effects would be in different units. "
                        "Preprocess all subjects alike, or give --set scaling=none."
                    )
        self._first_in_units.setdefault(study.units, name)
        return study

    def _has_room_for(self, subjects: int) -> bool:
        """Whether so many can be loaded at once, with memory to spare."""
        largest = max(bytes_to_read(own, self._frame) for own in self._plans)
        return 2 * subjects * largest < available_memory()


def load_cohort(
    subjects: Any,
    *,
    scaling: str = "percent",
    high_pass: float = 1 / 128,
    **options: Unpack[ReadOptions],
) -> Cohort:
    """Check every subject's files, headers, grids, timing and confounds.

    Args:
        subjects: A table with one row per run and columns ``subject``, ``bold`` and ``events``,
            and optionally ``confounds``, ``mask``, ``tr`` and ``sidecar``. Paths are relative to
            the table. In a DataFrame, a mapping of columns or a list of rows, a cell may hold the
            data itself.
        scaling: As in :func:`load_study`.
        high_pass: As in :func:`load_study`.
        **options: See :class:`ReadOptions`. Without ``mask``, the space holds the voxels that at
            least half of the subjects' own masks do.

    Raises:
        InputError: Naming the subject, the file, the cause and the remedy.
    """
    reading, notes = Reading.of(scaling, high_pass, options), Notes()
    if reading.confounds is not None:
        raise InputError("A group's confounds go in the subjects table, in a column 'confounds'.")
    listed = read_subjects(subjects, notes)
    _refuse_shared_runs(listed)
    plans: list[list[RunPlan]] = []
    for subject in listed:
        with naming_subject(subject.name):
            own = _plan_subject(subject, reading, notes)
            plans.append(aligned(own, (plans or [own])[0][0].scans))
    conditions = conditions_of((plan.trials for own in plans for plan in own), notes)

    voxels, masks = _common_voxels(listed, plans, reading, notes)
    frame = make_frame(plans[0][0].scans, voxels, reading, notes)
    allowed = [None if mask is None else mask[frame.source.mask] for mask in masks]  # type: ignore[union-attr]
    require_room(max(plans, key=lambda own: sum(plan.scans.volumes for plan in own)), frame)
    inputs = {
        "table": label_of(subjects, "subjects table"),
        "subjects": {
            subject.name: [plan.describe(reading.high_pass) for plan in own]
            for subject, own in zip(listed, plans, strict=True)
        },
        **describe_options(reading),
    }
    names = tuple(subject.name for subject in listed)
    return Cohort(
        names, conditions, frame.space, inputs, notes.messages(), plans, allowed, frame, reading
    )


def _refuse_shared_runs(subjects: Sequence[Subject]) -> None:
    owners: dict[str, str] = {}
    for subject in subjects:
        for path in filter(is_path, subject.bold):
            if (owner := owners.setdefault(str(path), subject.name)) != subject.name:
                raise InputError(
                    f"Subjects {quoted(owner)} and {quoted(subject.name)} share the run {path}. "
                    "Correct the subjects table."
                )


def _plan_subject(subject: Subject, reading: Reading, notes: Notes) -> list[RunPlan]:
    own = dataclasses.replace(
        reading,
        confounds=subject.confounds,
        tr=subject.tr if reading.tr is None else reading.tr,
        sidecar=subject.sidecar if reading.sidecar is None else reading.sidecar,
    )
    # A file that holds all of a subject's runs is named in each of their rows.
    if _all_one_path(subject.confounds):
        own = dataclasses.replace(own, confounds=subject.confounds[0])
    events = subject.events[:1] if _all_one_path(subject.events) else subject.events
    return plan_runs(subject.bold, [one for cell in events for one in as_list(cell)], own, notes)


def _all_one_path(cells: Sequence[Any]) -> bool:
    """Whether every cell names the same file, perhaps as ``NAME=FILE``."""
    held = (
        item for cell in cells for item in (cell.values() if isinstance(cell, Mapping) else [cell])
    )
    return all(map(is_path, held)) and all(cell == cells[0] for cell in cells)


def _common_voxels(
    subjects: Sequence[Subject], plans: Sequence[list[RunPlan]], reading: Reading, notes: Notes
) -> tuple[Lattice | None, list[np.ndarray | None]]:
    """The group's voxels, and each subject's own (x, y, z) mask if they have one."""
    given = None if reading.mask is None else find_voxels(plans[0], reading.mask, reading, notes)
    spaces: list[Lattice | None] = []
    for subject, own in zip(subjects, plans, strict=True):
        files = [mask for mask in subject.mask if mask is not None] or None
        with naming_subject(subject.name):
            spaces.append(find_voxels(own, files, reading, notes) if files or not given else None)
    masks = [None if space is None else space.mask for space in spaces]
    found = [space for space in spaces if space is not None]
    if given or not found:
        return given, masks
    common = 2 * sum(space.mask.astype(np.int32) for space in found) >= len(found)
    if not np.any(common):
        raise InputError(
            "No voxel is inside the masks of half the subjects. "
            "Check that they are normalised to one space, or give --mask."
        )
    return found[0].with_mask(np.asarray(common)), masks
