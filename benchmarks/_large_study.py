"""A simulated study as fMRIPrep writes it, and nilearn's analysis of it."""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip

TR, SCANS = 2.0, 300
_NETWORKS = 12
CONTRASTS = {"first": "c00 - c01", "second": "c02 - c03"}


def write_study(folder: Path, millimetres: int, conditions: int, runs: int = 2) -> None:
    """Gzipped float32 runs on the MNI brain, with autocorrelated noise, some of it shared.

    Every condition drives a smooth twentieth of the brain that all share, and another of its own.
    """
    from nilearn.datasets import load_mni152_brain_mask
    from scipy import ndimage, signal

    from boldjax.models.hrf import regressors
    from boldjax.study import Events

    folder.mkdir(parents=True, exist_ok=True)
    mask, rng = load_mni152_brain_mask(millimetres), np.random.default_rng(0)
    inside = mask.get_fdata() > 0

    def fields(count: int) -> np.ndarray:
        shape = (count, *inside.shape)
        smooth = ndimage.gaussian_filter(
            rng.standard_normal(shape, np.float32), (0, *[7 / millimetres] * 3)
        )
        return smooth[:, inside] / smooth.std()

    def slow(count: int) -> np.ndarray:
        noise = rng.standard_normal((SCANS, count), np.float32)
        return signal.lfilter(np.float32([1]), np.float32([1, -0.3]), noise, axis=0)

    patches = fields(conditions + 1)
    effect = np.where(patches > 1.65, patches, 0)
    effect, loadings = effect[0] + effect[1:], 0.15 * fields(_NETWORKS)
    labels = np.array_split(np.arange(80 * runs) % conditions, runs)
    for run, label in enumerate(labels, 1):
        onset = 8 + 7.0 * np.arange(len(label)) + rng.uniform(-2, 2, len(label))
        events = Events(
            onset, np.full(len(onset), 2.0), np.ones(len(onset)), rng.permutation(label)
        )
        design = regressors(events, TR * np.arange(SCANS), conditions, "spm").astype(np.float32)
        percent = design @ (2 * effect) + slow(_NETWORKS) @ loadings + slow(inside.sum())
        volumes = np.zeros((*inside.shape, SCANS), np.float32, order="F")
        volumes[inside] = (1000 + 10 * percent).T
        bold = nib.Nifti1Image(volumes, mask.affine)
        bold.set_sform(mask.affine, "mni")
        bold.header.set_zooms((*[millimetres] * 3, TR))
        bold.header.set_xyzt_units("mm", "sec")
        with igzip.open(folder / f"bold{run}.nii.gz", "wb", compresslevel=1) as file:
            bold.to_stream(file)
        names = [f"c{index:02}" for index in events.condition]
        table = pd.DataFrame({"onset": onset, "duration": 2.0, "trial_type": names})
        table.to_csv(folder / f"events{run}.tsv", sep="\t", index=False)
        motion = pd.DataFrame(slow(6).cumsum(axis=0) / 100, columns=list("uvwxyz"))
        motion.to_csv(folder / f"confounds{run}.tsv", sep="\t", index=False)
    mask.to_filename(folder / "mask.nii.gz")


def study_files(folder: Path) -> dict[str, list[str]]:
    """The keywords of ``boldjax.fit``."""
    patterns = {"bold": "bold*", "events": "events*", "confounds": "confounds*", "mask": "mask*"}
    return {key: sorted(map(str, folder.glob(pattern))) for key, pattern in patterns.items()}


def fit_by_nilearn(folder: Path, out: Path) -> None:
    """The AR(1) GLM, with a z map written for each condition and contrast."""
    from nilearn.glm.first_level import FirstLevelModel

    files = study_files(folder)
    events, confounds = (list(map(pd.read_table, files[key])) for key in ("events", "confounds"))
    model = FirstLevelModel(t_r=TR, hrf_model="spm", high_pass=1 / 128, mask_img=files["mask"][0])
    model.fit(files["bold"], events, confounds)
    out.mkdir(exist_ok=True)
    conditions = {name: name for name in sorted(set(events[0]["trial_type"]))}
    for name, expression in (conditions | CONTRASTS).items():
        model.compute_contrast([expression] * len(events)).to_filename(out / f"{name}.nii.gz")


if __name__ == "__main__":
    fit_by_nilearn(*map(Path, sys.argv[1:]))
