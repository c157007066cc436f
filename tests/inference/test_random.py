import jax
import numpy as np
import pytest
from scipy import stats

from boldjax.inference import _random

DRAWS = 200_000
KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("draw", "law"),
    [
        (_random.uniform, stats.uniform),
        (_random.normal, stats.norm),
        (_random.logistic, stats.logistic),
    ],
)
def test_draws_follow_their_law(draw, law):
    assert stats.kstest(draw(KEY, (DRAWS,)), law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("concentration", [0.2, 1.0, 7.5, 3e6])
def test_gamma_follows_its_law(concentration):
    draws = jax.jit(_random.gamma)(KEY, np.full(DRAWS, concentration, np.float32))
    assert stats.kstest(np.asarray(draws, float), stats.gamma(concentration).cdf).pvalue > 1e-3


@pytest.mark.parametrize("concentration", [0.2, 1.0, 7.5, 3e6])
def test_many_gammas_follow_their_law(concentration):
    draws = jax.jit(_random.many_gammas, static_argnums=2)(KEY, concentration, (DRAWS,))
    assert stats.kstest(np.asarray(draws, float), stats.gamma(concentration).cdf).pvalue > 1e-3


def test_categorical_has_the_right_frequencies_and_skips_impossible_options():
    probability = np.array([0.0, 0.1, 0.0, 0.6, 0.3, 0.0])
    logits = np.tile(jax.numpy.log(probability)[:, None], DRAWS)
    counts = np.bincount(_random.categorical(KEY, logits), minlength=6)
    assert not counts[probability == 0].any()
    assert (
        stats.chisquare(counts[probability > 0], DRAWS * probability[probability > 0]).pvalue > 1e-3
    )


@pytest.mark.parametrize("lag", [1, 2, 64, 4096])
def test_pairs_are_independent_within_and_between_streams(lag):
    first, second = (np.asarray(_random.uniform(key, (DRAWS,))) for key in _random.split(KEY))
    for left, right in [(first[:-lag], first[lag:]), (first[lag - 1 :], second[: DRAWS - lag + 1])]:
        counts = np.histogram2d(left, right, 32, [(0, 1), (0, 1)])[0]
        assert stats.chi2_contingency(counts).pvalue > 1e-3
