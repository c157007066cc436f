"""The kernels against the programs, and against enumeration with dense Gaussian algebra."""

import functools
import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density as program_density
from scipy import special, stats
from support.peaks import assert_lowers_for_cuda

from boldjax.inference.question import gibbs, vb
from boldjax.inference.question.target import build_target, log_density
from boldjax.models.question._regression import regress
from boldjax.models.question._scores import Estimator, Scores
from boldjax.models.question.evidence import effect_posterior, log_bayes_factor
from boldjax.models.question.prior import Prior
from boldjax.models.question.program import one_effect, question
from boldjax.models.statistics import reduce_runs
from boldjax.study import grid_graph
from boldjax.wavelets import scale_index
from boldjax.wavelets._host import dwt_columns

SCANS, VOXELS, WIDE = 32, 7, 1e4
MASK = np.array([[1, 1, 1, 0], [1, 1, 1, 0], [0, 0, 0, 1]], bool)  # the last has no neighbour
GRAPH = grid_graph(MASK)
EDGES = [(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)]
PRIOR = Prior(np.linspace(-1.6, -0.8, VOXELS), 0.8, 1.5)
WEIGHTS = np.array([1.0, -0.5, -0.5])
STATES = np.array(list(itertools.product([0, 1], repeat=VOXELS)))


@pytest.fixture(scope="module")
def problem():
    """Three correlated conditions; each voxel has its own delay, memory and variance."""
    rng = np.random.default_rng(0)
    designs = rng.normal(size=(2, SCANS, 3)) + rng.normal(size=(2, SCANS, 1))
    delay, memory = rng.integers(2, size=(2, VOXELS))
    weights = np.exp2(np.outer([0.0, 0.7], np.arange(5)))
    noise = rng.uniform(4, 9, VOXELS) / weights[memory].T
    effects = 3 * rng.normal(size=VOXELS) + np.outer([1, 0, 0], [1.5, 1, 0, 0.8, 0, 0, 1])
    series = np.einsum("vtc,cv->tv", designs[delay], effects) + rng.normal(size=(SCANS, VOXELS))
    run = SimpleNamespace(series=series, nuisance=np.zeros((SCANS, 0)))
    statistics = reduce_runs([run], [designs], np.eye(2))
    fit = regress(statistics, weights, memory, delay)
    scores = Scores(fit.estimate, noise, memory, delay, statistics.gram, weights, fit.dof)
    estimate, variance = Estimator(scores)(WEIGHTS)
    log_factor = log_bayes_factor(estimate, variance, PRIOR)
    return SimpleNamespace(
        design=np.stack([dwt_columns(own, "db4") for own in designs[delay]], axis=-1),
        precision=1 / noise[scale_index(SCANS)],
        coefficients=dwt_columns(series, "db4"),
        scores=(estimate, variance),
        laid_out=build_target(log_factor, *PRIOR[:2], GRAPH.neighbours, GRAPH.colours),
    )


@pytest.fixture(scope="module")
def exact(problem):
    """Each state's log weight, and the posterior of the contrast, from the series themselves."""
    across = np.eye(3) - np.outer(WEIGHTS, WEIGHTS) / (WEIGHTS @ WEIGHTS)
    evidence, moments = [], []
    for x, precision, y in zip(
        problem.design.transpose(2, 0, 1), problem.precision.T, problem.coefficients.T, strict=True
    ):
        spike = np.diag(1 / precision) + WIDE * x @ across @ x.T
        along = x @ WEIGHTS / (WEIGHTS @ WEIGHTS)
        slab = spike + PRIOR.slab_variance * np.outer(along, along)
        evidence.append([stats.multivariate_normal(cov=own).logpdf(y) for own in (spike, slab)])
        gain = PRIOR.slab_variance * np.linalg.solve(slab, along)
        moments.append([gain @ y, PRIOR.slab_variance * (1 - gain @ along)])
    pairs = sum(STATES[:, one] * STATES[:, other] for one, other in EDGES)
    log_weight = STATES @ (PRIOR.sparsity + np.diff(evidence)[:, 0]) + PRIOR.coupling * pairs
    probability, (mean, variance) = special.softmax(log_weight) @ STATES, np.transpose(moments)
    return SimpleNamespace(
        log_weight=log_weight,
        probability=probability,
        mean=probability * mean,
        sd=np.sqrt(probability * (variance + mean**2) - (probability * mean) ** 2),
        positive=probability * stats.norm.sf(0, mean, np.sqrt(variance)),
    )


