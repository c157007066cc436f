"""Real series with the task removed, and known activations to add to them."""

import dataclasses
import itertools
from typing import NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.first_level import make_first_level_design_matrix
from scipy import ndimage, stats

from boldjax._analyses.sham.designs import made_up_events
from boldjax.models.hrf import regressors

from ._harness import data_folder

HIGH_PASS = 1 / 128


@dataclasses.dataclass(frozen=True)
class Recording:
    """Runs as (scans, voxels) arrays in scanner units, with their timing and confounds."""

    name: str
    series: list[np.ndarray]
    events: list[pd.DataFrame]
    confounds: list[np.ndarray] | None
    mask: nib.Nifti1Image
    tr: float
    slice_time_ref: float

    @property
    def inside(self) -> np.ndarray:
        return np.asarray(self.mask.dataobj) > 0

    @property
    def voxel_size(self) -> np.ndarray:
        return nib.affines.voxel_sizes(self.mask.affine)

    def inputs(self) -> dict:
        """Keyword arguments for ``boldjax.fit``."""
        shared = ("events", "confounds", "mask", "tr", "slice_time_ref")
        return {"bold": self.series, **{key: getattr(self, key) for key in shared}}

    def frame_times(self, run: int) -> np.ndarray:
        return (np.arange(len(self.series[run])) + self.slice_time_ref) * self.tr

    def design(self, run: int, hrf: str = "spm") -> pd.DataFrame:
        """nilearn's design matrix."""
        return make_first_level_design_matrix(
            self.frame_times(run),
            self.events[run],
            hrf,
            high_pass=HIGH_PASS,
            add_regs=self.confounds and self.confounds[run],
        )


def attention(slices: slice = slice(None), events: str = "events.tsv") -> Recording:
    folder = data_folder() / "attention"
    mask = nib.load(folder / "mask.nii.gz").slicer[:, :, slices]
    volumes = nib.load(folder / "bold.nii.gz").get_fdata(dtype=np.float32)[:, :, slices]
    series = np.ascontiguousarray(volumes[np.asarray(mask.dataobj) > 0].T)
    timing, confounds = (pd.read_table(folder / name) for name in (events, "confounds.tsv"))
    return Recording("attention", [series], [timing], [confounds.to_numpy(float)], mask, 3.22, 0.5)


def haxby(runs: range = range(1, 13)) -> Recording:
    folder = data_folder() / "haxby"
    mask = nib.load(folder / "mask.nii.gz")
    stems = [f"{folder}/run-{run:02}" for run in runs]
    inside = np.asarray(mask.dataobj) > 0
    return Recording(
        "haxby",
        [nib.load(f"{stem}_bold.nii.gz").get_fdata(dtype=np.float32)[inside].T for stem in stems],
        [pd.read_table(f"{stem}_events.tsv") for stem in stems],
        [np.loadtxt(f"{stem}_motion.txt") for stem in stems],
        mask,
        2.5,
        0.0,
    )


def attention_runs(events: str, slices: slice = slice(None)) -> Recording:
    """The attention series as the four runs of which it was made."""
    whole = attention(slices, events)
    series = np.split(whole.series[0], 4)
    run, onset = np.divmod(whole.events[0]["onset"] + 1e-6, len(series[0]) * whole.tr)
    timing = [whole.events[0].assign(onset=onset)[run == index] for index in range(4)]
    return dataclasses.replace(whole, series=series, events=timing, confounds=None)


def some_runs(recording: Recording, chosen: np.ndarray) -> Recording:
    lists = {key: getattr(recording, key) for key in ("series", "events", "confounds")}
    return dataclasses.replace(
        recording,
        **{key: runs and list(itertools.compress(runs, chosen)) for key, runs in lists.items()},
    )


def without_task(recording: Recording) -> Recording:
    """Move the true task among the confounds, so that every method counts the freedom it takes."""
    confounds = []
    for run, events in enumerate(recording.events):
        design = recording.design(run, "spm + derivative")
        task = design.iloc[:, : 2 * events["trial_type"].nunique()]
        own = [recording.confounds[run]] if recording.confounds else []
        confounds.append(np.column_stack([*own, task]))
    return dataclasses.replace(recording, confounds=confounds)


class Case(NamedTuple):
    """One kind of activation.

    ``strength`` is a blob's central effect over the spread of least-squares estimates in the noise.
    ``response`` "canonical" is nilearn's own HRF; any other is that HRF with a delay of 4 to 8 s
    per blob.
    """

    design: str
    radius: float  # mm
    strength: float
    response: str


