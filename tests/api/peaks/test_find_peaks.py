"""``boldjax peaks`` from files to folder, in a slice and in a volume."""

import json

import jax
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from support.peaks import assert_lowers_for_cuda, image

import boldjax
from boldjax._cli.main import main
from boldjax.inference.peaks import _growth
from boldjax.inference.peaks._growth import run_until_roomy
from boldjax.inference.peaks._padding import pad
from boldjax.inference.peaks.target import build_target
from boldjax.inference.runner import Record, Sampler
from boldjax.models.peaks.bells import Prior
from boldjax.models.peaks.simulate import plant_bells, simulate_map
from boldjax.models.peaks.window import Window

pytestmark = pytest.mark.long_chains

SLICE = Window(np.hypot(*np.indices((64, 64)) - 31.5) < 32, np.float32([2, 2]))
PLANTED, NOISY = 4, 8


def assert_recovered(units, world):
    distances = cdist(units[list("xyz")], world)
    assert np.mean(distances.min(axis=0) <= 2) >= 0.95
    assert np.mean(distances.min(axis=1) <= 2) >= 0.95
    return distances.argmin(axis=1)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Slices with bells in white noise, then slices of smooth noise alone."""
    home, generator = tmp_path_factory.mktemp("peaks"), np.random.default_rng(0)
    truth = [plant_bells(generator, SLICE, 20, separation=14) for _ in range(PLANTED)]
    maps = [simulate_map(generator, SLICE, bells) for bells in truth]
    nothing = plant_bells(generator, SLICE, 0)
    maps += [simulate_map(generator, SLICE, nothing, smoothness=6) for _ in range(NOISY)]
    paths = [
        image(np.where(SLICE.mask, one, np.nan), path=home / f"s{number}.nii.gz")
        for number, one in enumerate(maps)
    ]
    flags = ["--warmup=100", "--draws=60", "--quiet", f"--out={home / 'out'}"]
    assert main(["peaks", "--maps", *paths, *flags]) == 0
    return home / "out", truth


def test_planted_bells_are_found_in_slices(study):
    folder, truth = study
    units = pd.read_csv(folder / "units.tsv", sep="\t")
    assert list(units.columns) == ["subject", "x", "y", "z", "height", "size"]
    for number, bells in enumerate(truth):
        own = units[units["subject"] == f"s{number}"]
        match = assert_recovered(own, np.c_[bells.centre, np.zeros(20)])
        assert np.median(own["height"] / bells.height[match]) == pytest.approx(1, abs=0.1)
        assert np.median(own["size"] / bells.size[match]) == pytest.approx(1, abs=0.15)


def test_smooth_noise_gives_under_one_unit_per_slice(study):
    counts = boldjax.load(study[0]).tables["counts"]
    assert list(counts["subject"]) == [f"s{number}" for number in range(PLANTED + NOISY)]
    assert counts["units"][PLANTED:].mean() < 1


def test_maps_and_tables_agree_with_the_units(study):
    result = boldjax.load(study[0])
    own = result.tables["units"].query("subject == 's1'")
    squared = cdist(result.space.coordinates, own[list("xyz")], "sqeuclidean")
    bells = own["height"].to_numpy() * 0.5 ** (np.pi * squared / own["size"].to_numpy())
    assert np.abs(result.values("fitted", subject="s1") - bells.sum(axis=1)).max() < 0.1
    count = result.tables["counts"].set_index("subject").loc["s1", "mean"]
    assert 4 * result.values("intensity", subject="s1").sum() == pytest.approx(count, abs=0.01)
    measures = result.tables["measures"].set_index("measure")["mean"]
    assert measures["units"] == pytest.approx(len(result.tables["units"]) / 12, abs=1e-3)
    assert measures["mean_squared_error"] == pytest.approx(1, abs=0.1)


def test_the_chains_hold_each_subjects_count_and_the_log_density(study):
    result = boldjax.load(study[0])
    posterior, counts = result.groups["posterior"], result.tables["counts"]
    own = posterior["count"].mean(("chain", "draw")).sel(subject=list(counts["subject"]))
    np.testing.assert_allclose(own, counts["mean"], atol=1e-3)
    np.testing.assert_array_equal(posterior["count"].sum("subject"), posterior["units"])
    each = result.groups["subjects"]["log_posterior"]
    np.testing.assert_allclose(result.groups["sample_stats"]["lp"], each.sum("subject"))


def test_like_data_sets_are_padded_to_the_same_shapes_with_nothing_observed():
    def padded(subjects, shape):
        window = Window(np.ones(shape, bool), SLICE.spacing)
        z, target = pad(np.ones((subjects, *shape)), build_target(window, Prior(1), [1] * subjects))
        assert np.isfinite(z).sum() == subjects * target.window.mask.sum()
        assert target.window.contains(target.anchors).all()
        return [part.shape for part in (z, target.window.mask, target.anchors, target.weight)]

    assert padded(21, (70, 84)) == padded(19, (73, 81))


def test_the_folder_has_a_report_and_every_fitted_map(study):
    maps = json.loads((study[0] / "summary.json").read_text())["maps"]
    assert sum(one["stat"] == "fitted" for one in maps) == PLANTED + NOISY
    assert "Observed z" in (study[0] / "report.html").read_text()


def test_planted_bells_are_found_in_an_oblique_volume():
    generator, spacing = np.random.default_rng(1), np.float32([2, 2.5, 3])
    mask = np.ones((30, 24, 16), bool)
    mask[:4] = mask[12:16, 8:12] = False
    window = Window(mask, spacing)
    affine = nib.affines.from_matvec(
        Rotation.from_rotvec([0.2, 0.1, 0]).as_matrix() * -spacing, [9, 8, 7]
    )
    truth = [plant_bells(generator, window, 20, separation=15, sizes=(30, 80)) for _ in range(4)]
    z = image(np.stack([simulate_map(generator, window, bells) for bells in truth], -1), affine)
    with jax.enable_x64(True):  # a caller's precision must not matter
        units = boldjax.find_peaks(z, method=boldjax.MCMC(warmup=200, draws=20)).tables["units"]
    # Pooled, since noise alone can make two bells likelier than one at the mask's edge.
    apart = 1000 * np.arange(len(truth))
    units["x"] += apart[units["subject"].factorize(sort=True)[0]]
    world = [nib.affines.apply_affine(affine, bells.centre / spacing) for bells in truth]
    assert_recovered(units, np.vstack(world + apart[:, None, None] * [1, 0, 0]))


def test_a_run_that_fills_its_arrays_is_repeated_in_larger_ones(tmp_path, monkeypatch):
    monkeypatch.setenv("BOLDJAX_CHECKPOINT_SECONDS", "0")
    sampler = Sampler(
        lambda key, room: room,
        lambda key, state, room: (state, None),
        lambda state, info, room: Record({"filled": state < 4}, {}, {}),
    )
    for _ in ("afresh", "from the checkpoints"):
        chains, room = run_until_roomy(
            lambda growth: (sampler, growth), tmp_path / "fit", seed=0, chains=1, warmup=0, draws=3
        )
        assert room == 4
        assert not chains.trace["filled"].any()
    assert len(list(tmp_path.iterdir())) == 3


def test_the_whole_sweep_lowers_for_cuda_without_the_mark_for_a_cpu(monkeypatch):
    def lower(sampler, data, **_):
        def sweep(key):
            return sampler.step(key, sampler.init(key, data), data)

        data = jax.device_put(data)
        assert "xla_cpu_small_call" not in assert_lowers_for_cuda(sweep)
        raise StopIteration

    monkeypatch.setattr(_growth, "run_chains", lower)
    with pytest.raises(StopIteration):
        boldjax.find_peaks(image(np.random.default_rng(0).normal(size=(20, 20, 20))))
