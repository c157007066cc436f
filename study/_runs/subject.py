"""Reading one subject's runs into a :class:`Study`."""

import dataclasses
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Unpack

import numpy as np

from .._errors import InputError
from .._images.reader import Image
from .._limits import require_memory
from .._notes import Notes, counted, files, names
from .._options import Reading, ReadOptions
from .._spaces.common_space import Frame, aligned, describe_options, find_voxels, make_frame
from .._spaces.space import RegionSpace, Space, VoxelSpace, place_noun
from .._spaces.surface_space import SurfaceSpace
from .._study import Run, Study
from .._tables.regions import keep_regions
from .._timing.events import conditions_of, numbered
from .before_reading import RunPlan, plan_runs
from .cleaning import (
    Moments,
    average_regions,
    keep_columns,
    moments_of,
    smooth,
    smooth_along_edges,
    standardise,
)
from .spooled import SpooledSeries

PERCENT, UNSCALED = "% signal change", "data units"
_READERS = 2
_MOST_VALUES_HELD = 2**25  # by a model that can do without them
_FIRST_SCAN_VOXELS = 20_000
_COPIES_IN_MEMORY = 2  # The models hold a transformed copy of the series.


def load_study(
    bold: Any,
    events: Any,
    *,
    scaling: str = "percent",
    high_pass: float = 1 / 128,
    **options: Unpack[ReadOptions],
) -> Study:
    """Read, check, mask and scale one subject's runs.

    Args:
        bold: A run or a list of runs. Each is an image (see :func:`read_image`), a table with one
            column per region, a (scans, voxels) array of the voxels of ``mask`` in C order, or
            surface data: CIFTI, GIFTI or nilearn's ``SurfaceImage``. GIFTI files whose names differ
            only in their hemisphere are one run, as is ``{"left": ..., "right": ...}``.
        events: One table or SPM file per run; or FSL or AFNI timing files, as a list or as a
            mapping from each condition's name to its files.
        scaling: ``"percent"`` for percent signal change, ``"none"`` only to centre each run.
        high_pass: Drift slower than this many Hz joins the nuisance terms.
        **options: See :class:`ReadOptions`.

    Raises:
        InputError: Naming the file, the cause and the remedy. Headers, grids, timing and
            confounds are all checked before the voxels are read.
    """
    return read_study(bold, events, Reading.of(scaling, high_pass, options))


def read_study(bold: Any, events: Any, reading: Reading, *, may_spool: bool = False) -> Study:
    """:func:`load_study`. With ``may_spool``, large runs' series are :class:`SpooledSeries`."""
    notes = Notes()
    plans = plan_runs(bold, events, reading, notes)
    plans = aligned(plans, plans[0].scans)
    conditions = conditions_of((plan.trials for plan in plans), notes)
    voxels = find_voxels(plans, reading.mask, reading, notes)
    frame = make_frame(plans[0].scans, voxels, reading, notes)
    spool = may_spool and _is_worth_spooling(plans, frame, reading)
    if not spool:
        require_room(plans, frame)
    study, valid = read_runs(plans, frame, conditions, reading, notes, spool=spool)
    return _with_tr(_without_invalid(study, valid))


def _is_worth_spooling(plans: Sequence[RunPlan], frame: Frame, reading: Reading) -> bool:
    """Smoothing must know the valid voxels of a whole run, and regions are small."""
    return (
        isinstance(frame.space, VoxelSpace)
        and not reading.smoothing_fwhm
        and all(isinstance(plan.scans, Image) for plan in plans)
        and sum(plan.scans.volumes for plan in plans) * frame.space.size > _MOST_VALUES_HELD
    )


def bytes_to_read(plans: Sequence[RunPlan], frame: Frame) -> int:
    """The memory that one subject's runs take, while they are read and fitted."""
    lengths = [plan.scans.volumes for plan in plans]
    return 4 * max(
        max(lengths) * frame.source.size, _COPIES_IN_MEMORY * sum(lengths) * frame.space.size
    )


