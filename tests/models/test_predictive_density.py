"""The held-out density against dense Gaussian algebra, with covariances built independently."""

import numpy as np
import pytest
import pywt
from scipy import linalg, stats

from boldjax.models._predictive import (
    Effects,
    autoregressive_noise,
    error_contrasts,
    score_run,
    wavelet_noise,
)
from boldjax.study import Run

SCANS, VOXELS, CONDITIONS = 32, 5, 2
VARIANCE = np.array([0.5, 1.0, 2.0, 3.0, 1.5])
LEVELS = np.array([1.3, 0.8, 1.1, 0.9, 1.0])


def wavelet_covariance(variance, memory, levels):
    with pytest.warns(UserWarning, match="boundary"):
        parts = pywt.wavedec(np.eye(SCANS), "db2", "periodization", 5, axis=0)
    scale = np.repeat([0, 0, 1, 2, 3, 4], [len(part) for part in parts]) + len(levels) - 5
    spectrum = variance * levels[np.maximum(scale, 0)] * 2.0 ** (-memory * scale)
    return np.vstack(parts).T * spectrum @ np.vstack(parts)


def ar2_covariance(variance, first, second):
    weights, correlation = (first * (1 - second), second), [1, first]
    while len(correlation) < SCANS:
        correlation.append(weights[0] * correlation[-1] + weights[1] * correlation[-2])
    return variance * linalg.toeplitz(correlation)


def noise_and_covariances(kind):
    memory = np.array([0.0, 0.4, 0.4, 1.2, 0.83])
    partials = np.array([[0.5, -0.2, 0.5, 0.0, 0.8], [0.2, 0.1, 0.2, 0.0, -0.3]])
    if kind == "white":
        return autoregressive_noise(VARIANCE, np.zeros(0)), [v * np.eye(SCANS) for v in VARIANCE]
    if kind == "autoregressive":
        covariances = list(map(ar2_covariance, VARIANCE, *partials))
        return autoregressive_noise(VARIANCE, partials), covariances
    levels = {"wavelet": LEVELS, "shorter fit": LEVELS[1:], "longer fit": np.r_[2, LEVELS]}[kind]
    covariances = [wavelet_covariance(*pair, levels) for pair in zip(VARIANCE, memory, strict=True)]
    return wavelet_noise(VARIANCE, memory, levels, "db2"), covariances


class Case:
    """Effects that are zero or Gaussian, and a run with a mean, a trend and a censored scan."""

    def __init__(self):
        rng = np.random.default_rng(0)
        terms = np.column_stack([np.ones(SCANS), np.arange(SCANS), np.eye(SCANS)[3]])
        self.nuisance = np.linalg.qr(terms)[0]
        self.series = rng.normal(size=(SCANS, VOXELS))
        self.designs = rng.normal(size=(3, SCANS, CONDITIONS))
        self.position = np.array([0, 0.25, 1, 1.5, 2])
        self.chance = np.array([1, 0.5, 0.01, 0.9, 1])
        self.mean = rng.normal(0, 0.3, (CONDITIONS, VOXELS))
        roots = rng.normal(0, 0.3, (CONDITIONS, CONDITIONS, VOXELS))
        self.covariance = np.einsum("ikv,jkv->ijv", roots, roots)

    def score(self, noise, added=0):
        mean = self.chance * self.mean
        square = self.chance * (self.covariance + self.mean[:, None] * self.mean)
        covariance = square - mean[:, None] * mean
        effects = Effects(lambda v: (mean[:, v], covariance[..., v]), self.chance, self.position)
        run = Run(self.series + added, 2.0, np.arange(SCANS), None, self.nuisance)
        return score_run(run, self.designs, effects, noise, 3)

    def dense(self, covariances, scans=SCANS):
        """Each voxel's log density over the first scans, with and without its effects."""
        contrasts = np.zeros((SCANS, scans - 3))
        contrasts[:scans] = linalg.null_space(self.nuisance[:scans].T)
        densities = []
        for voxel, noise in enumerate(covariances):
            weights = [np.interp(self.position[voxel], range(3), unit) for unit in np.eye(3)]
            design = contrasts.T @ np.tensordot(weights, self.designs, 1)
            seen, noise = contrasts.T @ self.series[:, voxel], contrasts.T @ noise @ contrasts
            spread = noise + design @ self.covariance[..., voxel] @ design.T
            slab = stats.multivariate_normal(design @ self.mean[:, voxel], spread).pdf(seen)
            spike = stats.multivariate_normal(cov=noise).pdf(seen)
            densities.append([self.chance[voxel] * slab + (1 - self.chance[voxel]) * spike, spike])
        return np.log(densities).T


@pytest.mark.parametrize(
    "kind", ["white", "autoregressive", "wavelet", "shorter fit", "longer fit"]
)
def test_density_is_the_dense_one_at_the_end_of_every_stretch(kind):
    case, (noise, covariances) = Case(), noise_and_covariances(kind)
    score = case.score(noise)
    with_task, without_task = case.dense(covariances)
    np.testing.assert_allclose(score.by_voxel, with_task, rtol=1e-9)
    np.testing.assert_allclose(score.without_task, without_task.sum(), rtol=1e-9)
    so_far = [case.dense(covariances, 3 + end)[0].sum() for end in np.cumsum(score.contrasts)]
    np.testing.assert_allclose(np.cumsum(score.by_stretch), so_far, rtol=1e-9)


def test_nuisance_terms_change_nothing():
    case, (noise, _) = Case(), noise_and_covariances("wavelet")
    drift = case.nuisance @ np.random.default_rng(1).normal(0, 1e3, (3, VOXELS))
    np.testing.assert_allclose(case.score(noise, drift).by_stretch, case.score(noise).by_stretch)


def test_white_noise_scores_alike_in_both_noise_models():
    wavelet = wavelet_noise(VARIANCE, np.zeros(VOXELS), np.ones(5), "db4")
    white = autoregressive_noise(VARIANCE, np.zeros(0))
    np.testing.assert_allclose(Case().score(wavelet).by_voxel, Case().score(white).by_voxel)


def test_contrasts_stay_exact_where_the_first_scans_barely_tell_the_terms_apart():
    cosines = np.cos(np.outer(np.arange(300) + 0.5, np.arange(15)) * np.pi / 300)
    nuisance = np.linalg.qr(np.column_stack([cosines, np.eye(300)[:, [0, 299]]]))[0]
    contrasts = error_contrasts(nuisance)
    whole = np.column_stack([nuisance, contrasts])
    np.testing.assert_allclose(whole.T @ whole, np.eye(300), atol=1e-12)
    assert not np.tril(contrasts, -18).any()
