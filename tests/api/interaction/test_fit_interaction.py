"""``boldjax interaction`` from files to folder, and what it refuses."""

import json

import jax
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from support.peaks import image

import boldjax
from boldjax._analyses.interaction.fitting import _hard_core, _levels
from boldjax._analyses.interaction.summary import _identification, _peak_group
from boldjax._cli.main import main
from boldjax.inference.interaction.pilot import prepare
from boldjax.models.interaction.levels import five_levels
from boldjax.models.interaction.prior import Prior
from boldjax.models.interaction.process import Process, Terms
from boldjax.models.interaction.simulator import simulate
from boldjax.models.peaks.window import Window
from boldjax.study._tables.peaks import _pair_maps, load_points

pytestmark = pytest.mark.long_chains

SHAPE, GAMMA, BETA = (50, 40), [1.3, 1.0], np.linspace(4e-4, 8e-4, 5)
# A coronal slice with a flipped axis.
AFFINE = np.array([[-2.0, 0, 0, 50], [0, 0, 3, -7], [0, 2, 0, 11], [0, 0, 0, 1]])
ROWS, COLUMNS = np.indices(SHAPE, np.int32)
MASK = image(np.ones(SHAPE))
TABLE = pd.DataFrame({"subject": list("aabb"), "x": [2, 20, 4, 60], "y": [2, 2, 4, 8], "z": 0})
PROCESS = Process(
    window=Window(np.ones(SHAPE, bool), np.float32([2, 2])),
    level=COLUMNS // 8,
    region=ROWS // 25,
    subjects=21,
    levels=5,
    regions=2,
)


@pytest.fixture(scope="module")
def pattern():
    return simulate(jax.random.key(0), Terms(np.log(BETA), np.log(GAMMA)), PROCESS, 50)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, pattern):
    home, (position, subject) = tmp_path_factory.mktemp("interaction"), pattern
    world = nib.affines.apply_affine(AFFINE, np.c_[position / 2, np.zeros(len(subject))])
    table = pd.DataFrame(world, columns=list("XYZ")).assign(Subject=subject)
    table.to_csv(home / "units.csv", sep=";", decimal=",", index=False)
    images = {"mask": np.ones(SHAPE), "regions": 7 * (ROWS < 25), "intensity-from": 1 + COLUMNS}
    flags = [f"--{k}={image(v, AFFINE, home / f'{k}.nii')}" for k, v in images.items()]
    flags += [f"--units={home / 'units.csv'}", f"--out={home / 'out'}"]
    assert main(["interaction", *flags, "--warmup=30", "--draws=200", "--quiet"]) == 0
    return home / "out"


def test_each_regions_interaction_is_recovered(folder):
    table = pd.read_csv(folder / "interaction.tsv", sep="\t")
    assert list(table.columns) == ["region", "mean", "sd", "lower", "upper"]
    assert list(table["region"]) == ["7", "background"]
    assert np.all(np.abs(table["mean"] - GAMMA) < 3.5 * table["sd"])
    assert table["lower"][0] > table["upper"][1]


