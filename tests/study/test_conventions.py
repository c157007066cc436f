"""Another tool's file means what it means in that tool."""

import nibabel as nib
import numpy as np
import pytest
from scipy.io import savemat
from support.study import (
    AFFINE,
    EVENTS,
    SCANS,
    event_rows,
    image,
    refusal,
    saved,
    timed,
    tsv,
    warned,
)

from boldjax.models.hrf import regressors
from boldjax.results import Map, Result, load
from boldjax.study import Events, design_warnings, load_study, require_estimable

SLICES = {"RepetitionTime": 2, "SliceTiming": [0, 0.5, 1, 1.5]}
MIRRORED = np.diag([-1, 1, 1, 1]) @ AFFINE


def made_by_fmriprep(folder, version, key="GeneratedBy"):
    maker = {"Name": "fMRIPrep", "Version": version}
    saved(folder / "dataset_description.json", {key: [maker] if key == "GeneratedBy" else maker})


def first_run(study):
    return study.inputs["runs"][0]


@pytest.mark.parametrize(
    ("version", "own", "raw", "start", "words"),
    [
        ("20.2.3", {}, SLICES, 0.75, "mean time"),
        ("1.5.8", {}, SLICES, 0.75, "mean time"),
        ("20.2.3", {}, {"RepetitionTime": 2}, 0, None),
        ("20.2.3", {}, None, 0, "may be corrected"),
        ("23.1.0", {"SliceTimingCorrected": True, "StartTime": 0.5}, SLICES, 0.5, None),
        ("23.1.0", {"SliceTimingCorrected": False}, SLICES, 0, None),
        (None, {}, SLICES, 0, "may be corrected"),
    ],
)
def test_the_reference_slice_follows_fmripreps_version(tmp_path, version, own, raw, start, words):
    if version:
        made_by_fmriprep(
            tmp_path, version, "PipelineDescription" if version < "2" else "GeneratedBy"
        )
    bold = saved(tmp_path / "sub-01/func/sub-01_desc-preproc_bold.nii", image())
    saved(bold.with_suffix(".json"), own)
    study = load_study(bold, EVENTS, sidecar=raw)
    assert study.runs[0].frame_times[0] == start
    assert warned(study, words) if words else not study.warnings


