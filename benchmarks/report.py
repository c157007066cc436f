"""The size of a whole-brain report with ten maps, and its time beside nilearn's fit.

    python -m benchmarks.report [SCANS]

The study is simulated on nilearn's 2 mm MNI mask: five conditions and five contrasts, by default
in 300 scans. Each time is taken in a new process. The report's includes its own imports, the
template and an atlas's table; nilearn's is its fit and the ten z maps, without its imports.
"""

import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip

from ._harness import print_table, run_python

ROUNDS = 1
TR = 2.0
CONDITIONS = list("abcde")
CONTRASTS = ["a - b", "b - c", "c - d", "d - e", "e - a"]


def write_study(folder: Path, scans: int) -> None:
    """Each condition drives a smooth tenth of the brain, under white noise."""
    from nilearn.datasets import load_mni152_brain_mask
    from scipy import ndimage

    mask, random = load_mni152_brain_mask(2), np.random.default_rng(0)
    inside = mask.get_fdata() > 0
    onset = np.arange(4, TR * scans - 16, 16)
    condition = np.arange(len(onset)) % len(CONDITIONS)
    since = TR * np.arange(scans)[:, None] - onset - 5
    design = ((since >= 0) & (since < 8)) @ np.eye(len(CONDITIONS))[condition]
    fields = ndimage.gaussian_filter(random.normal(size=(5, *inside.shape)), (0, 3, 3, 3))[
        :, inside
    ]
    effect = np.maximum(fields / fields.std() - 1.2, 0)
    volumes = np.zeros((*inside.shape, scans), np.int16, order="F")
    for scan, row in enumerate(design):
        volumes[inside, scan] = 1000 + 20 * row @ effect + random.normal(0, 10, inside.sum())
    bold = nib.Nifti1Image(volumes, mask.affine)
    bold.set_sform(mask.affine, "mni")
    bold.header.set_zooms((2, 2, 2, TR))
    with igzip.open(folder / "bold.nii.gz", "wb", compresslevel=1) as file:
        file.write(bold.to_bytes())
    mask.to_filename(folder / "mask.nii.gz")
    cubes = np.ravel_multi_index(np.indices(inside.shape) // 16, (8, 8, 8)) + 1
    nib.save(nib.Nifti1Image(cubes.astype(np.int16), mask.affine), folder / "atlas.nii.gz")
    events = {"onset": onset, "duration": 8, "trial_type": np.take(CONDITIONS, condition)}
    pd.DataFrame(events).to_csv(folder / "events.tsv", sep="\t", index=False)


def time_nilearn(folder: str) -> None:
    from nilearn.glm.first_level import FirstLevelModel

    start = time.perf_counter()
    model = FirstLevelModel(t_r=TR, hrf_model="spm", mask_img=f"{folder}/mask.nii.gz")
    model.fit(f"{folder}/bold.nii.gz", pd.read_table(f"{folder}/events.tsv"))
    for expression in (*CONDITIONS, *CONTRASTS):
        model.compute_contrast(expression)
    print(time.perf_counter() - start)


def time_report(folder: str) -> None:
    """What saving takes with the report, less what it takes without."""
    import boldjax

    result, seconds = boldjax.load(f"{folder}/out"), []
    result.add_anatomy(atlas=f"{folder}/atlas.nii.gz")
    for report in (False, False, True):  # the first loads the writers
        start = time.perf_counter()
        result.save(f"{folder}/saved", overwrite=True, report=report)
        seconds.append(time.perf_counter() - start)
    print(seconds[2] - seconds[1])


def main(scans: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_study(Path(folder), scans)
        files = [f"--{key}={folder}/{key}.nii.gz" for key in ("bold", "mask")]
        files += [f"--events={folder}/events.tsv", f"--out={folder}/out"]
        flags = [f"--tr={TR}", "--method=vb", "--no-report", "--quiet"]
        flags += [f"--contrast={expression}={expression}" for expression in CONTRASTS]
        run_python("-m", "boldjax", "fit", *files, *flags)
        calls = [
            f"import benchmarks.report as report; report.time_{part}({folder!r})"
            for part in ("report", "nilearn")
        ]
        times = [[float(run_python("-c", call).output) for call in calls] for _ in range(ROUNDS)]
        megabytes = Path(folder, "saved", "report.html").stat().st_size / 1e6
        voxels = np.count_nonzero(nib.load(f"{folder}/mask.nii.gz").get_fdata())
    report, peer = np.median(times, axis=0)
    print_table(
        f"{voxels:,} voxels, {scans} scans and ten maps; median of {ROUNDS}",
        ["Report (MB)", "Report (s)", "nilearn's fit (s)", "Ratio"],
        [[megabytes, report, peer, report / peer]],
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 300)