def require_room(plans: Sequence[RunPlan], frame: Frame) -> None:
    """Refuse runs that cannot be held in memory."""
    lengths = [plan.scans.volumes for plan in plans]
    require_memory(
        bytes_to_read(plans, frame),
        f"{files(plan.scans.label for plan in plans)}: reading {sum(lengths):,} scans "
        f"of {frame.source.size:,} voxels",
        "Give a smaller --mask or fewer runs, or resample to larger voxels.",
    )


def read_runs(
    plans: Sequence[RunPlan],
    frame: Frame,
    conditions: tuple[str, ...],
    reading: Reading,
    notes: Notes,
    allowed: np.ndarray | None = None,
    *,
    spool: bool = False,
) -> tuple[Study, np.ndarray]:
    """Read the series, and say which of them are valid in every run; the others are all zeros.

    ``allowed`` (voxels,) narrows the voxels that are read to one subject's own mask.
    """
    allowed = np.ones(frame.source.size, bool) if allowed is None else allowed
    # Inflating a volume releases the GIL. Runs that are to be averaged are too large to hold two.
    is_shared = isinstance(frame.space, VoxelSpace) and len(plans) > 1
    with ThreadPoolExecutor(_READERS) as pool:
        each: Any = pool.map if is_shared else map
        if spool:
            read = each(lambda plan: _spool_run(plan, frame), plans)
        else:
            read = each(lambda plan: _read_run(plan, frame, allowed, reading), plans)
        series, moments = zip(*read, strict=True)
    expected = allowed if frame.member is None else np.ones(frame.space.size, bool)
    valid = np.logical_and.reduce([own.varies for own in moments])
    _report(expected & ~valid, frame.space, "constant, NaN or infinite in a run", notes)
    _require_some(valid, plans)

    percent = reading.scaling == "percent" and not _is_centred(plans, moments, valid, notes)
    if percent:
        bright = np.logical_and.reduce([own.mean > own.sd for own in moments])
        _report(valid & ~bright, frame.space, "too near zero for percent signal change", notes)
        valid &= bright
        _require_some(valid, plans)
    runs = []
    for plan, values, own in zip(plans, series, moments, strict=True):
        if spool:
            values.standardise(valid, own.mean, percent)
        else:
            standardise(values, plan.kept, valid, own.mean, percent)
        if percent:
            _check_first_scan(values, plan, notes)
        runs.append(_make_run(plan, values, conditions))

    mean = np.mean([np.where(valid, own.mean, 0) for own in moments], axis=0).astype(np.float32)
    inputs = {
        "runs": [plan.describe(reading.high_pass) for plan in plans],
        **describe_options(reading),
        f"{place_noun(frame.space)}s": int(valid.sum()),
        "dropped": int((expected & ~valid).sum()),
    }
    units = PERCENT if percent else UNSCALED
    return Study(tuple(runs), conditions, frame.space, units, inputs, notes.messages(), mean), valid


def _read_run(
    plan: RunPlan, frame: Frame, allowed: np.ndarray, reading: Reading
) -> tuple[np.ndarray, Moments]:
    """One run's series on the frame's space, smoothed and averaged but not yet scaled."""
    if isinstance(plan.scans, Image) and not isinstance(frame.source, RegionSpace):
        series = plan.scans.read(frame.source.mask)
    else:
        with np.errstate(over="ignore"):
            series = np.array(plan.scans.values, np.float32, order="C")  # type: ignore[union-attr]
    series[:, ~allowed] = 0
    series[~plan.kept] = 0
    moments = moments_of(series, plan.kept)
    valid = moments.varies
    _require_some(valid, [plan])
    if not reading.smoothing_fwhm and frame.member is None:
        return series, moments
    if reading.smoothing_fwhm and isinstance(frame.source, VoxelSpace):
        smooth(series, frame.source, valid, reading.smoothing_fwhm)
    if reading.smoothing_fwhm and isinstance(frame.source, SurfaceSpace):
        smooth_along_edges(series, frame.source, valid, reading.smoothing_fwhm)
    if frame.member is not None:
        series = average_regions(series, frame.member, valid, frame.space.size)
    return series, moments_of(series, plan.kept)


