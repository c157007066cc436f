import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from support.study import EVENTS, event_rows, refusal, saved, timed, tsv, warned

CLEAN = [("a", 4, 8, 1), ("b", 30.5, 6.25, 1), ("a", 60, 8, 1)]


def times(factor):
    return {**EVENTS, **{key: np.multiply(EVENTS[key], factor) for key in ("onset", "duration")}}


def cells(*values):
    array = np.empty(len(values), object)
    array[:] = values
    return array


def test_clean_events_raise_no_warning():
    study = timed(pd.DataFrame(EVENTS))
    assert (event_rows(study), study.warnings) == (CLEAN, ())


def test_milliseconds_are_refused_until_they_are_named():
    assert "--event-units" in refusal(timed, times(1000))
    assert event_rows(timed(times(1000), event_units="ms")) == CLEAN


def test_scans_are_warned_of_until_they_are_named():
    assert warned(timed(times(0.5)), "first half", "--event-units")
    assert warned(timed(times(1 / 1.5), scans=50, tr=1.5), "later than 50 s", "--event-units")
    assert warned(timed(times(1 / 0.7), scans=100, tr=0.7), "1 of 3 events", "--event-units")
    assert event_rows(timed(times(0.5), event_units="scans")) == CLEAN


def test_durations_alone_in_milliseconds_are_refused():
    assert "longer than the whole run" in refusal(timed, {**EVENTS, "duration": [800] * 3})


def test_a_few_late_events_are_counted():
    assert warned(timed({**EVENTS, "onset": [4, 50, 90]}), "1 of 3 events start after")


@pytest.mark.parametrize(
    ("column", "value", "problem"),
    [("onset", "n/a", "missing"), ("duration", -1, "negative"), ("modulation", "", "missing")],
)
def test_a_bad_value_is_refused_by_file_and_line(tmp_path, column, value, problem):
    path = saved(tmp_path / "events.tsv", tsv({**EVENTS, column: [1, value, 50]}))
    message = refusal(timed, path)
    assert f"events.tsv, line 3: the value of '{column}'" in message
    assert problem in message


def test_rows_without_a_condition_are_left_out_and_counted():
    study = timed({"onset": [4, None, 60], "duration": [8, -1, 8], "trial_type": ["a", None, "a"]})
    assert event_rows(study) == CLEAN[::2]
    assert warned(study, "left out 1 row")


def test_a_missing_duration_is_an_impulse_unless_one_is_given():
    events = {**EVENTS, "duration": [8, "n/a", 8]}
    assert event_rows(timed(events))[1] == ("b", 30.5, 0, 1)
    assert warned(timed(events), "impulses")
    assert event_rows(timed(events, event_duration=6.25)) == CLEAN
    assert "--event-duration" in refusal(timed, {"onset": [4, 60]})


def test_what_bids_allows_is_used():
    events = {
        "response": ["left", "n/a", "right"],
        "trial_type": ["a"] * 3,
        "onset": [60, -2, 10],
        "duration": [0, 5, 1],
        "modulation": [2, -1, 0.5],
    }
    study = timed(events)
    assert event_rows(study) == [("a", -2, 5, -1), ("a", 10, 1, 0.5), ("a", 60, 0, 2)]
    assert study.warnings == ()


def test_without_trial_type_there_is_one_condition_and_a_list_of_candidates():
    events = {"onset": [4, 30.5, 60], "duration": [8, 6.25, 8], "Stim": list("aba"), "k": [1] * 3}
    study = timed(events)
    assert study.conditions == ("task",)
    assert warned(study, "Candidates for --condition-column: 'Stim'.")
    assert event_rows(timed(events, condition_column="stim")) == CLEAN
    assert "'Stim', 'k'" in refusal(timed, events, condition_column="kind")


def test_any_label_is_kept_as_it_was_spelt(tmp_path):
    labels = ["two words", "a-b", "007", "7", "é", "a/b", "../x", "<script>", "=1+1", "NA", "null"]
    labels += ["#1", "a,b;c", '5" disc', "onset"]
    events = {"trial_type": labels, "onset": 5 * np.arange(len(labels)), "duration": [1] * 15}
    assert [row[0] for row in event_rows(timed(saved(tmp_path / "e.tsv", tsv(events))))] == labels


def test_conditions_are_matched_by_name_across_runs():
    only_b = {"onset": [50], "duration": [5], "trial_type": ["b"]}
    study = timed([only_b, EVENTS, {"onset": [], "duration": []}], runs=3)
    assert [run.events.condition.tolist() for run in study.runs] == [[1], [0, 1, 0], []]
    assert warned(study, "no events of 'a'")


def test_likely_slips_are_warned_of():
    assert warned(timed({**EVENTS, "trial_type": ["a", "A", "a"]}), "differ only in case")
    assert warned(timed({key: values * 2 for key, values in EVENTS.items()}), "more than once")
    assert warned(timed(EVENTS, runs=2), "used for every run")


def test_a_run_column_splits_one_table_between_the_runs():
    events = {**EVENTS, "run": [10, 2, 10]}
    study = timed(events, runs=2)
    assert [event_rows(study, run) for run in (0, 1)] == [CLEAN[1:2], CLEAN[::2]]
    assert "column 'run'" in refusal(timed, events, runs=3)
    assert warned(timed(events), "column 'run' varies")


