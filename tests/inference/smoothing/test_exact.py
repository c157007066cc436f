"""The kernels against dense Gaussian algebra, the programs' densities, and their own priors."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import linalg, special, stats
from support.smoothing import (
    KERNELS,
    LATTICE,
    MASK,
    MODELS,
    VOXELS,
    dense_laplacian,
    dense_walk,
    noise_information,
    tiny_problem,
    tiny_program,
    tiny_target,
)

from boldjax.inference.smoothing import _density, _guide, _walks, spatiotemporal, temporal
from boldjax.inference.smoothing._evidence import evidence_of
from boldjax.inference.smoothing._moments import FieldPosterior
from boldjax.models.smoothing.design import Role
from boldjax.results import effective_sample_size

SWEEPS = 4000
NOISE_PRECISION = np.linspace(0.5, 2, VOXELS)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def fixed_precisions(model):
    prior = tiny_problem(model).prior
    return np.linspace(0.3, 2, len(prior.rate)) / prior.rate


def dense_posterior(model, precision):
    """The effects' means and covariances, from the paper's matrices and nothing reduced."""
    problem = tiny_problem(model)
    design, scans = problem.design, len(problem.series)
    regressors = design.columns[:, : 2 * design.basis.shape[1] : design.basis.shape[1]]
    regressors = np.column_stack([regressors / design.basis[:, :1], np.ones(scans)])
    parts = [
        (course, basis, prior)
        for course in range(design.course.max() + 1)
        for basis, prior in dense_priors(model, course, precision)
    ]
    # Each part's unknowns are ordered by voxel, then by column of its basis.
    effect = np.zeros((3, VOXELS, scans, sum(len(prior) for *_, prior in parts)))
    first = 0
    for course, basis, prior in parts:
        block = np.kron(np.eye(VOXELS), basis).reshape(VOXELS, scans, -1)
        effect[course, ..., first : first + len(prior)] = block
        first += len(prior)

    total, shift = linalg.block_diag(*(prior for *_, prior in parts)), 0
    partials = np.broadcast_to(problem.partials.T, (VOXELS, 2))
    for voxel, signal in enumerate(np.einsum("cvtn,tc->vtn", effect, regressors)):
        weighted = signal.T @ noise_information(problem.nuisance, partials[voxel])
        total += NOISE_PRECISION[voxel] * weighted @ signal
        shift += NOISE_PRECISION[voxel] * weighted @ problem.series[:, voxel]
    spread = effect[:2] @ np.linalg.inv(total)
    return spread @ shift, np.einsum("cvtn,dvtn->cdvt", spread, effect[:2])


def dense_priors(model, course, precision):
    """The (scans, n) basis and the precision matrix of each part of one effect or the baseline."""
    problem = tiny_problem(model)
    design, scans, space = problem.design, len(problem.series), dense_laplacian(MASK)

    def own(role):
        return precision[design.group[(design.role == role) & (design.course == course)][0]]

    if model.name != "temporal" and course < 2:
        yield np.ones((scans, 1)), own(Role.LEVEL) * space
    if model.name == "spatial":
        return
    walk = dense_walk(scans, model.start)
    allowed = np.eye(scans) if model.name == "temporal" else linalg.null_space(np.ones((1, scans)))
    modes = allowed @ np.linalg.eigh(allowed.T @ walk @ allowed)[1]
    modes = modes[:, : model.modes and model.modes + (model.name == "temporal")]
    if model.name == "nonadditive":
        across = space + np.diag(1 / np.array([10, 2, 1])[LATTICE.piece])
    else:
        across = np.diag(problem.prior.scale**-2)
    if model.start == "diffuse":
        line = np.vander(np.linspace(-1, 1, scans), 2, increasing=True)
        line = (line / np.sqrt(np.mean(line**2, axis=0)))[:, int(model.name != "temporal") :]
        modes = modes[:, line.shape[1] :]
        free = problem.prior.diffuse_sd[(design.role == Role.DIFFUSE) & (design.course == course)]
        yield line, np.kron(across, np.diag(free**-2) if free.size else [[own(Role.TREND)]])
    yield modes, own(Role.WALK) * np.kron(across, modes.T @ walk @ modes)


def with_precisions(state, log_precision, noise_precision):
    if isinstance(state, temporal.State):
        return temporal.State(log_precision, noise_precision)
    count = len(state.fields.log_precision)
    fields = state.fields._replace(log_precision=log_precision[:count])
    if isinstance(state, spatiotemporal.State):
        return spatiotemporal.State(fields, temporal.State(log_precision[count:], noise_precision))
    return type(state)(fields, noise_precision)


def precisions_of(state):
    walks = getattr(state, "walks", state)
    parts = (getattr(state, "fields", None), walks)
    logs = [part.log_precision for part in parts if hasattr(part, "log_precision")]
    return jnp.concatenate(logs), walks.noise_precision


def with_statistics(target, **changes):
    if isinstance(target, spatiotemporal.Target):
        return target._replace(walks=with_statistics(target.walks, **changes))
    return target._replace(statistics=target.statistics._replace(**changes))


def simulate(key, model, state):
    """Draw the statistics from the model given the state, and so the walks from their prior."""
    design, statistics, prior = (
        getattr(tiny_problem(model), name) for name in ("design", "statistics", "prior")
    )
    log_precision, noise_precision = precisions_of(state)
    walk_key, noise_key = jax.random.split(key)
    walk_sd = jnp.exp(-log_precision[design.group] / 2) / np.sqrt(design.penalty)
    sd = jnp.where(design.role == Role.DIFFUSE, prior.diffuse_sd, walk_sd)
    values = sd[:, None] * prior.scale * jax.random.normal(walk_key, (len(sd), VOXELS))
    if hasattr(state, "fields"):
        values = values.at[np.flatnonzero(~design.independent)].set(state.fields.values)
    rank = len(statistics.design)
    noise = jax.random.normal(noise_key, (int(statistics.count), VOXELS)) / noise_precision**0.5
    matrices = statistics.design.reshape(rank, len(sd), -1)
    signal = jnp.sum(matrices * values, axis=1)
    return {"coordinates": signal + noise[:rank], "residual": jnp.sum(noise[rank:] ** 2, axis=0)}


@functools.cache
def chain_of(name):
    """One compiled chain: it either holds the precisions, or redraws the data after each sweep."""
    model, kernel = MODELS[name], KERNELS[name].build_kernel()

    def run(state, target, hold):
        held = precisions_of(state)
        observed = getattr(target, "walks", target) if name == "spatiotemporal" else target

        def sweep(state, key):
            data_key, sweep_key = jax.random.split(key)
            data = {
                part: jnp.where(hold, getattr(observed.statistics, part), simulated)
                for part, simulated in simulate(data_key, model, state).items()
            }
            state, info = kernel(sweep_key, state, with_statistics(target, **data))
            kept = jax.tree.map(functools.partial(jnp.where, hold), held, precisions_of(state))
            return with_precisions(state, *kept), (kept, info)

        return jax.lax.scan(sweep, state, jax.random.split(jax.random.key(1), SWEEPS))[1]

    return jax.jit(run)


def start_of(name):
    """A state at the fixed precisions, with an arbitrary guide: any must leave the kernel exact."""
    model, rng = MODELS[name], np.random.default_rng(2)
    shapes = jax.eval_shape(KERNELS[name].init, jax.random.key(0), tiny_target(model))
    state = jax.tree.map(lambda leaf: rng.uniform(0, 0.1, leaf.shape), shapes)
    state = with_precisions(state, np.log(fixed_precisions(model)), NOISE_PRECISION)
    if name == "temporal":
        return state
    guide = state.fields.guide._replace(is_stale=np.False_)
    guide = guide._replace(log_precision=state.fields.log_precision, share=0.3 + 5 * guide.share)
    return state._replace(fields=state.fields._replace(guide=guide))


@pytest.mark.parametrize(
    "changes",
    [{}, {"modes": None}, {"modes": None, "start": "zero", "baseline_walk": True}],
    ids=["few modes", "all modes", "paper"],
)
@pytest.mark.parametrize("precision_rate", [2e-4, None])
def test_temporal_moments_are_exact(changes, precision_rate):
    model = dataclasses.replace(MODELS["temporal"], precision_rate=precision_rate, **changes)
    precision = fixed_precisions(MODELS["temporal"]).mean() * np.arange(1, 3 + model.baseline_walk)
    draw = temporal.State(np.log(precision)[None], NOISE_PRECISION[None])
    mean, covariance = temporal.effect_moments(tiny_problem(model).design, tiny_target(model), draw)
    exact_mean, exact_covariance = dense_posterior(model, precision)
    np.testing.assert_allclose(mean, exact_mean, atol=1e-4)
    np.testing.assert_allclose(covariance, exact_covariance, atol=1e-4)


@pytest.mark.parametrize("name", ["spatial", "spatiotemporal", "nonadditive"])
def test_moments_at_fixed_precisions_match_dense_algebra(name):
    model, state = MODELS[name], start_of(name)
    design, target = tiny_problem(model).design, tiny_target(model)
    _, info = jax.device_get(chain_of(name)(state, target, True))
    offset = info.mean - info.mean.mean(axis=0)
    fields = info.mean.mean(0), np.mean(info.covariance + offset[:, None] * offset[:, :, None], 0)
    if name == "spatiotemporal":
        draw = jax.tree.map(lambda part: part[None], state.walks)
        mean, covariance = spatiotemporal.effect_moments(design, target, draw, fields)
    else:
        mean, covariance = FieldPosterior(design, *fields).moments(design.basis)

    exact_mean, exact_covariance = dense_posterior(model, fixed_precisions(model))
    sd = np.sqrt(np.einsum("ccvt->cvt", exact_covariance))
    # The draws are independent, and conditioning only lessens their error.
    assert np.abs((mean - exact_mean) / sd).max() < 4 / np.sqrt(SWEEPS)
    relative = (covariance - exact_covariance) / (sd[:, None] * sd)
    assert np.abs(relative).max() < 4 * np.sqrt(2 / SWEEPS)


def largest_departure_from_prior(name, target):
    """Geweke's test: the largest z score of the mean of a log precision against its prior's."""
    prior = tiny_problem(MODELS[name]).prior
    (log_precision, noise_precision), _ = jax.device_get(
        chain_of(name)(start_of(name), target, False)
    )
    noise = np.log(noise_precision).mean(axis=1, keepdims=True) + np.log(prior.noise_rate)
    errors = np.hstack(
        [
            log_precision + np.log(prior.rate) - special.digamma(prior.shape),
            noise - special.digamma(prior.noise_shape),
        ]
    )[100:]
    return max(abs(x.mean()) / x.std() * effective_sample_size(x[None]) ** 0.5 for x in errors.T)


@pytest.mark.parametrize("name", MODELS)
def test_alternating_with_the_likelihood_keeps_the_prior(name):
    target = tiny_target(MODELS[name])
    assert largest_departure_from_prior(name, target) < 3.5

    miscounted = with_statistics(target, count=tiny_problem(MODELS[name]).statistics.count - 1)
    assert largest_departure_from_prior(name, miscounted) > 3.5


def program_density(name):
    """The program's log density of log λ and the coefficients, at the fixed noise precisions."""
    program, design = tiny_program(MODELS[name]), tiny_problem(MODELS[name]).design
    level = design.role == Role.LEVEL

    @jax.jit
    def density(log_precision, values):
        sites = {"level": values[level], "variation": values[~level]}
        sites |= {"precision": jnp.exp(log_precision), "noise_precision": NOISE_PRECISION}
        return log_density(program, (), {}, sites)[0] + log_precision.sum()

    return density


