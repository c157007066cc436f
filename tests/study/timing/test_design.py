import numpy as np
import pytest
from support.study import SCANS, refusal, timed

from boldjax.models.hrf import regressors
from boldjax.study import blind_directions, design_warnings, require_estimable


def design_of(*runs, **options):
    """Each run is a mapping from condition to the onsets of its 6-second events."""
    tables = [
        {
            "trial_type": [name for name, onsets in run.items() for _ in onsets],
            "onset": [onset for onsets in run.values() for onset in onsets],
            "duration": [6] * sum(map(len, run.values())),
        }
        for run in runs
    ]
    study = timed(tables, runs=len(runs), **options)
    count = len(study.conditions)
    return study, [regressors(run.events, run.frame_times, count, "spm") for run in study.runs]


def test_a_condition_in_only_one_run_is_estimable():
    study, design = design_of({"a": [4, 50]}, {"a": [10], "b": [50]})
    require_estimable(study, design, {"difference": [1, -1]})
    assert design_warnings(study, design) == []
    assert blind_directions(study, design).shape == (0, 2)


@pytest.mark.parametrize("onset", [200, 77.9, -100])
def test_a_condition_with_no_response_is_named(onset):
    study, design = design_of({"a": [4, 50], "b": [onset]})
    assert "no response to 'b'" in design_warnings(study, design)[0]
    require_estimable(study, design, {"fine": [1, 0]})
    message = refusal(require_estimable, study, design, {"difference": [1, -1]})
    assert "'difference' cannot be estimated. There is no response to 'b'" in message


def test_collinear_conditions_allow_only_some_contrasts():
    study, design = design_of({"both": [4, 50], "early": [4], "late": [50], "other": [28]})
    assert "'both', 'early', 'late' are collinear" in design_warnings(study, design)[0]
    require_estimable(study, design, {"a": [0, 1, -1, 0], "b": [1, 1, 0, -1]})
    assert "collinear" in refusal(require_estimable, study, design, {"c": [1, 0, 0, 0]})
    blind = blind_directions(study, design)
    np.testing.assert_allclose(blind * np.sign(blind[0, 0]) * 3**0.5, [[1, -1, -1, 0]], atol=1e-9)


def test_a_condition_that_a_confound_explains_is_named():
    events = {"a": [4, 50], "b": [28]}
    exact = design_of(events)[1][0][:, 1]
    assert "'b' is wholly explained" in design_warnings(*design_of(events, confounds=exact))[0]
    near = exact + np.random.default_rng(0).normal(0, 0.01, SCANS)
    assert "'b', so its effect is poorly" in design_warnings(*design_of(events, confounds=near))[0]


def test_a_design_with_nothing_to_estimate_is_refused():
    assert "No effect can be" in refusal(require_estimable, *design_of({"a": [-100]}), {})