def test_cells_that_ran_together_are_not_a_row_without_a_condition(tmp_path):
    path = saved(tmp_path / "events.tsv", tsv(EVENTS) + "70\t8 a\n")
    assert "line 5: the value of 'duration' ('8 a')" in refusal(timed, path)


def test_a_short_row_whose_label_begins_like_a_comment_is_kept(tmp_path):
    path = saved(tmp_path / "e.csv", "trial_type,onset,duration,x,y,z\n#1,60,8\n# done, at last\n")
    assert event_rows(timed(path)) == [("#1", 60, 8, 1)]


def test_the_number_of_tables_must_suit_the_runs():
    assert "2 events tables for 3 runs" in refusal(timed, [EVENTS] * 2, runs=3)


def test_a_modulator_is_centred_within_each_condition():
    events = {"onset": [0, 10, 20, 30, 50], "duration": [1] * 5, "trial_type": list("aaabb")}
    study = timed({**events, "RT": [1, None, 4, 2, 2]}, modulators="rt")
    assert study.conditions == ("a", "a_x_rt", "b")
    modulator = [row[1:] for row in event_rows(study) if row[0] == "a_x_rt"]
    assert modulator == [(0, 1, -1.5), (20, 1, 1.5)]
    assert warned(study, "not modulated")
    assert "--modulator" in refusal(timed, events, modulators=["rt"])


def test_fsl_files_are_conditions_named_after_them(tmp_path):
    a = saved(tmp_path / "a.txt", "4 8 1\n60\t8\t1.0\n")
    b = saved(tmp_path / "b.txt", "30,5;6,25;1\r\n")
    assert event_rows(timed([a, b])) == CLEAN
    assert event_rows(timed(tmp_path / "*.txt")) == CLEAN
    assert timed({"x": a, "y=1": b}).conditions == ("x", "y=1")
    assert timed([f"x={a}", f"y=1={b}"]).conditions == ("x", "y=1")


def test_fsl_files_of_several_runs(tmp_path):
    texts = {"a_run-1": "4 8 1", "b_run-1": "0 0 0", "a_run-2": "", "b_run-2": "50 2 3"}
    files = [saved(tmp_path / f"{name}.txt", text) for name, text in texts.items()]
    study = timed(files, runs=2)
    assert [event_rows(study, run) for run in (0, 1)] == [[("a", 4, 8, 1)], [("b", 50, 2, 3)]]
    assert "'b' has timing for 1 run, but the study has 2" in refusal(timed, files[:3], runs=2)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("4 60\n*\n", [[(4, 0, 1), (60, 0, 1)], []]),
        ("# AFNI\n4:8 60*-2:3\n50*0.5 *\n", [[(4, 8, 1), (60, 3, -2)], [(50, 0, 0.5)]]),
        ("-1:4 60:3\n-1:1\n", [[(60, 3, 1)], []]),
        ("50\n60\n", [[(50, 0, 1)], [(60, 0, 1)]]),
        ("4\n60\n130\n", [[(4, 0, 1), (60, 0, 1)], [(50, 0, 1)]]),
        ("0\n" * 30 + "1\n" + "0\n" * 48 + "1\n", [[(60, 2, 1)], [(78, 2, 1)]]),
    ],
    ids=["star", "married", "filler", "one per run", "global times", "one row per scan"],
)
def test_afni_files(tmp_path, text, expected):
    study = timed(saved(tmp_path / "a.1D", text), runs=2)
    assert [[row[1:] for row in event_rows(study, run)] for run in (0, 1)] == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("4 8\n30 8\n60 8\n", "3 rows for 1 run"),
        ("4:-1", "line 1: cannot read '4:-1'"),
        ("4*1,2:3", "one amplitude"),
        ("4 -8 1\n", "line 1: the value of 'duration' ('-8') is negative"),
        ("4 8 1\n30 8\n60 8 1\n", "line 2 has 2 cells"),
    ],
)
def test_bad_timing_files_are_refused(tmp_path, text, words):
    assert words in refusal(timed, saved(tmp_path / "a.txt", text))


def test_three_rising_numbers_are_ambiguous_until_the_format_is_named(tmp_path):
    path = saved(tmp_path / "a.txt", "10 40 70\n")
    assert "--event-format" in refusal(timed, path)
    assert event_rows(timed(path, event_format="fsl")) == [("a", 10, 40, 70)]
    assert [row[1] for row in event_rows(timed(path, event_format="afni"))] == [10, 40, 70]


def test_spm_conditions_need_their_unit_and_keep_their_modulators(tmp_path):
    path = tmp_path / "conditions.mat"
    variables = {
        "names": cells("a", "b"),
        "onsets": cells([2, 30], [15.25]),
        "durations": cells([4], [3.125]),
    }
    savemat(path, variables)
    assert "--event-units" in refusal(timed, path)
    assert event_rows(timed(path, event_units="scans")) == CLEAN

    pmod = {"name": cells("rt"), "param": cells([1, 4]), "poly": cells(1)}
    savemat(path, {**variables, "pmod": pmod})
    rows = event_rows(timed(path, event_units="scans"))
    assert sorted(set(rows) - set(CLEAN)) == [("a_x_rt", 4, 8, -1.5), ("a_x_rt", 60, 8, 1.5)]
