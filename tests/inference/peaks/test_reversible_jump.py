"""The reversible-jump kernel against exact answers and the NumPyro program."""

import dataclasses
import functools
import math
from collections import Counter
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats
from support.peaks import assert_lowers_for_cuda, assert_mean

from boldjax.inference._compiling import one_kernel
from boldjax.inference.peaks import _batches, _laplace, _regroup, reversible_jump
from boldjax.inference.peaks._close_calls import CloseCalls
from boldjax.inference.peaks._edit import cut_patch, is_allowed, render
from boldjax.inference.peaks.target import build_target, log_posterior
from boldjax.models.peaks.bells import Bells, Prior, surface
from boldjax.models.peaks.program import program
from boldjax.models.peaks.window import Window

pytestmark = pytest.mark.long_chains

CHAINS, CAPACITY, ROUNDS = 64, 16, 4
MASK = np.ones((9, 8), bool)
MASK[:3, :2] = False
WINDOW = Window(MASK, np.float32([2.0, 2.5]))
PRIOR = Prior(intensity=0.008, hard_core=2.0, height_high=60.0)
TARGET = build_target(WINDOW, PRIOR)
EMPTY = Bells(np.zeros((CAPACITY, 2)), np.ones(CAPACITY), np.full(CAPACITY, 40.0))


def in_turn(move, key, states):
    """``move(key, state)`` for each chain. Under ``vmap``, all would wait for the longest fit."""
    return jax.lax.map(lambda own: move(*own), (jax.random.split(key, CHAINS), states))


@jax.jit
def run(key, states, target, sweeps):
    """The last states, every sweep's counts (chains, 1000), and the totals of ``Info``."""
    kernel = functools.partial(reversible_jump.build_kernel(), target=target, rounds=ROUNDS)

    def sweep(index, carry):
        states, counts, totals = carry
        states, info = in_turn(kernel, jax.random.fold_in(key, index), states)
        return (
            states,
            counts.at[:, index].set(states.count),
            totals + jnp.array(info[:4]).sum(axis=1),
        )

    start = states, jnp.zeros((CHAINS, 1000), int), jnp.zeros(4, int)
    return jax.lax.fori_loop(0, sweeps, sweep, start)


