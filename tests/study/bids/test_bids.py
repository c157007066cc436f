import concurrent.futures
import json

import nibabel as nib
import numpy as np
import pytest
from support.study import (
    EVENTS,
    SHAPE,
    TABLE_FORMS,
    add_bids_run,
    image,
    refusal,
    saved,
    tsv,
    volumes,
)

import boldjax
from boldjax._bids import fingerprint, start_derivatives
from boldjax._cli.main import main
from boldjax.study._bids.data_set import find_data_set
from boldjax.study._notes import Notes

MOTION = ("rot_x", "rot_y", "rot_z", "trans_x", "trans_y", "trans_z")
QUICK = ["--method", "vb", "--no-report", "--quiet"]
FIRST = "sub-01/func/task-a_space-T1w_model-spikeslab"


def run(*arguments):
    return main([str(argument) for argument in arguments])


def confounds_for(motion):
    """A table as fMRIPrep writes it, with columns that are not used by default."""
    others = ["n/a", *np.random.default_rng(0).random(len(motion) - 1)]
    columns = dict(zip(MOTION, motion.T, strict=True))
    return tsv({"dvars": others, "framewise_displacement": others, **columns})


def assert_same_maps(first, second):
    maps = [json.loads((folder / "summary.json").read_text())["maps"] for folder in (first, second)]
    assert len(maps[0]) > 4
    for one, other in zip(*maps, strict=True):
        assert [one[key] for key in ("stat", "name")] == [other[key] for key in ("stat", "name")]
        images = nib.load(first / one["file"]), nib.load(second / other["file"])
        np.testing.assert_array_equal(images[0].get_fdata(), images[1].get_fdata())
        np.testing.assert_array_equal(images[0].affine, images[1].affine)


def names_found(root, **choices):
    images = find_data_set(root, **choices).images
    return [path.name.removesuffix("_desc-preproc_bold.nii.gz") for path in images["sub-01"]]


@pytest.fixture
def root(tmp_path):
    """Three participants of two runs, whose TR is stated only at the top of the raw data."""
    root = tmp_path / "study"
    saved(root / "task-a_bold.json", {"RepetitionTime": 2})
    for seed in range(6):
        motion = np.random.default_rng(seed).normal(size=(40, 6))
        add_bids_run(
            root,
            f"sub-0{seed // 2 + 1}_task-a_run-{seed % 2 + 1}",
            image(volumes(seed), tr=0),
            tsv(EVENTS),
            confounds_for(motion),
            image((np.indices(SHAPE)[seed % 2] > 0).astype(np.uint8)),
            sidecar={"StartTime": 1},
        )
    return root


def test_a_failing_participant_does_not_lose_the_others(root, tmp_path, capsys):
    events = root / "sub-02/func/sub-02_task-a_run-2_events.tsv"
    saved(events, "onset\tduration\nn/a\t1\n")
    out = tmp_path / "out"
    assert run("bids", root, out, "participant", *QUICK) == 2
    assert "1 of 3 participants failed: sub-02" in capsys.readouterr().err
    assert sorted(path.name for path in out.glob("sub-*")) == ["sub-01", "sub-03"]

    result = boldjax.load(out / FIRST)
    first = result.inputs["runs"][0]
    assert (first["tr"], first["tr_source"], first["slice_time_ref"]) == (2, "sidecar", 0.5)
    assert (sorted(first["confound_columns"]), result.space.size) == (list(MOTION), 4 * 3 * 3)
    assert (out / FIRST / "sub-01_task-a_space-T1w_contrast-a_stat-effect_statmap.nii.gz").exists()
    description = json.loads((out / "dataset_description.json").read_text())
    assert description["DatasetType"] == "derivative"
    labels = json.loads((out / FIRST / "statmap.json").read_text())
    assert labels == {"AnalysisLevel": "participant", "Model": "spike-slab"}

    saved(events, tsv(EVENTS))
    written = (out / FIRST / "summary.json").stat().st_mtime_ns
    assert run("bids", root, out, "participant", *QUICK, "--resume", "--nprocs", 2) == 0
    assert len(list(out.rglob("summary.json"))) == 3
    assert run("bids", root, out, "participant", *QUICK, "--resume", "--seed", 1) == 2
    assert "a result with other seed" in capsys.readouterr().err
    saved(events, tsv({**EVENTS, "duration": [1, 1, 1]}))
    assert run("bids", root, out, "participant", *QUICK, "--resume") == 2
    assert "a result with other files" in capsys.readouterr().err
    assert (out / FIRST / "summary.json").stat().st_mtime_ns == written