def test_the_intensity_follows_the_mean_map(folder):
    result = boldjax.load(folder)
    assert np.array_equal(result.map("level").get_fdata()[..., 0], 1 + COLUMNS // 8)
    beta = result.groups["posterior"]["beta"].values.reshape(-1, 5)
    assert np.allclose(np.diff(beta, 2), 0, atol=1e-8)
    assert np.all(np.abs(np.log(beta / BETA).mean(axis=0)) < 3.5 * np.log(beta).std(axis=0))


def test_the_folder_has_a_report_and_diagnostics(folder):
    assert "posterior, with its mean and 95% interval" in (folder / "report.html").read_text()
    diagnostics = json.loads((folder / "summary.json").read_text())["diagnostics"]
    assert diagnostics["dimensions"] == 2
    assert 0.1 < diagnostics["acceptance_rate"] < 0.6


def test_the_papers_intensity_is_the_poisson_fit(pattern):
    prior = Prior(log_beta_mean=-7.0, log_beta_sd=100.0, linear=False)
    posterior = prepare(*pattern, PROCESS, prior, seed=0, joint=False)
    centre, scale, _ = posterior.approximation
    assert not scale[:2].any()
    expected = 21 * 1600 * np.exp(posterior.weights(centre).level)
    counts = np.bincount(PROCESS.level[PROCESS.window.voxel(pattern[0])])
    assert np.allclose(np.vander(np.arange(5), 2).T @ (counts - expected), 0, atol=0.1)


def test_tied_values_share_a_level():
    assert five_levels(np.r_[np.zeros(6), 1, 2, 3, 4]).tolist() == [1] * 6 + [3, 3, 4, 4]


def test_a_subjects_levels_come_from_the_other_subjects_maps(tmp_path):
    maps = [image(v, path=tmp_path / f"sub-{k}_z.nii") for k, v in (("b", ROWS), ("a", COLUMNS))]
    points = load_points(TABLE, MASK, maps=maps)
    levels, warnings = _levels(points, boldjax.Interaction())
    assert np.array_equal(levels, [ROWS.ravel() // 10, COLUMNS.ravel() // 8])
    assert not warnings
    published, _ = _levels(points, boldjax.Interaction.preset("paper"))
    assert np.array_equal(published, five_levels((ROWS + COLUMNS).ravel()))


def test_a_mean_map_cannot_leave_anyone_out_and_says_so():
    levels, (warning,) = _levels(load_points(TABLE, MASK, maps=image(ROWS)), boldjax.Interaction())
    assert np.array_equal(levels, ROWS.ravel() // 10)
    assert "nobody was left out" in warning


@pytest.mark.parametrize(
    ("subjects", "maps", "own", "words"),
    [
        ("z-2 z-1", "z-1 z-2 z-3", [[1], [0]], ""),
        ("1 10", "sub-10_run-1 sub-01_run-1 sub-01_run-2", [[1, 2], [0]], ""),
        ("sub-b sub-a", "a/zstat b/zstat", [[1], [0]], ""),
        ("ann bob", "z-1 z-2", [[0], [1]], "paired in order"),
        ("ann bob", "bob_z cy_z", [[], [0]], "named after 'ann'"),
    ],
)
def test_maps_are_paired_with_subjects(subjects, maps, own, words):
    found, warnings = _pair_maps(subjects.split(), maps.split())
    assert found == own
    assert [words in warning for warning in warnings] == [True] * bool(words)


def test_volumes_are_paired_in_order_whatever_the_subjects_numbers():
    volumes = image(np.stack([ROWS, COLUMNS], axis=-1)[:, :, None])
    assert load_points(TABLE.assign(subject=[0, 0, 1, 1]), MASK, maps=volumes).own_maps == [
        [0],
        [1],
    ]


def test_close_peaks_lower_the_default_hard_core_but_not_a_chosen_one():
    points = load_points(TABLE.assign(x=[2, 5, 4, 60]), MASK)
    hard_core, (warning,) = _hard_core(points, boldjax.Interaction())
    assert hard_core == pytest.approx(3, abs=0.01)
    assert "'a' has two peaks 3.00 mm apart" in warning
    with pytest.raises(boldjax.InputError, match="--set hard_core"):
        _hard_core(points, boldjax.Interaction(hard_core=5))


@pytest.mark.parametrize(
    ("gamma", "neighbours", "words"), [(1.2, 4, []), (1.2, 5, ["saturated"]), (1.99, 0, ["edge"])]
)
def test_a_poorly_identified_interaction_draws_a_warning(gamma, neighbours, words):
    points = load_points(TABLE, MASK)
    peaks = _peak_group(points, np.full(4, neighbours))
    warnings = _identification(np.full((2, 9, 1), gamma), peaks, points, boldjax.Interaction())
    assert len(warnings) == len(words)
    assert all(word in warning for word, warning in zip(words, warnings, strict=True))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"units": TABLE.assign(x=[2, 20, 4, 600])},
            r"row 4: the point \(600, 8, 0\) lies outside",
        ),
        ({"units": TABLE.assign(z=[0, 0, 1.5, 0])}, "row 3: .* outside the mask"),
        ({"units": TABLE.assign(x=1e30), "drop_outside": True}, "4 of 4 do"),
        ({"units": TABLE.assign(subject="a")}, "at least two"),
        ({"units": TABLE[:0]}, "0 subjects"),
        ({"units": TABLE.drop(columns="y")}, "no column 'y'"),
        ({"regions": image(np.zeros(SHAPE))}, "is empty: no voxel belongs"),
        ({"regions": image(3 * (ROWS > 45))}, "region 3 is empty, with no peak"),
        (
            {"regions": image(1 + (ROWS > 45)), "mask": image(ROWS < 45)},
            "2 is empty, with no voxel",
        ),
        ({"regions": image(ROWS / 7)}, "not labels"),
        ({"regions": image(np.ones((50, 41)))}, "not on the same grid"),
        ({"intensity_from": [MASK, image(np.ones(SHAPE), np.eye(4))]}, "not on the same grid"),
        ({"intensity_from": MASK}, "the same throughout"),
        ({"method": boldjax.VB()}, "Choose from: mcmc"),
        ({"model": boldjax.Peaks()}, r"boldjax.Interaction\(\)"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(boldjax.InputError, match=message):
        boldjax.fit_interaction(**{"units": TABLE, "mask": MASK, **changes})


def test_points_outside_can_be_left_out():
    points = load_points(TABLE.assign(x=[2, 20, 4, 600]), MASK, drop_outside=True)
    assert points.subject.tolist() == [0, 0, 1]
    assert "1 of 4" in points.warnings[0]


def test_a_point_on_the_masks_face_is_inside():
    points = load_points(TABLE.assign(x=[-1, 20, 4, 61]), image(ROWS <= 30))
    assert Window(points.box.mask, points.box.spacing).contains(points.position).all()
    assert np.allclose(points.box.to_world(points.position)[:, 0], [-1, 20, 4, 61], atol=1e-3)


def test_labels_that_fill_the_mask_leave_no_background():
    points = load_points(TABLE, MASK, image(np.where(ROWS < 20, 12, 3)))
    assert points.regions == ("3", "12")
    assert points.region[points.voxel].tolist() == [1, 1, 1, 0]
