"""What a fit of several conditions stores, and what can be asked of it later."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from support.contrasts import ALONE, BOTH, SCANS, SHAPE, TR, equal_areas, fit
from support.results import traced_voxels

import boldjax
from boldjax._cli.main import main
from boldjax.results import contrast_maps

STATS = ("probability", "active", "sign", "effect", "effect_sd", "estimate", "estimate_se")
METHODS = {"mcmc": boldjax.MCMC(warmup=50, draws=200), "vb": boldjax.VB(), "svi": boldjax.SVI()}
PLACE = (12, 7, 0)


@pytest.fixture(scope="module")
def study():
    return equal_areas(0, 5)[:2]


@pytest.fixture(scope="module", params=METHODS)
def result(request, study):
    trace = [PLACE] if request.param == "mcmc" else []
    contrasts = {"a-b": "a - b", "b-a": {"b": 1, "a": -1}, "any": "a; b"}
    return fit(*study, METHODS[request.param], contrasts=contrasts, seed=3, trace=trace)


def test_a_contrast_is_one_sided_and_its_sign_two_sided(result):
    assert result.values("active", "a-b")[ALONE].all()
    assert not result.values("active", "b-a").any()
    assert (result.values("sign", "b-a")[ALONE] == -1).all()
    assert np.array_equal(result.values("sign", "a-b"), -result.values("sign", "b-a"))
    either = result.values("probability", "a-b") + result.values("probability", "b-a")
    np.testing.assert_allclose(either, result.values("inclusion", "a-b"), atol=1e-5)
    assert np.array_equal(result.values("sign", "a") != 0, result.values("active", "a") > 0)
    assert result.values("active", "any")[BOTH | ALONE].all()
    assert result.contrasts["b-a"] == "b - a"


def test_a_stored_fit_gives_the_contrast_that_the_fit_would_have(result, tmp_path):
    result.save(tmp_path / "out", report=False)
    flags = ["later=a - b", "all=a; b", "--no-report", "--quiet"]
    assert main(["contrast", str(tmp_path / "out"), *flags]) == 0
    later = boldjax.load(tmp_path / "out")
    for stat in STATS:
        assert np.array_equal(later.values(stat, "later"), result.values(stat, "a-b"))
    assert np.array_equal(later.values("probability", "all"), result.values("probability", "any"))
    assert (
        later.settings["prior"]["sparsity"]["later"] == later.settings["prior"]["sparsity"]["a-b"]
    )
    assert later.warnings == result.warnings

    maps = contrast_maps(later.groups["effects"], np.array([1, -1]), "x", 0.05)
    assert [one.stat for one in maps] == ["probability", "active", "effect", "effect_sd"]
    assert np.array_equal(maps[0].values, result.values("probability", "a-b"))


@pytest.mark.parametrize("indicators", ["question", "joint"])
def test_chains_are_kept_at_the_strongest_and_the_named_places(study, indicators):
    model = boldjax.SpikeSlab(indicators=indicators)
    result = fit(*study, METHODS["mcmc"], model=model, trace=[PLACE])
    posterior = result.groups["posterior"]
    assert posterior["effect"].dims == ("chain", "draw", "condition", "place")
    assert posterior.sizes["place"] == 5
    at = traced_voxels(result)
    assert at[0] == np.ravel_multi_index(PLACE, SHAPE)
    assert [result.groups["constant_data"][axis][0] for axis in "xyz"] == list(PLACE)
    for name in result.conditions:
        draws = posterior["effect"].sel(condition=name)
        error = 5 * result.values("effect_sd", name)[at] / np.sqrt(100) + 0.02
        assert np.all(
            np.abs(draws.mean(("chain", "draw")) - result.values("effect", name)[at]) < error
        )
    assert np.all(np.abs(posterior["delay"].mean(("chain", "draw")) - 5) < 0.7)
    assert result.groups["sample_stats"]["lp"].std() > 0
    assert "sample_stats" in result.to_arviz()


def test_joint_indicators_warn_of_their_contrasts(study):
    result = fit(*study, model=boldjax.SpikeSlab(indicators="joint"), contrasts={"d": "a - b"})
    assert any("joint indicators" in warning for warning in result.warnings)
    assert result.values("sign", "d")[ALONE].all()
    assert result.values("estimate_se", "d").min() > 0


def test_one_condition_is_the_papers_model():
    series, events, _ = equal_areas(0, 12)  # against rest, such dense trials need a large effect
    fits = [
        fit(series, events.assign(trial_type="task"), model=boldjax.SpikeSlab(indicators=own))
        for own in (None, "joint", "question")
    ]
    for stat in STATS:
        assert np.array_equal(fits[0].values(stat), fits[1].values(stat))
    for result in fits[1:]:
        assert result.values("active")[BOTH].mean() > 0.95
    np.testing.assert_allclose(*(one.values("effect")[BOTH].mean() for one in fits[1:]), rtol=0.05)


def test_a_condition_that_the_scans_cannot_show_is_empty_and_harms_no_other(study):
    series, events = study
    late = pd.DataFrame({"onset": [SCANS * TR - 1], "duration": [0.5], "trial_type": ["late"]})
    result = fit(series, pd.concat([events, late]))
    assert not any(result.values(stat, "late").any() for stat in STATS)
    assert result.values("active", "b")[BOTH].all()
    with pytest.raises(boldjax.InputError, match="cannot estimate"):
        result.contrast("a - b; late")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contrasts": {"x": {"a": "one"}}}, "must be a number"),
        ({"contrasts": {"x": {"c": 1}}}, "no condition 'c'"),
        ({"contrasts": {"x": [1, -1]}}, "weights by name"),
        ({"contrasts": {"x": "a - b; c"}}, "no condition 'c'"),
        ({"trace": [PLACE]}, "has none of"),
        ({"trace": ["90,0,0"], "method": boldjax.MCMC()}, "71 mm from the nearest"),
        ({"trace": ["left"], "method": boldjax.MCMC()}, "X,Y,Z"),
        ({"prior_map": np.ones(400)}, "says nothing"),
        ({"prior_map": np.eye(3)[..., None]}, "of shape"),
        ({"prior_map": ALONE, "model": boldjax.Spatial(), "method": boldjax.MCMC()}, "spike-slab"),
        ({"prior_map": ALONE, "model": boldjax.SpikeSlab(indicators="joint")}, "default indic"),
    ],
)
def test_refusals(study, options, message):
    with pytest.raises(boldjax.InputError, match=message):
        fit(*study, **options)


def test_a_prior_map_may_be_on_another_grid_and_stays_with_the_fit(study, tmp_path):
    fine = np.kron(ALONE.reshape(SHAPE), np.ones((2, 2, 3)))[::-1]
    affine = np.array([[-0.5, 0, 0, 19.25], [0, 0.5, 0, -0.25], [0, 0, 1, -1], [0, 0, 0, 1]])
    nib.save(nib.Nifti1Image(fine, affine), tmp_path / "prior.nii")
    result = fit(*study, prior_map=tmp_path / "prior.nii", contrasts={"d": "a - b"})
    assert np.array_equal(result.groups["effects"]["prior_map"] > 0, ALONE)
    weights = result.settings["prior"]["prior_map_weight"]
    assert weights["d"] > 1
    assert weights["b"] == 0
    later = boldjax.load(result.save(tmp_path / "out"))
    later.contrast("a - b", "e")
    assert np.array_equal(later.values("probability", "e"), result.values("probability", "d"))


def test_relabelling_keeps_the_response_and_passes_on_the_fits_warnings(study):
    series, events = study
    volumes = (100 + series).T.reshape(*SHAPE, SCANS)
    options = {"tr": TR, "mask": np.ones(SHAPE, bool), "relabel": True, "designs": 4}
    check = boldjax.sham(volumes, events, method=boldjax.VB(), **options)
    assert list(check.tables["sham"]["design"]) == ["a-1", "b-1", "a-2", "b-2"]
    assert not check.tables["sham"]["selected"].any()

    credulous = boldjax.SpikeSlab(sparsity=5.0, coupling=0.0)
    check = boldjax.sham(
        volumes, events, model=credulous, method=boldjax.VB(iterations=1), **options
    )
    assert check.diagnostics["status"] == "fail"
    assert any(warning.startswith("In 4 of the 4 fits: The ELBO") for warning in check.warnings)

    singles = events[:5].assign(trial_type=list("abcde"))
    with pytest.raises(boldjax.InputError, match="no condition has two events"):
        boldjax.sham(volumes, singles, **options)
