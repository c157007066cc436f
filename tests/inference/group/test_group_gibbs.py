"""The sampler against an exact posterior, and against the NumPyro program's joint distribution."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density
from scipy import special
from support.group import (
    ATOMS,
    BLOCKS,
    COLOURS,
    COMPONENTS,
    NEIGHBOURS,
    exact_posterior,
    tiny_coefficients,
    tiny_data,
    tiny_problem,
)

from boldjax.inference.group import gibbs
from boldjax.models.group.program import group

pytestmark = pytest.mark.long_chains

CHAINS = 3000
LIMIT = 4.2  # standard errors; by chance, once in 400 runs of 100 comparisons
PROBLEM = tiny_problem()


@pytest.fixture(scope="module", autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@jax.jit
def advance(states, subjects, shared, sweeps):
    """Run independent chains, each on its own data; return their last states and infos."""
    kernel = gibbs.build_kernel()

    def chain(key, state, own):
        data = gibbs.Data(own, shared)
        info = jax.tree.map(jnp.zeros_like, jax.eval_shape(kernel, key, state, data)[1])

        def sweep(index, carry):
            return kernel(jax.random.fold_in(key, index), carry[0], data)

        return jax.lax.fori_loop(0, sweeps, sweep, (state, info))

    return jax.vmap(chain)(jax.random.split(jax.random.key(1), CHAINS), states, subjects)


@pytest.fixture(scope="module", params=[False, True], ids=["published", "shared-places"])
def problem(request):
    return tiny_problem(share_places=request.param)


@pytest.fixture(scope="module")
def draws(double_precision, problem):
    return simulate(problem.prior.places is not None)


@functools.cache
def simulate(share_places):
    """Independent draws of every site of the program, data included."""
    problem = tiny_problem(share_places)

    def draw(key):
        program = handlers.trace(handlers.seed(group, key))
        sites = program.get_trace(
            *problem[:2], NEIGHBOURS, COLOURS, problem.prior, atoms=ATOMS, components=COMPONENTS
        )
        return {name: site["value"] for name, site in sites.items() if site["type"] != "plate"}

    compiled = jax.jit(jax.vmap(draw), compiler_options={"xla_backend_optimization_level": 0})
    found = jax.device_get(compiled(jax.random.split(jax.random.key(0), 2 * CHAINS)))
    kept = np.random.default_rng(0).uniform(size=2 * CHAINS) < acceptance(found, problem.prior)
    return {name: values[kept][:CHAINS] for name, values in found.items()}


def acceptance(draws, prior):
    """Simulation ignores the program's factor, which is inexact where neighbours' d differ."""
    rate = 1.0
    for row in range(2 if prior.places else 0):
        own = draws[f"condition{row}/range"][:, :, None], draws[f"condition{row}/level"][:, None]
        odds = np.exp(prior.places.sparsity[own])
        exact = 1 + odds.sum(axis=-1) + odds.prod(axis=-1) * np.exp(prior.coupling)
        rate *= np.prod(exact / np.exp(prior.places.log_partition[own].sum(axis=-1)), axis=-1)
    return rate


def state_of(draws):
    def conditions(name):
        return np.stack([draws[f"condition{row}/{name}"] for row in range(2)], axis=1)

    def subjects(name):
        return np.stack([draws[f"subject{row}/{name}"] for row in range(2)], axis=1)[..., None]

    def log_weights(stick):
        return np.log(np.concatenate([stick, 1 - stick], axis=-1))

    # Each of the two voxels is a block of width one.
    component = np.where(conditions("active"), conditions("component"), -1)
    if "condition0/level" in draws:
        weights, ranges = np.log(conditions("level_weight")), conditions("range").astype(np.int32)
        sparsity = np.zeros((CHAINS, 2)), weights, ranges
    else:
        sparsity = (PROBLEM.prior.sparsity.values[conditions("sparsity")],)
    hierarchy = gibbs.Hierarchy(
        conditions("atom"),
        log_weights(conditions("atom_stick")),
        conditions("assignment").astype(np.int32),
        log_weights(conditions("component_stick")),
        *sparsity,
    )
    return gibbs.GibbsState(
        np.moveaxis(component, 1, -1)[..., None].astype(np.int32),
        subjects("delay").astype(np.int32),
        subjects("variance"),
        PROBLEM.prior.memory[subjects("memory")],
        hierarchy,
    )


def stacked(subjects):
    return jax.tree.map(lambda *parts: np.stack(parts), *subjects)


def features(state, coefficients):
    """(chains, features) functions of all parameters, and of their fit to the data."""
    state = jax.device_get(state)
    hierarchy = state.hierarchy
    component = np.moveaxis(state.component[..., 0], -1, 1)
    atom = np.take_along_axis(hierarchy.assignment, np.maximum(component, 0), axis=-1)
    active = component >= 0
    effect = active * np.take_along_axis(hierarchy.atoms[:, :, None], atom, axis=-1)
    weight = np.exp(hierarchy.component_log_weight[..., :1])
    atom_weight = np.exp(hierarchy.atom_log_weight[..., :1])
    columns = [
        active,
        active.all(axis=-1),
        effect**2,
        effect[:, :, 0, 0] == effect[:, :, 1, 0],
        hierarchy.atoms**2,
        weight * (component == 0),
        atom_weight * (hierarchy.assignment[:, :, 0] == 0),
        state.delay,
        state.memory,
        np.log(state.variance),
    ]
    if hierarchy.ranges is None:
        columns.append(hierarchy.sparsity * active.sum(axis=(2, 3)))
    else:
        level_weight = np.exp(hierarchy.level_log_weight)
        columns += [level_weight, level_weight[..., -1] * active.sum(axis=(2, 3))]
        columns += [active.all(axis=2), *((hierarchy.ranges == r) * active.sum(3) for r in (1, 2))]
    for row, (design, scale) in enumerate(zip(*PROBLEM[:2], strict=True)):
        delay, variance, memory = (one[:, row, :, 0] for one in state[1:4])
        signal = np.einsum("nvtp,npv->nvt", design[delay], effect[:, :, row])
        residual = coefficients[row].swapaxes(1, 2) - signal
        columns.append(np.sum(residual**2 * 2 ** (memory[..., None] * scale), axis=-1) / variance)
    return np.column_stack([np.reshape(one, (CHAINS, -1)) for one in columns]).astype(float)


def z_scores(differences):
    return differences.mean(axis=0) / differences.std(axis=0) * np.sqrt(len(differences))


@pytest.fixture(scope="module")
def drift(draws, problem):
    """How far a sampler with some prior moves the joint distribution of parameters and data."""
    coefficients = [draws[f"subject{row}/coefficients"] for row in range(2)]
    each = [tiny_data(problem, own) for own in zip(*coefficients, strict=True)]
    subjects, start = stacked([data.subjects for data in each]), state_of(draws)

    def largest_z(prior):
        end, _ = advance(start, subjects, each[0].shared._replace(prior=prior), 6)
        return np.abs(z_scores(features(end, coefficients) - features(start, coefficients))).max()

    return largest_z


def test_sweeps_preserve_the_programs_joint_distribution(drift, problem):
    assert drift(problem.prior) < LIMIT


@pytest.mark.parametrize(
    ("problem", "mistake"),
    [
        (False, {"coupling": 0.0}),
        (False, {"smallest_effect": np.zeros(2)}),
        (False, {"subject_concentration": 1.0}),
        (False, {"group_concentration": 1.0}),
        (False, {"memory_log_prior": np.log([0.5, 0.5])}),
        (True, {"concentration": np.ones(3)}),
        (True, {"log_partition": np.zeros((3, 3))}),
        (True, {"range_log_prior": np.zeros(3)}),
    ],
    indirect=["problem"],
    ids=lambda value: next(iter(value)) if isinstance(value, dict) else "",
)
def test_the_joint_distribution_test_notices_a_dropped_term(drift, problem, mistake):
    prior = problem.prior
    if prior.places is not None:
        mistake = {"places": prior.places._replace(**mistake)}
    assert drift(prior._replace(**mistake)) > LIMIT


def test_the_recorded_log_density_is_the_programs(draws, problem):
    """With the sites that the sampler does not keep summed out, and up to a constant."""
    sites = {name: values[:6] for name, values in draws.items() if name != "effect"}
    coefficients = [sites[f"subject{row}/coefficients"] for row in range(2)]
    each = [tiny_data(problem, own) for own in zip(*coefficients, strict=True)]
    state = jax.tree.map(lambda values: values[:6], state_of(draws))
    recorded = jax.jit(jax.vmap(gibbs.log_density))(state, stacked(each))

    def program(sites, levels):
        sites = sites | {f"condition{row}/level": own for row, own in enumerate(levels)}
        arguments = (*problem[:2], NEIGHBOURS, COLOURS, problem.prior)
        return log_density(group, arguments, {"atoms": ATOMS, "components": COMPONENTS}, sites)[0]

    levels = np.indices((3 if problem.prior.places else 1,) * 4).reshape(2, 2, -1).T
    by_level = jax.jit(jax.vmap(jax.vmap(program, (None, 0)), (0, None)))(sites, levels)
    component = np.stack([sites[f"condition{row}/component"] for row in range(2)], axis=1)
    active = np.stack([sites[f"condition{row}/active"] for row in range(2)], axis=1)
    unused = np.take_along_axis(state.hierarchy.component_log_weight, component, -1) * (1 - active)
    expected = special.logsumexp(by_level, axis=1) - unused.sum(axis=(1, 2, 3))
    assert np.ptp(expected) > 5
    assert np.ptp(recorded - expected) < 1e-5


def test_chains_agree_with_the_exact_posterior(draws, problem):
    coefficients = tiny_coefficients(PROBLEM)
    data = tiny_data(problem, coefficients)
    _, info = advance(state_of(draws), stacked([data.subjects] * CHAINS), data.shared, 60)
    probability, effect, product = (
        np.array([BLOCKS.collect(one) for one in np.asarray(part)]) for part in info.moments[:3]
    )
    sampled = np.stack([probability, effect, np.einsum("nsppv->nspv", product)], axis=1)
    exact = exact_posterior(problem, coefficients)
    assert np.ptp(exact[0]) > 0.4, "the data should matter"
    assert np.abs(z_scores(sampled - exact)).max() < LIMIT
