import gzip

import numpy as np
import pandas as pd
import pytest
from support.study import (
    EVENTS,
    SCANS,
    TABLE_FORMS,
    event_rows,
    image,
    projector,
    refusal,
    saved,
    timed,
    tsv,
    warned,
)

from boldjax.study import load_cohort, load_study, read_table

NUMBERS = np.random.default_rng(0).normal([0, 0, 4000], [1, 0.01, 100], (SCANS, 3)).round(3)
COLUMNS = dict(zip(("trans_x", "région 2", "csf"), NUMBERS.T, strict=True))
every_form = pytest.mark.parametrize("form", TABLE_FORMS.values(), ids=TABLE_FORMS)


@every_form
def test_events_in_any_form(tmp_path, form):
    text = tsv({**EVENTS, "trial_type": ["café noir", "b", "007"]})
    assert event_rows(timed(saved(tmp_path / "events.csv", form(text)))) == [
        ("café noir", 4, 8, 1),
        ("b", 30.5, 6.25, 1),
        ("007", 60, 8, 1),
    ]


@every_form
@pytest.mark.parametrize("width", [1, 2, 3])
def test_confounds_in_any_form(tmp_path, form, width):
    text = tsv(dict(list(COLUMNS.items())[-width:]))
    read = timed(EVENTS, confounds=saved(tmp_path / "confounds.tsv", form(text)))
    clean = timed(EVENTS, confounds=NUMBERS[:, -width:])
    np.testing.assert_array_equal(read.runs[0].nuisance, clean.runs[0].nuisance)
    assert read.inputs["runs"][0]["confound_columns"][-1].lower() == "csf"


@every_form
def test_regions_in_any_form(tmp_path, form):
    runs = [COLUMNS, saved(tmp_path / "regions.tsv", form(tsv(COLUMNS)))]
    clean, read = load_study(runs, EVENTS, tr=2, scaling="none").runs
    np.testing.assert_array_equal(read.series, clean.series)


@every_form
def test_subjects_in_any_form(tmp_path, form):
    rows = {"subject": ["01", "Zoë"], "bold": ["a.nii", "é b.nii"], "events": ["e.tsv"] * 2}
    for name in rows["bold"]:
        saved(tmp_path / name, image())
    saved(tmp_path / "e.tsv", tsv(EVENTS))
    cohort = load_cohort(saved(tmp_path / "subjects.tsv", form(tsv({**rows, "tr": [2.0, 2.5]}))))
    assert cohort.subjects == ("01", "Zoë")
    assert [cohort.load(index).runs[0].tr for index in (0, 1)] == [2, 2.5]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("x\ty\n1,234\t0,5\n", [1.234]),
        ("x;y\n1,234;2\n", [1.234]),
        ("x;y\n1.234;2\n", [1.234]),
        ("x;y\n1.234,5;2\n2.000;1\n", [1234.5, 2000]),
        ('x,y\n"1,234.5",2\n"2,000",1\n', [1234.5, 2000]),
        ("x\ty\n1\u202f234,5\t2\n", [1234.5]),
        ("x\ty\n\u22121.5E-2\t2\n+.5\t1\n", [-0.015, 0.5]),
        ("x y\n  1,5   2\n", [1.5]),
        ("x\ty\n1\t7.5\t2\n2\t8.5\t3\n", [7.5, 8.5]),
    ],
)
def test_numbers_as_people_write_them(tmp_path, text, values):
    assert read_table(saved(tmp_path / "t", text), numbers=["x", "y"])["x"].tolist() == values


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x\ty\n1,234\t2\n", "line 2: the value of 'x' ('1,234') could be read with a decimal"),
        ("x\ty\n1,5\t2\n2.5\t2\n", "line 3: the value of 'x' ('2.5') could be read"),
        ("x;y\n1.234;2,5\n", "line 2: the value of 'x' ('1.234') could be read"),
        ("x\ty\n1\t2\n\n1_0\t2\n", "line 4: the value of 'x' ('1_0') is not a number"),
        ("x\ty\n1e999\t2\n", "is not finite"),
        ("x\ty\n1\t2\nn/a\t2\n", "line 3: the value of 'x' ('n/a') is missing"),
        ("x,y\n5,5,2,5\n", "line 2 has 4 cells, but the table has 2 columns"),
        ("x y z\n1 2\n", "line 2 has 2 cells"),
        ('x\ty\n1\t"2\n3\t4\n5\t6\n', "line 2: a quotation mark is not closed"),
        ("x\ty\tx\n1\t2\t3\n", "more than one column named 'x'"),
        ("a\ty\n1\t2\n", "no column 'x'. Its columns are 'a', 'y'"),
        ("\n\n", "is empty"),
        (b"PK\x03\x04...", "Save the table as .tsv"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "is not a text file"),
        (gzip.compress(b"x\ty\n1\t2\n", mtime=0)[:-9], "cannot be read"),
    ],
)
def test_a_bad_table_is_refused_by_file_line_and_cause(tmp_path, text, words):
    message = refusal(read_table, saved(tmp_path / "bad.tsv", text), numbers=["x", "y"])
    assert words in message
    assert "bad.tsv" in message


def test_read_table_gives_the_columns_asked_for(tmp_path):
    text = "Subject,X,size,notes\n01,1.5,n/a,a\n\n02,2,3,b\n"
    path = saved(tmp_path / "units.csv.gz", gzip.compress(text.encode()))
    table = read_table(path, text=["subject"], numbers=["x", "size", "z"], optional=["size", "z"])
    assert table.fillna(-1).to_dict("index") == {
        2: {"subject": "01", "x": 1.5, "size": -1},
        4: {"subject": "02", "x": 2, "size": 3},
    }


def test_a_data_frame_is_read_exactly():
    frame = pd.DataFrame({"Name": [1.0, 2.0], "x": [1 / 3, 1e-300]}, index=[7, 3])
    table = read_table(frame, text=["name"], numbers=["x"])
    assert table.to_dict("list") == {"name": ["1", "2"], "x": [1 / 3, 1e-300]}


def test_a_guessed_code_page_is_reported_and_spares_the_rest_of_utf8(tmp_path):
    text = tsv({**EVENTS, "trial_type": ["été", "b", "été"]}).encode() + b"70\t1\t\xe9t\xe9\n"
    study = timed(saved(tmp_path / "events.tsv", text))
    assert study.conditions == ("b", "été")
    assert warned(study, "events.tsv", "Windows-1252")


def test_a_column_of_remarks_is_no_confound(tmp_path):
    path = saved(tmp_path / "c.tsv", tsv({**COLUMNS, "notes": ["ok"] * SCANS}))
    study = timed(EVENTS, confounds=path)
    assert warned(study, "'notes'")
    np.testing.assert_array_equal(
        projector(study.runs[0]), projector(timed(EVENTS, confounds=NUMBERS).runs[0])
    )


def test_a_link_to_nowhere_says_how_to_fetch_it(tmp_path):
    (tmp_path / "events.tsv").symlink_to("annex/object")
    assert "datalad get" in refusal(timed, tmp_path / "events.tsv")
