"""Everything about a subject's runs that can be read and checked before their voxels are."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import InputError
from .._files import as_list, existing, exists, is_path
from .._images.opening import is_surface_object, load_cifti, open_image
from .._images.placement import note_doubtful_sides
from .._images.reader import Image, image_files, is_image_name
from .._limits import MAX_SCANS, MIN_SCANS
from .._notes import Notes, counted, label_of, listed
from .._options import Reading
from .._surfaces.cifti import dense_data, is_parcellated, not_a_series, read_parcels
from .._surfaces.data import SurfaceData
from .._surfaces.hemispheres import paired
from .._tables.confounds import Confounds, drift_terms, nuisance_basis, read_confounds
from .._tables.regions import SeriesTable, parcel_table, read_series_table
from .._timing.acquisition import Acquisition, resolve_acquisition
from .._timing.event_tables import Trials
from .._timing.events import read_events
from .._timing.fsl_afni import Clock

Scans = Image | SeriesTable


@dataclasses.dataclass(frozen=True)
class RunPlan:
    """One run, checked and ready to be read. ``nuisance`` is as in :class:`Run`."""

    scans: Scans
    acquisition: Acquisition
    trials: Trials
    confounds: Confounds
    nuisance: np.ndarray

    @property
    def kept(self) -> np.ndarray:
        """(scans,) bool: the scans that are not censored."""
        return ~self.confounds.censored

    def describe(self, high_pass: float) -> dict[str, Any]:
        """What was read and how, ready for JSON."""
        moved = self.confounds.displacement
        return {
            "bold": self.scans.label,
            "events": self.trials.label,
            "confounds": self.confounds.label,
            "scans": self.scans.volumes,
            **self.acquisition._asdict(),
            "confound_columns": self.confounds.columns,
            "censored_scans": np.flatnonzero(self.confounds.censored).tolist(),
            "mean_displacement": float(moved.mean()) if moved.size else None,
            "max_displacement": float(moved.max()) if moved.size else None,
            "drift_terms": drift_terms(self.scans.volumes, self.acquisition.tr, high_pass),
        }


def plan_runs(bold: Any, events: Any, reading: Reading, notes: Notes) -> list[RunPlan]:
    """Open one subject's runs, and read their timing and confounds."""
    sources = paired(as_list(bold))
    if not sources:
        raise InputError("No runs were given. Give at least one.")
    whats = [f"data of run {number}" for number in range(1, len(sources) + 1)]
    runs = [_open_run(source, what, notes) for source, what in zip(sources, whats, strict=True)]
    _refuse_repeats(sources)
    trs = _for_each_run(reading.tr, len(runs), "TR")
    sidecars = _for_each_run(reading.sidecar, len(runs), "sidecar")
    acquisitions = [
        resolve_acquisition(
            run, source, dataclasses.replace(reading, tr=tr, sidecar=sidecar), notes
        )
        for source, run, tr, sidecar in zip(sources, runs, trs, sidecars, strict=True)
    ]
    clocks = [Clock(run.volumes, own.tr) for run, own in zip(runs, acquisitions, strict=True)]
    trials = read_events(events, clocks, reading, notes)
    lengths, labels = [run.volumes for run in runs], [run.label for run in runs]
    confounds = read_confounds(reading.confounds, lengths, labels, reading, notes)
    return [
        RunPlan(
            run, own, timing, terms, nuisance_basis(terms, own.tr, reading.high_pass, run.label)
        )
        for run, own, timing, terms in zip(runs, acquisitions, trials, confounds, strict=True)
    ]


def _open_run(source: Any, what: str, notes: Notes) -> Scans:
    run: Scans
    if _is_table(source):
        run = read_series_table(source, what, notes)
    elif (cifti := load_cifti(source)) is not None:
        label = cifti.get_filename() or label_of(source, what)
        is_dense = not is_parcellated(cifti)
        run = (
            dense_data(cifti, label)
            if is_dense
            else parcel_table(read_parcels(cifti, label), label)
        )
    else:
        _refuse_mixed_series(source)
        run = open_image(source, what=what)
        note_doubtful_sides(run, notes)
    if isinstance(run, SurfaceData):
        if not run.is_series or run.volumes == 1:
            raise not_a_series(run.label)
    elif isinstance(run, Image) and run.volumes == 1:
        raise InputError(
            f"{run.label} is a single 3D volume, but a run is a series of them. Give a 4D image "
            "(x, y, z, scans), or the run's 3D volumes as one folder or one quoted pattern."
        )
    elif isinstance(run, Image) and 1 < len(run._parts) < run.volumes:
        raise InputError(
            f"{run.label} holds {len(run._parts)} images that are not all single volumes, so they "
            "are not one run. Give each 4D image as a run of its own: by name, with a pattern that "
            "is not quoted, or in its own row of a subjects table."
        )
    if not MIN_SCANS <= run.volumes <= MAX_SCANS:
        raise InputError(
            f"{run.label} has {counted(run.volumes, 'scan')}, but a run must have from {MIN_SCANS} "
            f"to {MAX_SCANS:,}. Check that time is an image's last axis, or a table's rows."
        )
    return run


def _is_table(source: Any) -> bool:
    if is_path(source):
        return not is_image_name(source) and exists(source) and not existing(source).is_dir()
    if is_surface_object(source):
        return False
    return not hasattr(source, "affine") and getattr(source, "ndim", 2) <= 2


def _refuse_mixed_series(source: Any) -> None:
    """SPM leaves every stage of preprocessing, and their means, in a run's folder."""
    files = list(map(Path, paired(image_files(source)))) if is_path(source) else []
    series = dict.fromkeys(
        re.sub("[0-9]+", "*", file.name.replace(".img", ".hdr")) for file in files
    )
    if len(series) > 1:
        raise InputError(
            f"{source} holds more than one series of images: {listed(series, most=6)}. "
            f"Give one as a quoted pattern, such as '{files[-1].parent / list(series)[-1]}'."
        )


def _refuse_repeats(sources: Sequence[Any]) -> None:
    paths = [label_of(source, "") for source in sources if is_path(source)]
    for path in (path for index, path in enumerate(paths) if path in paths[:index]):
        raise InputError(
            f"{path} is given as more than one run, so its scans would count twice. Give it once."
        )


def _for_each_run(given: Any, runs: int, noun: str) -> list[Any]:
    values = as_list(given.tolist() if hasattr(given, "tolist") else given)
    if len(values) not in (1, runs):
        raise InputError(
            f"There are {counted(len(values), noun)} for {counted(runs, 'run')}. "
            "Give one, or one for each run."
        )
    return values * (runs // len(values))
