import nibabel as nib
import numpy as np
import pytest
from scipy import fft
from support.study import (
    EVENTS,
    SCANS,
    SHAPE,
    image,
    percent_change,
    projector,
    refusal,
    saved,
    timed,
    tsv,
    volumes,
    warned,
)

from boldjax.study import load_study

MOTION = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
NOISE = np.random.default_rng(0).normal(size=(SCANS, 9)).round(5)


def fmriprep(**changes):
    columns = dict(zip([*MOTION, "csf", "white_matter", "dvars"], NOISE.T, strict=True))
    displacement = ["n/a", *np.where(np.arange(1, SCANS) == 20, 0.9, 0.1)]
    spikes = np.eye(SCANS, dtype=int)
    flags = {"non_steady_state_outlier00": spikes[0], "motion_outlier00": spikes[9]}
    return {**columns, "framewise_displacement": displacement, **flags, **changes}


def chosen(study):
    run = study.inputs["runs"][0]
    return run["confound_columns"], run["censored_scans"]


def test_nuisance_spans_the_mean_the_slow_cosines_and_the_confounds():
    confounds = np.column_stack([NOISE[:, :2] * [1e-9, 1e9], NOISE[:, 0] + 5, np.ones(SCANS)])
    run = timed(EVENTS, confounds=confounds, high_pass=0.02).runs[0]
    cosines = fft.dct(np.eye(SCANS), axis=0)[:4].T  # 0 to 3 half-cycles in 80 s
    terms = np.hstack([cosines, NOISE[:, :2]])
    np.testing.assert_allclose(run.nuisance.T @ run.nuisance, np.eye(6), atol=1e-12)
    np.testing.assert_allclose(projector(run), terms @ np.linalg.pinv(terms), atol=1e-10)


def test_runs_of_unequal_length_have_their_own_nuisance_terms():
    runs = [volumes(), volumes(1, scans=70)]
    study = load_study(runs, [EVENTS] * 2, tr=[2, 2.5], confounds=[NOISE[:, :3], None])
    assert [run.nuisance.shape for run in study.runs] == [(40, 1 + 1 + 3), (70, 1 + 2)]


@pytest.mark.parametrize(
    ("options", "columns", "censored"),
    [
        ({}, MOTION, [0]),
        ({"confound_columns": ["wm_csf", "ROT_*"]}, ["white_matter", "csf", *MOTION[3:]], [0]),
        ({"confound_columns": ["motion", "outliers"]}, MOTION, [0, 9]),
        ({"confound_columns": "none", "censor_fd": 0.5, "dummy_scans": 2}, [], [0, 1, 20]),
    ],
)
def test_choosing_from_an_fmriprep_table(tmp_path, options, columns, censored):
    path = saved(tmp_path / "confounds.tsv", tsv(fmriprep()))
    assert chosen(timed(EVENTS, confounds=path, **options)) == (columns, censored)


def test_a_selection_that_the_user_made_is_used_whole():
    table = {name: fmriprep()[name] for name in [*MOTION, "csf", "framewise_displacement"]}
    assert chosen(timed(EVENTS, confounds=table)) == (list(table), [])


def test_only_the_first_row_may_be_missing(tmp_path):
    filled = timed(EVENTS, confounds={"x": ["n/a", *NOISE[1:, 0]]})
    by_hand = timed(EVENTS, confounds=NOISE[[1, *range(1, SCANS)], 0])
    np.testing.assert_array_equal(filled.runs[0].nuisance, by_hand.runs[0].nuisance)
    path = saved(tmp_path / "c.tsv", tsv(fmriprep(rot_z=[0, 1, "n/a", *NOISE[3:, 0]])))
    assert "c.tsv, line 4: the value of 'rot_z'" in refusal(timed, EVENTS, confounds=path)