def test_the_group_level_equals_boldjax_group_on_a_table_in_any_form(root, tmp_path, capsys):
    (root / "participants.tsv").write_text("participant_id\tage\nsub-01\t1\nsub-02\t2\nsub-03\t4\n")
    assert run("bids", root, tmp_path / "few", "group", "--formula=age", *QUICK) == 2
    assert "2 columns needs at least 4 participants" in capsys.readouterr().err
    assert run("bids", root, tmp_path / "out", "group", *QUICK) == 0
    columns = {"subject": [f"sub-0{seed // 2 + 1}" for seed in range(6)]}
    for column, word in {
        "bold": "preproc",
        "events": "events",
        "confounds": "conf",
        "mask": "mask",
    }.items():
        files = [path for path in sorted(root.rglob(f"*{word}*")) if path.suffix != ".json"]
        columns[column] = [path.relative_to(root) for path in files]
    text = TABLE_FORMS["upper-case header"](tsv(columns)).replace("\t", ";")
    table = saved(root / "subjects.csv", text.encode("utf-16"))
    assert run("group", "--subjects", table, "--tr", 2, "--out", tmp_path / "group", *QUICK) == 0
    assert_same_maps(tmp_path / "out/group/task-a_space-T1w", tmp_path / "group")


def test_a_participant_equals_boldjax_fit_on_tables_in_any_form(root, tmp_path):
    assert (
        run("bids", root, tmp_path / "out", "participant", "--participant-label", "01", *QUICK) == 0
    )
    derived = root / "derivatives/fmriprep/sub-01/func"
    events, confounds = sorted(root.glob("sub-01/func/*.tsv")), sorted(derived.glob("*.tsv"))
    forms = (
        "semicolons and decimal commas",
        "utf-16",
        "upper-case header",
        "tabs and decimal commas",
    )
    for path, form in zip(events + confounds, forms, strict=True):
        saved(path, TABLE_FORMS[form](path.read_text()))
    mask = saved(tmp_path / "mask.nii", image((np.indices(SHAPE)[:2] > 0).all(axis=0).astype("u1")))
    files = ["--bold", *sorted(derived.glob("*bold.nii.gz")), "--events", *events]
    options = ["--confounds", *confounds, "--mask", mask, "--tr", 2, *QUICK]
    assert run("fit", *files, *options, "--out", tmp_path / "fit") == 0
    assert_same_maps(tmp_path / "out" / FIRST, tmp_path / "fit")


def test_haxby_through_bids_equals_boldjax_fit(data, tmp_path):
    haxby, root = data / "haxby", tmp_path / "haxby"
    bold, events, motion = (
        sorted(haxby.glob(f"run-*_{end}")) for end in ("bold.nii.gz", "events.tsv", "motion.txt")
    )
    for number in range(12):
        add_bids_run(
            root,
            f"sub-1_task-objects_run-{number + 1}",
            bold[number].read_bytes(),
            events[number].read_bytes(),
            confounds_for(np.loadtxt(motion[number])),
            (haxby / "mask.nii.gz").read_bytes(),
        )
    options = [*QUICK, "--contrast", "places=house - face"]
    assert run("bids", root, tmp_path / "out", "participant", *options) == 0
    files = ["--bold", *bold, "--events", *events, "--confounds", *motion]
    assert (
        run("fit", *files, "--mask", haxby / "mask.nii.gz", "--out", tmp_path / "fit", *options)
        == 0
    )
    assert_same_maps(next(tmp_path.glob("out/sub-1/func/*")), tmp_path / "fit")


def test_choosing_tasks_sessions_runs_and_spaces(tmp_path):
    for name, space in [
        ("ses-1_task-a_run-2", "T1w"),
        ("ses-1_task-a_run-10", "T1w"),
        ("ses-2_task-a_run-02", "T1w"),
        ("ses-1_task-a_run-2", "MNI152NLin2009cAsym_res-2"),
        ("ses-1_task-a_run-2_echo-1", "MNI152NLin2009cAsym_res-2"),
        ("ses-1_task-b", "T1w"),
    ]:
        add_bids_run(tmp_path, f"sub-01_{name}", b"", None, space=space)
    assert "--task takes: a, b" in refusal(find_data_set, tmp_path)
    assert names_found(tmp_path, task="a") == [
        "sub-01_ses-1_task-a_run-2_space-MNI152NLin2009cAsym_res-2"
    ]
    assert [name[7:-10] for name in names_found(tmp_path, task="a", space="T1w")] == [
        "ses-1_task-a_run-2",
        "ses-1_task-a_run-10",
        "ses-2_task-a_run-02",
    ]
    assert len(names_found(tmp_path, task="a", space="T1w", filters={"run": ["02"]})) == 2
    assert len(names_found(tmp_path, task="a", filters={"ses": ["2"]})) == 1
    message = refusal(find_data_set, tmp_path, task="a", space="fsLR")
    assert "--space takes: MNI152NLin2009cAsym:res-2, T1w" in message
    assert "are: 1, 2" in refusal(find_data_set, tmp_path, task="a", filters={"ses": ["3"]})


