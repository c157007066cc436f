"""``fit_group`` and ``boldjax group``, from files to a result."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, stats
from support.group import PATTERNS, SETTINGS, small_cohort, subjects_table, write_subjects
from support.results import traced_voxels

import boldjax
from boldjax._analyses.group import fitting, sampling
from boldjax._analyses.group.scores import estimates_of, parted
from boldjax._cli.main import main
from boldjax.inference.group._voxels import Moments
from boldjax.inference.runner import Chains
from boldjax.models.group.simulate import block_design, simulate_cohort
from boldjax.models.hrf import regressors
from boldjax.results._report.page import render

MODEL = boldjax.Group(**SETTINGS)
METHODS = {
    "mcmc": boldjax.MCMC(warmup=50, draws=100),
    "vb": boldjax.VB(),
    "svi": boldjax.SVI(batch_size=3),
}
COHORT = small_cohort()
FAINT = 0.45
TRUTH = PATTERNS.reshape(len(PATTERNS), -1)


def fit(rows, method="vb", model=MODEL, **options):
    mask = np.ones(PATTERNS.shape[1:])
    return boldjax.fit_group(rows, model=model, method=METHODS[method], tr=1, mask=mask, **options)


def by_subject(result, stat):
    return np.stack([result.values(stat, subject=s) for s in result.tables["subjects"]["subject"]])


@pytest.fixture(scope="module", params=METHODS)
def result(request):
    rows = subjects_table(subject.series for subject in COHORT)
    return fit(rows, request.param, contrasts={"above": "task"})


def test_statistics_that_wait_on_disk_give_the_same_fit(monkeypatch):
    rows = subjects_table(subject.series for subject in COHORT)
    in_memory = fit(rows)
    monkeypatch.setattr(fitting, "available_memory", lambda: 0)
    monkeypatch.setattr(fitting, "keep_until_read", None)
    np.testing.assert_array_equal(by_subject(fit(rows), "effect"), by_subject(in_memory, "effect"))


def test_activations_and_their_sizes_are_recovered(result):
    selected = by_subject(result, "active") > 0
    assert selected[TRUTH].mean() > 0.97
    assert (~TRUTH[selected]).mean() < 0.08
    for stat, error in (("effect", 0.1), ("delay", 0.3), ("memory", 0.2)):
        truth = np.array([getattr(subject, stat).ravel() for subject in COHORT])
        assert np.abs(by_subject(result, stat) - truth)[TRUTH].mean() < error


def test_the_atoms_are_the_simulated_values(result):
    atoms = result.tables["atoms"]
    distance = np.abs(atoms["effect"].to_numpy()[:, None] - [1.5, 3.0]).min(axis=1)
    assert np.average(distance, weights=atoms["voxels"]) < 0.1
    assert atoms["weight"].sum() == pytest.approx(1, abs=1e-4)


def test_group_maps_and_clusters_follow_the_patterns(result):
    np.testing.assert_array_equal(result.tables["subjects"]["cluster"], [1, 1, 1, 2, 2, 2])
    assert np.abs(result.values("prevalence") - TRUTH.mean(axis=0)).mean() < 0.03
    np.testing.assert_array_equal(result.values("cluster2_effect") > 0.75, TRUTH[-1])
    mean = np.mean([subject.effect.ravel() for subject in COHORT], axis=0)
    assert result.values("estimate", "above") @ mean / (mean @ mean) == pytest.approx(1, abs=0.15)
    assert result.values("active", "above")[~TRUTH.any(axis=0)].mean() < 0.05
    assert result.values("active", "above", "s0")[TRUTH[0]].mean() > 0.95


@pytest.mark.parametrize("share_places", [True, False])
@pytest.mark.parametrize("gap", [0, 5])
def test_chains_that_disagree_say_which_maps_are_in_doubt(share_places, gap):
    draws = np.random.default_rng(0).normal(size=(2, 400, 1))
    draws[1] += gap
    trace = dict.fromkeys(("active_count", "effect_size", "sparsity", "delay"), draws)
    trace |= dict.fromkeys(("mean_memory", "lp"), draws[..., 0])
    by_place = ("effect", "prevalence", "atom", "atom_weight", "atom_voxels")
    trace |= dict.fromkeys(by_place, draws[..., None])
    chains = Chains(trace, dict.fromkeys(Moments._fields, np.zeros((2, 1))), {}, [])
    model = boldjax.Group(share_places=share_places)
    said = " ".join(sampling._from_chains(chains, ["task"], model).warnings)
    assert ("not the population" in said) == (gap > 0)
    assert ("share_places=false" in said) == (gap > 0 and share_places)


def test_arviz_gets_the_strongest_voxels_and_the_log_density(result):
    if result.settings["method"]["name"] != "mcmc":
        assert "sample_stats" not in result.groups
        return
    draws = result.groups["posterior"].mean(("chain", "draw")).sel(condition="task").isel(place=0)
    voxel = traced_voxels(result)[0]
    assert TRUTH[:, voxel].all()
    assert draws["effect"] == pytest.approx(by_subject(result, "effect")[:, voxel].mean(), abs=0.05)
    assert np.isfinite(result.groups["sample_stats"]["lp"]).all()


def test_the_report_has_every_part(result, tmp_path):
    page = (result.save(tmp_path / "out") / "report.html").read_text()
    for words in ("Prevalence", "Ward", "Cluster 2", "s5", "Atoms in use"):
        assert words in page
    assert ("ELBO less" in page or "lower bound" in page) == (
        result.settings["method"]["name"] != "mcmc"
    )


def test_nothing_is_selected_without_activation():
    result = fit(
        subjects_table(one.series for one in simulate_cohort(1, ~np.ones_like(PATTERNS), scans=128))
    )
    assert not by_subject(result, "active").any()
    assert result.values("prevalence").mean() < 0.01


@pytest.mark.parametrize("method", METHODS)
def test_a_faint_response_in_the_same_place_is_found_in_all_but_a_subject_without_it(method):
    patterns = np.repeat(PATTERNS[:1], 6, axis=0)
    patterns[5] = False
    recipe = {"scans": 128, "atoms": np.array([FAINT]), "delays": (3, 5), "variance": 1.0}
    rows = subjects_table(one.series for one in simulate_cohort(2, patterns, **recipe))
    probability = by_subject(fit(rows, method), "probability")
    assert probability[:5, TRUTH[0]].mean() > 0.8
    assert probability[5, TRUTH[0]].mean() < 0.2
    assert probability[:, ~TRUTH[0]].mean() < 0.03


@pytest.mark.parametrize("shared_noise", [True, False])
def test_a_subjects_likelihood_is_tempered_only_if_their_noise_is_smooth(shared_noise):
    generator, shape = np.random.default_rng(0), COHORT[0].series.shape
    noise = generator.normal(size=(len(COHORT), *shape))
    noise[::2] = ndimage.gaussian_filter(noise[::2], 1.5, axes=(1, 2))
    model = dataclasses.replace(MODEL, likelihood_weight=0.6, shared_noise=shared_noise)
    result = fit(subjects_table(noise), model=model)
    weights = np.array([*result.settings["prior"]["likelihood_weight"].values()])
    np.testing.assert_allclose(weights[::2], 0.6)
    # At least 100 pairs of voxels and 32 scans' worth of noise measure r, and ω falls by 1.3 r.
    error = 1.3 / np.sqrt(100 * 32)
    np.testing.assert_allclose(weights[1::2], 1 if shared_noise else 0.6, atol=4 * error)
    assert ("a power of 0.6 to" if shared_noise else "the power 0.6,") in render(result)


def test_where_places_differ_subjects_maps_find_as_much_as_a_glm_that_knows_the_noise():
    generator, side, scans = np.random.default_rng(0), 16, 128
    square = np.pad(np.ones((6, 6), bool), (0, side - 6))
    truth = np.array([np.roll(square, at, (0, 1)) for at in generator.integers(side, size=(12, 2))])
    response = regressors(block_design(scans), np.arange(float(scans)), 1, "spm")[:, 0]
    response = stats.zscore(response) / np.sqrt(scans)
    series = 3 * truth[..., None] * response + generator.normal(size=(*truth.shape, scans))
    rows, model = subjects_table(series[..., None, :]), boldjax.Group(scaling="none")
    mask, truth = np.ones((side, side, 1)), truth.reshape(len(truth), -1)
    result = boldjax.fit_group(rows, model=model, method=boldjax.VB(), tr=1, mask=mask)
    ours = by_subject(result, "active") > 0
    p_values = 2 * stats.norm.sf(np.abs(series @ response)).reshape(truth.shape)
    assert ours[truth].sum() >= np.sum(
        stats.false_discovery_control(p_values, axis=1)[truth] < 0.05
    )
    assert stats.binomtest(ours[~truth].sum(), ours.sum(), 0.05, "greater").pvalue > 0.001


def test_importance_sampling_finds_what_the_grid_finds():
    rows = subjects_table(subject.series for subject in COHORT)
    grid = fit(rows)
    sampled = fit(rows, model=dataclasses.replace(MODEL, importance_samples=MODEL.delay_points))
    assert np.mean(by_subject(grid, "active") == by_subject(sampled, "active")) > 0.99
    assert not np.allclose(by_subject(grid, "delay"), by_subject(sampled, "delay"), atol=0.05)


def test_subjects_may_differ_in_length_timing_and_valid_voxels():
    series = [subject.series.copy() for subject in COHORT]
    series[0] = series[0][..., 11:61]
    series[1][4, 4] = np.nan
    rows = subjects_table(series)
    rows[0]["events"]["onset"] -= 11
    result = fit(rows)
    assert result.values("active", subject="s0")[TRUTH[0]].mean() > 0.9
    lost = np.ravel_multi_index((4, 4, 0), PATTERNS.shape[1:])
    assert result.values("probability", subject="s1")[lost] == 0
    others = np.delete(by_subject(result, "probability")[:, lost], 1)
    assert result.values("prevalence")[lost] == pytest.approx(others.mean())
    assert any("s1" in warning for warning in result.warnings)


def test_the_same_seed_gives_the_same_result_also_when_resumed(tmp_path, monkeypatch):
    rows = subjects_table(subject.series for subject in COHORT)
    monkeypatch.setenv("BOLDJAX_CHECKPOINT_SECONDS", "0")
    for method in ("vb", "svi"):
        checkpoint = tmp_path / f"{method}.npz"
        whole = fit(rows, method, checkpoint=checkpoint)
        resumed = fit(rows, method, checkpoint=checkpoint)
        np.testing.assert_array_equal(by_subject(whole, "effect"), by_subject(resumed, "effect"))
        assert whole.diagnostics == resumed.diagnostics
        with pytest.raises(boldjax.InputError, match="other inputs or settings"):
            fit(rows[::-1], method, checkpoint=checkpoint)


def run_command(folder, *flags):
    settings = [f"--set={key}={value}" for key, value in SETTINGS.items()]
    paths = ["--subjects", str(folder / "subjects.tsv"), "--out", str(folder / "out")]
    return main(["group", *paths, "--tr=1", "--method=vb", "--quiet", *settings, *flags])


def test_the_command_writes_each_subjects_maps_and_cluster(tmp_path):
    write_subjects(tmp_path)
    assert run_command(tmp_path, "--subject-clusters=3", "--no-report") == 0
    table = pd.read_table(tmp_path / "out" / "subjects.tsv")
    assert list(table.columns) == ["subject", "cluster"]
    assert set(table["cluster"]) == {1, 2, 3}
    maps = json.loads((tmp_path / "out" / "summary.json").read_text())["maps"]
    found = {(one["stat"], one["subject"]) for one in maps}
    assert found >= {("prevalence", None), ("effect", None), ("active", "s5"), ("delay", "s0")}


def other_grid(folder):
    boldjax.study.VoxelSpace(np.ones((5, 5, 1)), np.eye(4)).image(
        np.random.default_rng(0).normal(size=(25, 128))
    ).to_filename(folder / "s4.nii")


def missing_file(folder):
    (folder / "s4.nii").unlink()


def short_row(folder):
    table = folder / "subjects.tsv"
    table.write_text(table.read_text().replace("s4.nii\tevents.tsv", "s4.nii"))


@pytest.fixture
def no_fitting(monkeypatch):
    monkeypatch.setattr(fitting, "infer", lambda *_: pytest.fail("fitting began"))


@pytest.mark.parametrize("damage", [other_grid, missing_file, short_row])
def test_a_bad_subject_is_named_before_any_fitting(tmp_path, capsys, no_fitting, damage):
    damage(write_subjects(tmp_path))
    assert run_command(tmp_path) == 2
    assert "'s4'" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--subject-clusters=7"], "from 1 to the number of subjects"),
        (["--contrast=task=2 * task"], "already names a condition"),
        (["--contrast=x=task - rest"], "rest"),
        (["--set=importance_samples=9", "--method=mcmc"], "for --method vb or svi"),
        (["--set=learning_rate=2", "--method=svi"], "at most 1"),
        (["--contrast=x=task; 2 * task"], "one expression"),
        (["--formula=age"], "Give one with --participants"),
        (["--set=coupling=-1"], "at least 0"),
        (["--processes=2"], "Give all three"),
        (["--coordinator=127.0.0.1", "--processes=2", "--process-id=0"], "HOST:PORT"),
        (["--coordinator=127.0.0.1:1", "--processes=2", "--process-id=2"], "counts from 0"),
    ],
)
def test_bad_arguments_are_refused_before_any_fitting(tmp_path, capsys, no_fitting, flags, words):
    assert run_command(write_subjects(tmp_path), *flags) == 2
    assert words in capsys.readouterr().err


def region_subjects(*designs):
    """A subject of three regions of noise for each mapping from conditions to onsets."""
    generator = np.random.default_rng(0)
    return [
        {
            "subject": str(number),
            "bold": pd.DataFrame(generator.normal(size=(110, 3)), columns=list("xyz")),
            "events": pd.concat(
                pd.DataFrame({"onset": onset, "duration": 8, "trial_type": name})
                for name, onset in design.items()
            ),
        }
        for number, design in enumerate(designs)
    ]


@pytest.mark.parametrize("lag", range(8))
def test_a_contrast_that_no_subject_can_estimate_is_refused(no_fitting, lag):
    onset = 12 + 24 * np.arange(8) + lag / 3
    design = {"a": onset[::2], "b": onset[1::2], "both": onset}
    with pytest.raises(boldjax.InputError, match="cannot estimate the contrast"):
        boldjax.fit_group(region_subjects(design, design), contrasts={"c": "both"}, tr=2)


def test_a_variational_fit_warns_if_one_subjects_conditions_are_correlated():
    onset = 12.0 + 48 * np.arange(4)
    apart, close = ({"a": onset, "b": onset + lag} for lag in (24, 2))

    def warnings(*designs):
        result = boldjax.fit_group(
            region_subjects(*designs), model=MODEL, method=boldjax.VB(), tr=2
        )
        return [warning for warning in result.warnings if "are correlated" in warning]

    assert not warnings(apart, apart, {"a": onset})
    (warning,) = warnings(apart, apart, close)
    study = boldjax.study.load_study(
        *(region_subjects(close)[0][k] for k in ("bold", "events")), tr=2
    )
    (run,) = study.runs
    responses = regressors(run.events, run.frame_times, 2, "poisson", 4.2)
    responses -= run.nuisance @ (run.nuisance.T @ responses)
    assert f"up to {np.corrcoef(responses.T)[0, 1]:.2f}" in warning


@pytest.fixture(scope="module")
def regions():
    """Twenty subjects. The first five lack b and respond more to a; age adds to a in one region."""
    generator = np.random.default_rng(0)
    effects = pd.DataFrame(
        [[2.0, 1.0, 1.0, 0.0], [1.0, 2.0, 1.0, 0.0]], ["a", "b"], ["more", "less", "same", "none"]
    )
    rows, ages = [], np.tile([20, 30, 40, 50, 60], 4)
    for number, age in enumerate(ages):
        condition = generator.permutation(np.arange(16) % 2) * (number >= 5)
        onset, ones = 12.0 + 24 * np.arange(16), np.ones(16)
        timing = boldjax.study.Events(onset, 12 * ones, ones, condition)
        own = effects * (1 + (number < 5))
        own.loc["a", "more"] += (age - 40) / 40
        signal = regressors(timing, 2.0 * np.arange(198), 2, "spm") @ own
        events = {"onset": onset, "duration": 12, "trial_type": effects.index[condition]}
        bold = signal + generator.normal(size=signal.shape)
        rows.append({"subject": str(number), "bold": bold, "events": pd.DataFrame(events)})
    participants = pd.DataFrame({"subject": range(20), "age": ages})[::-1]
    options = {"contrasts": {"c": "a - b"}, "participants": participants, "formula": "age"}
    return boldjax.fit_group(rows, method=METHODS["mcmc"], tr=2, **options)


def test_subjects_who_lack_a_condition_do_not_count_towards_its_contrasts(regions):
    np.testing.assert_allclose(regions.values("effect", "b"), [1, 2, 1, 0], atol=0.15)
    np.testing.assert_allclose(regions.values("estimate", "c"), [1, -1, 0, 0], atol=0.15)
    np.testing.assert_array_equal(regions.values("sign", "c"), [1, -1, 0, 0])
    np.testing.assert_array_equal(regions.values("active", "c"), [1, 0, 0, 0])
    assert regions.values("prevalence", "b")[0] > 0.95
    assert not regions.values("probability", "b", "0").any()
    assert {one.subject for one in regions.maps if one.name == "c"} == {
        None,
        *map(str, range(5, 20)),
    }


def test_the_stored_estimates_have_honest_standard_errors(regions):
    scores = parted(regions.groups["subject_scores"])
    estimate, error = estimates_of(scores, np.array([0.0, 1.0]))
    assert np.isnan(estimate[:5]).all()
    squares = ((estimate[5:] - [1, 2, 1, 0]) / error[5:]) ** 2
    assert stats.chi2.ppf(1e-3, 60) < squares.sum() < stats.chi2.isf(1e-3, 60)


def test_a_covariates_slope_is_found(regions):
    assert regions.values("sign", "c ~ age")[0] == 1
    slope, error = (regions.values(stat, "c ~ age") for stat in ("estimate", "estimate_se"))
    assert np.all(np.abs(slope - [1 / 40, 0, 0, 0]) < 3.5 * error)


def test_a_contrast_on_the_stored_fit_is_what_the_fit_gave(regions, tmp_path):
    folder = regions.save(tmp_path / "out", report=False)
    stored = boldjax.load(folder)
    for expression in ("a", "a - b"):
        stored.contrast(expression, "again")
    first, again = (
        {(one.stat, one.name.removeprefix(name), one.subject): one.values for one in stored.maps
         if one.name and one.name.split(" ~ ")[0] == name}
        for name in ("c", "again")
    )  # fmt: skip
    assert first.keys() == again.keys()
    for key, values in first.items():
        np.testing.assert_array_equal(again[key], values)


def test_two_subjects_are_no_population(tmp_path):
    onset = 12.0 + 48 * np.arange(4)
    design = {"a": onset, "b": onset + 24}
    rows = region_subjects(design, design, {"a": onset})
    result = boldjax.fit_group(
        rows, model=MODEL, method=boldjax.VB(), contrasts={"c": "b - a"}, tr=2
    )
    assert list(result.tables["terms"]["name"]) == ["a"]
    mean = np.mean([result.values("effect", "b", subject) for subject in "01"], axis=0)
    np.testing.assert_allclose(result.values("effect", "b"), mean, atol=1e-6)
    mean = np.mean([result.values("estimate", "c", subject) for subject in "01"], axis=0)
    assert np.all(np.abs(result.values("estimate", "c") - mean) < result.values("estimate_se", "c"))
    assert sum("mean of" in warning for warning in result.warnings) == 2
    assert "b - a" in (result.save(tmp_path / "out") / "report.html").read_text()


def test_the_left_dorsal_frontal_region_is_most_often_active(data):
    rows = data / "semantic" / "subjects.tsv"
    result = boldjax.fit_group(rows, method=METHODS["mcmc"], tr=3.6, slice_time_ref=0.5)
    for condition in result.conditions:
        assert result.map("prevalence", condition).idxmax() == "ldF"
