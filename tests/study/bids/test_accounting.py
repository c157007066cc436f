"""Every raw run is fitted or named, whatever the derivatives hold."""

import itertools
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.study import refusal, saved

from boldjax.study import InputError
from boldjax.study._bids.data_set import find_data_set
from boldjax.study._notes import Notes

MNI = "space-MNI152NLin2009cAsym"
PREPROC = "desc-preproc_bold.nii.gz"
AROMA = "space-MNI152NLin6Asym_desc-smoothAROMAnonaggr_bold.nii.gz"
# What preprocessing may leave of a run, and the space in which that can be fitted by default.
OUTPUTS = {
    (f"{MNI}_{PREPROC}",): "MNI152NLin2009cAsym",
    (f"echo-1_space-T1w_{PREPROC}",): "T1w",
    (f"echo-1_{PREPROC}", f"echo-2_{PREPROC}"): None,
    (AROMA,): None,
    ("desc-coreg_boldref.nii.gz",): None,
    (f"bold_{MNI}_preproc.nii.gz",): None,
    (f"part-phase_{MNI}_{PREPROC}",): None,
}


def add_run(root, name, outputs, echoes=1):
    above = "/".join(part for part in name.split("_") if part.startswith(("sub-", "ses-")))
    saved(root / "task-a_events.tsv", "")
    (root / "derivatives/fmriprep").mkdir(parents=True, exist_ok=True)
    for echo in [""] if echoes == 1 else [f"echo-{n + 1}_" for n in range(echoes)]:
        saved(root / above / "func" / f"{name}_{echo}bold.nii.gz", b"")
    for ending in outputs:
        saved(root / "derivatives/fmriprep" / above / "func" / f"{name}_{ending}", b"")


def outcome(root, participant="sub-01", **choices):
    """The images that would be fitted, and all that is said."""
    notes = Notes()
    try:
        images = find_data_set(root, **choices).runs(participant, notes)["bold"]
    except InputError as error:
        return [], str(error)
    return images, " ".join(m for m in notes.messages() if "no confounds table" not in m)


@settings(max_examples=60)
@given(st.data())
def test_every_raw_run_is_either_fitted_or_named(data):
    sessions = data.draw(st.sampled_from([[""], ["ses-1_"], ["ses-1_", "ses-2_"]]))
    space = data.draw(st.sampled_from(["MNI152NLin2009cAsym", "T1w"]))
    runs = {}
    with tempfile.TemporaryDirectory() as folder:
        for subject, session in itertools.product(("sub-01", "sub-02"), sessions):
            for run in range(data.draw(st.integers(1, 3))):
                name = f"{subject}_{session}task-a_run-{run + 1}"
                left = data.draw(st.sets(st.sampled_from(list(OUTPUTS))))
                add_run(Path(folder), name, itertools.chain(*left), data.draw(st.integers(1, 3)))
                runs[name] = space in map(OUTPUTS.get, left)
        outcomes = {s: outcome(Path(folder), s, space=space) for s in ("sub-01", "sub-02")}
    for name, can_be_fitted in runs.items():
        images, said = outcomes[name[:6]]
        own = [image for image in images if image.name.startswith(f"{name}_")]
        assert len(own) == can_be_fitted
        assert all("derivatives" in image.parts for image in own)
        # A space that no run has is refused for everyone at once.
        assert (f"{name}_" in said or "--space takes" in said) != can_be_fitted, said


@pytest.mark.parametrize(
    ("outputs", "words"),
    [
        ([], "Found instead: nothing"),
        (["desc-coreg_boldref.nii.gz"], "reference images only (run fMRIPrep with --level full)"),
        ([f"bold_{MNI}_preproc.nii.gz"], "before fMRIPrep 1.2"),
        ([AROMA], "--filter desc=smoothAROMAnonaggr"),
        ([f"echo-1_{PREPROC}", f"echo-2_{PREPROC}"], "--filter echo=N"),
    ],
)
def test_raw_scans_are_fitted_beside_derivatives_only_on_request(tmp_path, outputs, words):
    add_run(tmp_path, "sub-01_task-a", outputs)
    assert words in refusal(find_data_set, tmp_path)
    assert outcome(tmp_path, derivatives=tmp_path)[0][0].parent == tmp_path / "sub-01/func"


def test_derivatives_are_known_by_what_they_hold_under_any_name(tmp_path):
    add_run(tmp_path, "sub-01_task-a", [f"{MNI}_{PREPROC}"])
    saved(tmp_path / "derivatives/mriqc/sub-01/func/sub-01_task-a_bold.json", {})
    moved = (tmp_path / "derivatives/fmriprep").rename(tmp_path / "derivatives/cleaned")
    assert find_data_set(tmp_path).derivatives == moved
    moved.rename(tmp_path / "elsewhere")
    assert find_data_set(tmp_path).derivatives is None


def test_a_filter_reaches_what_is_passed_over_by_default(tmp_path):
    add_run(tmp_path, "sub-01_task-a", [f"{MNI}_{PREPROC}", AROMA, f"echo-2_{MNI}_{PREPROC}"], 2)
    for filters, ending in (
        ({}, f"{MNI}_{PREPROC}"),
        ({"desc": ["smoothAROMAnonaggr"]}, AROMA),
        ({"echo": ["2"]}, f"echo-2_{MNI}_{PREPROC}"),
    ):
        images, said = outcome(tmp_path, filters=filters)
        assert ([image.name for image in images], said) == ([f"sub-01_task-a_{ending}"], "")
    assert "--filter desc=smooth" in refusal(find_data_set, tmp_path, space="MNI152NLin6Asym")


def test_a_missing_session_or_task_is_named_unless_it_was_not_wanted(tmp_path):
    add_run(tmp_path, "sub-01_ses-1_task-a", [f"{MNI}_{PREPROC}"])
    add_run(tmp_path, "sub-01_ses-1_task-b", [])
    add_run(tmp_path, "sub-01_ses-2_task-a", [f"space-T1w_{PREPROC}"])
    said = outcome(tmp_path)[1]
    assert "ses-2_task-a_bold" in said and "in space T1w" in said and "task-b_bold" in said
    assert outcome(tmp_path, task="a", filters={"ses": ["1"]})[1] == ""
    assert "sub-01_ses-1_task-b_bold" in refusal(find_data_set, tmp_path, task="b")
