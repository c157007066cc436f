"""The Geyer simulator against exact answers, brute force and the NumPyro program."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.infer.util import log_density as program_density
from support.peaks import assert_lowers_for_cuda, assert_mean, tiny_window_counts

from boldjax.inference.interaction._pseudo_likelihood import _change
from boldjax.models.interaction import simulator
from boldjax.models.interaction.prior import Prior, log_prior, weights_of
from boldjax.models.interaction.process import (
    EMPTY,
    Process,
    Terms,
    build_pattern,
    log_density,
    statistics,
)
from boldjax.models.interaction.program import program
from boldjax.models.peaks.window import Window

pytestmark = pytest.mark.long_chains

SHAPE, SPACING = (20, 12), np.float32([1.5, 2.0])
MASK = np.ones(SHAPE, bool)
MASK[4:9, 3:7] = False
ROWS, COLUMNS = np.indices(SHAPE, np.int32)
PROCESS = Process(
    window=Window(MASK, SPACING),
    level=COLUMNS // 4,
    region=ROWS // 10,
    subjects=4,
    hard_core=3.0,
    saturation=3,
    levels=3,
    regions=2,
)
LAYOUT = simulator.Layout(side=1, slots=64, capacity=192)
TILING = simulator.build_tiling(PROCESS, LAYOUT)
WEIGHTS = Terms(np.log([0.004, 0.006, 0.01]), np.log([1.3, 0.8]))


def run(process, weights, sweeps, seed=0, tiling=TILING):
    """Each sweep's pattern, from an empty one, without the first twenty."""
    pattern = simulator.init(np.zeros((0, 2)), np.zeros(0, int), process, LAYOUT.capacity)
    process, weights, tiling = jax.device_put((process, weights, tiling))
    patterns = []
    for key in jax.random.split(jax.random.key(seed), sweeps + 20):
        pattern, info = simulator.run(key, pattern, weights, process, tiling, 1)
        assert not info.filled
        patterns.append(jax.device_get(pattern))
    return patterns[20:]


def measure(patterns, process):
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *patterns)
    return jax.jit(jax.vmap(statistics, (0, None)))(stacked, process)


def points_of(pattern):
    used = np.asarray(pattern.subject) != EMPTY
    return np.asarray(pattern.position)[used], np.asarray(pattern.subject)[used]


def brute_force(position, subject, process=PROCESS):
    """Level counts then s_B per region, from all pairs."""
    near = np.linalg.norm(position - position[:, None], axis=-1) <= process.reach
    saturated = np.minimum((near & (subject != subject[:, None])).sum(axis=1), process.saturation)
    voxel = tuple(np.floor(position / SPACING + 0.5).astype(int).T)
    levels = np.bincount(process.level[voxel], minlength=3)
    return np.r_[levels, np.bincount(process.region[voxel], saturated, 2)]


@pytest.fixture(scope="module")
def patterns():
    return run(PROCESS, WEIGHTS, 600)


def test_counts_are_poisson_without_interaction():
    process = dataclasses.replace(PROCESS, hard_core=0.0)
    counts = measure(run(process, WEIGHTS._replace(region=np.zeros(2)), 1000), process).level
    area = np.bincount(PROCESS.level[MASK]) * SPACING.prod()
    for level, expected in enumerate(4 * area * np.exp(WEIGHTS.level)):
        assert_mean(counts[:, level], expected)
        assert_mean((counts[:, level] - expected) ** 2, expected)


