"""The default settings recover known effects, and find none in noise."""

import functools

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage
from support.results import traced_voxels

import boldjax
from boldjax.models.smoothing.simulate import simulate_hot_warm


def fit(simulation, model, method=None):
    events = pd.DataFrame(simulation.events)
    return boldjax.fit(simulation.bold, events, tr=simulation.tr, model=model, method=method)


@functools.cache
def smooth_field(method):
    simulation = simulate_hot_warm((48, 48, 1), height=1.0)
    return simulation, fit(simulation, boldjax.Spatial(hrf="glover"), method)


@pytest.mark.parametrize("method", [boldjax.MCMC(), boldjax.SVI()], ids=["mcmc", "svi"])
def test_smoothing_beats_least_squares_and_its_intervals_cover(method):
    simulation, result = smooth_field(method)
    truth = simulation.effect[..., 0].reshape(2, -1)
    columns = np.column_stack([simulation.regressors, np.ones(120)])
    plain = np.linalg.lstsq(columns, simulation.bold.reshape(-1, 120).T)[0][:2]
    mean, sd = (
        np.array([result.values(stat, name) for name in ("hot", "warm")])
        for stat in ("effect", "effect_sd")
    )
    assert np.mean((mean - truth) ** 2) < 0.2 * np.mean((plain - truth) ** 2)
    assert np.mean(np.abs(mean - truth) < 1.96 * sd) > 0.9
    assert np.all(result.values("widening", "hot") == 1)
    assert not result.warnings


def test_traced_effects_are_the_conditions_own_though_the_priors_were_decorrelated():
    _, result = smooth_field(boldjax.MCMC())
    draws = result.groups["posterior"]["effect"]
    voxels = traced_voxels(result)
    assert np.all(result.values("active", "hot")[voxels])
    for name in result.conditions:
        own = draws.sel(condition=name).values.reshape(-1, len(voxels))
        mean, sd = (result.values(stat, name)[voxels] for stat in ("effect", "effect_sd"))
        assert np.abs((own.mean(axis=0) - mean) / sd).max() < 4 / np.sqrt(len(own))


def test_svi_agrees_with_mcmc(tmp_path):
    (_, exact), (_, approximate) = smooth_field(boldjax.MCMC()), smooth_field(boldjax.SVI())
    sd = exact.values("effect_sd", "hot")
    # With 300 draws the chains' own error is up to 0.06 SD in the mean, and 100 give 7% in the SD.
    assert np.std((approximate.values("effect", "hot") - exact.values("effect", "hot")) / sd) < 0.07
    ratio = approximate.values("effect_sd", "hot") / sd
    assert abs(ratio.mean() - 1) < 0.03 and ratio.std() < 0.08
    assert "no R-hat" in (approximate.save(tmp_path / "out") / "report.html").read_text()


@pytest.mark.parametrize("model", [boldjax.Temporal, boldjax.SpatioTemporal, boldjax.NonAdditive])
def test_a_fading_response_is_recovered_and_a_steady_one_is_not_called_fading(model):
    simulation = simulate_hot_warm((30, 30, 1), height=4.0, fading=0.8)
    result = fit(simulation, model(hrf="glover"), boldjax.MCMC(draws=100))
    for name, truth in zip(("hot", "warm"), simulation.effect.reshape(2, -1, 120), strict=True):
        strong = truth[:, 0] > truth.max() / 2
        true_change = truth[strong, -40:].mean() - truth[strong, :40].mean()
        assert result.values("change", name)[strong].mean() == pytest.approx(true_change, abs=0.2)
        covered = np.abs(result.values("effect", name) - truth) < 1.96 * result.values(
            "effect_sd", name
        )
        assert covered.mean() > 0.9
        called = result.values("fading", name)[strong] > 0.975
        assert called.mean() > 0.9 if name == "hot" else called.mean() < 0.1


def test_noise_that_neighbours_share_is_not_taken_for_activation():
    simulation = simulate_hot_warm((48, 48, 1), height=0.0)
    smooth = ndimage.gaussian_filter(simulation.bold - 100, (1, 1, 0, 0), mode="wrap")
    noisy = simulation._replace(bold=100 + smooth / smooth.std())
    result = fit(noisy, boldjax.Spatial(), boldjax.SVI())
    for name in result.conditions:
        score = result.values("effect", name) / result.values("effect_sd", name)
        assert np.sqrt(np.mean(score**2)) < 1.1
        assert np.sqrt(np.mean((score * result.values("widening", name)) ** 2)) > 1.2
        assert result.values("active", name).mean() < 0.005


@pytest.mark.parametrize("model", [boldjax.Spatial(), boldjax.Spatial(hrf=None)])
def test_weak_blocks_with_spms_response_keep_their_size_and_are_covered(model):
    simulation = simulate_hot_warm((48, 48, 1), height=1.0, hrf="spm")
    result, truth = fit(simulation, model, boldjax.SVI()), simulation.effect[0, ..., 0].ravel()
    strong = truth > 0.5
    assert result.settings["model"]["hrf"] == "spm"
    for value, error, least in (("effect", "effect_sd", 0.85), ("estimate", "estimate_se", 0.93)):
        mean, sd = (result.values(stat, "hot")[strong] for stat in (value, error))
        assert least < mean.mean() / truth[strong].mean() < 1.07
        assert np.mean(np.abs(mean - truth[strong]) < 1.96 * sd) > 0.88


def test_the_motion_effect_agrees_with_spm(data):
    folder = data / "attention"
    mask = nib.load(folder / "mask.nii.gz")
    slab = np.asarray(mask.dataobj) * (np.abs(np.arange(mask.shape[2]) - 18) <= 1)
    result = boldjax.fit(
        folder / "bold.nii.gz",
        folder / "events_overlapping.tsv",
        confounds=folder / "confounds.tsv",
        mask=nib.Nifti1Image(slab.astype(np.uint8), mask.affine),
        slice_time_ref=0.5,
        model=boldjax.Spatial(),
        method=boldjax.SVI(),
    )
    score = result.values("effect", "motion") / result.values("effect_sd", "motion")
    spm = nib.load(folder / "spmT_motion.nii.gz").get_fdata()[result.space.mask]
    assert np.corrcoef(score, spm)[0, 1] > 0.8