def test_a_changed_sidecar_or_mask_is_not_taken_for_finished_work(root, tmp_path):
    runs = {"sub-01": find_data_set(root).runs("sub-01", Notes())}
    options = {"mask": saved(tmp_path / "mask.nii", image(np.ones(SHAPE, np.uint8)))}
    prints = [fingerprint(runs, options), fingerprint(runs, options)]
    saved(options["mask"], image((np.indices(SHAPE)[0] > 0).astype(np.uint8)))
    prints.append(fingerprint(runs, options))
    saved(runs["sub-01"]["bold"][0].with_suffix("").with_suffix(".json"), {"StartTime": 0})
    prints.append(fingerprint(runs, options))
    assert prints[0] == prints[1] and len(set(prints)) == 3


def test_events_are_inherited_and_gaps_are_reported(root):
    (root / "sub-01/func/sub-01_task-a_run-2_events.tsv").unlink()
    assert "has no events file" in refusal(find_data_set(root).runs, "sub-01", Notes())
    shared = saved(root / "task-a_events.tsv", tsv(EVENTS))
    saved(root / "sub-01/func/sub-01_task-a_run-3_bold.nii.gz", b"")
    notes = Notes()
    events = find_data_set(root).runs("sub-01", notes)["events"]
    assert events == [root / "sub-01/func/sub-01_task-a_run-1_events.tsv", shared]
    assert "run-3_bold.nii.gz: this raw run has no preprocessed image" in notes.messages()[0]


def test_never_doing_the_task_differs_from_not_being_preprocessed(root):
    add_bids_run(root, "sub-04_task-rest", b"", None)
    add_bids_run(root, "sub-05_task-a", None, tsv(EVENTS))
    data_set = find_data_set(root, task="a", excluded=["sub-02"])
    assert (list(data_set.images), data_set.absent) == (["sub-01", "sub-03", "sub-05"], ["sub-04"])
    assert "has no run of task a in space T1w" in refusal(data_set.runs, "sub-05", Notes())


def test_two_reconstructions_of_a_run_are_not_two_runs(root):
    add_bids_run(root, "sub-01_task-a_rec-norm_run-1", b"", None)
    assert "--filter rec=norm" in refusal(find_data_set(root).runs, "sub-01", Notes())
    assert len(find_data_set(root, filters={"rec": [""]}).runs("sub-01", Notes())["bold"]) == 2


def test_finding_the_derivatives(root, tmp_path):
    elsewhere = tmp_path / "processed"
    (root / "derivatives").rename(elsewhere)
    assert find_data_set(root, elsewhere).derivatives == elsewhere / "fmriprep"
    notes = Notes()
    assert find_data_set(root).runs("sub-01", notes)["bold"][0].parent == root / "sub-01/func"
    assert "raw images were fitted" in notes.messages()[0]
    assert "folder that fMRIPrep wrote" in refusal(find_data_set, root, root / "sub-01")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["participant", "--participant-label", "04"], "are sub-01, sub-02, sub-03"),
        (["participant", "--subject-clusters", "2"], "for the group level"),
        (["group", "--model", "spatial"], "for the participant level"),
        (["participant", "--formula", "age"], "--formula is for the group level"),
        (["participant", "--nprocs", "0"], "1 or more"),
        (["participant", "--set", "colour=red"], "Choose from"),
        (["participant", "--slice-time-ref", "2"], "from 0 to 1"),
    ],
)
def test_bad_arguments_are_refused_once_and_write_nothing(root, tmp_path, capsys, arguments, words):
    assert run("bids", root, tmp_path / "out", *arguments) == 2
    assert capsys.readouterr().err.count(words) == 1
    assert not (tmp_path / "out").exists()


def test_other_data_sets_are_never_written_in(root, tmp_path):
    saved(tmp_path / "other/dataset_description.json", {"GeneratedBy": [{"Name": "fMRIPrep"}]})
    for folder in (root, root / "derivatives/fmriprep", tmp_path / "other"):
        assert "did not write" in refusal(start_derivatives, folder, find_data_set(root))


def test_many_tasks_can_start_one_output_folder_at_once(root, tmp_path):
    data_set = find_data_set(root)
    folders = [tmp_path / "out" / str(number) for number in range(30) for _ in range(8)]
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda folder: start_derivatives(folder, data_set), folders))
    for folder in folders:
        assert {path.name for path in folder.iterdir()} == {
            ".bidsignore",
            "README",
            "dataset_description.json",
        }