def test_each_subjects_points_follow_their_own_levels():
    level = np.stack([COLUMNS // 4, 2 - COLUMNS // 4, 0 * COLUMNS, 0 * COLUMNS + 2])
    process = dataclasses.replace(PROCESS, hard_core=0.0, level=level)
    patterns = run(process, WEIGHTS._replace(region=np.zeros(2)), 500)
    expected = np.exp(WEIGHTS.level)[level] * MASK * SPACING.prod()
    left = [np.bincount(who[at[:, 1] < 7], minlength=4) for at, who in map(points_of, patterns)]
    for counts, own in zip(np.transpose(left), expected, strict=True):
        assert_mean(counts, own[:, :4].sum())
    for index, counts in enumerate(measure(patterns, process).level.T):
        assert_mean(counts, expected[level == index].sum())


@pytest.mark.parametrize("gamma", [0.7, 1.25])
def test_counts_in_a_tiny_window_are_exact(gamma):
    # Four voxels where four cells meet: all points are neighbours, across cells and regions.
    mask = np.zeros(SHAPE, bool)
    mask[9:11, 4:6] = True
    process = dataclasses.replace(PROCESS, window=Window(mask, SPACING), subjects=6, hard_core=5.0)
    weights = Terms(np.log([0.03] * 3), np.log([gamma] * 2))
    counts = measure(run(process, weights, 1000), process).level.sum(axis=1)
    exact = tiny_window_counts(0.03 * 12, gamma, subjects=6, saturation=3)
    exact /= exact.sum()
    assert_mean(counts, exact @ np.arange(7))
    for count in np.flatnonzero(exact > 0.03):
        assert_mean(counts == count, exact[count])


def test_georgii_nguyen_zessin_identity(patterns):
    """E[number of points] = E ∫ conditional intensity, with the integrand from brute force."""
    generator = np.random.default_rng(0)
    weights, voxels, differences = np.concatenate(WEIGHTS), np.argwhere(MASK), []
    for position, subject in map(points_of, patterns):
        before, integral = brute_force(position, subject), np.zeros(2)
        for voxel in generator.choice(voxels, 20):
            place, who = (voxel + generator.uniform(-0.5, 0.5, 2)) * SPACING, generator.integers(4)
            if np.all(np.linalg.norm(position[subject == who] - place, axis=1) >= 3):
                after = brute_force(np.r_[position, [place]], np.r_[subject, who])
                integral[voxel[0] // 10] += math.exp((after - before) @ weights)
        by_region = np.bincount(position[:, 0] > 9.5 * SPACING[0], minlength=2)
        differences.append(by_region - integral / 20 * 4 * PROCESS.window.volume)
    for region in np.transpose(differences):
        assert_mean(region, 0)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 2**31 - 1),
    saturation=st.integers(1, 6),
    radius=st.floats(2, 5),
    gamma=st.floats(0.6, 1.2),
)
def test_incremental_statistics_equal_recomputation(seed, saturation, radius, gamma):
    process = dataclasses.replace(PROCESS, saturation=saturation, radius=radius)
    pattern = run(process, WEIGHTS._replace(region=np.log([gamma, 1.1])), 1, seed)[0]
    position, subject = points_of(pattern)
    expected = brute_force(position, subject, process)
    assert np.array_equal(np.concatenate(jax.jit(statistics)(pattern, process)), expected)

    without = [np.arange(len(subject)) != point for point in range(len(subject))]
    changes = [expected - brute_force(position[rest], subject[rest], process) for rest in without]
    counted = build_pattern(position, subject, process)
    assert np.array_equal(_change(position, subject, counted, process, present=True), changes)
    assert np.array_equal(pattern.neighbours[: len(subject)], counted.neighbours)


def test_density_differences_equal_the_programs(patterns):
    prior, generator, offsets = Prior(log_beta_mean=-5.0), np.random.default_rng(0), []

    @jax.jit
    def offset(pattern, parameters):
        sites = {"log_beta": parameters[:2], "gamma": jnp.exp(parameters[2:])}
        arguments = (pattern.position, pattern.subject, PROCESS, prior)
        ours = log_density(statistics(pattern, PROCESS), weights_of(parameters, PROCESS, prior))
        ours += log_prior(parameters, PROCESS, prior) - parameters[2:].sum()  # γ, not log γ
        return program_density(program, arguments, {}, sites)[0] - ours

    for pattern in patterns[::60]:
        offsets.append(offset(pattern, generator.normal([-5, -5, 0, 0], 0.2)))
    assert np.ptp(offsets) < 1e-3


@pytest.mark.parametrize(("linear", "middle"), [(True, 2.5), (False, 2.0)])
def test_intensity_forms(linear, middle):
    weights = weights_of(np.log([1, 4, 1, 1]), PROCESS, Prior(log_beta_mean=0.0, linear=linear))
    assert np.allclose(np.exp(weights.level), [1, middle, 4])


def test_running_out_of_room_is_reported():
    crowded = WEIGHTS._replace(level=np.log([5.0] * 3))
    process = dataclasses.replace(PROCESS, hard_core=0.0)
    empty = simulator.init(np.zeros((0, 2)), np.zeros(0, int), process, LAYOUT.capacity)
    arguments = jax.device_put((empty, crowded, process, TILING))
    assert simulator.run(jax.random.key(0), *arguments, 1)[1].filled


def test_poisson_counts_in_a_volume():
    mask = np.linalg.norm(np.indices((24, 24, 16)).T - [11.5, 11.5, 7.5], axis=-1).T < 11
    window = Window(mask, np.float32([2, 2, 3]))
    process = Process.homogeneous(window, subjects=3, hard_core=0.0)
    weights = Terms(np.log([0.001]), np.zeros(1))
    patterns = [simulator.simulate(jax.random.key(seed), weights, process, 5) for seed in range(40)]
    assert_mean([len(subject) for _, subject in patterns], 3 * 0.001 * window.volume)
    position = np.concatenate([position for position, _ in patterns])
    assert mask[tuple(np.floor(position / window.spacing + 0.5).astype(int).T)].all()


def test_the_blackjax_algorithm_lowers_for_cuda(patterns):
    algorithm = simulator.as_top_level_api(WEIGHTS, PROCESS, LAYOUT)
    assert_lowers_for_cuda(lambda key: algorithm.step(key, algorithm.init(points_of(patterns[0]))))
