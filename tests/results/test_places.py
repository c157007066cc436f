"""Atlases, backgrounds, the tables of places, other rates, and a result's own displays."""

import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import ndimage, special
from support.results import ball, contents, made_up_result, write_study

import boldjax
from boldjax._cli.main import main
from boldjax.results import Map, Result, effect_group
from boldjax.results._anatomy import anatomy_of
from boldjax.results._layers import SELECTIONS, layer_named
from boldjax.results._rates import at_rate, first_rates
from boldjax.results._report.index import record_outcome, write_index
from boldjax.results._report.page import render
from boldjax.study import InputError, RegionSpace, VoxelSpace

NAMES = {"index": [0, 3, 7], "name": [None, "<b>x</b>", "=1+1"]}
LINE = VoxelSpace(np.ones((12, 1, 1)), np.diag([-5.0, 5, 5, 1]))


def halves(middle, shift=0.0):
    """An atlas on a coarse grid of its own: 3 to the left of x = middle, 7 to the right."""
    affine = np.diag([100.0, 200, 200, 1])
    affine[0, 3] = middle - 50 + shift
    return nibabel.Nifti1Image(np.int16([[[3]], [[7]]]), affine)


def result_of(space, **stats):
    maps = [Map(stat, values, "task") for stat, values in stats.items()]
    return Result(model="spatial", space=space, maps=maps, fdr=0.05)


def two_signs():
    effect = np.array([0, 1, 2, -4, -1, 0, 0, 3, 1, 1, 2, 0])
    stats = {"effect": effect, "effect_sd": np.full(12, 0.5), "sign": np.sign(effect)}
    return result_of(LINE, probability=special.ndtr(2 * effect), **stats)


def test_clusters_have_one_sign_each_and_their_peaks_have_names(tmp_path):
    result = two_signs()
    result.add_anatomy(atlas=halves(-22), atlas_names=NAMES)
    folder = result.save(tmp_path, report=False)
    table = pd.read_table(folder / "clusters.tsv")
    assert " ".join(table[:10]).startswith("name cluster x y z effect effect_sd probability size")
    assert table[["cluster", "x", "effect", "size", "region"]].values.tolist() == [
        [1, -15, -4, 2, "'=1+1"],
        [2, -35, 3, 4, "<b>x</b>"],
        [3, -10, 2, 2, "'=1+1"],
        [2, -50, 2, 4, "<b>x</b>"],
    ]
    regions = boldjax.load(folder).atlas_table()
    assert regions[["index", "region", "size"]].values.tolist() == [
        [3, "<b>x</b>", 7],
        [7, "=1+1", 5],
    ]
    np.testing.assert_allclose(regions[["selected_fraction", "effect"]], [[4 / 7, 1], [0.8, -0.4]])
    assert pd.read_table(folder / "atlas.tsv")["region"].tolist() == ["<b>x</b>", "'=1+1"]


def test_a_regions_interval_covers_when_neighbours_share_their_noise():
    count, random = 400, np.random.default_rng(0)
    noise = ndimage.gaussian_filter(random.normal(size=(count, 5, 5)), (0, 2, 2), mode="wrap")
    estimate = 0.3 + noise.ravel() / noise.std()
    labels = np.repeat(np.int16(1 + np.arange(count)), 25).reshape(count, 5, 5)
    ones = np.ones(estimate.size)
    stats = {"effect": 0 * ones, "effect_sd": 0.01 * ones, "active": 0 * ones}  # all shrunk away
    result = result_of(VoxelSpace(labels, np.eye(4)), estimate=estimate, estimate_se=ones, **stats)
    result.add_anatomy(atlas=nibabel.Nifti1Image(labels, np.eye(4)))
    table, error = result.atlas_table(), 3 * np.sqrt(0.05 * 0.95 / count)
    assert np.mean((table["lower"] < 0.3) & (table["upper"] > 0.3)) == pytest.approx(
        0.95, abs=error
    )
    assert np.mean(np.abs(table["effect"] - 0.3) < 1.96 / 5) < 0.5  # as if independent


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"atlas": halves(0, 500)}, "does not overlap the scans: it spans x 450 to 550.*-55 to 0"),
        ({"background": halves(0, 500)}, "does not overlap"),
        ({"atlas": nibabel.Nifti1Image(np.full((2, 2, 2), 0.5), np.eye(4))}, "holds fractions"),
        ({"atlas": nibabel.Nifti1Image(np.ones((2, 2, 2, 3)), np.eye(4))}, "has 3 volumes"),
        ({"atlas": np.ones((12, 1, 1))}, "no place in space"),
        ({"atlas_names": NAMES}, "Give --atlas too"),
        ({"atlas": halves(0), "atlas_names": {"index": [3, 3], "name": [*"ab"]}}, "3 is repeated"),
        ({"atlas": halves(0), "atlas_names": {"index": [0, 1], "name": [*"ab"]}}, "from 0"),
        ({"atlas": halves(0), "atlas_names": {"index": [1], "name": ["a"]}}, "none of the labels"),
    ],
)
def test_unfit_anatomy_is_refused_plainly(options, message):
    with pytest.raises(InputError, match=message):
        two_signs().add_anatomy(**options)


