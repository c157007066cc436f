"""The model's small parts, each against an independent answer."""

import itertools

import jax
import numpy as np
import optax
import pytest
from scipy import special, stats
from support.group import COMPONENTS, tiny_coefficients, tiny_data, tiny_problem

from boldjax._analyses.group.spool import Subjects, keep_until_read
from boldjax.inference import _gamma
from boldjax.inference.group import _conjugate, gibbs, svi, vb
from boldjax.inference.group.data import (
    Products,
    _deal_strongest_first,
    deal_blocks,
    stack_subjects,
)
from boldjax.models.group._least_squares import least_squares_sum
from boldjax.models.group._survey import survey_places, weigh_levels
from boldjax.models.group.places import place_prior
from boldjax.models.group.prior import sparsity_grid
from boldjax.models.question._scores import Scores
from boldjax.models.statistics import Statistics
from boldjax.results._subjects import cluster_subjects, mean_effect
from boldjax.study import grid_graph

# Evidence that is absent, weak, on an edge, far inside the gap and far outside it.
SCORE, INFORMATION = np.array([[0, 1, 50, 400, -2e5], [0, 2, 100, 1e4, 1e5]], float)
VARIANCE, GAP = 2.0, 0.5


@pytest.fixture(scope="module")
def atom_densities():
    """Each case's posterior on a fine grid, with the log of its ratio to the prior."""
    sizes = GAP + np.linspace(0, 3.2, 200_001) ** 2
    values = np.concatenate([-sizes, sizes])
    log_prior = special.log_softmax(
        np.log(np.tile(np.gradient(sizes), 2)) - values**2 / 2 / VARIANCE
    )
    logits = log_prior + np.outer(SCORE, values) - np.outer(INFORMATION, values**2) / 2
    log_posterior = special.log_softmax(logits, axis=1)
    return values, np.exp(log_posterior), log_posterior - log_prior


def test_atom_moments_match_quadrature(atom_densities):
    values, weights, log_ratio = atom_densities
    with jax.enable_x64(True):
        found = jax.jit(_conjugate.expect_atoms)(SCORE, INFORMATION, VARIANCE, GAP)
    expected = [weights @ values, weights @ values**2, np.sum(weights * log_ratio, axis=1)]
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_atom_draws_follow_their_distribution_far_into_the_tail(atom_densities):
    values, weights, _ = atom_densities
    order = np.argsort(values)
    evidence = (np.tile(one, (5000, 1)) for one in (SCORE, INFORMATION))
    with jax.enable_x64(True):
        draws = np.asarray(
            jax.jit(_conjugate.draw_atoms)(jax.random.key(0), *evidence, VARIANCE, GAP)
        )
    for column, own in zip(draws.T, weights, strict=True):
        shares = np.interp(column, values[order], np.cumsum(own[order]))
        assert stats.kstest(shares, "uniform").pvalue > 1e-3


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 5e-6), (np.float64, 1e-12)])
def test_the_gamma_functions_are_scipys(dtype, tolerance):
    x = np.geomspace(1e-6, 1e9, 200).astype(dtype)
    for ours, exact in ((_gamma.log_gamma, special.gammaln), (_gamma.digamma, special.digamma)):
        with jax.enable_x64(True):
            found = jax.jit(ours)(x)
        assert found.dtype == dtype
        np.testing.assert_allclose(found, exact(x.astype(float)), tolerance, tolerance)