def in_slots(active, problem):
    target, position = problem.laid_out
    slots = np.zeros(target.log_odds.size, np.int8)
    slots[position] = active
    return slots.reshape(target.log_odds.shape)


def test_the_target_is_the_exact_posterior(problem, exact):
    states = np.array([in_slots(state, problem) for state in STATES])
    found = jax.vmap(log_density, (0, None))(states, problem.laid_out[0])
    np.testing.assert_allclose(found, exact.log_weight, atol=0.01)
    assert np.sum((exact.probability > 0.1) & (exact.probability < 0.9)) >= 3
    summaries = effect_posterior(*problem.scores, PRIOR, exact.probability)
    np.testing.assert_allclose(summaries, [exact.mean, exact.sd, exact.positive], atol=2e-3)


def integrated(program, arguments, rows, active):
    """A program's log density, with its (rows, voxels) Gaussian sites integrated out exactly."""

    def density(flat):
        values = flat.reshape(rows, VOXELS)
        sites = {"active": active, "slab": values[0], "others": values[1:]}
        return program_density(program, arguments, {}, sites)[0]

    zero = jnp.zeros(rows * VOXELS)
    curvature, slope = -jax.hessian(density)(zero), jax.grad(density)(zero)
    gain = slope @ jnp.linalg.solve(curvature, slope)
    return density(zero) + (gain - jnp.linalg.slogdet(curvature)[1]) / 2


def test_the_programs_agree_with_the_target(problem):
    prior, (estimate, variance) = PRIOR._replace(likelihood_weight=0.7), problem.scores
    shared = GRAPH.neighbours, GRAPH.colours
    target, _ = build_target(log_bayes_factor(estimate, variance, prior), *prior[:2], *shared)
    series = problem.design, problem.precision, WEIGHTS, *shared, prior, problem.coefficients
    scores = np.sqrt(variance), *shared, prior, estimate
    states = STATES[[0, 37, 90, 127]]
    expected = np.array([log_density(in_slots(state, problem), target) for state in states])
    for setting in ((one_effect, scores, 1), (question, series, 3)):
        with jax.enable_x64(True):
            density = jax.jit(functools.partial(integrated, *setting))
            found = np.array([density(state) for state in states])
        np.testing.assert_allclose(found - found[0], expected - expected[0], atol=0.01)


def test_gibbs_agrees_with_enumeration(problem, exact):
    target, position = problem.laid_out
    algorithm = gibbs.as_top_level_api(target)

    def chain(key):
        def step(state, key):
            state, info = algorithm.step(key, state)
            return state, (state.active, info.probability)

        start, steps = jax.random.split(key)
        _, kept = jax.lax.scan(step, algorithm.init(None, start), jax.random.split(steps, 520))
        return [own[20:].mean(axis=0).ravel()[position] for own in kept]

    for means in jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 40)):
        error = np.std(means, axis=0, ddof=1) / np.sqrt(len(means))
        assert np.all(np.abs(np.mean(means, axis=0) - exact.probability) < 4.5 * error + 1e-3)


def test_vb_rises_to_a_bound_on_the_exact_evidence(problem, exact):
    target, position = problem.laid_out
    state, kernel, bounds = vb.init(target), jax.jit(vb.build_kernel()), []
    for _ in range(20):
        state, info = kernel(state, target)
        bounds.append(float(info.elbo))
    assert np.all(np.diff(bounds) > -1e-4)
    assert -0.01 < special.logsumexp(exact.log_weight) - bounds[-1] < 0.1
    np.testing.assert_allclose(state.probability.ravel()[position], exact.probability, atol=0.04)


def test_the_kernels_lower_for_cuda(problem):
    target = problem.laid_out[0]
    assert_lowers_for_cuda(lambda key: gibbs.build_kernel()(key, gibbs.init(key, target), target))
    assert_lowers_for_cuda(lambda key: vb.build_kernel()(vb.init(target), target))