@pytest.mark.parametrize("tr", [None, 2])
def test_volume_timing_is_used_if_even_and_else_refused(tr):
    scans = np.arange(SCANS)
    even = load_study(image(tr=0), EVENTS, tr=tr, sidecar={"VolumeTiming": (2.0 * scans).tolist()})
    np.testing.assert_array_equal(even.runs[0].frame_times, 2.0 * scans)
    clustered = {"VolumeTiming": (scans // 4 * 8 + scans % 4).tolist()}
    assert "from 1 to 5 s apart" in refusal(load_study, image(), EVENTS, tr=tr, sidecar=clustered)


def test_compcor_takes_the_combined_masks_components(tmp_path):
    columns = [f"a_comp_cor_{number:02}" for number in range(21)]
    values = np.random.default_rng(0).normal(size=(21, SCANS))
    table = saved(tmp_path / "confounds.tsv", tsv(dict(zip(columns, values, strict=True))))

    def read():
        return timed(EVENTS, confounds=table, confound_columns="compcor")

    assert warned(read(), "CSF alone")
    made_by_fmriprep(tmp_path, "21.0.0")
    assert (first_run(read())["confound_columns"], read().warnings) == (columns[:6], ())
    masks = {name: {"Mask": ("CSF", "WM", "combined")[n // 7]} for n, name in enumerate(columns)}
    saved(table.with_suffix(".json"), masks)
    assert (first_run(read())["confound_columns"], read().warnings) == (columns[14:20], ())


@pytest.mark.parametrize("zeros", [0, 1, 45, 55, 85])
def test_zero_drops_a_scan_in_an_afni_censor_file_however_many_do(tmp_path, zeros):
    file = saved(tmp_path / "motion_censor.1D", "0\n" * zeros + "1\n" * (100 - zeros))
    assert first_run(timed(EVENTS, 100, confounds=file))["censored_scans"] == list(range(zeros))


def test_a_few_ones_under_a_header_are_flags_and_that_is_said():
    study = timed(EVENTS, confounds={"censor": np.isin(np.arange(SCANS), (3, 9))})
    assert first_run(study)["censored_scans"] == [3, 9] and warned(study, "'censor' is 1")


@pytest.mark.parametrize(
    ("text", "second"),
    [("10 50\n-1\n", []), ("10:5 50:5\n-1:10 60:10\n", [60]), ("-1\n10\n50\n140\n", [60])],
)
def test_negative_afni_times_are_fillers(tmp_path, text, second):
    study = timed(saved(tmp_path / "a.1D", text), runs=2)
    assert [run.events.onset.tolist() for run in study.runs] == [[10, 50], second]


def test_afni_amplitudes_are_heights_or_on_request_a_modulator(tmp_path):
    file = saved(tmp_path / "a.1D", "10*1:2 60*2:2\n60*6:2\n")
    heights = timed(file, runs=2)
    assert event_rows(heights, 1) == [("a", 60, 2, 6)] and warned(heights, "AM2")
    both = timed(file, runs=2, modulators="amplitude")
    assert event_rows(both, 1) == [("a", 60, 2, 1), ("a_x_amplitude", 60, 2, 3)]


@pytest.mark.parametrize("orth", [None, True, False])
def test_spm_modulators_are_orthogonalised_in_order_unless_orth_is_off(tmp_path, orth):
    def cells(*items):
        array = np.empty(len(items), object)
        array[:] = items
        return array

    x, noise = np.random.default_rng(0).normal(3, 1, (2, 12))
    y = x + 0.45 * noise
    pmod = np.empty(1, [("name", object), ("param", object), ("poly", object)])
    pmod[0] = cells("x", "y"), cells(x, y), cells(2, 1)
    variables = {"names": cells("a"), "onsets": cells(6.0 * np.arange(12)), "durations": cells(1)}
    switch = {} if orth is None else {"orth": cells(orth)}
    savemat(tmp_path / "c.mat", {**variables, "pmod": pmod, **switch})
    study = timed(tmp_path / "c.mat", event_units="seconds")
    found = [height for name, *_, height in event_rows(study) if name == "a_x_y"]
    earlier = np.column_stack([x**0] if orth is False else [x**0, x, x**2])
    np.testing.assert_allclose(found, y - earlier @ np.linalg.lstsq(earlier, y)[0], atol=1e-9)
    assert warned(study, "orth off") == (orth is False)


def test_durations_can_come_from_another_column_and_a_missing_one_is_named(tmp_path):
    file = saved(tmp_path / "events.tsv", tsv({**EVENTS, "response_time": [0.5, "n/a", 0.75]}))
    study = timed(file, duration_column="response_time")
    assert study.runs[0].events.duration.tolist() == [0.5, 0, 0.75]
    assert warned(study, "line 3", "impulses")
    filled = timed(file, duration_column="response_time", event_duration=2)
    assert (filled.runs[0].events.duration.tolist(), filled.warnings) == ([0.5, 2, 0.75], ())
    assert "--duration-column" in refusal(timed, file, duration_column="rt")


def test_events_of_a_few_milliseconds_are_impulses_and_are_judged_on_their_own_scale():
    study = timed({**EVENTS, "duration": [0.001, 6, 0.002]})
    assert study.runs[0].events.duration.tolist() == [0, 6, 0]
    run = study.runs[0]
    brief = Events(run.events.onset, np.full(3, 0.001), np.ones(3), run.events.condition)
    object.__setattr__(run, "events", brief)
    design = [regressors(brief, run.frame_times, 2, "spm")]
    require_estimable(study, design, {"difference": [1, -1]})
    assert design_warnings(study, design) == []


@pytest.mark.parametrize(
    ("header", "separator", "regions"),
    [
        ("17.0 53.0", " ", ("17", "53")),
        ("1.7e+01,5.3e+01", ",", ("17", "53")),
        ("# left right", " ", ("left", "right")),
        ("# left right", ",", ("left", "right")),
        ("# made on Monday\n#left V1\tright V1", "\t", ("left V1", "right V1")),
        ("# 17 53", " ", ("17", "53")),
        ("# made on Monday", " ", ("1", "2")),
    ],
)
def test_a_region_header_may_be_floats_or_a_comment(tmp_path, header, separator, regions):
    values = np.random.default_rng(0).normal(100, 1, (SCANS, 2))
    np.savetxt(tmp_path / "run.txt", values, "%.3f", separator, header=header, comments="")
    study = load_study(tmp_path / "run.txt", EVENTS, tr=2)
    assert (study.space.names, len(study.runs[0].series)) == (regions, SCANS)


def test_labels_above_whole_numbers_are_not_taken_for_a_scan(tmp_path):
    values = np.random.default_rng(0).integers(990, 1010, (SCANS, 2))
    np.savetxt(tmp_path / "run.txt", values, "%d", header="17 53", comments="")
    assert "labels and not a scan" in refusal(load_study, tmp_path / "run.txt", EVENTS, tr=2)


@pytest.mark.parametrize(
    ("name", "codes", "qform", "is_mni", "words"),
    [
        ("bold.nii", (4, 4), AFFINE, True, None),
        ("bold.nii", (0, 1), AFFINE, False, None),
        ("sub-1_space-MNI152Lin_bold.nii", (2, 0), AFFINE, True, None),
        ("bold.nii", (4, 1), MIRRORED, True, "disagree about left and right"),
        ("bold.nii", (0, 0), AFFINE, False, "neither a qform nor an sform"),
    ],
)
def test_maps_keep_the_scans_codes_and_tr_through_save_and_load(
    tmp_path, name, codes, qform, is_mni, words
):
    scans = image(tr=2.5)
    scans.set_sform(AFFINE, codes[0])
    scans.set_qform(qform, codes[1])
    study = load_study(saved(tmp_path / name, scans), EVENTS)
    assert warned(study, words) if words else not study.warnings
    in_time = Map("effect", study.runs[0].series.T, "a")
    Result(model="temporal", space=study.space, maps=[in_time]).save(tmp_path / "out", report=False)
    stored, given = load(tmp_path / "out"), nib.load(tmp_path / name)
    assert stored.space.is_mni == is_mni
    for made in (nib.load(next(tmp_path.glob("out/*.nii.gz"))), stored.map("effect", "a")):
        assert (made.header["sform_code"], made.header["qform_code"]) == codes
        assert made.header.get_zooms()[3] == 2.5
        np.testing.assert_allclose(made.affine, given.affine, atol=1e-4)
        assert not codes[1] or np.allclose(made.get_qform(), qform, atol=1e-4)