@pytest.mark.parametrize("name", ["spatial", "nonadditive"])
def test_the_precisions_move_has_the_programs_density(name):
    target, fields = jax.tree.map(jnp.asarray, (tiny_target(MODELS[name]), start_of(name).fields))
    evidence = evidence_of(target.statistics, NOISE_PRECISION)
    there = fields.log_precision + np.random.default_rng(3).normal(size=fields.log_precision.shape)

    @jax.jit
    def move(values):
        path = _guide.build_path(*fields._replace(values=values), evidence, target.fields)
        gain = path.log_density(there) - path.log_density(fields.log_precision)
        return path.values(there).ravel(), gain

    # The move is affine, so differences give its Jacobian.
    moved, gain = move(fields.values)
    units = np.eye(moved.size).reshape(-1, *fields.values.shape)
    jacobian = np.array([move(fields.values + unit)[0] - moved for unit in units])
    density = program_density(name)
    expected = density(there, moved.reshape(-1, VOXELS)) - density(*fields[1::-1])
    np.testing.assert_allclose(gain, expected + np.linalg.slogdet(jacobian)[1], rtol=1e-7)


def test_the_sweep_after_adapting_learns_how_the_exact_mean_changes_and_later_ones_keep_it():
    model, kernel = MODELS["spatial"], jax.jit(KERNELS["spatial"].build_kernel())
    target, precision = tiny_target(model), fixed_precisions(model)
    stale = KERNELS["spatial"].adapt(start_of("spatial"), target, 0)
    state = kernel(jax.random.key(0), stale, target)[0]
    guide, step = state.fields.guide, 1e-3
    below, mean, above = (
        dense_posterior(model, precision / ratio)[0][..., 0] for ratio in (1 - step, 1, 1 + step)
    )
    exact = mean, (above - below) / 2 / step, (2 * mean - above - below) / 2 / step**2
    sd = np.sqrt(np.einsum("ccv->cv", dense_posterior(model, precision)[1][..., 0]))
    for found, wanted in zip((guide.mean, *guide.drift), exact, strict=True):
        assert np.abs(wanted / sd).max() > 0.1
        assert np.mean(((found - wanted) / sd) ** 2) < 1e-4  # the guide's tolerance
    assert np.all(guide.share != stale.fields.guide.share)
    later = kernel(jax.random.key(1), state, target)[0]
    jax.tree.map(np.testing.assert_array_equal, later.fields.guide, guide)


