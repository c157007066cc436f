import numpy as np
import pandas as pd
import pytest
from support.study import EVENTS, SHAPE, event_rows, image, refusal, saved, tsv, volumes, warned

from boldjax.study import load_cohort, load_study

ROWS = "subject\tbold\tevents\tconfounds\nann\ta.nii\te.tsv\t\n"


@pytest.fixture
def folder(tmp_path):
    for seed, name in enumerate(["a.nii", "b.nii", "runs/c.nii"]):
        saved(tmp_path / name, image(volumes(seed)))
    saved(tmp_path / "e.tsv", tsv(EVENTS))
    saved(tmp_path / "other.tsv", tsv({**EVENTS, "trial_type": list("ccb")}))
    return tmp_path


def test_subjects_are_read_as_single_studies_are_but_share_their_conditions(folder):
    text = ROWS + "bob\tb.nii\tother.tsv\tn/a\nann\truns\\c.nii\te.tsv\n"
    cohort = load_cohort(saved(folder / "subjects.tsv", text))
    assert (cohort.subjects, cohort.conditions) == (("ann", "bob"), ("a", "b", "c"))
    alone = load_study([folder / "a.nii", folder / "runs/c.nii"], folder / "e.tsv")
    for run, expected in zip(cohort.load(0).runs, alone.runs, strict=True):
        np.testing.assert_array_equal(run.series, expected.series)
    assert cohort.load(1).runs[0].events.condition.tolist() == [2, 2, 1]
    assert warned(cohort, "other.tsv: no events of 'a'")


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("bob\tgone.nii\te.tsv", "gone.nii: no such file"),
        ("bob\tb.nii\tgone.tsv", "gone.tsv: no such file"),
        ("bob\tb.nii\te.tsv\tgone.txt", "gone.txt: no such file"),
        ("bob\tb.nii", "line 3: the value of 'events' is missing"),
        ("bob b.nii e.tsv", "line 3: the value of 'bold' is missing"),
        ("bob\tb.nii\te.tsv\t\textra", "line 3 has 5 cells"),
        ("bob\tsmall.nii\te.tsv", "not on the same grid"),
        ("bob\tshort.nii\te.tsv", "cut short"),
        ("bob\tb.nii\tms.tsv", "--event-units"),
        ("bob\ta.nii\te.tsv", "share the run"),
    ],
)
def test_a_bad_row_is_refused_up_front_naming_the_subject(folder, row, words):
    saved(folder / "small.nii", image(volumes(shape=(5, 4, 2))))
    saved(folder / "short.nii", image().to_bytes()[:-10])
    saved(folder / "ms.tsv", tsv({**EVENTS, "onset": [4000, 30000, 60000]}))
    message = refusal(load_cohort, saved(folder / "subjects.tsv", ROWS + row), mask=np.ones(SHAPE))
    assert words in message
    assert "'bob" in message


def test_the_space_holds_what_half_the_subjects_have_and_the_rest_is_zero():
    values = [volumes(seed) for seed in range(3)]
    values[0][0, 0, :2] = values[1][0, 0, 0] = 0
    values[2][0, 0, 2, 30] = np.nan
    rows = [{"subject": n, "bold": image(own), "events": EVENTS} for n, own in enumerate(values)]
    cohort = load_cohort(pd.DataFrame(rows))
    assert np.argwhere(~cohort.space.mask).tolist() == [[0, 0, 0]]
    zeros = [np.flatnonzero(~cohort.load(n).runs[0].series.any(axis=0)).tolist() for n in range(3)]
    assert zeros == [[0], [], [1]]


def test_a_subjects_own_mask_narrows_the_common_one():
    own = np.indices(SHAPE)[0] < 2
    rows = [{"subject": "a", "bold": image(), "events": EVENTS, "mask": own}]
    cohort = load_cohort(rows, mask=np.ones(SHAPE))
    np.testing.assert_array_equal(cohort.load(0).runs[0].series.any(axis=0), own.ravel())


def test_subjects_in_different_units_are_refused():
    bold = [image(), image(volumes() - 1000)]
    cohort = load_cohort({"subject": ["ann", "bob"], "bold": bold, "events": [EVENTS] * 2})
    cohort.load(0)
    assert "'bob' are centred on zero, but those of 'ann' are not" in refusal(cohort.load, 1)


def test_a_pattern_gives_a_subject_one_timing_file_per_condition(folder):
    saved(folder / "times/x.1D", "4:2\n50:2\n")
    saved(folder / "times/y.1D", "60:1\n*\n")
    text = "subject\tbold\tevents\nann\ta.nii\ttimes/*.1D\nann\tb.nii\ttimes/*.1D\n"
    study = load_cohort(saved(folder / "subjects.tsv", text)).load(0)
    assert event_rows(study, 0) == [("x", 4, 2, 1), ("y", 60, 1, 1)]
    assert event_rows(study, 1) == [("x", 50, 2, 1)]


@pytest.mark.parametrize("cell", ["{}_*.1D", "x={}_x.1D"])
def test_timing_files_named_after_their_subjects_share_conditions(folder, cell):
    text = "subject\tbold\tevents\n"
    for name in ("sub-01", "sub-p02_ses-1"):
        saved(folder / f"{name}_x.1D", "4:2\n50:2\n")
        for run in (1, 2):
            saved(folder / f"{name}_{run}.nii", image(volumes(run)))
            text += f"{name}\t{name}_{run}.nii\t{cell.format(name)}\n"
    cohort = load_cohort(saved(folder / "subjects.tsv", text))
    assert cohort.conditions == ("x",)
    assert event_rows(cohort.load(1), 1) == [("x", 50, 2, 1)]