def advance(states, sweeps, seed=0, **changes):
    target = dataclasses.replace(TARGET, **changes)
    states, counts, totals = jax.device_get(run(jax.random.key(seed), states, target, sweeps))
    info = reversible_jump.Info(*totals, None)
    assert not info.filled
    return states, counts[:, sweeps // 5 : sweeps], info


@jax.jit
def start(bells, count, z):
    observed = jnp.where(MASK, z, jnp.nan)
    return jax.vmap(reversible_jump.init, (0, 0, 0, None))(bells, count, observed, TARGET)


def empty_start(z=0.0):
    bells = jax.tree.map(lambda part: np.tile(part, (CHAINS,) + (1,) * part.ndim), EMPTY)
    return start(bells, np.zeros(CHAINS, int), np.broadcast_to(z, (CHAINS, *MASK.shape)))


@pytest.fixture(scope="module")
def joint():
    """Exact draws of bells and maps from the program, with noise of SD 3."""
    draws = Predictive(program, num_samples=12000, parallel=True)
    draws = jax.jit(lambda key: draws(key, WINDOW, PRIOR, CAPACITY, 1 / 9))(jax.random.key(0))
    draws = jax.device_get(draws)
    return {name: values[draws["allowed"]] for name, values in draws.items()}


def bells_of(draws):
    return Bells(draws["centre"], draws["height"], draws["size"])


def test_counts_are_poisson_without_likelihood_or_hard_core():
    prior = PRIOR._replace(hard_core=0.0)
    states, counts, info = advance(empty_start(), 400, weight=0.0, prior=prior)
    expected = PRIOR.intensity * WINDOW.volume
    assert info.regroupings > 1000
    assert_mean(counts, expected)
    assert_mean((counts - expected) ** 2, expected)
    used = np.arange(CAPACITY) < states.count[:, None]
    height = stats.invgamma(PRIOR.height_shape, scale=PRIOR.height_scale)
    assert stats.kstest(states.bells.height[used], height.cdf).pvalue > 1e-3
    assert stats.kstest(states.bells.size[used], stats.uniform(20, 60).cdf).pvalue > 1e-3


def test_counts_in_a_tiny_window_are_exact():
    # On a strip of 2 by 20 mm, a hard core of 11 mm leaves room for two units at most.
    strip = np.zeros_like(MASK)
    strip[4] = True
    prior = PRIOR._replace(intensity=0.08, hard_core=11.0)
    _, counts, _ = advance(
        empty_start(), 400, weight=0.0, prior=prior, window=WINDOW._replace(mask=strip)
    )
    across = stats.triang(0, scale=2)  # of the gap between two uniform points
    apart = across.expect(lambda gap: (1 - math.sqrt(11**2 - gap**2) / 20) ** 2)
    mass = 0.08 * 40
    exact = np.array([1, mass, mass**2 / 2 * apart])
    assert counts.max() == 2
    for count, probability in enumerate(exact / exact.sum()):
        assert_mean(counts == count, probability)


@jax.jit
def only_regroup(key, states, target):
    """The states after 24 regroupings, with no other move to hide a fault.

    Also returns, for each, whether it was accepted, and its site's radius there and back.
    """

    def once(state, noise):
        adds = noise.choices[0] < 0.5
        # So that delayed acceptance acts on these weak units too.
        with mock.patch.object(_regroup, "_UNSCREENED", 3.0):
            after, accepted, _ = _regroup.regroup(state, noise, target)
        ends = (state, adds), (after, ~adds)
        return after, (accepted, *(_regroup._gather(*end, noise, target)[2] for end in ends))

    def chain(key, state):
        noise = jax.vmap(lambda key: _regroup.draw_noise(key, target))(jax.random.split(key, 24))
        return jax.lax.scan(once, state, noise)

    return in_turn(chain, key, states)


def regroup(states, seed, **changes):
    target = dataclasses.replace(TARGET, **changes)
    return jax.device_get(only_regroup(jax.random.key(seed), states, target))


@jax.jit
def only_visit(key, states, target):
    return in_turn(lambda key, state: _batches.visit(key, state, target, 40), key, states)


def visit(states, seed, **changes):
    target = dataclasses.replace(TARGET, **changes)
    return jax.device_get(only_visit(jax.random.key(seed), states, target))


@jax.jit
def only_jump(key, states, target):
    """Compiled as ``find_peaks`` compiles it."""
    move = one_kernel(lambda key, state, target: _batches.jump(key, state, target, 200))
    return in_turn(lambda key, state: move(jax.random.key_data(key), state, target), key, states)


def jump(states, seed, **changes):
    target = dataclasses.replace(TARGET, **changes)
    return jax.device_get(only_jump(jax.random.key(seed), states, target))


@pytest.mark.parametrize(
    "move",
    [lambda states, seed, **changes: advance(states, 12, seed, **changes), regroup, visit, jump],
    ids=["sweep", "regroup", "visit", "jump"],
)
def test_moves_keep_the_joint_distribution(joint, move):
    """Bells that generated a map are a draw from its posterior, and must remain one."""

    def summaries(states):
        used = np.arange(CAPACITY) < states.count[:, None]
        centre, height, size = states.bells
        sums = [np.sum(used * x, axis=1) for x in (1, height, size, centre[..., 0])]
        return np.array([*sums, np.nansum(states.residual**2, axis=(1, 2))])

    changes = []
    for seed in range(40):
        draws = {name: values[seed * CHAINS :][:CHAINS] for name, values in joint.items()}
        before = jax.device_get(start(bells_of(draws), draws["count"], draws["z"]))
        changes.append(summaries(move(before, seed, weight=1 / 9)[0]) - summaries(before))
    for change in np.hstack(changes)[move is visit :]:  # a visit keeps the count
        assert np.mean(change != 0) > 0.2
        assert_mean(change, 0)


def test_regrouping_alone_gives_poisson_counts_where_groups_are_full():
    # The window holds 4.6 units on average, and a group at most five.
    prior = PRIOR._replace(hard_core=0.0, intensity=0.014)
    states, counts = advance(empty_start(), 40, weight=0.0, prior=prior)[0], []
    for seed in range(40):
        states, _ = regroup(states, seed, weight=0.0, prior=prior)
        counts.append(states.count)
    possible = np.arange(CAPACITY + 1)
    exact = stats.poisson(prior.intensity * WINDOW.volume).pmf(possible)
    assert_mean(np.transpose(counts), np.average(possible, weights=exact))


def test_jumps_alone_give_poisson_counts_over_several_runs_of_slots():
    slots, prior = 90, PRIOR._replace(hard_core=0.0, intensity=0.15)
    bells = jax.tree.map(lambda part: np.resize(part, (CHAINS, slots, *part.shape[1:])), EMPTY)
    states, counts = start(bells, np.zeros(CHAINS, int), np.zeros((CHAINS, *MASK.shape))), []
    for seed in range(80):
        states, _, filled = jump(states, seed, weight=0.0, prior=prior)
        counts.append(states.count)
    assert not filled.any()
    assert_mean(np.transpose(counts[40:]), prior.intensity * WINDOW.volume)


@pytest.mark.parametrize("count", [0, 32, 33, 70])
def test_a_centre_must_be_clear_of_every_unit_that_stays(count):
    centres = np.random.default_rng(0).uniform([6, 0], [16, 17], (70 + 300, 2)).astype(np.float32)
    units, tried, leaving = centres[:70], centres[70:], np.array([3, 32, -1])
    state = reversible_jump.State(Bells(units, np.ones(70), np.ones(70)), np.int32(count), None)
    target = dataclasses.replace(TARGET, prior=PRIOR._replace(hard_core=0.8))
    staying = units[np.setdiff1d(np.arange(count), leaving)]
    is_clear = np.all(np.linalg.norm(tried[:, None] - staying, axis=-1) >= 0.8, axis=1)
    np.testing.assert_array_equal(jax.jit(is_allowed)(tried, state, leaving, target), is_clear)


def test_a_groups_precision_is_factorised_as_by_numpy():
    roots = np.random.default_rng(0).normal(size=(25, 40)) * np.geomspace(0.3, 30, 25)[:, None]
    factor, inverse = _laplace._factorise(jnp.float32(roots @ roots.T))
    exact = np.linalg.cholesky(roots @ roots.T)
    np.testing.assert_allclose(factor, exact, 1e-3, 1e-3)
    np.testing.assert_allclose(inverse @ exact, np.eye(25), atol=1e-4)


def test_the_reverse_of_a_regrouping_finds_the_same_site():
    changes = {"weight": 0.0, "prior": PRIOR._replace(intensity=0.03)}
    target = dataclasses.replace(TARGET, **changes)
    crowded = jax.device_get(run(jax.random.key(0), empty_start(), target, 40)[0])
    sites = [regroup(crowded, seed, **changes)[1] for seed in range(12)]
    accepted, there, back = map(np.concatenate, zip(*sites, strict=True))
    assert np.sum(there[accepted] < target.wide**2) > 20, "other units must bound some sites"
    np.testing.assert_allclose(back[accepted], there[accepted], 1e-5)


def test_posterior_of_one_unit_equals_quadrature():
    prior, weight = PRIOR._replace(hard_core=100.0, intensity=2e-3), 0.1
    truth = Bells(np.array([[9.0, 8.0]]), np.array([3.5]), np.array([45.0]))
    z = np.asarray(surface(truth, 1, MASK.shape, WINDOW.spacing, prior))
    _, counts, _ = advance(empty_start(z), 500, weight=weight, prior=prior)

    places = np.argwhere(MASK) * WINDOW.spacing
    centres = (np.argwhere(np.kron(MASK, np.ones((3, 3)))) - 1) / 3 * WINDOW.spacing
    sizes, heights = np.linspace(21.5, 78.5, 20), np.arange(0.5, 25, 0.1)
    squared = np.sum((centres[:, None] - places) ** 2, axis=-1)
    shapes = 0.5 ** (math.pi * squared / sizes[:, None, None])
    overlap, norm = (shapes @ z[MASK])[..., None], np.sum(shapes**2, axis=-1)[..., None]
    ratio = np.exp(weight * heights * (overlap - heights * norm / 2))
    density = stats.invgamma(prior.height_shape, scale=prior.height_scale).pdf(heights)
    odds = prior.intensity * WINDOW.volume * np.mean(ratio @ density * 0.1)
    assert 0.2 < odds < 5
    assert_mean(counts, odds / (1 + odds))


def test_density_differences_equal_the_programs(joint):
    z, target = joint["z"][0], dataclasses.replace(TARGET, weight=1 / 9)

    @jax.jit
    @jax.vmap
    def densities(draw):
        state = reversible_jump.init(
            bells_of(draw), draw["count"], jnp.where(MASK, z, jnp.nan), target
        )
        ours = log_posterior(state, target) - state.count * target.log_reference
        return ours, log_density(program, (WINDOW, PRIOR, CAPACITY, 1 / 9, z), {}, draw)[0]

    draws = {name: joint[name][:20] for name in ("count", "centre", "height", "size")}
    ours, theirs = densities(draws)
    orderings = [math.lgamma(count + 1) for count in draws["count"]]
    assert np.ptp(draws["count"]) > 2
    assert np.ptp(np.asarray(ours - theirs) - orderings) < 1e-3


def test_the_residual_stays_the_map_less_the_bells(joint):
    z = joint["z"][:CHAINS]
    states, _, _ = advance(empty_start(z), 100, weight=1 / 9)
    expected = start(states.bells, states.count, z).residual
    np.testing.assert_allclose(states.residual, expected, atol=1e-3)


def test_running_out_of_slots_is_reported():
    crowded = dataclasses.replace(TARGET, weight=0.0, prior=PRIOR._replace(intensity=1.0))
    states, _, totals = run(jax.random.key(0), empty_start(), crowded, 40)
    assert states.count.max() == CAPACITY
    assert reversible_jump.Info(*totals, None).filled


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_groups_score_and_information_equal_automatic_derivatives(dimensions):
    # The information is in closed form, for bells that are not cut off and a map with no edge.
    window = Window(np.ones((24,) * dimensions, bool), np.full(dimensions, 2.0))
    prior, generator = PRIOR._replace(size_high=400.0), np.random.default_rng(0)
    target = build_target(window, prior, 0.5)
    rows = generator.normal(
        [23] * dimensions + [1, -2.5], [3] * dimensions + [0.3, 0.3], (3, dimensions + 2)
    )
    present = np.array([True, False, True])

    @jax.jit
    def both_ways(rows, z):
        state = reversible_jump.State(EMPTY, 0, z)
        patch = cut_patch(state, rows[0, :-2], target.wide, target.wide_patch, target)

        def fitted(rows):
            return render(patch, _laplace.to_bells(rows, prior), 1.0 * present, target).ravel()

        slopes = jax.jacfwd(fitted)(rows).reshape(-1, rows.size)
        score = _laplace._score(rows, present, patch, target)
        score += _laplace._prior_score(rows, present, target)
        automatic = jax.grad(_laplace.log_density)(rows, present, patch, target)
        information = _laplace._information(rows, present, target)
        return (score, automatic), (information, 0.5 * slopes.T @ slopes)

    for ours, automatic in both_ways(rows, generator.normal(size=window.mask.shape)):
        np.testing.assert_allclose(ours, automatic, 1e-3, 1e-3)


def test_close_calls_take_most_of_the_favourites_and_the_oldest_are_forgotten():
    favourites, calls = np.full((1024, 2), -1.0), CloseCalls.none(2)
    np.testing.assert_array_equal(calls.mix_into(favourites), favourites)
    calls = calls.add(np.array([[1, 1], [np.nan, np.nan], [2, 2]]))
    assert Counter(calls.mix_into(favourites)[:, 0].tolist()) == {-1: 256, 1: 384, 2: 384}
    calls = calls.add(np.full((255, 2), 3.0))
    assert Counter(calls.mix_into(favourites)[:, 0].tolist()) == {-1: 256, 2: 3, 3: 765}


def test_the_blackjax_algorithm_lowers_for_cuda_in_a_volume():
    window = Window(np.ones((30, 30, 30), bool), np.float32([2, 2, 2]))
    algorithm = reversible_jump.as_top_level_api(
        np.zeros((30, 30, 30)), build_target(window, PRIOR)
    )
    position = EMPTY._replace(centre=np.zeros((CAPACITY, 3))), 0
    assert_lowers_for_cuda(lambda key: algorithm.step(key, algorithm.init(position)))
