"""``fit_population`` and its command, from each kind of input."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, stats
from support.results import traced_voxels

import boldjax
from boldjax._cli.main import main
from boldjax.results import Map
from boldjax.study import VoxelSpace

SHAPE, VB = (12, 12, 8), boldjax.VB()
TRUTH = np.zeros(SHAPE, bool)
TRUTH[2:7, 2:7, 2:7] = True
PEOPLE = [f"sub-{number:02}" for number in range(1, 21)]


def noise(seed, sigma=0.0):
    white = np.random.default_rng(seed).standard_normal((*SHAPE, 20))
    smooth = ndimage.gaussian_filter(white, sigma, mode="wrap", axes=(0, 1, 2))
    return smooth / smooth.std()


def classical(values):
    return stats.false_discovery_control(stats.ttest_1samp(values, 0).pvalue) <= 0.05


def test_a_weak_common_effect_is_found_at_its_size():
    maps = noise(0) + TRUTH[..., None]
    result, truth = boldjax.fit_population(maps=maps, variances=np.ones_like(maps)), TRUTH.ravel()
    active = result.values("active") > 0
    assert active[truth].mean() > classical(maps.reshape(-1, 20).T)[truth].mean()
    assert np.mean(~truth[active]) < 0.1
    assert result.values("effect")[truth].mean() == pytest.approx(1, abs=0.15)
    assert (
        np.mean(abs(result.values("estimate") - truth) < 1.96 * result.values("estimate_se")) > 0.92
    )
    assert not result.warnings

    chains = result.groups["posterior"].sel(term="effect")
    assert result.groups["sample_stats"]["lp"].shape == chains["active_voxels"].shape
    draws = chains["effect"].values.reshape(-1, 4)
    mean, sd = (result.values(stat)[traced_voxels(result)[0]] for stat in ("effect", "effect_sd"))
    assert np.all(abs(draws.mean(axis=0) - mean) < 4 * sd / len(draws) ** 0.5)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.1)


def test_flips_keep_very_smooth_noise_from_being_selected():
    def selecting(**settings):
        model = boldjax.Population(**settings)
        fits = (
            boldjax.fit_population(maps=noise(s, 2.5), model=model, method=VB) for s in range(30)
        )
        return sum(fit.values("sign").any() for fit in fits)

    # At a rate of 0.05, five or more of 30 has a probability of 0.016.
    assert selecting(flips=60) < 5 <= selecting(flips=0, sparsity=-4.3, coupling=1.4)


@pytest.mark.parametrize("fault", [30 * noise(9)[..., 0], -15.0 * TRUTH, 15.0 * TRUTH[::-1, ::-1]])
def test_one_outlier_changes_little_and_is_named(fault):
    maps = noise(1) + TRUTH[..., None]
    clean = boldjax.fit_population(maps=maps, method=VB)
    maps[..., 4] += fault
    result = boldjax.fit_population(maps=maps, participants={"subject": PEOPLE}, method=VB)
    assert np.sum(result.values("sign") != clean.values("sign")) <= 12
    assert np.abs(result.values("estimate") - clean.values("estimate")).mean() < 0.05
    assert [one for one in PEOPLE if one in " ".join(result.warnings)] == ["sub-05"]


def test_regions_have_the_power_of_the_t_test():
    ours = theirs = 0
    for seed in range(5):
        values = np.random.default_rng(seed).standard_normal((20, 100)) + 0.7 * (
            np.arange(100) < 30
        )
        table = pd.DataFrame(values).add_prefix("r").assign(subject=PEOPLE)
        ours += boldjax.fit_population(maps=table, method=VB).values("active")[:30].sum()
        theirs += classical(values)[:30].sum()
    assert ours >= 0.95 * theirs > 50


def subject(who, effects, stat="estimate", mask=None):
    space = VoxelSpace(np.ones(SHAPE, bool) if mask is None else mask, np.eye(4))
    maps = [
        Map(own, values[space.mask], name)
        for name, effect in effects.items()
        for own, values in {"effect": effect, stat: effect, f"{stat}_se": np.ones(SHAPE)}.items()
    ]
    return boldjax.Result(
        model="spike-slab", space=space, maps=maps, conditions=list(effects), entities=who
    )


def test_results_count_where_they_have_data_and_give_contrasts(tmp_path):
    a, b = noise(2) + 2 * TRUTH[..., None], noise(3) + 2 * TRUTH[..., None]
    a[8:] += 2
    cropped = np.ones(SHAPE, bool)
    cropped[0] = False
    fits = [subject(who, {"a": a[..., n], "b": b[..., n]}) for n, who in enumerate(PEOPLE)]
    fits[0] = subject(PEOPLE[0], {"a": a[..., 0]}, mask=cropped)
    model = boldjax.Population(robust=False)
    boldjax.fit_population(fits, model=model, method=VB).save(tmp_path / "out", report=False)
    result = boldjax.load(tmp_path / "out")
    assert "'b' is missing for 'sub-01'" in result.warnings[0]
    expected = np.where(cropped, a.mean(axis=-1), a[..., 1:].mean(axis=-1))
    np.testing.assert_allclose(result.map("estimate", "a").get_fdata(), expected, atol=1e-4)

    maps = {stat: image.get_fdata() for stat, image in result.contrast("b - a").items()}
    np.testing.assert_allclose(maps["estimate"], (b - a)[..., 1:].mean(axis=-1), atol=1e-4)
    assert np.mean(maps["sign"][8:] == -1) > 0.95
    assert np.mean(maps["sign"][TRUTH] != 0) < 0.075
    assert not maps["active"][8:].any()
    assert result.tables["terms"]["participants"].tolist() == [20, 19, 19]
    only = boldjax.fit_population(fits, names="b", method=VB)
    assert only.tables["terms"]["participants"].tolist() == [19]
    with pytest.raises(boldjax.InputError, match="No result has 'c'; they have 'a', 'b'"):
        boldjax.fit_population(fits, names="c")
    with pytest.raises(boldjax.InputError, match="one weighted sum"):
        result.contrast("a; b")


def test_a_region_that_never_varies_is_not_selected():
    values = np.random.default_rng(0).normal(3, 1, (20, 100))
    values[:, 0] = 0
    assert (
        boldjax.fit_population(maps=values, method=VB).values("active").tolist() == [0] + [1] * 99
    )


def test_results_without_estimates_come_with_a_warning():
    fits = [subject(who, {"a": noise(4)[..., n]}, "effect") for n, who in enumerate(PEOPLE)]
    assert "fit these subjects again" in boldjax.fit_population(fits, method=VB).warnings[0]


def test_the_command_writes_each_term_and_its_report(tmp_path):
    age, patient = np.linspace(20, 60, 20), np.arange(20) % 2
    maps = noise(5) + TRUTH[..., None] * 3 * patient + TRUTH[::-1, ::-1, :, None] * (40 - age) / 8
    nib.save(nib.Nifti1Image(maps, np.eye(4)), tmp_path / "con.nii")
    table = {"participant_id": PEOPLE, "age": age, "group": np.where(patient, "p<b>", "control")}
    pd.DataFrame(table).to_csv(tmp_path / "participants.csv", index=False)
    arguments = ["--maps", tmp_path / "con.nii", "--participants", tmp_path / "participants.csv"]
    arguments += ["--formula", "group * age", "--method", "vb", "--out", tmp_path / "out"]
    assert main(["population", *map(str, arguments)]) == 0
    assert main(["contrast", str(tmp_path / "out"), "less=-effect", "--no-report"]) == 0
    assert main(["report", str(tmp_path / "out")]) == 0
    result = boldjax.load(tmp_path / "out")
    assert result.map("sign", "effect ~ group[p<b>]").get_fdata()[TRUTH].mean() > 0.95
    assert result.map("sign", "effect ~ age").get_fdata()[TRUTH[::-1, ::-1]].mean() < -0.95
    assert result.map("active", "less ~ age").get_fdata()[TRUTH[::-1, ::-1]].mean() > 0.95
    assert not result.values("sign", "effect ~ group[p<b>]:age").any()
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "reference control (10), p&lt;b&gt; (10)" in page
    assert "Implied FDR" in page


def test_the_reappraisal_effect_is_kept(data):
    folder = data / "reappraisal"
    result = boldjax.fit_population(
        maps=folder / "contrasts.nii.gz", mask=folder / "mask.nii.gz", method=VB
    )
    values = nib.load(folder / "contrasts.nii.gz").get_fdata()[result.space.mask].T
    clear = stats.ttest_1samp(values, 0).statistic > 4
    ratio = result.values("effect")[clear] / values.mean(axis=0)[clear]
    assert np.mean((result.values("active")[clear] > 0) & (np.abs(ratio - 1) < 0.15)) > 0.95
