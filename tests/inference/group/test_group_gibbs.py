"""The sampler against an exact posterior, and against the NumPyro program's joint distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import handlers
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


@pytest.fixture(scope="module")
def draws(double_precision):
    """Independent draws of every site of the program, data included."""

    def draw(key):
        program = handlers.trace(handlers.seed(group, key))
        sites = program.get_trace(
            *PROBLEM[:2], NEIGHBOURS, COLOURS, PROBLEM.prior, atoms=ATOMS, components=COMPONENTS
        )
        return {name: site["value"] for name, site in sites.items() if site["type"] != "plate"}

    compiled = jax.jit(jax.vmap(draw), compiler_options={"xla_backend_optimization_level": 0})
    return jax.device_get(compiled(jax.random.split(jax.random.key(0), CHAINS)))


def state_of(draws):
    def conditions(name):
        return np.stack([draws[f"condition{row}/{name}"] for row in range(2)], axis=1)

    def subjects(name):
        return np.stack([draws[f"subject{row}/{name}"] for row in range(2)], axis=1)[..., None]

    def log_weights(stick):
        return np.log(np.concatenate([stick, 1 - stick], axis=-1))

    # Each of the two voxels is a block of width one.
    component = np.where(conditions("active"), conditions("component"), -1)
    hierarchy = gibbs.Hierarchy(
        conditions("atom"),
        log_weights(conditions("atom_stick")),
        conditions("assignment").astype(np.int32),
        log_weights(conditions("component_stick")),
        PROBLEM.prior.sparsity.values[conditions("sparsity")],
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
        hierarchy.sparsity * active.sum(axis=(2, 3)),
        weight * (component == 0),
        atom_weight * (hierarchy.assignment[:, :, 0] == 0),
        state.delay,
        state.memory,
        np.log(state.variance),
    ]
    for row, (design, scale) in enumerate(zip(*PROBLEM[:2], strict=True)):
        delay, variance, memory = (one[:, row, :, 0] for one in state[1:4])
        signal = np.einsum("nvtp,npv->nvt", design[delay], effect[:, :, row])
        residual = coefficients[row].swapaxes(1, 2) - signal
        columns.append(np.sum(residual**2 * 2 ** (memory[..., None] * scale), axis=-1) / variance)
    return np.column_stack([np.reshape(one, (CHAINS, -1)) for one in columns]).astype(float)


def z_scores(differences):
    return differences.mean(axis=0) / differences.std(axis=0) * np.sqrt(len(differences))


@pytest.fixture(scope="module")
def drift(draws):
    """How far a sampler with some prior moves the joint distribution of parameters and data."""
    coefficients = [draws[f"subject{row}/coefficients"] for row in range(2)]
    each = [tiny_data(PROBLEM, own) for own in zip(*coefficients, strict=True)]
    subjects, start = stacked([data.subjects for data in each]), state_of(draws)

    def largest_z(prior):
        end, _ = advance(start, subjects, each[0].shared._replace(prior=prior), 6)
        return np.abs(z_scores(features(end, coefficients) - features(start, coefficients))).max()

    return largest_z


def test_sweeps_preserve_the_programs_joint_distribution(drift):
    assert drift(PROBLEM.prior) < LIMIT


@pytest.mark.parametrize(
    "mistake",
    [
        {"coupling": 0.0},
        {"smallest_effect": np.zeros(2)},
        {"subject_concentration": 1.0},
        {"group_concentration": 1.0},
        {"memory_log_prior": np.log([0.5, 0.5])},
    ],
    ids=lambda mistake: next(iter(mistake)),
)
def test_the_joint_distribution_test_notices_a_dropped_term(drift, mistake):
    assert drift(PROBLEM.prior._replace(**mistake)) > LIMIT


def test_chains_agree_with_the_exact_posterior(draws):
    coefficients = tiny_coefficients(PROBLEM)
    data = tiny_data(PROBLEM, coefficients)
    _, info = advance(state_of(draws), stacked([data.subjects] * CHAINS), data.shared, 60)
    probability, effect, product = (
        np.array([BLOCKS.collect(one) for one in np.asarray(part)]) for part in info.moments[:3]
    )
    sampled = np.stack([probability, effect, np.einsum("nsppv->nspv", product)], axis=1)
    exact = exact_posterior(PROBLEM, coefficients)
    assert np.ptp(exact[0]) > 0.4, "the data should matter"
    assert np.abs(z_scores(sampled - exact)).max() < LIMIT
