import numpy as np
import pandas as pd
import pytest

from boldjax import InputError
from boldjax._analyses.compare.folds import Part, censoring_all_but, cut, split_study
from boldjax._analyses.compare.ranking import (
    advantage_maps,
    comparison_table,
    standard_error,
    task_warnings,
    verdict,
)
from boldjax.models._predictive import Score
from boldjax.study import load_study

BOTH = {"a": [20, 140], "b": [60, 180]}


def study_of(*runs, scans=120):
    """Each run is its onsets by condition."""
    rng = np.random.default_rng(0)
    events = [
        pd.DataFrame(
            [(onset, 8, name) for name, onsets in run.items() for onset in onsets],
            columns=["onset", "duration", "trial_type"],
        )
        for run in runs
    ]
    bold = [100 + rng.normal(size=(2, 2, 1, scans)) for _ in runs]
    return load_study(bold, events, tr=2.0, mask=np.ones((2, 2, 1), bool))


@pytest.mark.parametrize(
    ("runs", "first_fold"),
    [
        ([BOTH], [(0, 0, 60)]),
        ([BOTH] * 3, [(0, 0, 120), (2, 0, 120)]),
        ([{"a": [20, 140]}, {"b": [20, 140]}] * 2, [(0, 0, 120), (1, 0, 120)]),
        ([{"a": [20, 140]}, {"b": [20, 140]}], [(0, 0, 60), (1, 0, 60)]),
    ],
)
def test_folds_share_out_every_scan_and_both_hold_every_condition(runs, first_fold):
    split = split_study(study_of(*runs))
    assert split.folds[0] == first_fold
    assert split.study.conditions == ("a", "b")
    used = np.zeros((len(runs), 120))
    for part in (*split.folds[0], *split.folds[1]):
        used[part.run, part.start : part.stop] += 1
    assert np.all(used == 1)


def test_a_condition_of_one_fold_alone_is_regressed_out():
    study = study_of({**BOTH, "able": [90]}, BOTH)
    split = split_study(study)
    assert split.study.conditions == ("a", "b")
    assert "'able'" in split.study.warnings[-1]
    terms = [[run.nuisance.shape[1] for run in one.runs] for one in (split.study, study)]
    assert list(np.subtract(*terms)) == [3, 0]
    events = split.study.runs[0].events
    assert sorted(events.onset[events.condition == 1]) == BOTH["b"]


def test_data_that_cannot_be_split_are_refused():
    with pytest.raises(InputError, match="too few scans"):
        split_study(study_of({"a": [4, 44]}, scans=36))
    with pytest.raises(InputError, match="No condition can be estimated from both halves"):
        split_study(study_of({"a": [180]}))


def test_censoring_hides_the_other_scans_and_frees_the_same_ones_as_cutting():
    study, part = study_of(BOTH, BOTH), Part(1, 60, 120)
    hidden, seen = censoring_all_but(study, [part]).runs
    kept = cut(study, part)
    assert not hidden.series.any()
    assert not seen.series[:60].any()
    np.testing.assert_array_equal(seen.series[60:], study.runs[1].series[60:])
    np.testing.assert_array_equal(hidden.nuisance, np.eye(120))
    free = np.zeros((120, 120))
    free[60:, 60:] = np.eye(60) - kept.nuisance @ kept.nuisance.T
    np.testing.assert_allclose(np.eye(120) - seen.nuisance @ seen.nuisance.T, free, atol=1e-6)
    assert np.abs(free[60:, 60:] @ study.runs[1].nuisance[60:]).max() < 1e-3


def scores(by_stretch, without_task=0.0, contrasts=(10, 10, 10, 10)):
    by_stretch = np.array(by_stretch, float)
    by_voxel = by_stretch.sum() * np.array([0.25, 0.75])
    return [Score(by_stretch, np.array(contrasts), by_voxel, without_task)] * 2


def test_table_maps_and_verdict():
    every = {
        "poor": scores([-9, -11, -9, -11], -50),
        "close": scores([-4, 4, -4, 2], -5),
        "good": scores([0, 0, 0, 0], -7),
    }
    table = comparison_table(every)
    assert list(table["candidate"]) == ["good", "close", "poor"]
    assert list(table["difference"]) == [0, -4, -80]
    assert list(table["task_gain"]) == [14, 6, 20]
    assert table["difference_se"][2] == pytest.approx(2 * np.sqrt(4 * 4 / 3))
    assert list(table["clearly_worse"]) == [False, False, True]
    maps = {one.name: list(one.values) for one in advantage_maps(every, list(table["candidate"]))}
    assert maps == {"close": [1, 3], "poor": [20, 60]}
    assert "cannot tell it from 'close'" in verdict(table)
    assert verdict(table).endswith("Clearly worse: 'poor'.")
    assert "clearly so: it leads 'poor' by 80.0 nats" in verdict(table.drop(index=1))
    assert not task_warnings(table)
    assert task_warnings(table.assign(task_gain=-1.0))


def test_squared_error_is_unbiased_for_stretches_of_unequal_length():
    lengths, rng, repeats = np.array([10, 20, 40, 80]), np.random.default_rng(0), 4000
    rival = scores(np.zeros(4), contrasts=lengths)[:1]
    squares = [
        standard_error(scores(draw, contrasts=lengths)[:1], rival) ** 2
        for draw in rng.normal(5 * lengths, np.sqrt(lengths), (repeats, 4))
    ]
    assert abs(np.mean(squares) - lengths.sum()) < 4 * np.std(squares) / np.sqrt(repeats)
