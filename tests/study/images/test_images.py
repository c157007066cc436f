import gzip
import subprocess
import sys
import tracemalloc
import types

import nibabel as nib
import numpy as np
import psutil
import pytest
from nibabel.testing import data_path
from support.study import (
    AFFINE,
    EVENTS,
    SCANS,
    SHAPE,
    image,
    percent_change,
    refusal,
    saved,
    tsv,
    volumes,
    warned,
)

from boldjax.study import load_study, read_image


def scaled_integers(path):
    made = image(((volumes() - 1000) * 4).astype(np.int16))
    made.header.set_slope_inter(0.25, 1000)
    return saved(path / "bold.nii.gz", made)


def big_endian(path):
    header = image(volumes().astype(np.int16)).header.as_byteswapped(">")
    return saved(path / "bold.nii", nib.Nifti1Image(volumes().astype(">i2"), AFFINE, header))


def folder(extension):
    def write(path):
        for scan in range(SCANS):
            saved(path / "run" / f"vol{scan + 1}.{extension}", image(volumes()[..., scan]))
        saved(path / "run" / "rp_vol1.txt", "0 0 0 0 0 0")
        saved(path / "run" / "._vol1.nii", b"Finder's leavings")
        return path / "run"

    return write


def two_gzip_members(path):
    content = image().to_bytes()
    return saved(path / "bold.nii.gz", gzip.compress(content[:999]) + gzip.compress(content[999:]))


FORMS = {
    "nifti-1": lambda path: saved(path / "bold.nii", image()),
    "gzipped": lambda path: saved(path / "bold.nii.gz", image()),
    "upper case": lambda path: saved(path / "BOLD.NII.GZ", gzip.compress(image().to_bytes())),
    "bzip2": lambda path: saved(path / "bold.nii.bz2", image()),
    "two gzip members": two_gzip_members,
    "nifti-2": lambda path: saved(path / "bold.nii.gz", image(kind=nib.Nifti2Image)),
    "nifti pair": lambda path: saved(path / "bold.hdr", image(kind=nib.Nifti1Pair)),
    "analyze": lambda path: saved(path / "bold.img", image(kind=nib.Spm2AnalyzeImage)),
    "mgh": lambda path: saved(path / "bold.mgz", image(tr=2000, kind=nib.MGHImage)),
    "folder": folder("nii"),
    "folder of pairs": folder("img"),
    "pattern": lambda path: folder("nii")(path) / "vol*.nii",
    "pattern of data halves": lambda path: folder("img")(path) / "vol*.img",
    "pattern of both halves": lambda path: folder("img")(path) / "vol*",
    "pattern under brackets": lambda path: folder("nii")(path / "study [2]") / "vol*.nii",
    "scaled integers": scaled_integers,
    "big-endian": big_endian,
    "doubles": lambda path: saved(path / "bold.nii", image(volumes().astype(float))),
    "trailing axis": lambda path: saved(path / "bold.nii", image(volumes()[..., None])),
    "time on the fifth axis": lambda path: image(volumes()[..., None, :]),
    "loaded by nibabel": lambda path: nib.load(saved(path / "bold.nii.gz", image())),
    "in memory": lambda path: image(),
}


@pytest.mark.parametrize("write", FORMS.values(), ids=FORMS)
def test_any_form_of_a_run_gives_the_same_series(tmp_path, write):
    study = load_study(write(tmp_path), EVENTS, tr=2)
    assert study.runs[0].series.dtype == np.float32
    np.testing.assert_allclose(study.runs[0].series, percent_change(volumes()), atol=2e-5)
    np.testing.assert_allclose(study.space.affine, AFFINE, atol=1e-5)
    np.testing.assert_allclose(study.mean, volumes().mean(axis=-1).ravel(), rtol=1e-6)
    assert study.warnings == ()


def test_a_volume_without_its_header_is_not_skipped(tmp_path):
    run = folder("img")(tmp_path)
    (run / "vol7.hdr").unlink()
    assert "vol7" in refusal(load_study, run, EVENTS, tr=2)


def test_whole_runs_are_not_joined_into_one(tmp_path):
    for number in (1, 2):
        saved(tmp_path / f"run{number}.nii", image(volumes(number)))
    for source in (tmp_path, tmp_path / "run*.nii"):
        assert "a run of its own" in refusal(load_study, source, EVENTS, tr=2)


def test_arrays_take_the_affine_of_the_mask():
    inside = np.random.default_rng(0).random(SHAPE) < 0.5
    mask = image(inside.astype(np.uint8))
    for bold in (volumes(), volumes()[inside].T):
        study = load_study(bold, EVENTS, mask=mask, tr=2)
        np.testing.assert_array_equal(study.space.affine, AFFINE)
        expected = percent_change(volumes())[:, inside.ravel()]
        np.testing.assert_allclose(study.runs[0].series, expected, atol=2e-5)


