"""From scans to a program's arguments, and from draws to a result."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density

import boldjax
from boldjax.inference.general.nuts import Draws
from boldjax.models.spike_slab.program import spike_slab
from boldjax.models.statistics import reduce_runs
from boldjax.study import InputError, load_study

VOXELS, SCANS = 12, (70, 33)
EVENTS = pd.DataFrame({"onset": [4, 18, 34, 50], "duration": 6, "trial_type": ["a", "b"] * 2})
RUNS = [np.random.default_rng(scans).normal(1000, 10, (4, 3, 1, scans)) for scans in SCANS]
MODEL = boldjax.SpikeSlab(clusters=2, delay_points=3)


@pytest.fixture(scope="module")
def arguments():
    return boldjax.program_arguments(RUNS, [EVENTS] * 2, tr=2.0, model=MODEL)


@pytest.fixture(scope="module")
def sites():
    """Made-up draws in which voxel 5 responds to ``a`` alone."""
    rng = np.random.default_rng(0)
    chance = np.full((2, VOXELS), 0.2)
    chance[0, 5] = 1
    active = (rng.random((2, 300, 2, VOXELS)) < chance).astype(np.int32)
    return {
        "active": active,
        "effect": active * rng.normal(2, 0.3, active.shape),
        "delay": rng.integers(3, size=(2, 300, VOXELS)),
        "cluster": np.broadcast_to(np.arange(VOXELS) % 2, (2, 300, VOXELS)),
        "variance": np.broadcast_to([1.0, 4.0], (2, 300, 2)),
        "memory": np.broadcast_to([0, 255], (2, 300, 2)),
        "stick": rng.random((2, 300, 1)),
        "own/width": rng.gamma(5, size=(2, 300, 2)),
    }


def test_arguments_hold_the_data_that_the_fast_kernels_see(arguments):
    expected = reduce_runs(arguments.study.runs, arguments.designs, np.eye(3))
    by_level = np.eye(len(expected.dof))[arguments["scale"]]
    data, design = arguments["coefficients"], arguments["design"]
    np.testing.assert_allclose(arguments["dof"], expected.dof, atol=1e-4)
    np.testing.assert_allclose(by_level.T @ data**2, expected.energy, atol=1e-3)
    cross = np.einsum("tl,gtc,tv->lcgv", by_level, design, data)
    np.testing.assert_allclose(cross, expected.cross, atol=1e-3)


def test_the_program_takes_the_arguments(arguments, sites):
    values = {name: sites[name][0, 0] for name in sites} | {"slab": sites["effect"][0, 0]}
    assert np.isfinite(jax.jit(lambda at: log_density(spike_slab, (), arguments, at)[0])(values))


def test_a_study_gives_the_same_arguments(arguments):
    study = load_study(RUNS, [EVENTS] * 2, tr=2.0)
    again = boldjax.program_arguments(study, model=MODEL)
    np.testing.assert_array_equal(again["coefficients"], arguments["coefficients"])
    with pytest.raises(InputError, match="already read"):
        boldjax.program_arguments(study, tr=1.0)
    with pytest.raises(InputError, match="SpikeSlab"):
        boldjax.program_arguments(study, model=boldjax.Spatial())


def test_draws_become_maps_traces_and_a_report(arguments, sites, tmp_path):
    draws = Draws(sites, {"lp": sites["stick"][..., 0], "diverging": sites["stick"][..., 0] < 0.2})
    result = boldjax.result_from_draws(draws, arguments, voxels=[(0, 1, 0)], description="<b>t</b>")
    result.contrast("a - b")
    result = boldjax.load(result.save(tmp_path / "out"))

    assert np.flatnonzero(result.values("active", "a")).tolist() == [5]
    assert not result.values("active", "b").any()
    for stat, site, summary in (
        ("probability", "active", np.mean),
        ("effect", "effect", np.mean),
        ("effect_sd", "effect", np.std),
    ):
        expected = summary(sites[site][:, :, 1], axis=(0, 1))
        np.testing.assert_allclose(result.values(stat, "b"), expected, 1e-4)
    np.testing.assert_allclose(result.values("variance"), [1, 4] * 6, 1e-5)
    np.testing.assert_allclose(result.values("memory"), [0, 2] * 6, atol=0.01)

    posterior = result.groups["posterior"]
    assert set(posterior) == {"active_voxels", "effect", "delay", "own.width"}
    assert posterior["place"].values.tolist() == ["(0, 1, 0)", "(1, 2, 0)"]
    strongest = posterior.sel(place="(1, 2, 0)")
    np.testing.assert_allclose(strongest["effect"], sites["effect"][..., 5])
    np.testing.assert_allclose(strongest["delay"], 4 + 2 * sites["delay"][..., 5])
    assert "lp" in result.groups["sample_stats"]
    assert any("diverged" in warning for warning in result.warnings)
    assert "&lt;b&gt;t" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_indicators_and_effects_are_enough_even_if_nothing_is_active(arguments, sites, tmp_path):
    nothing = {"active": 0 * sites["active"], "effect": 0 * sites["effect"]}
    result = boldjax.result_from_draws(nothing | {"delay": sites["stick"]}, arguments)
    assert {one.stat for one in result.maps} == {"probability", "active", "effect", "effect_sd"}
    assert (result.save(tmp_path / "out") / "report.html").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda sites: {"active": sites["active"]}, "no site 'effect'"),
        (lambda sites: {name: one[0] for name, one in sites.items()}, "group_by_chain"),
        (lambda sites: sites | {"active": 0.5 * sites["active"]}, "zeros and ones"),
        (lambda sites: sites | {"effect": np.nan * sites["effect"]}, "not finite"),
        (lambda sites: sites["effect"], "by site name"),
    ],
)
def test_unusable_draws_are_refused(arguments, sites, change, message):
    with pytest.raises(InputError, match=message):
        boldjax.result_from_draws(change(sites), arguments)
