"""Reading z maps, and measuring their smoothness."""

import numpy as np
import pytest
from support.peaks import image

import boldjax
from boldjax._cli.main import main
from boldjax.models.peaks._smoothness import estimate_smoothness, likelihood_weight
from boldjax.models.peaks.bells import SIZE_PER_VARIANCE
from boldjax.models.peaks.simulate import plant_bells, simulate_map
from boldjax.models.peaks.window import Window
from boldjax.study._images.statistic_maps import load_z_maps

Z = np.random.default_rng(0).standard_normal((12, 10, 6)).astype(np.float32)
WINDOW = Window(np.ones((200, 160), bool), np.float32([1.5, 2]))


@pytest.mark.parametrize("fwhm", [5.0, 10.0])
def test_smoothness_is_recovered_beside_activation(fwhm):
    generator = np.random.default_rng(0)
    z = simulate_map(generator, WINDOW, plant_bells(generator, WINDOW, 10), fwhm)
    assert estimate_smoothness(z, WINDOW.spacing) == pytest.approx([fwhm] * 2, rel=0.08)


@pytest.mark.parametrize("scale", [1.0, 0.2])
def test_white_noise_has_full_weight(scale):
    z = scale * np.random.default_rng(0).standard_normal(WINDOW.mask.shape)
    fwhm = estimate_smoothness(z, WINDOW.spacing)
    assert likelihood_weight(fwhm, WINDOW.spacing, 3.0) == pytest.approx(1, abs=0.06)


def test_the_weight_is_the_sandwich_estimates():
    """Parameters / trace(H⁻¹J), from a bell's derivatives and the dense noise correlation."""
    spacing, size, fwhm = np.array([1.5, 2.0]), 60.0, 7.0
    places = (np.argwhere(np.ones((27, 21))) - [13, 10]) * spacing
    squared = np.sum(places**2, axis=1)
    bell = 0.5 ** (np.pi * squared / size)
    derivatives = np.array([bell, *(bell * places.T), bell * squared])
    correlation = 0.25 ** (np.sum((places[:, None] - places) ** 2, axis=-1) / fwhm**2)
    sandwich = np.linalg.solve(
        derivatives @ derivatives.T, derivatives @ correlation @ derivatives.T
    )
    weight = likelihood_weight(np.full(2, fwhm), spacing, np.sqrt(size / SIZE_PER_VARIANCE))
    assert weight == pytest.approx(4 / np.trace(sandwich), rel=0.1)


def test_nan_is_outside_the_mask():
    first, second = Z.copy(), Z.copy()
    first[0] = second[0] = second[1, 1, 1] = np.nan
    maps = load_z_maps([image(first), image(second)])
    assert np.array_equal(maps.space.mask, np.isfinite(second))
    assert np.array_equal(maps.values, [Z[maps.space.mask]] * 2)
    assert maps.warnings == (
        "Left out 1 voxel with NaN or infinity in some maps only; the map number 2 has the most.",
    )


def test_another_axis_order_is_the_same_grid():
    flipped = image(Z[::-1], np.array([[-2.0, 0, 0, 22], [0, 2, 0, 0], [0, 0, 2, 0], [0, 0, 0, 1]]))
    maps = load_z_maps([image(Z), flipped])
    assert np.array_equal(*maps.values)
    assert not maps.warnings


def test_a_mask_one_voxel_thick_makes_a_slice():
    mask = np.zeros(Z.shape)
    mask[2:, 4] = 1
    box = load_z_maps(image(Z), image(mask)).box
    assert box.mask.shape == (10, 6)
    assert box.to_world(np.array([[1.0, 3.0]])).tolist() == [[5, 8, 3]]


@pytest.mark.parametrize(
    ("files", "names"),
    [
        (["b.nii.gz", "a.v2.nii"], ("b", "a.v2")),
        (["s1/stats/zstat1.nii", "s2/stats/zstat1.nii"], ("s1/stats/zstat1", "s2/stats/zstat1")),
        (["a.nii", "a.nii.gz", "a-1.nii"], ("a-1-1", "a-2", "a-1-2")),
    ],
)
def test_subjects_are_named_after_their_files(tmp_path, files, names):
    assert load_z_maps([image(Z, path=tmp_path / file) for file in files]).subjects == names


def test_each_volume_is_a_subject(tmp_path):
    maps = load_z_maps(image(np.stack([Z, 2 * Z], axis=-1), path=tmp_path / "all.nii"))
    assert maps.subjects == ("all-1", "all-2")
    assert np.array_equal(maps.values[1], 2 * Z.ravel())


@pytest.mark.parametrize(
    ("values", "name", "words"),
    [
        (40 * Z, "a", "do not look like z scores"),
        (Z / 20, "a", "do not look like z scores"),
        (Z * (Z > 1.5), "a", "threshold"),
        (Z, "spmT_0001", "not z scores"),
        (Z, "sub-1_stat-t_statmap", "not z scores"),
    ],
)
def test_other_statistics_draw_a_warning(tmp_path, values, name, words):
    (warning,) = load_z_maps(image(values, path=tmp_path / f"{name}.nii"), image(Z**0)).warnings
    assert words in warning
    assert name in warning


@pytest.mark.parametrize(
    ("maps", "message"),
    [
        ([], "empty"),
        ([image(Z), image(Z * np.nan)], "map number 2 holds only zeros or NaN"),
        ([image(np.where(Z > 0, Z, np.nan)), image(np.where(Z < 0, Z, np.nan))], "No voxel"),
        (image(Z, np.eye(4) + np.diag([0.3, 0, 0], 1)), "sheared"),
    ],
)
def test_refusals(maps, message):
    with pytest.raises(boldjax.InputError, match=message):
        boldjax.find_peaks(maps)


def test_maps_on_different_grids_are_refused_in_one_message(tmp_path, capsys):
    maps = [image(Z, path=tmp_path / "a.nii"), image(Z[1:], path=tmp_path / "b.nii")]
    assert main(["peaks", "--maps", *maps, "--out", str(tmp_path / "out")]) == 2
    assert "b.nii is not on the same grid" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_real_z_maps_pass_and_real_t_maps_do_not(data):
    maps = load_z_maps(data / "pain/zmaps.nii.gz", data / "pain/mask.nii.gz")
    assert len(maps.subjects) == 21
    assert not maps.warnings
    assert "not z scores" in load_z_maps(data / "attention/spmT_motion.nii.gz").warnings[-1]
