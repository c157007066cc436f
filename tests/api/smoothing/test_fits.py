"""Whole fits of the tiny problem: against NUTS on the programs, and as results."""

import functools

import jax
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats
from support.results import assert_same_result, traced_voxels
from support.smoothing import MASK, MODELS, VOXELS, tiny_inputs, tiny_problem, tiny_program

import boldjax
from boldjax._cli.main import main
from boldjax.results import effective_sample_size

DRAWS = 1500


@functools.cache
def tiny_fit(name):
    method = boldjax.MCMC(draws=DRAWS)
    contrasts = {"<a over b>": "a - b", "either": "a - b; b"}
    return boldjax.fit(
        **tiny_inputs(), model=MODELS[name], method=method, contrasts=contrasts, trace=[(3, 4, 0)]
    )


def standard_error(draws):
    """Of the mean of (chains, draws) values."""
    return draws.std() / np.sqrt(effective_sample_size(draws))


@pytest.mark.parametrize("name", MODELS)
def test_free_precisions_match_nuts_on_the_program(name):
    result, design = tiny_fit(name), tiny_problem(MODELS[name]).design
    with jax.enable_x64(True):
        kernel = NUTS(tiny_program(MODELS[name]), max_tree_depth=5)
        nuts = MCMC(kernel, num_warmup=300, num_samples=3000, progress_bar=False)
        nuts.run(jax.random.key(0))
        exact = jax.device_get(nuts.get_samples())

    posterior = result.groups["posterior"]
    ours = np.log(np.dstack([posterior[key].values for key in posterior if key != "effect"]))
    assert ours.shape[2] == exact["precision"].shape[1]
    for own, other in zip(np.moveaxis(ours, 2, 0), np.log(exact["precision"]).T, strict=True):
        error = np.hypot(standard_error(own), standard_error(other[None]))
        assert abs(own.mean() - other.mean()) < 4 * error
        assert abs(own.std() - other.std()) < 4 * error

    effects = np.array([design.effects(draw) for draw in exact["coefficients"]])
    traced = posterior["effect"].values.reshape(2, DRAWS, -1).transpose(2, 0, 1)
    expected = effects.mean(axis=-1)[..., traced_voxels(result)].reshape(len(effects), -1)
    for own, other in zip(traced, expected.T, strict=True):
        error = np.hypot(standard_error(own), standard_error(other[None]))
        assert abs(own.mean() - other.mean()) < 4 * error
        assert abs(own.std() - other.std()) < 4 * error

    scans = slice(None, None, 13)
    effects = effects[..., scans]
    contrast = (effects[:, 0] - effects[:, 1]).reshape(len(effects), -1)
    fewest = min(
        effective_sample_size(x[None], kind) for x in contrast.T for kind in ("bulk", "tail")
    )
    tolerance = 4 * np.sqrt(1 / fewest + 1 / (2 * DRAWS))
    mean, sd, above = (
        np.broadcast_to(result.values(stat, "<a over b>").reshape(VOXELS, -1), (VOXELS, 40))[
            :, scans
        ].ravel()
        for stat in ("effect", "effect_sd", "exceedance")
    )
    assert np.abs((mean - contrast.mean(axis=0)) / sd).max() < tolerance
    assert np.abs(sd / contrast.std(axis=0) - 1).max() < tolerance
    assert np.abs(above - np.mean(contrast > 0.5, axis=0)).max() < tolerance / 2
    np.testing.assert_allclose(
        result.values("variance"), np.mean(1 / exact["noise_precision"], 0), rtol=tolerance / 2
    )


@pytest.mark.parametrize("name", MODELS)
def test_maps_have_a_time_axis_only_where_effects_vary(name):
    result = tiny_fit(name)
    shape = MASK.shape if name == "spatial" else (*MASK.shape, 40)
    for stat in ("probability", "active", "sign", "effect", "effect_sd", "exceedance"):
        image = result.map(stat, "b")
        assert image.shape == shape
        assert not image.get_fdata()[~MASK].any()
    assert result.map("estimate", "b").shape == result.map("estimate_se", "b").shape == MASK.shape
    assert result.diagnostics["max_r_hat"] < 1.05


@pytest.mark.parametrize("name", MODELS)
def test_the_named_place_is_traced_first_and_the_log_density_is_kept(name):
    groups = tiny_fit(name).groups
    effect = groups["posterior"]["effect"]
    assert effect.dims == ("chain", "draw", "condition", "place")
    assert [float(groups["constant_data"][axis][0]) for axis in "xyz"] == [3, 4, 0]
    assert groups["sample_stats"]["lp"].shape == (2, DRAWS)
    assert np.isfinite(groups["sample_stats"]["lp"]).all()


@pytest.mark.parametrize("name", ["spatial", "spatiotemporal"])
def test_several_expressions_ask_whether_any_is_not_zero(name):
    result = tiny_fit(name)
    mean, covariance = (result.groups["effects"][key].values for key in ("mean", "covariance"))
    # "a - b; b" spans both conditions.
    inverse = np.linalg.inv(np.moveaxis(covariance, (0, 1), (-2, -1)).astype(float))
    wald = np.einsum("c...,...cd,d...->...", mean, inverse, mean)
    np.testing.assert_allclose(result.values("f_statistic", "either"), wald / 2, rtol=1e-3)
    active = result.values("active", "either") > 0
    assert wald[active].min() > wald[~active].max(initial=0)


