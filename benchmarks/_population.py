"""What the population benchmarks share: fits of arrays, the classical test, and made-up maps."""

from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage, stats

import boldjax
from boldjax._analyses.population.effects import infer_population
from boldjax._job import Job
from boldjax.study import RegionSpace, Space, VoxelSpace
from boldjax.study._population.design import plan_design

from ._harness import data_folder

FDR = 0.05


def fit(
    values: np.ndarray,
    space: Space,
    errors: np.ndarray | None = None,
    *,
    covariate: Any = None,
    method: Any = None,
    seed: int = 0,
    **settings: Any,
) -> dict[str, np.ndarray]:
    """The maps of the mean of (subjects, voxels) values, or of a covariate's one term."""
    labels = [f"sub-{number}" for number in range(len(values))]
    table = None if covariate is None else pd.DataFrame({"subject": labels, "x": covariate})
    design = plan_design(labels, table, None if covariate is None else "x")
    found = infer_population(
        {"effect": (values, errors)},
        design,
        space,
        boldjax.Population(**settings),
        method or boldjax.VB(),
        Job(seed=seed),
    )
    return {one.stat: one.values for one in found.maps}


def t_test(values: np.ndarray, covariate: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Least-squares t, and its two-sided selection by Benjamini and Hochberg's rule."""
    design = np.ones((len(values), 1))
    if covariate is not None:
        is_text = np.asarray(covariate).dtype.kind == "U"
        column = np.unique(covariate, return_inverse=True)[1] if is_text else covariate
        design = np.column_stack([design, column])
    solver, dof = np.linalg.pinv(design), len(values) - design.shape[1]
    coefficient = solver @ values
    variance = np.sum((values - design @ coefficient) ** 2, axis=0) / dof
    t = coefficient[-1] / np.sqrt(variance * (solver[-1] @ solver[-1]))
    return t, stats.false_discovery_control(2 * stats.t.sf(np.abs(t), dof)) <= FDR


def score(selected: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """Power and the false discovery proportion."""
    selected = selected != 0
    return selected[truth].mean(), np.sum(selected & ~truth) / max(selected.sum(), 1)


def box(*shape: int) -> VoxelSpace:
    return VoxelSpace(np.ones(shape, bool), np.diag([3.0, 3, 3, 1]))


def regions(count: int) -> RegionSpace:
    return RegionSpace(tuple(map(str, range(count))))


def noise(rng: np.random.Generator, subjects: int, space: VoxelSpace, fwhm: float) -> np.ndarray:
    """(subjects, voxels) standard normal values, smooth over ``fwhm`` voxels."""
    white = rng.standard_normal((subjects, *space.mask.shape), np.float32)
    smooth = ndimage.gaussian_filter(white, fwhm / 2.355, mode="wrap", axes=(1, 2, 3))
    return smooth[:, space.mask] / smooth.std()


def blobs(rng: np.random.Generator, space: VoxelSpace, count: int, radius: float) -> np.ndarray:
    """(voxels,) whether each is within ``radius`` mm of one of some random voxels."""
    centres = space.coordinates[rng.choice(space.size, count)]
    return np.linalg.norm(space.coordinates[:, None] - centres, axis=-1).min(axis=1) <= radius


def reappraisal() -> tuple[np.ndarray, VoxelSpace, np.ndarray]:
    """Thirty subjects' contrasts, their space, and the behavioural covariate."""
    folder = data_folder() / "reappraisal"
    mask: Any = nib.load(folder / "mask.nii.gz")
    space = VoxelSpace(mask.get_fdata() > 0, mask.affine)
    values = np.asarray(nib.load(folder / "contrasts.nii.gz").dataobj, np.float32)[space.mask].T
    success = pd.read_csv(folder / "participants.tsv", sep="\t")["success"].to_numpy()
    return np.ascontiguousarray(values), space, success