@pytest.mark.parametrize("name", ["bold.par", "rp_bold.txt", "dfile.1D"])
def test_headerless_motion_files(tmp_path, name):
    motion = np.vstack([np.zeros(6), NOISE[1:, :6]])
    np.savetxt(tmp_path / name, motion, "%16.7e", header="by 3dvolreg" if "1D" in name else "")
    read = timed(EVENTS, confounds=tmp_path / name)
    np.testing.assert_allclose(
        projector(read.runs[0]), projector(timed(EVENTS, confounds=motion).runs[0])
    )
    message = refusal(timed, EVENTS, scans=42, confounds=tmp_path / name)
    assert "has 40 rows, but the data of run 1 has 42 scans" in message


def test_a_row_spaced_unlike_the_others_is_not_taken_for_a_title(tmp_path):
    text = "".join(
        (" " if scan < 2 else "\t").join(map(str, NOISE[scan])) + "\n" for scan in range(SCANS)
    )
    read = timed(EVENTS, confounds=saved(tmp_path / "motion.txt", text))
    np.testing.assert_array_equal(
        read.runs[0].nuisance, timed(EVENTS, confounds=NOISE).runs[0].nuisance
    )


def test_one_table_can_hold_the_confounds_of_all_runs():
    whole = timed([EVENTS] * 2, scans=20, runs=2, tr=4, confounds=NOISE[:, :2])
    second = timed(EVENTS, scans=20, tr=4, confounds=NOISE[20:, :2])
    np.testing.assert_array_equal(whole.runs[1].nuisance, second.runs[0].nuisance)


def test_afnis_censor_file_marks_the_scans_to_keep(tmp_path):
    path = saved(tmp_path / "motion_censor.1D", "1\n1\n0\n0\n" + "1\n" * 36)
    assert chosen(timed(EVENTS, confounds=path)) == ([], [2, 3])


def test_censored_scans_leave_no_trace_but_keep_the_time_axis():
    wild = volumes()
    wild[..., 0], wild[..., 20] = 1e6, np.nan
    options = {"confounds": fmriprep(), "censor_fd": 0.5}
    run = load_study(image(wild), EVENTS, **options).runs[0]
    kept = np.delete(np.arange(SCANS), [0, 20])
    np.testing.assert_allclose(run.series[kept], percent_change(wild[..., kept]), atol=2e-5)
    np.testing.assert_array_equal(run.series[[0, 20]], 0)
    np.testing.assert_allclose(np.diag(projector(run))[[0, 20]], 1)
    np.testing.assert_array_equal(run.frame_times, 2.0 * np.arange(SCANS))


def test_an_unflagged_bright_first_scan_is_warned_of():
    values = volumes()
    values[..., 0] *= 1.2
    assert warned(load_study(image(values), EVENTS), "--dummy-scans")
    assert load_study(image(values), EVENTS, dummy_scans=1).warnings == ()


def test_invalid_voxels_are_dropped_and_leave_the_others_alone():
    first, second = volumes(), volumes(1)
    first[0, 0, 0, 25], first[1, 0, 0, 3], first[2, 0, 0] = np.nan, np.inf, 1000.1
    second[3, 0, 0] = 0
    study = load_study([image(first), image(second)], [EVENTS] * 2, mask=np.ones(SHAPE))
    clean = load_study([image(), image(volumes(1))], [EVENTS] * 2)
    assert np.argwhere(~study.space.mask).tolist() == [[x, 0, 0] for x in range(4)]
    assert warned(study, "4 of 60 voxels")
    for run, whole in zip(study.runs, clean.runs, strict=True):
        np.testing.assert_array_equal(run.series, whole.series[:, study.space.mask.ravel()])


def test_dark_voxels_without_a_baseline_are_not_blown_up():
    values = volumes()
    values[:3] = (values[:3] - 999) / 10
    study = load_study(image(values), EVENTS, mask=np.ones(SHAPE))
    assert study.space.size == 24
    assert warned(study, "36 of 60 voxels", "too near zero")