def test_an_atlas_that_misses_the_scans_is_refused_before_the_fit(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("boldjax._fit.fit", lambda **_: pytest.fail("the fit began"))
    halves(0, 500).to_filename(tmp_path / "atlas.nii")
    flags = ["--atlas", str(tmp_path / "atlas.nii"), "--out", str(tmp_path / "out")]
    assert main(["fit", *write_study(tmp_path), *flags]) == 2
    assert "atlas.nii does not overlap the scans" in capsys.readouterr().err


def test_the_template_is_behind_only_what_says_that_it_is_in_mni_space():
    affine = np.array([[-12.0, 0, 0, 96], [0, 12, 0, -126], [0, 0, 12, -72], [0, 0, 0, 1]])
    result = result_of(VoxelSpace(np.ones((17, 19, 15)), affine))
    assert anatomy_of(result) is None
    result.entities = "sub-01_space-MNI152NLin6Asym"
    grey = anatomy_of(result)
    centre = (np.array(ndimage.center_of_mass(grey)) + 0.5) * (17, 19, 15) / grey.shape - 0.5
    np.testing.assert_allclose(nibabel.affines.apply_affine(affine, centre), [0, -21, 10], atol=2)


@pytest.mark.parametrize("selection", ["null", "sign"])
def test_other_rates_select_what_a_refit_would(selection):
    mean = np.random.default_rng(0).normal(0, 2, (1, 3000))
    effects = effect_group(["a"], mean, np.ones((1, 1, 3000)), selection=selection)
    space, rates = VoxelSpace(np.ones(3000), np.eye(4)), [0.001, 0.01, 0.05, 0.2]
    fits = [
        Result(
            model="temporal",
            space=space,
            maps=[],
            groups={"effects": effects},
            conditions=["a"],
            fdr=rate,
        )
        for rate in rates
    ]
    for fit in fits:
        fit.contrast("a", "c")
    stored = fits[rates.index(0.05)]
    for index, refit in enumerate(fits):
        for one in (one for one in refit.maps if one.stat in SELECTIONS):
            np.testing.assert_array_equal(
                at_rate(stored, refit.fdr).values(one.stat, "c"), one.values
            )
            first = first_rates(layer_named(stored, "c"), one.stat, 0.05, rates)
            np.testing.assert_array_equal(first <= index, one.values != 0)


def test_a_selection_by_an_unknown_rule_is_not_guessed_at():
    result = result_of(LINE, probability=np.linspace(0, 1, 12), active=np.arange(12) % 2)
    with pytest.raises(InputError, match=r"cannot be redone.*Fit again with --fdr 0\.01"):
        result.cluster_table(fdr=0.01)


def test_a_first_format_folder_takes_an_atlas_and_a_rate_and_keeps_its_maps(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("format-1") / "voxels", tmp_path / "out")
    (folder / "clusters.tsv").write_text("the user's own")
    halves(1).to_filename(tmp_path / "atlas.nii")
    before = contents(folder)
    with pytest.warns(UserWarning, match="kept-1_clusters.tsv"):
        assert main(["report", str(folder), "--fdr", "0.4", f"--atlas={tmp_path}/atlas.nii"]) == 0
    after = contents(folder)
    changed = {name for name in before if before[name] != after[name]}
    assert changed == {"summary.json", "posterior.nc", "clusters.tsv"}
    assert b"shown at FDR 0.4; the folder&#39;s maps keep 0.05" in after["report.html"]
    summary, stored = json.loads(after["summary.json"]), boldjax.load(folder)
    assert summary["format_version"] == 1 and {"atlas.tsv", "clusters.tsv"} < set(summary["files"])
    clusters = pd.read_table(folder / "clusters.tsv").query("name == 'face'")
    selected = boldjax.results.select_fdr(stored.values("probability", "face"), 0.4)
    assert clusters.groupby("cluster")["size"].first().sum() == selected.sum()
    assert selected.sum() > stored.values("active", "face").sum()
    assert stored.cluster_table()["region"][0] == "label 7"


def test_a_hundred_conditions_and_a_contrast_with_no_effect_have_a_report():
    result = made_up_result(ball((4, 4, 3)), [f"trial {n}" for n in range(100)], chains=False)
    probability, active = (result.values(stat, "trial 0") for stat in ("probability", "active"))
    stats = {"probability": probability, "active": active, "f_statistic": 30 * probability}
    result.maps += tuple(Map(stat, values, "any") for stat, values in stats.items())
    result.contrasts["any"] = "a - b; b - c"
    page = render(result)
    assert page.count('class="tab"') == 13 and page.count('data-name="trial') == 100
    assert "any of these is not zero" in page
    peak = result.cluster_table().iloc[-1]
    assert peak["name"] == "any" and np.isnan(peak["effect"]) and peak["f_statistic"] > 25


def test_a_figure_shows_the_selected_effects_with_left_on_the_left():
    result = two_signs()
    figure = result.plot("task", at=(-15, 0, 0))
    painted = figure.axes[0].images[1].get_array().filled(0)
    np.testing.assert_array_equal(painted[0], result.values("effect", "task")[::-1])
    with pytest.raises(InputError, match="outside the scans"):
        result.plot(at=(15, 0, 0))
    with pytest.raises(InputError, match="Choose from: 'task'"):
        result.plot("rest")
    regions = made_up_result(RegionSpace(("$\\frac{", "<b>x</b>")), ["<i>a</i>"], chains=False)
    bars = regions.plot()
    bars.draw_without_rendering()
    np.testing.assert_array_equal(
        bars.axes[0].collections[-1].get_offsets()[:, 0], regions.values("effect")
    )
    assert "<td>&lt;i&gt;a&lt;/i&gt;</td>" in regions._repr_html_()
    pyplot.close("all")


def test_the_index_lists_fits_and_failures_until_they_succeed(tmp_path):
    result = two_signs()
    runs = [(100, 0.2, [1, 2]), (300, 1.0, [5])]
    result.inputs["runs"] = [
        {"scans": n, "mean_displacement": mm, "max_displacement": 3 * mm, "censored_scans": out}
        for n, mm, out in runs
    ]
    result.diagnostics, result.warnings = {"max_r_hat": 1.2, "min_ess_bulk": 40.5}, ["<b>Mind</b>"]
    result.save(tmp_path / "sub-01" / "func" / "task-a+b_model-spatial", report=False)
    record_outcome(tmp_path, "sub-02", "sub-02_task-a", "spatial", "no <events>")
    page = write_index(tmp_path).read_text("utf-8")
    cells = ['">400<', '">3<', 'poor">0.80<', '">3.00<', 'poor">R-hat 1.200, ESS 40<', '">8<']
    assert all(cell in page for cell in cells) and "&lt;b&gt;Mind" in page
    assert 'href="sub-01/func/task-a%2Bb_model-spatial/summary.json"' in page
    assert "<b>sub-02</b> (task-a_model-spatial): no &lt;events&gt;" in page
    record_outcome(tmp_path, "sub-02", "sub-02_task-a", "spatial", None)
    assert "sub-02" not in write_index(tmp_path).read_text("utf-8")
