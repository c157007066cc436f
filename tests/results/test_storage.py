import json

import arviz
import nibabel
import numpy as np
import pandas as pd
import pytest
from support.results import HOSTILE_NAMES, assert_same_result, ball, made_up_result

import boldjax
from boldjax.results import Map, Result
from boldjax.study import InputError, RegionSpace

OBLIQUE = np.array([[-2.1, 0.1, 0, 40.3], [0.1, 2.1, 0.2, -7], [0, -0.2, 3.3, 1 / 3], [0, 0, 0, 1]])


@pytest.fixture
def folder(tmp_path):
    return made_up_result().save(tmp_path / "out", report=False)


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text("utf-8"), parse_constant=pytest.fail)


def edit_summary(folder, **changes):
    (folder / "summary.json").write_text(json.dumps(summary_of(folder) | changes))


@pytest.mark.parametrize(
    "space",
    [ball(affine=OBLIQUE), RegionSpace(("01", "=b", "é"), [[0, 2]], np.eye(3))],
    ids=["voxels", "regions"],
)
def test_everything_comes_back_exactly(space, tmp_path):
    result = made_up_result(space, HOSTILE_NAMES)
    result.contrast("`../x` - `=1+1`", "@difference")
    in_time = np.arange(space.size * 4).reshape(-1, 4)
    result.maps += (Map("effect", in_time, "../x", "sub-01"), Map("fitted", in_time[:, :1]))
    result.tables["units"] = pd.DataFrame({"subject": ["007", "=1"], "x/y": [0.1, np.nan], "n": 2})
    loaded = boldjax.load(result.save(tmp_path / "a" / "b", report=False))
    assert_same_result(loaded, result)
    pd.testing.assert_frame_equal(loaded.tables["units"], result.tables["units"])
    for field in result.space.__dataclass_fields__:
        np.testing.assert_array_equal(getattr(loaded.space, field), getattr(space, field))
    again = boldjax.load(loaded.save(tmp_path / "again", report=False))
    assert_same_result(again, result)


def test_maps_are_float_images_on_the_grid(tmp_path):
    result = made_up_result(ball(affine=OBLIQUE))
    entries = summary_of(result.save(tmp_path, report=False))["maps"]
    file = "contrast-face_stat-effectSd_statmap.nii.gz"
    assert {"file": file, "stat": "effect_sd", "name": "face", "subject": None} in entries
    for entry in entries:
        image = nibabel.load(tmp_path / entry["file"])
        volume, mask = image.get_fdata(), result.space.mask
        assert image.get_data_dtype() == np.float32 and not volume[~mask].any()
        np.testing.assert_allclose(image.affine, OBLIQUE, atol=1e-5)
        np.testing.assert_array_equal(volume[mask], result.values(entry["stat"], entry["name"]))


def test_any_names_get_plain_files_of_their_own(tmp_path):
    names = (*HOSTILE_NAMES, "x", "X", "a b", "a_b", "aB", "..", "/", "家", "x" * 300, "x" * 301)
    space = ball((2, 2, 2))
    maps = [Map("effect", np.full(space.size, n), name, name) for n, name in enumerate(names)]
    folder = Result(model="group", space=space, maps=maps).save(tmp_path / "out", report=False)
    entries = summary_of(folder)["maps"]
    assert [entry["name"] for entry in entries] == list(names)
    assert len({entry["file"].lower() for entry in entries}) == len(names)
    assert all(entry["file"].translate(dict.fromkeys(b"-_.")).isalnum() for entry in entries)
    assert list(tmp_path.iterdir()) == [folder]
    assert_same_result(boldjax.load(folder), Result(model="group", space=space, maps=maps))


def test_only_a_subject_loses_its_prefix_in_a_file_name(tmp_path):
    maps = [Map("effect", np.ones(1), "sub-threshold", "sub-01")]
    Result(model="group", space=ball((1, 1, 1)), maps=maps).save(tmp_path, report=False)
    assert (tmp_path / "sub-01_contrast-subThreshold_stat-effect_statmap.nii.gz").exists()


def test_entities_stay_in_the_file_names(tmp_path):
    result = made_up_result()
    result.entities = "sub-01_task-faces"
    loaded = boldjax.load(result.save(tmp_path, report=False))
    loaded.contrast("face - house")
    loaded.save(tmp_path, overwrite=True, report=False)
    name = "sub-01_task-faces_contrast-faceMinusHouse_stat-effect_statmap.nii.gz"
    assert (tmp_path / name).exists()
    loaded.entities = "../up"
    with pytest.raises(InputError, match="only letters"):
        loaded.save(tmp_path, overwrite=True, report=False)