def test_the_callers_array_is_left_alone():
    bold = volumes().reshape(-1, SCANS).T.copy()
    load_study(bold, EVENTS, tr=2)
    np.testing.assert_array_equal(bold, volumes().reshape(-1, SCANS).T)


@pytest.mark.parametrize("turn", [[[0, -1], [1, 1], [2, 1]], [[1, -1], [2, 1], [0, -1]]])
def test_the_same_grid_in_another_axis_order_is_reoriented(tmp_path, turn):
    inside = np.random.default_rng(0).random(SHAPE) < 0.5
    turned = saved(tmp_path / "turned.nii", image().as_reoriented(np.array(turn)))
    mask = image(inside.astype(np.uint8)).as_reoriented(np.array(turn))
    study = load_study([image(), turned], [EVENTS] * 2, mask=mask)
    np.testing.assert_array_equal(study.space.mask, inside)
    np.testing.assert_array_equal(study.runs[1].series, study.runs[0].series)


def test_other_grids_are_refused_with_both_shapes_and_affines(tmp_path):
    shifted = AFFINE.copy()
    shifted[0, 3] = 7.5
    message = refusal(load_study, [image(), image(affine=shifted)], [EVENTS] * 2)
    assert "[-3.0, 0.0, 0.0, 6.0]" in message
    assert "[-3.0, 0.0, 0.0, 7.5]" in message
    mask = saved(tmp_path / "mask.nii", image(np.ones((5, 4, 2), np.uint8)))
    message = refusal(load_study, image(), EVENTS, mask=mask)
    assert "mask.nii: shape (5, 4, 2)" in message
    assert "shape (5, 4, 3)" in message


def test_rounded_affines_are_one_grid():
    study = load_study([image(), image(affine=AFFINE + 1e-4 * np.eye(4, k=3))], [EVENTS] * 2)
    np.testing.assert_array_equal(study.space.affine, AFFINE)


def test_a_folder_of_several_series_is_refused_with_a_pattern(tmp_path):
    run = folder("nii")(tmp_path)
    saved(run / "meanvol1.nii", image(volumes()[..., 0]))
    assert "vol*.nii'" in refusal(load_study, run, EVENTS, tr=2)