@pytest.mark.parametrize("share", [0, 0.05, 0.3, 1])
def test_the_strong_voxels_lead_at_no_cost_in_blocks(share):
    graph = grid_graph(np.ones((20, 20, 13)))
    strength = np.random.default_rng(0).uniform(size=len(graph.colours)) + share
    blocks, leading = _deal_strongest_first(graph.neighbours, graph.colours, strength)
    assert blocks.members.shape == deal_blocks(graph.neighbours, graph.colours).members.shape
    assert leading == {0: 2, 0.05: 2, 0.3: 4, 1: 12}[share]
    block = np.append(blocks.position // blocks.members.shape[1], -1)
    assert (block[:-1][strength > 1] < leading).all()
    assert (block[graph.neighbours] != block[:-1]).all()


def test_the_ising_normaliser_is_close_to_enumeration():
    neighbours = grid_graph(np.ones((4, 4, 1))).neighbours
    fields = np.array(list(itertools.product((0, 1), repeat=16)))
    pairs = np.sum(fields * np.pad(fields, ((0, 0), (0, 1)))[:, neighbours].sum(axis=1), axis=1) / 2
    grid = sparsity_grid(None, 0.3, neighbours)
    logits = np.outer(grid.values[::40], fields.sum(axis=1)) + 0.3 * pairs
    np.testing.assert_allclose(
        grid.log_partition[::40], special.logsumexp(logits, 1) / 16, rtol=3e-3
    )


def test_the_mean_effects_sd_is_the_bayesian_bootstraps():
    generator = np.random.default_rng(0)
    effect, observed = generator.normal(size=(5, 1)), np.arange(5)[:, None] < 4
    draws = effect[:4, 0] + generator.normal(0, 0.7, (200_000, 4))
    means = np.sum(generator.dirichlet(np.ones(4), len(draws)) * draws, axis=1)
    found = mean_effect(effect, effect**2 + 0.7**2, observed)
    np.testing.assert_allclose(np.ravel(found), [means.mean(), means.std()], atol=0.005)


@pytest.mark.parametrize(
    ("separation", "expected"), [(0, [1] * 9), (3, [2] * 3 + [1] * 4 + [3] * 2)]
)
def test_the_number_of_clusters_follows_the_data(separation, expected):
    generator = np.random.default_rng(0)
    centres = np.repeat(generator.normal(size=(3, 50)), [3, 4, 2], axis=0)
    labels, _ = cluster_subjects(separation * centres + generator.normal(size=(9, 50)), None)
    np.testing.assert_array_equal(labels, expected)


@pytest.mark.parametrize("subjects", [1, 2, 5])
def test_subjects_with_nothing_selected_form_one_cluster(subjects):
    labels, _ = cluster_subjects(np.zeros((subjects, 1, 7)), None)
    np.testing.assert_array_equal(labels, np.ones(subjects))


def kernels(data):
    key, optimiser = jax.random.key(0), optax.sgd(0.5)
    return {
        "gibbs": lambda: gibbs.build_kernel()(key, gibbs.init(key, data, COMPONENTS), data),
        "vb": lambda: vb.build_kernel()(vb.init(data, COMPONENTS), data),
        "svi": lambda: svi.build_kernel(optimiser, COMPONENTS)(
            svi.init(data.shared, np.full((2, 2), 2), optimiser), data, np.ones(2)
        ),
    }


@pytest.mark.parametrize("name", ["gibbs", "vb", "svi"])
def test_the_kernel_lowers_for_cuda_with_no_host_calls_and_full_precision(name):
    problem = tiny_problem(share_places=True)
    traced = jax.jit(lambda data: kernels(data)[name]()).trace(
        tiny_data(problem, tiny_coefficients(problem))
    )
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "custom_call" not in text
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("method", [gibbs, vb])
def test_the_blackjax_algorithm_takes_the_kernels_step(method):
    problem, key = tiny_problem(), jax.random.key(0)
    data = tiny_data(problem, tiny_coefficients(problem))
    with jax.enable_x64(True):
        algorithm = method.as_top_level_api(data, COMPONENTS)
        state = jax.jit(algorithm.init)(None, key)
        _, info = jax.jit(algorithm.step)(key, state)
        arguments = (key, state, data) if method is gibbs else (state, data)
        _, expected = jax.jit(method.build_kernel())(*arguments)
    np.testing.assert_allclose(info.atom_voxels, expected.atom_voxels)


def test_statistics_kept_in_memory_refuse_a_second_reading():
    read = keep_until_read("statistics")
    assert read() == "statistics"
    with pytest.raises(RuntimeError, match="only once"):
        read()


@pytest.mark.parametrize("name", ["gibbs", "vb"])
def test_squares_alone_are_the_diagonal_of_the_products(name):
    problem = tiny_problem()
    data = tiny_data(problem, tiny_coefficients(problem))

    @jax.jit
    def products(data):
        state, info = kernels(data)[name]()
        return (info if name == "gibbs" else state.subjects.voxels).moments.product

    squares = products(data._replace(shared=data.shared._replace(products=Products.SQUARES)))
    assert squares.min() >= 0 < squares.max()
    diagonal = np.einsum("sbppw->sbpw", products(data))
    np.testing.assert_allclose(squares, diagonal[..., None, :], 1e-4, 1e-7)


def test_a_sum_of_least_squares_effects_has_the_sandwich_variance():
    generator, weights = np.random.default_rng(0), np.array([1.0, -1.0, 0.0])
    design = generator.normal(size=(4, 2, 30, 3))  # levels, delays, coefficients, conditions
    design[..., 2] = 0
    gram, noise = design.swapaxes(2, 3) @ design, generator.uniform(1, 5, (4, 6))
    effects, unused = generator.normal(size=(3, 6)), np.zeros(6, int)
    scores = Scores(effects, noise, unused, unused, gram, np.array([[1, 2, 4, 8]]), np.ones(4))
    estimate, variance = least_squares_sum(scores, effects, 1, weights)
    rows = weights @ np.linalg.pinv(design[:, 1].reshape(-1, 3))
    np.testing.assert_allclose(estimate, effects[0] - effects[1])
    np.testing.assert_allclose(variance, rows**2 @ np.repeat(noise, 30, axis=0), 1e-3)
    assert not np.any(least_squares_sum(scores, effects, 1, np.array([0.0, 0.0, 1.0])))


def test_subjects_laid_out_in_place_are_those_stacked_afterwards():
    generator, graph = np.random.default_rng(0), grid_graph(np.ones((3, 3, 1), bool), "face")

    def statistics(levels):
        shapes = (levels, 9), (levels, 2, 3, 9), (levels, 5, 2, 2), (5, 3), (levels,)
        own = Statistics(*(generator.random(shape, np.float32) for shape in shapes))
        own.energy[:, levels] = 0
        return lambda: own

    subjects = Subjects(
        [*map(statistics, (3, 4, 2))], deal_blocks(graph.neighbours, graph.colours), 4
    )
    for ours, theirs in zip(subjects.stacked(4), stack_subjects(subjects, 4), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize("faint", [0.0, 0.05])
def test_the_first_look_finds_the_share_of_faint_responses_beside_clear_ones(faint):
    generator, shape = np.random.default_rng(0), (50, 40, 30)
    places = place_prior(None, 0.3, grid_graph(np.ones(shape, bool)).neighbours)
    is_clear = np.indices(shape)[2].ravel() == 0  # all that every thirtieth voxel would show
    is_faint = generator.random((12, is_clear.size)) < faint
    z = np.float32(generator.normal(np.where(is_clear, 5, 3 * is_faint)))
    _, prevalence = weigh_levels(survey_places(z, places, np.ones(12)), places)
    assert prevalence[is_clear].mean() > 0.9
    # No level is below −8, so some share is always left.
    least, most = (faint / 2, 2 * faint) if faint else (np.exp(-8), 3 * np.exp(-8))
    assert least < prevalence[~is_clear].mean() < most
