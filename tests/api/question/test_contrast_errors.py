"""Error rates and power of conditions and contrasts, in designs with several conditions."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, stats
from support.contrasts import (
    ALONE,
    BOTH,
    SCANS,
    SHAPE,
    VOXELS,
    design_of,
    equal_areas,
    false_share,
    fit,
    standard_error,
)

import boldjax

DIFFERENCE = {"a-b": "a - b"}


@pytest.mark.parametrize("trials", [(40, 40), (60, 20)])
@pytest.mark.parametrize("z", [2, 3, 8])
def test_an_equal_response_is_no_difference(z, trials):
    shares, power, classical, covered = [], [], [], []
    for seed in range(4):
        series, events, effects = equal_areas(seed, z, trials)
        result = fit(series, events, contrasts=DIFFERENCE)
        shares.append(false_share(result.values("active", "a-b"), ALONE))
        power.append(result.values("active", "a-b")[ALONE].mean())
        score = result.values("estimate", "a-b") / result.values("estimate_se", "a-b")
        classical.append(
            (stats.false_discovery_control(stats.norm.sf(score)) <= 0.05)[ALONE].mean()
        )
        error = result.values("estimate", "a-b") - (effects[0] - effects[1])
        covered.append(np.abs(error) < 1.96 * result.values("estimate_se", "a-b"))
    assert np.mean(shares) <= 0.075
    assert np.mean(power) >= np.mean(classical) > 0.1
    assert np.mean(covered) == pytest.approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / np.size(covered)))


def test_uneven_halves_of_one_kind_of_trial_do_not_differ():
    """The response is real and the same for both labels, and part of the noise is shared."""
    clean = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        events, design = design_of(rng, np.repeat(["common", "rare"], [70, 10]))
        loadings = ndimage.gaussian_filter(rng.normal(size=(6, *SHAPE)), (0, 3, 3, 0))
        shared = rng.normal(size=(SCANS, 6)) @ loadings.reshape(6, -1) / loadings.std() / 2.5
        response = np.outer(design.sum(axis=1), 6 * (BOTH | ALONE))
        series = response + shared + rng.normal(size=shared.shape)
        result = fit(series, events, contrasts={"d": "common - rare"})
        assert result.values("active", "common")[BOTH].mean() > 0.5
        clean.append(not result.values("sign", "d").any())
    assert sum(clean) >= 7


def test_shared_noise_is_taken_out_of_a_weak_difference():
    found = {True: [], False: []}
    for seed in range(3):
        series, events, _ = equal_areas(seed, 3)
        rng = np.random.default_rng(seed + 10)
        series += rng.normal(size=(SCANS, 4)) @ rng.normal(size=(4, VOXELS))
        for shared_noise, power in found.items():
            model = boldjax.SpikeSlab(shared_noise=shared_noise)
            selected = fit(series, events, model=model, contrasts=DIFFERENCE).values("sign", "a-b")
            power.append(np.mean(selected[ALONE] > 0))
            assert not shared_noise or false_share(selected, ALONE) < 0.1
    assert np.mean(found[True]) > np.mean(found[False]) + 0.2


@pytest.mark.parametrize(("conditions", "repeats", "gap", "z"), [(8, 10, 7, 6), (60, 1, 9.5, 10)])
def test_conditions_that_share_a_response_keep_their_size(conditions, repeats, gap, z):
    rng = np.random.default_rng(0)
    events, design = design_of(
        rng, np.repeat([f"c{n:02}" for n in range(conditions)], repeats), gap
    )
    size = z * max(standard_error(design, row) for row in np.eye(conditions))
    result = fit(
        np.outer(design.sum(axis=1), size * BOTH) + rng.normal(size=(SCANS, VOXELS)), events
    )
    for name in result.conditions:
        assert result.values("active", name)[BOTH].mean() >= 0.95
        assert result.values("effect", name)[BOTH].mean() == pytest.approx(size, rel=0.15)


def test_a_prior_map_helps_if_it_is_right_and_is_ignored_if_it_is_not():
    maps = {"none": None, "right": ALONE.astype(float), "wrong": np.roll(ALONE, 200).astype(float)}
    power, shares = ({key: [] for key in maps} for _ in range(2))
    for seed in range(4):
        series, events, _ = equal_areas(seed, 2)
        for key, values in maps.items():
            result = fit(series, events, contrasts=DIFFERENCE, prior_map=values)
            power[key].append(result.values("active", "a-b")[ALONE].mean())
            shares[key].append(false_share(result.values("active", "a-b"), ALONE))
    assert np.mean(power["right"]) > np.mean(power["none"]) + 0.1
    assert np.mean(power["wrong"]) >= 0.95 * np.mean(power["none"])
    assert max(map(np.mean, shares.values())) <= 0.075


def test_any_difference_is_found_where_an_f_test_finds_it():
    rng = np.random.default_rng(0)
    events, design = design_of(rng, np.repeat(list("abc"), 26))
    effects = 2.0 * np.stack([BOTH, BOTH, BOTH | ALONE])
    series = design @ effects + rng.normal(size=(SCANS, VOXELS))
    contrasts = {"any": "a - b; b - c", "again": ["a - c", {"b": 2, "a": -2}, "b - c"]}
    result = fit(series, events, contrasts=contrasts)

    def left(columns):
        return np.linalg.lstsq(np.column_stack([columns, np.ones(SCANS)]), series)[1]

    plain = (left(design.sum(axis=1)) - left(design)) / 2 / (left(design) / (SCANS - 4))
    assert np.corrcoef(plain, result.values("f_statistic", "any"))[0, 1] > 0.95
    classical = stats.false_discovery_control(stats.f.sf(plain, 2, SCANS - 4)) <= 0.05
    assert result.values("active", "any")[ALONE].mean() >= classical[ALONE].mean() > 0.5
    assert false_share(result.values("active", "any"), ALONE) < 0.1
    np.testing.assert_allclose(
        result.values("probability", "again"), result.values("probability", "any"), atol=1e-3
    )


def test_overlapping_conditions_agree_with_spm(data):
    folder = data / "attention"
    result = boldjax.fit(
        folder / "bold.nii.gz",
        folder / "events_overlapping.tsv",
        confounds=folder / "confounds.tsv",
        mask=folder / "mask.nii.gz",
        slice_time_ref=0.5,
        method=boldjax.VB(),
    )
    assert not result.warnings
    for name in result.conditions:
        t = nib.load(folder / f"spmT_{name}.nii.gz").get_fdata()[result.space.mask]
        selected = result.values("active", name)
        assert selected[t > 5].mean() >= 0.95
        assert selected[np.abs(t) < 1].mean() <= 0.03
        assert selected[t.argmax()]