def test_tables_hold_names_as_text_and_numbers_as_numbers(tmp_path):
    space = RegionSpace(("-V1", 'a\t"b'))
    maps = [Map("effect", [-1, 2], "=1+1", "01"), Map("delay", [5, 6])]
    Result(model="group", space=space, maps=maps).save(tmp_path, report=False)
    table = pd.read_csv(tmp_path / "regions.tsv", sep="\t", dtype=str, keep_default_na=False)
    assert table.to_dict("list") == {
        "subject": ["01", "01", "n/a", "n/a"],
        "region": ["'-V1", 'a\t"b'] * 2,
        "name": ["'=1+1", "'=1+1", "n/a", "n/a"],
        "effect": ["-1.0", "2.0", "n/a", "n/a"],
        "delay": ["n/a", "n/a", "5.0", "6.0"],
    }


def test_a_result_needs_no_maps(tmp_path):
    result = Result(model="sham", space=RegionSpace(("V1",)), maps=[])
    assert_same_result(boldjax.load(result.save(tmp_path, report=False)), result)


def test_the_summary_is_strict_json(tmp_path):
    result = made_up_result()
    result.diagnostics = {"elbo": np.float32("nan"), "sizes": np.arange(2), "file": tmp_path}
    stored = summary_of(result.save(tmp_path, report=False))["diagnostics"]
    assert stored == {"elbo": None, "sizes": [0, 1], "file": str(tmp_path)}


def test_arviz_opens_the_file_and_the_object(folder):
    result = boldjax.load(folder)
    expected = result.diagnostics["quantities"]["active_voxels[house]"]["r_hat"]
    for data in (arviz.from_netcdf(folder / "posterior.nc"), result.to_arviz()):
        assert (data.posterior.sizes["chain"], data.posterior.sizes["draw"]) == (2, 200)
        found = arviz.rhat(data, var_names=["active_voxels"])["active_voxels"]
        assert float(found.sel(condition="house")) == pytest.approx(expected)


def test_a_newer_format_is_neither_read_nor_overwritten(folder):
    edit_summary(folder, format_version=3, maps="laid out anew")
    with pytest.raises(InputError, match=r"format 3, from a newer boldjax.*Upgrade"):
        boldjax.load(folder)
    with pytest.raises(InputError, match="newer boldjax"):
        made_up_result().save(folder, overwrite=True, report=False)


def test_keys_that_a_later_version_adds_are_passed_over(folder):
    edit_summary(folder, citation="added later")
    assert_same_result(boldjax.load(folder), made_up_result())


@pytest.mark.parametrize("file", ["summary.json", "posterior.nc", "stat-delay_statmap.nii.gz"])
@pytest.mark.parametrize("damage", ["missing", "empty", "cut", "other"])
def test_a_damaged_file_is_named(folder, file, damage):
    whole = (folder / file).read_bytes()
    (folder / file).unlink()
    if damage != "missing":
        content = {"empty": b"", "cut": whole[: len(whole) // 2], "other": b"[1, 2]"}
        (folder / file).write_bytes(content[damage])
    with pytest.raises(InputError, match=file):
        boldjax.load(folder)


def test_a_map_that_was_resampled_in_place_is_not_misread(folder):
    path = folder / "stat-delay_statmap.nii.gz"
    nibabel.Nifti1Image(nibabel.load(path).get_fdata(), OBLIQUE).to_filename(path)
    with pytest.raises(InputError, match="no longer on the result's grid"):
        boldjax.load(folder)


def test_a_summary_cannot_reach_outside_its_folder(folder):
    outside = folder.with_name("delay.nii.gz")
    outside.write_bytes((folder / "stat-delay_statmap.nii.gz").read_bytes())
    entry = {"file": "../delay.nii.gz", "stat": "delay", "name": None, "subject": None}
    files = [*summary_of(folder)["files"], "../delay.nii.gz", str(outside)]
    edit_summary(folder, maps=[entry], files=files)
    with pytest.raises(InputError, match="not a map of this folder"):
        boldjax.load(folder)
    made_up_result().save(folder, overwrite=True, report=False)
    assert outside.exists()
