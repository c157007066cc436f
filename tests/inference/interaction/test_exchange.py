"""Both samplers against the exact posterior in a window where the normaliser is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from support.peaks import assert_lowers_for_cuda, assert_mean, tiny_window_counts

from boldjax.inference.interaction import auxiliary, exchange
from boldjax.inference.interaction.posterior import Approximation, Posterior
from boldjax.models.interaction import simulator
from boldjax.models.interaction.prior import Prior
from boldjax.models.interaction.process import Process, build_pattern
from boldjax.models.interaction.program import program
from boldjax.models.peaks.window import Window

SUBJECTS, SATURATION, AREA = 8, 2, 9.0
WINDOW = Window(np.ones((3, 3), bool), np.ones(2, np.float32))
PROCESS = Process.homogeneous(WINDOW, subjects=SUBJECTS, saturation=SATURATION)
PRIOR = Prior(log_beta_mean=-3.5, log_beta_sd=0.5, gamma_low=0.6, gamma_high=1.8)
PATTERN = build_pattern(np.random.default_rng(0).uniform(0, 2, (4, 2)), np.arange(4), PROCESS, 16)
# Off centre on purpose: the approximation must not leak into the posterior.
SCALE = np.float32([[0.7, 0], [-0.1, 0.35]])
POSTERIOR = Posterior(
    PATTERN,
    PROCESS,
    PRIOR,
    simulator.build_tiling(PROCESS, simulator.Layout(1, 16, 16)),
    Approximation(np.float32([-3.2, 0.25]), SCALE, np.linalg.inv(SCALE)),
    inner_sweeps=3,
)


@pytest.fixture(scope="module")
def exact():
    """A grid of (log β, γ), and the program's posterior on it."""
    axes = np.linspace(-6, -1, 60), 0.6 + (np.arange(60) + 0.5) * 0.02
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)

    def log_normaliser(weights):
        mass, gamma = AREA * jnp.exp(weights.level), jnp.exp(weights.region)
        return jnp.log(tiny_window_counts(mass, gamma, SUBJECTS, SATURATION).sum())

    def density(point):
        arguments = (PATTERN.position, PATTERN.subject, PROCESS, PRIOR, log_normaliser)
        return log_density(program, arguments, {}, {"log_beta": point[:1], "gamma": point[1:]})[0]

    return grid, np.asarray(jax.nn.softmax(jax.jit(jax.vmap(density))(grid)))


@pytest.mark.parametrize("sampler", [exchange, auxiliary])
def test_the_posterior_is_exact(sampler, exact):
    algorithm = sampler.as_top_level_api(POSTERIOR)

    def step(state, key):
        state, info = algorithm.step(key, state)
        return state, (state.position, info.filled)

    start = algorithm.init(POSTERIOR.approximation.centre)
    _, (draws, filled) = jax.lax.scan(step, start, jax.random.split(jax.random.key(0), 8000))
    assert not filled.any()
    grid, probability = exact
    for values, drawn in zip(grid.T, (draws[:, 0], np.exp(draws[:, 1])), strict=True):
        mean = probability @ values
        assert_mean(drawn, mean)
        assert_mean((drawn - mean) ** 2, probability @ (values - mean) ** 2)


@pytest.mark.parametrize("sampler", [exchange, auxiliary])
def test_the_kernel_lowers_for_cuda(sampler):
    state = sampler.init(POSTERIOR.approximation.centre, POSTERIOR)
    assert_lowers_for_cuda(lambda key: sampler.build_kernel()(key, state, POSTERIOR))