def cases() -> list[Case]:
    """Designs × sizes × strengths, with the responses taking turns."""
    responses = itertools.cycle(["canonical", "glover", "canonical", "inverse-logit", "poisson"])
    grid = itertools.product(["block", "event"], [6.0, 10.0, 16.0], [3.0, 4.0, 5.0])
    return [Case(*cell, next(responses)) for cell in grid]


def inject(recording: Recording, case: Case, seed: int) -> tuple[Recording, np.ndarray]:
    """Add responses to a made-up design; return the recording and the (voxels,) true activation."""
    rng = np.random.default_rng(seed)
    runs = range(len(recording.series))
    timing = made_up_events(rng, case.design, [len(s) * recording.tr for s in recording.series])
    series = [run.copy() for run in recording.series]
    truth = np.zeros(series[0].shape[1], bool)
    share = rng.uniform(0.02, 0.1)
    while truth.mean() < share:
        profile = blob(rng, recording, case.radius) * ~truth
        members = np.flatnonzero(profile)
        hrf, delay = (
            ("spm", None) if case.response == "canonical" else (case.response, rng.uniform(4, 8))
        )
        courses = [regressors(timing[r], recording.frame_times(r), 1, hrf, delay) for r in runs]
        if not truth.any():
            size = case.strength * _estimate_spread(recording, courses)
        effect = size * profile[members] * rng.choice([1, 1, 1, -1])
        for run, course in zip(series, courses, strict=True):
            run[:, members] += course * effect * run[:, members].mean(0) / 100
        truth[members] = True
    events = [
        pd.DataFrame({"onset": run.onset, "duration": run.duration, "trial_type": "task"})
        for run in timing
    ]
    return dataclasses.replace(recording, series=series, events=events), truth


def blob(rng: np.random.Generator, recording: Recording, radius: float) -> np.ndarray:
    """(voxels,) a lumpy ellipsoid, 1 at its centre and ½ at its edge."""
    inside = recording.inside
    position = np.argwhere(inside) * recording.voxel_size
    stretch = np.exp(rng.normal(0, 0.3, 3))
    distance = np.linalg.norm((position - rng.choice(position)) / stretch, axis=1) / radius
    lumps = ndimage.gaussian_filter(rng.normal(size=inside.shape), 1.5)[inside]
    distance *= np.exp(0.2 * lumps / lumps.std())
    return np.where(distance < 1, 1 - distance**2 / 2, 0.0)


def _estimate_spread(recording: Recording, courses: list[np.ndarray]) -> float:
    """The robust SD over voxels of least-squares effects, in percent."""
    cross, square = 0.0, 0.0
    for run, (series, course) in enumerate(zip(recording.series, courses, strict=True)):
        nuisance = make_first_level_design_matrix(
            recording.frame_times(run), high_pass=HIGH_PASS, add_regs=recording.confounds[run]
        ).to_numpy()
        regressor = (course - nuisance @ np.linalg.lstsq(nuisance, course)[0])[:, 0]
        cross += 100 * regressor @ series / series.mean(0)
        square += regressor @ regressor
    return 1.4826 * np.median(np.abs(cross / square))


def nilearn_z(recording: Recording, contrast: str, fwhm: float | None = None) -> np.ndarray:
    """(voxels,) z scores from nilearn's AR(1) GLM with SPM's HRF, smoothed within the mask."""
    from nilearn.glm import compute_contrast, expression_to_contrast_vector
    from nilearn.glm.first_level import mean_scaling, run_glm

    total = None
    for run, series in enumerate(recording.series):
        design = recording.design(run)
        percent = mean_scaling(series)[0]
        if fwhm:
            percent = _smooth(recording, percent, fwhm)
        weights = expression_to_contrast_vector(contrast, design.columns)
        one = compute_contrast(*run_glm(percent, design.to_numpy(), "ar1"), weights, "t")
        total = one if total is None else total + one
    return total.z_score()


def _smooth(recording: Recording, series: np.ndarray, fwhm: float) -> np.ndarray:
    inside = recording.inside
    volumes = np.zeros((*inside.shape, len(series)), np.float32)
    volumes[inside] = series.T
    width = fwhm / 2.3548 / recording.voxel_size
    return ndimage.gaussian_filter(volumes, width, mode="constant", axes=(0, 1, 2))[inside].T


def strongest(z: np.ndarray, like: np.ndarray) -> np.ndarray:
    """The signs of as many of the largest z scores as another selection has voxels."""
    return np.sign(z) * (stats.rankdata(-np.abs(z), "ordinal") <= np.count_nonzero(like))


def dice(one: np.ndarray, other: np.ndarray) -> float:
    """Overlap of two selections, which for signed ones must agree in sign; 0 if both are empty."""
    return 2 * np.sum(one * other > 0) / max(1, np.count_nonzero(one) + np.count_nonzero(other))