def test_probabilities_resolve_far_beyond_the_number_of_draws():
    result = tiny_fit("temporal")
    score = result.values("effect", "a") / result.values("effect_sd", "a")
    freedom = 40 - 4 - 2
    tail = stats.t.sf(score * np.sqrt(freedom / (freedom - 2)), freedom)
    assert tail.min() < 1 / (2 * DRAWS)
    np.testing.assert_allclose(1 - result.values("probability", "a"), tail, rtol=0.03, atol=2e-7)


def test_change_compares_the_last_third_with_the_first():
    result = tiny_fit("spatiotemporal")
    effect, change = result.values("effect", "a"), result.values("change", "a")
    np.testing.assert_allclose(change, effect[:, -13:].mean(1) - effect[:, :13].mean(1), atol=1e-4)
    np.testing.assert_array_equal(result.values("fading", "a") > 0.5, change < 0)


def test_fitted_courses_are_the_regressors_times_the_effects():
    result, problem = tiny_fit("nonadditive"), tiny_problem(MODELS["nonadditive"])
    courses, regressors = result.groups["courses"], result.groups["design"]["regressors"].values
    voxel = int(courses["voxel"][0])
    signal = sum(regressors[:, i] * result.values("effect", c)[voxel] for i, c in enumerate("ab"))
    runs = zip(problem.nuisance, np.split(signal, [22]), strict=True)
    expected = np.concatenate([own - terms @ (terms.T @ own) for terms, own in runs])
    np.testing.assert_allclose(courses["fitted"][:, 0], expected, atol=1e-4)


@pytest.mark.parametrize("name", ["spatial", "spatiotemporal"])
def test_a_stored_fit_has_its_report_and_gives_the_same_contrast_later(name, tmp_path):
    result = tiny_fit(name)
    stored = boldjax.load(result.save(tmp_path / "out"))
    assert_same_result(result, stored)
    stored.contrast("a - b", "later")
    stored.contrast("a - b; b", "either later")
    of_one = {"sign", "effect", "effect_sd", "exceedance", "estimate", "estimate_se"}
    for first, later, own in (
        ("<a over b>", "later", of_one),
        ("either", "either later", {"f_statistic"}),
    ):
        for stat in {"probability", "active"} | own:
            np.testing.assert_array_equal(stored.values(stat, later), result.values(stat, first))

    page = (tmp_path / "out" / "report.html").read_text()
    assert "<a over b>" not in page
    assert "a - b; b" in page
    for words in ("&lt;a over b&gt;", "Stretched P(effect", "Jarque-Bera", "P(effect &gt; 0.500)"):
        assert words in page
    assert ("credible band" in page) == ("Scan 40" in page) == (name != "spatial")


def test_a_condition_without_a_response_is_left_out_and_changes_nothing():
    inputs = dict(tiny_inputs())
    late = pd.DataFrame({"onset": [43.9], "duration": 1, "trial_type": ["a late one"]})
    inputs["events"] = [pd.concat([inputs["events"][0], late]), inputs["events"][1]]
    method = boldjax.MCMC(draws=DRAWS)
    result = boldjax.fit(**inputs, model=MODELS["temporal"], method=method, trace=[(3, 4, 0)])
    assert result.conditions == ("a", "b")
    assert any("'a late one' is left out" in warning for warning in result.warnings)
    np.testing.assert_array_equal(
        result.values("effect", "b"), tiny_fit("temporal").values("effect", "b")
    )


def test_conditions_that_cannot_be_told_apart_are_refused():
    twins = [pd.concat([run, run[:2].assign(trial_type="twin")]) for run in tiny_inputs()["events"]]
    with pytest.raises(boldjax.InputError, match="twin"):
        boldjax.fit(**{**tiny_inputs(), "events": twins}, model=MODELS["spatial"])


def test_too_few_scans_are_refused():
    confounds = [np.random.default_rng(0).normal(size=(n, n - 4)) for n in (22, 18)]
    with pytest.raises(boldjax.InputError, match="too few"):
        boldjax.fit(**{**tiny_inputs(), "confounds": confounds}, model=MODELS["temporal"])


@pytest.mark.parametrize(
    ("model", "method", "words"),
    [
        (boldjax.Spatial(), boldjax.VB(), "Choose from: mcmc, svi"),
        (boldjax.Temporal(), boldjax.SVI(), r"Choose from: mcmc\."),
        (boldjax.Spatial(), boldjax.SVI(batch_size=4), "Leave out batch_size"),
    ],
)
def test_a_method_that_a_model_lacks_is_refused(model, method, words):
    with pytest.raises(boldjax.InputError, match=words):
        boldjax.fit(**tiny_inputs(), model=model, method=method)


@pytest.mark.parametrize("name", ["temporal", "spatiotemporal", "nonadditive"])
def test_an_output_too_large_for_memory_is_refused_before_any_work(
    name, tmp_path, capsys, monkeypatch
):
    volumes = np.random.default_rng(0).normal(100, 1, (40, 40, 4, 900)).astype(np.float32)
    nib.Nifti1Image(volumes, np.eye(4)).to_filename(tmp_path / "bold.nii")
    timing = {"onset": 6.0 * np.arange(290), "duration": 1, "trial_type": np.arange(290)}
    pd.DataFrame(timing).to_csv(tmp_path / "events.tsv", sep="\t", index=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("boldjax._analyses.smoothing.fitting.build_problem", pytest.fail)
    status = main(
        f"fit --bold bold.nii --events events.tsv --tr 2 --model {name} --out out".split()
    )
    message = capsys.readouterr().err
    assert status == 2
    assert "TB of memory" in message and "--mask" in message and "--model spatial" in message
    assert not (tmp_path / "out").exists()
