"""The classical tests that the selections are held against, and how all of them are scored."""

import numpy as np
from scipy import linalg, ndimage, stats

from boldjax.models.hrf import regressors
from boldjax.study import Study

FDR = 0.05
_TFCE_STEPS = 100


def glm_z(study: Study, weights: np.ndarray) -> np.ndarray:
    """(voxels,) z scores of nilearn's AR(1) GLM, with SPM's HRF and the study's nuisance terms.

    Runs are joined, since a condition may be missing from some of them.
    """
    from nilearn.glm import compute_contrast
    from nilearn.glm.first_level import run_glm

    task = [regressors(run.events, run.frame_times, len(weights), "spm") for run in study.runs]
    design = np.hstack([np.vstack(task), linalg.block_diag(*(run.nuisance for run in study.runs))])
    series = np.vstack([run.series for run in study.runs]).astype(float)
    padded = np.pad(weights, (0, design.shape[1] - len(weights)))
    return compute_contrast(*run_glm(series, design, "ar1"), padded, "t").z_score()


def benjamini_hochberg(z: np.ndarray) -> np.ndarray:
    """Two-sided selection at the nominal rate."""
    return stats.false_discovery_control(2 * stats.norm.sf(np.abs(z))) <= FDR


def tfce(z: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Smith and Nichols's (2009) enhancement of each sign, with their E = 0.5 and H = 2."""
    volume, total = np.zeros((2, *inside.shape))
    volume[inside] = z
    for height in np.linspace(0, np.abs(z).max(), _TFCE_STEPS + 1)[1:]:
        for sign in (1, -1):
            label = ndimage.label(sign * volume >= height)[0]
            total += (label > 0) * np.sqrt(np.bincount(label.ravel()))[label] * height**2
    return total[inside]


def false_share(selected: np.ndarray, truth: np.ndarray) -> float:
    """The false discovery proportion."""
    return (selected & ~truth).sum() / max(1, selected.sum())


def matched_power(score: np.ndarray, truth: np.ndarray) -> float:
    """Power at the lowest threshold whose actual false discovery proportion is at most 0.05."""
    order = np.argsort(-score)
    found = np.cumsum(truth[order])
    allowed = 1 - found / np.arange(1, len(truth) + 1) <= FDR
    allowed[:-1] &= np.diff(score[order]) != 0  # a threshold cannot separate ties
    return found[allowed].max(initial=0) / truth.sum()
