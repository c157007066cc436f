"""The population kernels against the program, exact sums and PyMARE."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import special, stats

import boldjax
from boldjax._analyses.question.indicators import infer_indicators
from boldjax.inference.population.term import moments, pose
from boldjax.models.population.evidence import tabulate
from boldjax.models.population.prior import Prior, Slab
from boldjax.models.population.program import population
from boldjax.models.population.simulate import simulate_estimates
from boldjax.models.population.statistics import reduce_maps
from boldjax.study import grid_graph

DESIGN = np.column_stack([np.ones(7), np.linspace(-1, 1, 7) ** 3 + 0.2])
ALONE = grid_graph(np.ones(1))


def integrate(prior, values):
    """From the program alone, on a grid: a voxel's log Bayes factor, and its effect's moments."""
    axes = np.linspace(-4, 5, 46), np.sinh(np.linspace(-5.5, 5.5, 161)), np.linspace(-7, 7, 71)
    log_variance, slab, other = (one.ravel() for one in np.meshgrid(*axes))
    arguments = DESIGN, np.ones((7, 1)), ALONE.neighbours, ALONE.colours, prior, values[:, None]

    def density(active, log_variance, slab, other):
        state = {"active": active[None], "variance": jnp.exp(log_variance)[None]}
        state |= {"slab": slab[None], "other": other[None, None]}
        total, trace = log_density(population, arguments, {"term": 1}, state)
        return total + log_variance + jnp.log1p(slab**2) / 2, trace["effect"]["value"][0]

    grid = jax.vmap(density, (None, 0, 0, 0))
    (off, on), (_, effect) = jax.vmap(grid, (0, None, None, None))(
        jnp.arange(2), log_variance, slab, other
    )
    off, on, effect = (np.asarray(one, float) for one in (off, on, effect))
    log_factor = special.logsumexp(on) - special.logsumexp(off) - prior.sparsity
    return log_factor, *(special.softmax(on) @ one for one in (effect, effect**2, effect > 0))


def test_kernels_agree_with_the_program_summed_exactly():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((7, 60))
    values[:, :4] += np.outer(DESIGN[:, 1], [3.0, 1.5, -2.0, 0.5])
    whole = reduce_maps(DESIGN, values, robust=False)
    per_voxel = ("estimate", "error", "dof")
    statistics = whole._replace(**{key: getattr(whole, key)[:, :4] for key in per_voxel})
    graph = grid_graph(np.ones((2, 2)))
    question = pose(statistics, 1, graph.neighbours, sparsity=-1.5, coupling=0.9)
    prior = Prior(-1.5, 0.9, question.slab, whole.variance_dof[0], whole.variance_scale[0])
    assert prior.variance_dof == 3

    log_factor, mean, square, positive = np.transpose(
        [integrate(prior, one) for one in values.T[:4]]
    )
    np.testing.assert_allclose(question.log_factor, log_factor, atol=0.01)

    states = np.array(list(itertools.product((0, 1), repeat=4)))
    pairs = sum(states[:, a] * states[:, b] for a, b in ((0, 1), (0, 2), (1, 3), (2, 3)))
    exact = special.softmax(states @ (log_factor - 1.5) + 0.9 * pairs) @ states
    method = boldjax.MCMC(draws=4000)
    found = infer_indicators(question.log_factor, -1.5, 0.9, graph, method, 0).probability
    # Four standard errors of 8,000 conditional probabilities, whose SD is under 0.25
    np.testing.assert_allclose(found, exact, atol=0.012)
    effect = moments(statistics, 1, question, exact)
    np.testing.assert_allclose(effect.mean, exact * mean, atol=0.01)
    np.testing.assert_allclose(effect.sd**2, exact * square - (exact * mean) ** 2, rtol=0.02)
    np.testing.assert_allclose(effect.positive, exact * positive, atol=0.02)


def test_the_program_simulates_what_the_tables_expect():
    """Over draws from the prior, posterior odds of inclusion are borne out."""
    voxels, slab = 20_000, Slab(np.array([0.7, 0.3]), np.array([2.0, 0.0]), np.array([1.0, 4.0]))
    apart = np.full((1, voxels), voxels), np.zeros(voxels, int)
    trace = handlers.trace(handlers.seed(population, 0)).get_trace(
        np.ones((4, 1)), np.ones((4, voxels)), *apart, Prior(0.0, 0.0, slab, 3.0, 2.0)
    )
    values, active = (np.asarray(trace[site]["value"]) for site in ("estimates", "active"))
    t = values.mean(axis=0) / np.sqrt((3 * 2.0 + 3 * values.var(axis=0, ddof=1)) / 6 / 4)
    evidence = tabulate(slab, 6.0).mixed(slab.weight)
    probability = special.expit(np.interp(t, evidence.t, evidence.log_factor))
    for band in np.array_split(np.argsort(t), 10):
        error = np.sqrt(np.sum(probability[band] * (1 - probability[band])))
        assert abs(np.sum(active[band] - probability[band])) < 4 * error


@pytest.mark.parametrize("dof", [2.0, 19.0, 900.0])
def test_bayes_factors_are_those_of_a_noncentral_t(dof):
    evidence = tabulate(Slab(np.ones(1), np.array([3.0]), np.array([2.0])), dof)
    near = np.abs(evidence.t) < 7
    slab = stats.nct.logpdf(evidence.t[near], dof, 3 / 5**0.5, scale=5**0.5)
    expected = slab - stats.t.logpdf(evidence.t[near], dof)
    np.testing.assert_allclose(evidence.log_factor[0, near], expected, atol=1e-3)
    assert np.isfinite(evidence.log_factor).all()


def test_estimates_agree_with_pymare():
    estimators = pytest.importorskip("pymare.estimators")
    rng = np.random.default_rng(1)
    design = np.column_stack([np.ones(24), rng.standard_normal(24)])
    errors = rng.uniform(0.3, 2.0, (24, 40))
    values = np.asarray(simulate_estimates(jax.random.key(1), design, np.ones((2, 40)), 1, errors))
    oracle = estimators.VarianceBasedLikelihoodEstimator(method="REML")
    oracle.fit(y=values.astype(float), v=errors**2, X=design)
    expected, between = oracle.params_["fe_params"], np.ravel(oracle.params_["tau2"])

    plain = reduce_maps(design, values, errors, pooling=0, robust=False)
    np.testing.assert_allclose(plain.estimate, expected, atol=0.01)
    np.testing.assert_allclose(plain.between_sd**2, between, atol=0.03)
    usual = reduce_maps(design, values, errors)
    distance = np.abs(usual.estimate - expected) / usual.error
    assert np.median(distance) < 0.05
    assert np.median(np.abs(design.T @ values / 24 - expected) / usual.error) > 0.2


def test_without_weights_it_is_the_t_test_or_welchs():
    values = np.random.default_rng(2).standard_normal((20, 50)) * np.r_[[3] * 5, [1] * 15][:, None]
    values[3, 7] = np.nan
    options, groups = {"pooling": 0, "robust": False}, np.repeat([0, 1], [5, 15])
    mean = reduce_maps(np.ones((20, 1)), values, **options)
    expected = stats.ttest_1samp(values, 0, nan_policy="omit")
    np.testing.assert_allclose(mean.estimate[0] / mean.error[0], expected.statistic, atol=1e-4)
    np.testing.assert_allclose(mean.dof[0], expected.df, atol=1e-3)
    two = reduce_maps(np.column_stack([np.ones(20), groups]), values, groups=groups, **options)
    welch = stats.ttest_ind(values[5:], values[:5], equal_var=False, nan_policy="omit")
    np.testing.assert_allclose(two.estimate[1] / two.error[1], welch.statistic, atol=1e-4)
    assert np.all(two.dof[1] <= welch.df + 1e-3)