def test_the_collapsed_density_is_the_programs_marginal():
    model = MODELS["temporal"]
    problem, target, density = tiny_problem(model), tiny_target(model), program_density("temporal")
    design, coordinates = problem.statistics.design, problem.statistics.coordinates
    differences = []
    for log_precision in np.log(fixed_precisions(model)) + np.array([[0, 0], [2, -1], [-3, 1]]):
        # p(λ, y) = p(λ, x, y) / p(x | λ, y), at any x
        variance = np.asarray(target.walks.variances(log_precision))
        conditional = 0
        for weight, own in zip(NOISE_PRECISION, coordinates.T, strict=True):
            covariance = np.linalg.inv(weight * design.T @ design + np.diag(1 / variance))
            mean = covariance @ design.T @ own * weight
            conditional += stats.multivariate_normal(mean, covariance).logpdf(0 * mean)
        marginal = density(log_precision, np.zeros((len(variance), VOXELS))) - conditional
        collapsed = _walks.log_marginal(log_precision, NOISE_PRECISION, coordinates, target.walks)
        differences.append(marginal - collapsed)
    assert np.ptp(differences) < 1e-6


@pytest.mark.parametrize("name", MODELS)
def test_the_traced_log_density_is_the_programs_without_the_walks(name):
    problem, target = tiny_problem(MODELS[name]), tiny_target(MODELS[name])
    design, statistics, rng = problem.design, problem.statistics, np.random.default_rng(4)
    program = jax.jit(lambda sites: log_density(tiny_program(MODELS[name]), (), {}, sites)[0])
    level, differences = design.role == Role.LEVEL, []
    for _ in range(3):
        precision = fixed_precisions(MODELS[name]) * rng.lognormal(size=len(problem.prior.rate))
        noise, values = rng.lognormal(size=VOXELS), rng.normal(size=(len(level), VOXELS))
        values[design.independent] = 0
        state = with_precisions(start_of(name), np.log(precision), noise)
        if name != "temporal":
            state = state._replace(fields=state.fields._replace(values=values[~design.independent]))
        sites = {"level": values[level], "variation": values[~level], "precision": precision}
        expected = program(sites | {"noise_precision": noise}) + np.log(precision).sum()
        if design.independent.any():  # p(rest) = p(rest, x) / p(x | rest), here at x = 0
            walks = (target if name == "temporal" else target.walks).walks
            variance = walks.variances(getattr(state, "walks", state).log_precision)
            errors = statistics.coordinates - statistics.design @ values
            for weight, own in zip(noise, errors.T, strict=True):
                inverse = weight * walks.design.T @ walks.design + np.diag(1 / variance)
                pull = weight * walks.design.T @ own
                square = pull @ np.linalg.solve(inverse, pull)
                expected -= (np.linalg.slogdet(inverse)[1] - square) / 2
        differences.append(expected - jax.jit(_density.log_density)(state, target))
    assert np.ptp(differences) < 1e-5
