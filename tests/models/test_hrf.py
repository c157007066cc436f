import numpy as np
import pytest
from nilearn.glm.first_level import compute_regressor
from scipy import stats

from boldjax.models.hrf import HRFS, hrf, regressors
from boldjax.study import Events

TIME = np.arange(0, 48, 0.01)


def events(onset, duration, amplitude=1.0):
    onset = np.atleast_1d(np.asarray(onset, float))
    return Events(onset, duration + 0 * onset, amplitude + 0 * onset, np.zeros(len(onset), int))


def test_the_inverse_logit_peaks_at_a_long_blocks_amplitude_at_every_delay():
    course = regressors(events(0, 200, 2.5), TIME, 1, "inverse-logit", [3.0, 6.0, 9.0])
    np.testing.assert_allclose(course.max(axis=(1, 2)), 2.5, 1e-3)


@pytest.mark.parametrize("name", ["poisson", "glover", "spm"])
def test_a_long_block_levels_off_at_its_amplitude(name):
    course = regressors(events(10, 200, 2.5), np.array([5.0, 150.0, 300.0]), 1, name, [3.0, 9.0])
    np.testing.assert_allclose(course[..., 0], [[0, 2.5, 0]] * 2, atol=1e-9)


@pytest.mark.parametrize("name", ["glover", "spm", "inverse-logit"])
def test_a_shifted_response_peaks_at_its_delay(name):
    assert TIME[np.argmax(hrf(name, TIME, 7.0))] == pytest.approx(7.0, abs=0.06)


def test_poisson_is_the_poisson_distribution_at_whole_seconds():
    seconds = np.arange(20)
    np.testing.assert_allclose(hrf("poisson", seconds, 6.0), stats.poisson(6).pmf(seconds), 2e-3)


@pytest.mark.parametrize("name", HRFS)
def test_an_impulse_is_the_response_itself_from_its_onset_which_may_precede_the_run(name):
    times = np.arange(0.0, 80, 2)
    course = regressors(events([-4, 9.3], 0.0, 2.0), times, 1, name, [3.0, 5.0])[0, :, 0]
    expected = 2 * (hrf(name, times + 4, 3.0) + hrf(name, times - 9.3, 3.0))
    np.testing.assert_allclose(course, expected, atol=1e-9)


def test_an_impulse_peaks_with_a_brief_event_and_has_the_area_of_one_second():
    impulse, brief, second = (
        regressors(events(3, duration), TIME, 1, "spm")[:, 0] for duration in (0.0, 0.05, 1.0)
    )
    assert TIME[impulse.argmax()] == pytest.approx(8.0, abs=0.03)
    assert TIME[brief.argmax()] == pytest.approx(8.0, abs=0.06)
    assert impulse.sum() == pytest.approx(second.sum(), rel=1e-4)


def test_spm_regressor_agrees_with_nilearns():
    times, own = np.arange(0.0, 120, 2), events([7.3, 40, 81.5], np.array([12.0, 3.0, 20.0]))
    theirs = compute_regressor(
        [own.onset, own.duration, own.amplitude], "spm", times, oversampling=200
    )[0]
    np.testing.assert_allclose(regressors(own, times, 1, "spm"), theirs, atol=0.01)
