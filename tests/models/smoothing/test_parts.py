"""Distributions, walk modes, the noise filter, the solver, and lowering for a GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpyro import handlers
from scipy import signal, stats
from support.smoothing import (
    KERNELS,
    LATTICE,
    MASK,
    MODELS,
    VOXELS,
    ar_correlation,
    dense_laplacian,
    dense_walk,
    tiny_problem,
    tiny_target,
)

import boldjax
from boldjax.inference.smoothing import _padding, _solver, svi, temporal
from boldjax.inference.smoothing._evidence import Evidence
from boldjax.models.smoothing import program
from boldjax.models.smoothing.autoregression import estimate_partials, whiten
from boldjax.models.smoothing.design import build_design, walk_modes
from boldjax.models.smoothing.distributions import IntrinsicGMRF, SecondOrderWalk
from boldjax.models.smoothing.lattice import build_lattice
from boldjax.models.smoothing.prior import build_prior
from boldjax.models.smoothing.statistics import reduce_series
from boldjax.results._report.residuals import failure_rates
from boldjax.results._report.varying import stretch
from boldjax.study import grid_graph

ANCHOR = np.diag(1 / np.array([10, 2, 1])[LATTICE.piece])
DISTRIBUTIONS = {
    "field": (lambda precision: IntrinsicGMRF(precision, LATTICE), dense_laplacian(MASK)),
    "anchored": (
        lambda precision: IntrinsicGMRF(precision, LATTICE, True),
        dense_laplacian(MASK) + ANCHOR,
    ),
    "walk": (lambda precision: SecondOrderWalk(precision, 9), dense_walk(9, "diffuse")),
    "paper's walk": (
        lambda precision: SecondOrderWalk(precision, 9, "zero"),
        dense_walk(9, "zero"),
    ),
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_a_distribution_has_its_precision_matrix(name):
    make, matrix = DISTRIBUTIONS[name]
    precision, count = np.array([0.5, 3.0]), 4000

    @jax.jit
    def draw(distribution):
        values = distribution.sample(jax.random.key(0), (count,))
        return values, distribution.log_prob(values)

    with jax.enable_x64(True):
        draws, density = jax.device_get(draw(make(precision)))
    values, vectors = np.linalg.eigh(matrix)
    root = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-9]
    white = draws @ root * np.sqrt(precision)[:, None]
    expected = stats.norm.logpdf(white).sum(-1) + root.shape[1] / 2 * np.log(precision)
    np.testing.assert_allclose(density, expected, atol=1e-3)
    covariance = np.cov(white.reshape(2 * count, -1).T)
    assert np.abs(covariance - np.eye(root.shape[1])).max() < 4 / np.sqrt(count)


@pytest.mark.parametrize(("neighbourhood", "reach"), [("face", 1), ("edge", 2), ("corner", 3)])
def test_a_ragged_volumes_laplacian_and_rank(neighbourhood, reach):
    mask = np.random.default_rng(0).random((5, 4, 4)) < 0.25
    lattice = build_lattice(grid_graph(mask, neighbourhood).neighbours)
    products = jax.jit(lambda x: (lattice.laplacian(x), lattice.divergence(lattice.differences(x))))
    for matrix in products(np.eye(lattice.size)):
        np.testing.assert_array_equal(matrix, dense_laplacian(mask, reach))
    assert lattice.rank == np.linalg.matrix_rank(dense_laplacian(mask, reach))


@pytest.mark.parametrize("start", ["diffuse", "zero"])
@pytest.mark.parametrize("centred", [False, True])
def test_all_modes_together_are_the_walk(start, centred):
    modes, penalty = walk_modes(150, None, start, centred)
    np.testing.assert_allclose(modes.T @ modes / 150, np.eye(len(penalty)), atol=1e-6)
    scaled = modes / np.sqrt(penalty)
    np.testing.assert_allclose(
        scaled.T @ dense_walk(150, start) @ scaled, np.eye(len(penalty)), atol=1e-5
    )
    assert len(penalty) == (148 if start == "diffuse" else 150 - centred)
    assert np.allclose(modes.sum(axis=0), 0, atol=1e-6) == (centred or start == "diffuse")

    few, their_penalty = walk_modes(150, 7, start, centred)
    np.testing.assert_allclose(their_penalty, penalty[:7], rtol=1e-6)
    np.testing.assert_allclose(few, modes[:, :7], atol=1e-5)
    assert np.sum(1 / their_penalty) > 0.997 * np.sum(1 / penalty)


def test_the_temporal_program_simulates_walks_of_its_precision():
    problem = tiny_problem(boldjax.Temporal.preset("paper"))
    fixed = handlers.substitute(program.temporal, {"precision": jnp.array([4.0])})

    @jax.jit
    def simulate(key):
        trace = handlers.trace(handlers.seed(fixed, key)).get_trace(problem.design, problem.prior)
        return trace["coefficients"]["value"], trace["series"]["value"]

    coefficients, series = jax.device_get(simulate(jax.random.key(0)))
    steps = np.diff(problem.design.effects(coefficients), 2)
    assert series.shape == (40, VOXELS)
    assert steps.var() == pytest.approx(1 / 4, rel=4 * np.sqrt(2 / steps.size))


def test_whitening_is_exact_from_the_first_scan():
    matrix = whiten(np.eye(12), np.array([0.6, -0.3]))
    np.testing.assert_allclose(
        matrix @ ar_correlation([0.6, -0.3], 12) @ matrix.T, np.eye(12), atol=1e-12
    )


def test_autocorrelation_is_estimated_despite_drift_terms_and_shrunk_by_its_spread():
    rng, time = np.random.default_rng(0), (np.arange(100) + 0.5) / 100
    drift = [np.linalg.qr(np.cos(np.pi * np.outer(time, np.arange(6))))[0]] * 2
    regressor = rng.normal(size=(200, 1))
    white = rng.normal(size=(200, 2000))
    red = signal.lfilter([1], [1, -0.3], white, axis=0)
    np.testing.assert_allclose(
        estimate_partials(red, regressor, drift, 3, True), [0.3, 0, 0], atol=0.025
    )
    assert estimate_partials(white, regressor, drift, 3).std() < 0.04  # unshrunk: 0.08
    mixed = estimate_partials(np.hstack([white, red]), regressor, drift, 3)[0]
    assert mixed[2000:].mean() - mixed[:2000].mean() > 0.2


@pytest.mark.parametrize("model", MODELS)
def test_the_default_prior_does_not_depend_on_units(model):
    rng = np.random.default_rng(0)
    series, regressors = rng.normal(size=(60, 9)), rng.normal(size=(60, 2))
    variances = []
    for data_unit, regressor_unit in ((1, 1), (1000, 0.01)):
        design = build_design(model, regressors * regressor_unit)
        prior = build_prior(design, reduce_series(series * data_unit, design.columns))
        # A typical prior variance of each coefficient, in the original units
        own = np.where(design.group < 0, prior.diffuse_sd**2, prior.rate[design.group])
        own *= np.where(design.independent, prior.scale[0] ** 2, 1) * regressor_unit**2
        variances.append(np.append(own, prior.noise_rate) / data_unit**2)
    np.testing.assert_allclose(*variances, rtol=1e-6)


@pytest.mark.parametrize("share", [0.3, 0.7, 1.0])
def test_sums_by_way_of_bundles_are_the_blocks_sums_also_when_padded(share):
    generator = np.random.default_rng(0)
    lattice = build_lattice(grid_graph(generator.random((70, 70)) < share).neighbours)
    blocks, values = _solver.build_blocks(lattice), generator.normal(size=(2, lattice.size))
    values = np.float32(values)
    padded = _padding._pad_blocks(blocks), _padding.pad_voxels(values, 0)
    for own, spread in ((blocks, values), padded):
        expected = [np.bincount(blocks.label, row, len(own.modes)) for row in values]
        np.testing.assert_allclose(_solver._block_sums(spread, own), expected, atol=1e-5)


@pytest.mark.parametrize("islands", [0, 288])
def test_the_solver_needs_few_iterations_however_strong_the_smoothing(islands):
    mask = np.ones((64, 64), bool)
    mask[20, :], mask[40:44, 5:] = False, False
    pairs = np.tile([[False, False], [True, False], [True, False]], (islands // 32, 32))
    mask = np.vstack([mask, pairs])
    lattice = build_lattice(grid_graph(mask).neighbours)
    blocks = _solver.build_blocks(lattice)
    truth = np.random.default_rng(0).normal(size=(1, lattice.size)) + lattice.piece % 3

    @jax.jit
    def solve(stiffness):
        evidence = Evidence(jnp.ones((1, 1)), jnp.ones(lattice.size), truth)
        graph, coarse = jax.tree.map(jnp.asarray, (lattice, blocks))
        system = _solver.build_system(evidence, stiffness, None, graph, coarse)
        wanted = truth / jnp.sqrt(1 + stiffness)
        found, iterations = system.solve(wanted + stiffness * graph.laplacian(wanted))
        error = found - wanted
        return jnp.sum(error * (error + stiffness * graph.laplacian(error))), iterations

    for stiffness in (1e-3, 1.0, 1e3, 1e6):
        error, iterations = solve(np.array([stiffness]))
        assert error < 0.05  # in posterior variances, summed over all voxels
        assert iterations < 45


@pytest.mark.parametrize("name", [*MODELS, "svi"])
def test_a_sweep_lowers_for_cuda_without_callbacks(name):
    key, target = jax.random.key(0), tiny_target(MODELS.get(name, MODELS["spatial"]))

    def sweep(key, target):
        if name == "svi":
            optimiser = optax.sgd(1.0)
            return svi.build_kernel(optimiser)(key, svi.init(target, optimiser), target)
        module = KERNELS[name]
        state, info = module.build_kernel()(key, module.init(key, target), target)
        return (state if name == "temporal" else module.adapt(state, target, 0)), info

    with jax.enable_x64(True):
        text = jax.jit(sweep).trace(key, target).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
    assert "callback" not in text and "lapack" not in text


def test_a_kernel_runs_under_blackjax_and_asks_for_float64():
    from blackjax.util import run_inference_algorithm

    algorithm, key = temporal.as_top_level_api(tiny_target(MODELS["temporal"])), jax.random.key(0)
    with pytest.raises(RuntimeError, match="enable_x64"):
        algorithm.init(None, key)
    with jax.enable_x64(True):
        start = algorithm.init(None, key)
        _, (states, _) = run_inference_algorithm(key, algorithm, 20, initial_state=start)
    assert len(np.unique(states.log_precision)) == 40


def test_stretching_keeps_the_top_fifth_for_the_last_thousandth():
    np.testing.assert_allclose(
        stretch(np.array([0, 0.4995, 0.999, 0.9995, 1]), 0.999), [0, 0.4, 0.8, 0.9, 1]
    )


def test_residual_checks_pass_good_noise_and_each_catches_its_fault():
    rng = np.random.default_rng(0)
    noise, fitted = rng.normal(size=(2, 300, 400))
    noise[7] = np.nan
    assert max(failure_rates(noise, fitted).values()) < 0.05 + 4 * np.sqrt(0.05 / 400)
    faults = (noise**3, noise * np.linspace(1, 2, 300)[:, None], noise * np.exp(fitted / 4))
    for index, fault in enumerate(faults):
        assert list(failure_rates(fault, fitted).values())[index] > 0.9