@pytest.mark.parametrize("scale", [1, 1 / 29], ids=["centred", "z-scored"])
def test_centred_data_are_not_scaled(scale):
    values = scale * (volumes() - volumes().mean(axis=-1, keepdims=True))
    study = load_study(image(values), EVENTS)
    np.testing.assert_allclose(study.runs[0].series, values.reshape(-1, SCANS).T, atol=1e-4)
    assert study.units == "data units"
    assert warned(study, "percent scaling was skipped")
    assert "different units" in refusal(load_study, [image(), image(values)], [EVENTS] * 2)


def head(background):
    """A ball with a dark core and a shading across it, in air, beside a speck."""
    offsets = np.indices((20, 20, 20)) - 9.5
    radius = np.linalg.norm(offsets, axis=0)
    brightness = np.where(radius < 2, 0.1, 1 + offsets[0] / 20)
    values = np.where(
        (radius < 8)[..., None], volumes(0, radius.shape) * brightness[..., None], background
    )
    return values.astype(np.float32), radius < 8


def test_a_dark_background_is_masked_out():
    air = np.random.default_rng(0).rayleigh(20, (20, 20, 20, SCANS))
    air[0, 0, 0] += 1000
    values, brain = head(air)
    np.testing.assert_array_equal(load_study(image(values), EVENTS).space.mask, brain)


@pytest.mark.parametrize("outside", [0, np.nan])
def test_an_image_that_is_already_masked_keeps_every_voxel(outside):
    values, brain = head(outside)
    study = load_study(image(values), EVENTS)
    np.testing.assert_array_equal(study.space.mask, brain)
    assert study.warnings == ()


def test_masks_are_intersected_and_checked():
    left, front = np.indices(SHAPE)[:2] < 2
    assert load_study(image(), EVENTS, mask=[left, front]).space.size == 2 * 2 * 3
    assert "no voxel is inside" in refusal(load_study, image(), EVENTS, mask=[left, ~left])
    assert "A mask is one 3D image" in refusal(load_study, image(), EVENTS, mask=image())
    assert warned(load_study(image(), EVENTS, mask=volumes()[..., 0]), "not binary")


def test_smoothing_is_a_gaussian_mean_over_the_valid_voxels():
    values = volumes()
    values[2, 2, 1, 5] = np.nan
    inside = np.random.default_rng(1).random(SHAPE) < 0.8
    study = load_study(image(values), EVENTS, mask=inside, smoothing_fwhm=6)
    inside[2, 2, 1] = False
    places = nib.affines.apply_affine(study.space.affine, np.argwhere(inside))
    weights = 0.5 ** (np.sum((places[:, None] - places) ** 2, axis=-1) / 3**2)
    expected = weights @ values[inside] / weights.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(study.runs[0].series, percent_change(expected), atol=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"t_r": 2}, "Choose from: confounds,"),
        ({"event_units": "s"}, "Choose from: seconds, scans, ms"),
        ({"scaling": "z"}, "Choose from: percent, none"),
        ({"slice_time_ref": 16}, "from 0 to 1"),
        ({"dummy_scans": 1.5}, "whole number"),
        ({"dummy_scans": 99}, "too few are left"),
        ({"high_pass": 128}, "it is in Hz"),
        ({"censor_fd": 0.5}, "has no confounds table"),
        ({"confounds": NOISE, "censor_fd": 0.5}, "no column 'framewise_displacement'"),
        ({"confounds": fmriprep(), "confound_columns": "moton"}, "takes the sets motion,"),
        ({"confounds": fmriprep(), "confound_columns": "compcor"}, "no column 'a_comp_cor_0[0-5]'"),
        ({"confounds": fmriprep(), "confound_columns": ["none", "csf"]}, "conflicts"),
        ({"confounds": [NOISE, NOISE]}, "2 confounds tables for 1 run"),
        ({"neighbours": {}, "neighbour_distance": 5}, "conflict"),
        ({"neighbour_distance": 5}, "is for region tables"),
        ({"region_names": {}}, "--parcellation"),
    ],
)
def test_options_that_make_no_sense_are_refused(options, words):
    assert words in refusal(timed, EVENTS, **options)