def _spool_run(plan: RunPlan, frame: Frame) -> tuple[SpooledSeries, Moments]:
    assert isinstance(plan.scans, Image) and isinstance(frame.space, VoxelSpace)
    chunks = plan.scans._chunks(frame.space.mask, plan.scans.volumes)
    series = SpooledSeries(chunks, plan.kept, frame.space.size)
    _require_some(series.moments.varies, [plan])
    return series, series.moments


def _make_run(plan: RunPlan, series: np.ndarray, conditions: Sequence[str]) -> Run:
    tr, _, slice_time_ref = plan.acquisition
    frame_times = (np.arange(len(series)) + slice_time_ref) * tr
    return Run(series, tr, frame_times, numbered(plan.trials, conditions), plan.nuisance)


def _require_some(valid: np.ndarray, plans: Sequence[RunPlan]) -> None:
    if not valid.any():
        raise InputError(
            f"{files(plan.scans.label for plan in plans)}: no voxel or region is finite "
            "and varies in every run. Check the data and the mask; censor any scan that is all NaN."
        )


def _report(dropped: np.ndarray, space: Space, reason: str, notes: Notes) -> None:
    if not dropped.any():
        return
    if isinstance(space, RegionSpace):
        which = f"the regions {names(np.array(space.names, object)[dropped])}"
    else:
        which = f"{np.count_nonzero(dropped):,} of {counted(space.size, place_noun(space))}"
    notes.add(f"Left out {which}: {reason}.")


def _is_centred(
    plans: Sequence[RunPlan], moments: Sequence[Moments], valid: np.ndarray, notes: Notes
) -> bool:
    centred = [_lacks_baseline(own.mean[valid], own.sd[valid]) for own in moments]
    if any(centred) and not all(centred):
        raise InputError(
            f"{plans[centred.index(True)].scans.label} is centred on zero, but "
            f"{plans[centred.index(False)].scans.label} is not, so their effects would be in "
            "different units. Preprocess all runs alike, or give --set scaling=none."
        )
    if centred[0]:
        notes.add(
            "The data are already centred on zero or z-scored, so percent scaling was skipped: "
            "effects are in the data's own units."
        )
    return centred[0]


def _lacks_baseline(mean: np.ndarray, sd: np.ndarray) -> bool:
    """Whether a third of the signal swings through zero. Dark voxels count for little."""
    return bool(np.average(mean <= 2 * sd, weights=np.hypot(mean, sd)) > 1 / 3)


def _check_first_scan(series: np.ndarray, plan: RunPlan, notes: Notes) -> None:
    """Warn of a scan taken before the magnetisation settled: it is much brighter than the rest."""
    step = -(-series.shape[1] // _FIRST_SCAN_VOXELS)
    first, *rest = series[:, ::step].mean(axis=1)[plan.kept]
    excess = first - np.median(rest)
    if excess > max(2.0, 6 * np.std(rest[len(rest) // 4 :])):
        notes.add(
            "the first scan is much brighter than the rest, as before the steady state. "
            "--dummy-scans leaves such scans out.",
            plan.scans.label,
        )


def _with_tr(study: Study) -> Study:
    """Tell the space the time between scans, for the headers of maps in time."""
    if isinstance(study.space, RegionSpace):
        return study
    tr, *others = {run.tr for run in study.runs}
    return dataclasses.replace(
        study, space=dataclasses.replace(study.space, tr=0.0 if others else tr)
    )


def _without_invalid(study: Study, valid: np.ndarray) -> Study:
    if valid.all():
        return study
    space: Space
    if isinstance(study.space, RegionSpace):
        space = keep_regions(study.space, valid)
    else:
        mask = study.space.mask.copy()
        mask[study.space.mask] = valid
        space = study.space.with_mask(mask)
    is_spooled = not isinstance(study.runs[0].series, np.ndarray)
    keep: Any = SpooledSeries.keep_columns if is_spooled else keep_columns
    runs = [dataclasses.replace(run, series=keep(run.series, valid)) for run in study.runs]
    mean = None if study.mean is None else study.mean[valid]
    return dataclasses.replace(study, runs=tuple(runs), space=space, mean=mean)