def corrupted(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("bold.nii", image(volumes()[..., 0]), "single 3D volume"),
        ("bold.nii", image(volumes()[..., :3]), "has 3 scans"),
        ("bold.nii.gz", gzip.compress(image().to_bytes())[:-500], "cut short"),
        ("bold.nii.gz", gzip.compress(image().to_bytes()[:-500]), "cut short"),
        ("bold.nii", image().to_bytes()[:-1], "cut short"),
        ("bold.nii.gz", corrupted(gzip.compress(image().to_bytes(), 0)), "damaged"),
        ("bold.nii.gz", b"<html>Not found</html>", "cannot be read as an image"),
        ("bold.nii", image(volumes().astype(np.complex64)), "real numbers"),
        ("bold.nii", image(np.ones((2, 2, 2, 9, 2), np.int16)), "Give a 3D or 4D image"),
        ("bold.nii", image(0 * volumes()), "only zeros"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_run_is_refused(tmp_path, name, content, words):
    message = refusal(load_study, saved(tmp_path / name, content), EVENTS)
    assert words in message
    assert name in message


def test_an_empty_surface_is_refused(tmp_path):
    surface = saved(tmp_path / "bold.func.gii", nib.GiftiImage())
    assert "has no arrays" in refusal(load_study, surface, EVENTS)
    assert "surface data" in refusal(read_image, surface)


def test_afni_images_are_read_and_minc_is_refused():
    brik = data_path / "example4d+orig.HEAD"
    np.testing.assert_array_equal(read_image(brik).read(), nib.load(brik).get_fdata())
    assert "Convert it to NIfTI" in refusal(read_image, data_path / "minc1_4d.mnc")


def test_a_run_given_twice_is_refused(tmp_path):
    path = saved(tmp_path / "bold.nii", image())
    assert "count twice" in refusal(load_study, [path, path], EVENTS)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on memory")
@pytest.mark.parametrize("compress", [bytes, gzip.compress])
def test_a_header_that_claims_terabytes_is_refused_under_a_memory_cap(tmp_path, compress):
    header = image().header
    header.set_data_shape((500, 500, 500, 30_000))
    name = "bold.nii" if compress is bytes else "bold.nii.gz"
    bold = saved(tmp_path / name, compress(header.binaryblock + bytes(4096)))
    events = saved(tmp_path / "events.tsv", tsv(EVENTS))
    command = f'ulimit -v 2000000 && exec "{sys.executable}" -m boldjax "$@"'
    arguments = ["fit", "--bold", bold, "--events", events, "--out", tmp_path / "out"]
    done = subprocess.run(["sh", "-c", command, "sh", *arguments], capture_output=True, text=True)
    assert done.returncode == 2, done.stderr
    assert "claims 15.0 TB" in done.stderr
    assert not (tmp_path / "out").exists()


def test_what_cannot_fit_in_memory_is_refused_before_it_is_read(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: types.SimpleNamespace(available=10_000))
    message = refusal(load_study, image(), EVENTS, mask=np.ones(SHAPE))
    assert "40 scans of 60 voxels needs about 19.2 kB" in message


def test_thousands_of_volumes_are_masked_as_they_are_read(tmp_path):
    values = np.random.default_rng(0).integers(1, 255, (32, 32, 16, 3000), np.uint8)
    path = saved(tmp_path / "bold.nii", image(values))
    inside = np.zeros(values.shape[:3], bool)
    inside[::8, ::8, ::8] = True
    tracemalloc.start()
    series = read_image(path).read(inside)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(series, values[inside].T)
    assert peak < values.nbytes / 4


@pytest.mark.parametrize(("tr", "unit"), [(2.2, "sec"), (2200, "msec"), (2.2, "unknown")])
def test_the_headers_unit_of_time_is_honoured(tr, unit):
    study = load_study(image(tr=tr, unit=unit), EVENTS)
    assert (study.runs[0].tr, study.inputs["runs"][0]["tr_source"]) == (2.2, "header")


@pytest.mark.parametrize(
    ("bold", "options", "words"),
    [
        (image(tr=0), {}, "does not state its TR"),
        (volumes(), {}, "does not state its TR"),
        (image(tr=2000), {}, "its header gives a TR of 2000.0 s"),
        (image(tr=2, unit="msec"), {}, "its header gives a TR of 0.002 s"),
        (image(), {"tr": 2000}, "not milliseconds"),
        (image(), {"tr": 0}, "--tr gives a TR of 0"),
        (image(), {"tr": float("nan")}, "--tr gives a TR of nan"),
        (image(), {"sidecar": {"RepetitionTime": "two"}}, "its sidecar gives a TR of 'two'"),
        (image(), {"sidecar": {"VolumeTiming": [0, 3]}}, "evenly spaced"),
    ],
)
def test_a_missing_or_implausible_tr_is_refused(bold, options, words):
    message = refusal(load_study, bold, EVENTS, **options)
    assert words in message
    assert "--tr" in message


def test_the_flag_beats_the_sidecar_which_beats_the_header(tmp_path):
    bold = saved(tmp_path / "run.nii.gz", image(tr=1))
    from_header = load_study(bold, EVENTS)
    saved(tmp_path / "run.json", {"RepetitionTime": 2})
    from_sidecar, from_flag = load_study(bold, EVENTS), load_study(bold, EVENTS, tr=2.5)
    runs = [study.inputs["runs"][0] for study in (from_header, from_sidecar, from_flag)]
    sources = [(run["tr"], run["tr_source"]) for run in runs]
    assert sources == [(1, "header"), (2, "sidecar"), (2.5, "--tr")]
    assert warned(from_header, "exactly 1 s", "--tr")
    assert warned(from_sidecar, "2 s from the sidecar; the header says 1")
    assert warned(from_flag, "2.5 s from --tr; the sidecar says 2")


def test_start_time_sets_the_reference_slice(tmp_path):
    bold = saved(tmp_path / "run.nii", image())
    saved(tmp_path / "run.json", {"SliceTimingCorrected": True, "StartTime": 0.96})
    np.testing.assert_allclose(load_study(bold, EVENTS).runs[0].frame_times[:2], [0.96, 2.96])
    assert load_study(bold, EVENTS, slice_time_ref=0).runs[0].frame_times[0] == 0
    saved(tmp_path / "run.json", {"SliceTimingCorrected": True})
    assert warned(load_study(bold, EVENTS), "--slice-time-ref 0.5")
    saved(tmp_path / "run.json", {"StartTime": 960})
    assert "--slice-time-ref" in refusal(load_study, bold, EVENTS)
    saved(tmp_path / "run.json", "{'StartTime': 1}")
    assert "run.json is not valid JSON" in refusal(load_study, bold, EVENTS)


def test_sidecars_are_inherited_within_a_bids_data_set(tmp_path):
    bold = saved(tmp_path / "sub-1/func/sub-1_task-a_run-01_bold.nii", image(tr=0))
    saved(tmp_path / "dataset_description.json", {})
    saved(tmp_path / "task-a_bold.json", {"RepetitionTime": 3, "StartTime": 1})
    saved(tmp_path / "task-b_bold.json", {"RepetitionTime": 4, "StartTime": 2})
    saved(tmp_path / "sub-1/sub-1_task-a_run-1_bold.json", {"RepetitionTime": 2})
    assert load_study(bold, EVENTS).runs[0].frame_times[:2].tolist() == [1, 3]
