"""What subjects gain by sharing places, and what they lose if they have none in common.

python -m benchmarks.group_places [vb] [mcmc] [svi]
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage, stats

import boldjax
from boldjax.models.group.simulate import SimulatedSubject, block_design
from boldjax.models.hrf import regressors

from ._group import by_subject, fit_simulated
from ._harness import print_table, run_parts

SUBJECTS, SIDE, PATCH, SCANS = 20, 24, 8, 128
SEEDS = (11, 12)
MODEL = boldjax.Group(scaling="none")
METHODS = {"vb": boldjax.VB(), "mcmc": boldjax.MCMC(warmup=100, draws=150), "svi": boldjax.SVI()}


def patches(corners: np.ndarray) -> np.ndarray:
    """(subjects, voxels) a square for each subject; they wrap round, so no place is favoured."""
    square = np.zeros((SIDE, SIDE), bool)
    square[:PATCH, :PATCH] = True
    return np.array([np.roll(square, corner, (0, 1)).ravel() for corner in corners])


def same(_: np.random.Generator) -> np.ndarray:
    return patches(np.full((SUBJECTS, 2), 3))


def differing(generator: np.random.Generator) -> np.ndarray:
    return patches(generator.integers(SIDE, size=(SUBJECTS, 2)))


def two_kinds(_: np.random.Generator) -> np.ndarray:
    return patches(np.repeat([[3, 3], [14, 14]], [14, 6], axis=0))


def one_apart(_: np.random.Generator) -> np.ndarray:
    return patches(np.repeat([[3, 3], [14, 14]], [19, 1], axis=0))


# The places, the z score, and the SD in voxels of the kernel that smooths the noise
CASES: dict[str, tuple[Callable[[np.random.Generator], np.ndarray], float, float]] = {
    "The same, z = 2": (same, 2, 0),
    "Differing, z = 2": (differing, 2, 0),
    "Differing, z = 4": (differing, 4, 0),
    "Differing, z = 4, smooth noise": (differing, 4, 1),
    "14 and 6 alike, z = 3": (two_kinds, 3, 0),
    "All but the last alike, z = 3": (one_apart, 3, 0),
}


def simulate(
    truth: np.ndarray, z: float, smoothing: float, generator: np.random.Generator
) -> tuple[list, np.ndarray]:
    """Subjects in temporally white noise, and the (subjects, voxels) z scores of least squares."""
    response = regressors(block_design(SCANS), np.arange(float(SCANS)), 1, "spm")[:, 0]
    response -= response.mean()
    response /= np.linalg.norm(response)
    noise = generator.normal(size=(len(truth), SIDE, SIDE, SCANS))
    noise = ndimage.gaussian_filter(noise, smoothing, mode="wrap", axes=(1, 2))
    series = z * truth[..., None] * response + noise.reshape(*truth.shape, SCANS) / noise.std()
    images = series.reshape(-1, SIDE, SIDE, 1, SCANS).astype(np.float32)
    return [SimulatedSubject(one, *[None] * 4) for one in images], series @ response


def score(selected: np.ndarray, truth: np.ndarray) -> list[float]:
    """Means over subjects of MCC and FDP, and the last subject's true and false voxels."""
    hits, chosen, real = (selected & truth).sum(1), selected.sum(1), truth.sum(1)
    size = truth.shape[1]
    spread = np.sqrt(chosen * real * (size - chosen) * (size - real))
    mcc = (size * hits - chosen * real) / np.maximum(spread, 1)
    fdp = (chosen - hits) / np.maximum(chosen, 1)
    return [mcc.mean(), fdp.mean(), hits[-1], chosen[-1] - hits[-1]]


def compare(name: str) -> None:
    def rows(case: str) -> list[list[object]]:
        layout, z, smoothing = CASES[case]
        found: dict[str, list] = {"shared": [], "not shared": [], "GLM and BH": []}
        for seed in SEEDS:
            generator = np.random.default_rng(seed)
            truth = layout(generator)
            cohort, scores = simulate(truth, z, smoothing, generator)
            adjusted = stats.false_discovery_control(2 * stats.norm.sf(np.abs(scores)), axis=1)
            found["GLM and BH"].append([*score(adjusted <= 0.05, truth), np.nan])
            for label, shares in (("shared", True), ("not shared", False)):
                model = dataclasses.replace(MODEL, share_places=shares)
                result = fit_simulated(cohort, model=model, method=METHODS[name], seed=seed)
                prevalence = result.values("prevalence")[truth[0]].mean()
                found[label].append([*score(by_subject(result, "active") > 0, truth), prevalence])
        return [[case, label, *np.mean(values, axis=0)] for label, values in found.items()]

    header = ["Places", "Fit", "MCC", "FDP", "Last subject: true", "False", "Prevalence in first"]
    title = f"{name}: {SUBJECTS} subjects, means of {len(SEEDS)} replicates"
    print_table(title, header, (row for case in CASES for row in rows(case)))


if __name__ == "__main__":
    run_parts(__doc__, **{name: partial(compare, name) for name in METHODS})
