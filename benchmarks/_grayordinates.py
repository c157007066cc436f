"""A made-up run of the Human Connectome Project's size; as a program, nilearn's GLM of it."""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel import cifti2, gifti

TR = 0.72
CONDITIONS = ("face", "place", "body", "tool")


def write_study(folder: Path, vertices: int, scans: int) -> tuple[int, Path, Path, list[Path]]:
    """Returns the number of grayordinates, and the files. 32,492 vertices make 91,282."""
    from scipy.signal import lfilter

    axes, meshes, points = [], [], []
    for side, count, turn in (("Left", 29_696, 1), ("Right", 29_716, -1)):
        own = (_sphere(vertices) * [30, 80, 50] - [32, 0, 0]) * [turn, 1, 1]
        kept = np.arange(vertices - count * vertices // 32_492, vertices)
        axes.append(cifti2.BrainModelAxis.from_surface(kept, vertices, f"Cortex{side}"))
        meshes.append(_write_mesh(folder / f"{side[0]}.midthickness.surf.gii", own))
        points.append(own[kept])
    affine = nib.affines.from_matvec(np.diag([-2.0, 2, 2]), [90, -126, -72])
    grid = np.indices((91, 109, 91)).reshape(3, -1).T
    nearest = np.argsort(np.linalg.norm(grid - [45, 54, 36], axis=1), kind="stable")
    voxels = grid[np.sort(nearest[: 31_870 * vertices // 32_492])]
    for side, half in zip(("Right", "Left"), np.array_split(voxels, 2), strict=True):
        axes.append(cifti2.BrainModelAxis(f"Thalamus{side}", half, None, affine, (91, 109, 91)))
    points = np.vstack([*points, nib.affines.apply_affine(affine, voxels)])

    onsets = np.arange(5, scans * TR - 20, 20)
    events = pd.DataFrame({"onset": onsets, "duration": 12})
    events["trial_type"] = np.resize(CONDITIONS, len(onsets))
    events.to_csv(folder / "events.tsv", sep="\t", index=False)
    design, rng = _design(events, scans), np.random.default_rng(0)
    series = rng.standard_normal((len(points), scans), np.float32)
    for block in np.array_split(series, 100):
        block[:] = 100 + lfilter([1], [1, -0.4], block)
    for name in CONDITIONS:
        for centre in rng.choice(points, 6):
            series[np.linalg.norm(points - centre, axis=1) < 14] += 0.6 * design[name].to_numpy()
    header = cifti2.SeriesAxis(0, TR, scans), sum(axes[1:], axes[0])
    nib.save(cifti2.Cifti2Image(series.T, header), folder / "bold.dtseries.nii")
    return len(points), folder / "bold.dtseries.nii", folder / "events.tsv", meshes


def _sphere(size: int) -> np.ndarray:
    """Evenly spread points, in order along x."""
    x, angle = 1 - (2 * np.arange(size) + 1) / size, np.arange(size) * np.pi * (3 - np.sqrt(5))
    return np.c_[x, np.sqrt(1 - x**2) * np.cos(angle), np.sqrt(1 - x**2) * np.sin(angle)]


def _write_mesh(path: Path, points: np.ndarray) -> Path:
    from scipy.spatial import ConvexHull

    faces = ConvexHull(_sphere(len(points))).simplices
    inwards = np.linalg.det(points[faces] - points.mean(axis=0)) < 0
    faces[inwards] = faces[inwards, ::-1]
    arrays = [
        gifti.GiftiDataArray(points.astype(np.float32), "pointset"),
        gifti.GiftiDataArray(faces.astype(np.int32), "triangle"),
    ]
    nib.save(gifti.GiftiImage(darrays=arrays), path)
    return path


def _design(events: pd.DataFrame, scans: int) -> pd.DataFrame:
    from nilearn.glm.first_level import make_first_level_design_matrix

    return make_first_level_design_matrix(TR * np.arange(scans), events, "spm", high_pass=1 / 128)


if __name__ == "__main__":
    from nilearn.glm import compute_contrast
    from nilearn.glm.first_level import mean_scaling, run_glm

    percent = mean_scaling(nib.load(sys.argv[1]).get_fdata(dtype=np.float32))[0]
    matrix = _design(pd.read_table(sys.argv[2]), len(percent))
    fitted = run_glm(percent, matrix.to_numpy(), "ar1")
    for condition in CONDITIONS:
        compute_contrast(*fitted, np.float64(matrix.columns == condition), "t").z_score()
