"""Coordinate ascent: its ELBO rises, and is the ELBO of the NumPyro program."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density
from scipy import special, stats
from support.group import (
    ATOMS,
    BLOCKS,
    COLOURS,
    COMPONENTS,
    NEIGHBOURS,
    tiny_coefficients,
    tiny_data,
    tiny_problem,
)

from boldjax.inference.group import vb
from boldjax.inference.group._by_threads import ByThreads
from boldjax.inference.group._listed import stacked
from boldjax.inference.group._schedule import Schedule
from boldjax.models.group.program import group

DRAWS = 20_000
LOST = 0.25  # degrees of freedom per level, as if nuisance terms had been projected out
WEIGHT = 0.7  # the power of the likelihood
PROBLEM = tiny_problem()
PRIOR = PROBLEM.prior
start = jax.jit(vb.init, static_argnums=1)
in_turn, together = (jax.jit(vb.build_kernel(together=flag)) for flag in (False, True))


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=[False, True], ids=["published-in-turn", "shared-places-together"])
def problem(request):
    return tiny_problem(share_places=request.param)


def ascend(problem, coefficients, passes):
    data = jax.device_put(tiny_data(problem, coefficients, LOST, WEIGHT))
    state, elbo = start(data, COMPONENTS), []
    step = in_turn if problem.prior.places is None else together
    for _ in range(passes):
        state, info = step(state, data)
        elbo.extend(np.asarray(info.elbo))
    return jax.device_get(state), np.array(elbo)


@pytest.mark.parametrize("seed", range(8))
def test_no_update_lowers_the_elbo(problem, seed):
    generator = np.random.default_rng(seed)
    coefficients = [
        design[seed % 3] @ generator.normal(0, 2, (2, 2)) + generator.normal(size=(len(scale), 2))
        for design, scale in zip(*PROBLEM[:2], strict=True)
    ]
    _, elbo = ascend(problem, coefficients, 40)
    assert np.diff(elbo).min() > -1e-8
    assert elbo[-1] > elbo[0] + 0.1


class Guide:
    """Draws from the variational distribution of docs/group.md, with their log density."""

    def __init__(self):
        self.generator = np.random.default_rng(0)
        self.sites, self.log_q = {}, np.zeros(DRAWS)

    def continuous(self, distribution, shape=()):
        value = distribution.rvs((DRAWS, *shape), random_state=self.generator)
        self.log_q += distribution.logpdf(value).reshape(DRAWS, -1).sum(axis=1)
        return value

    def discrete(self, logits, counted=True):
        """Draw along the last axis of (draws, ..., options) logits."""
        logits = special.log_softmax(logits, axis=-1)
        value = np.argmax(logits + self.generator.gumbel(size=logits.shape), axis=-1)
        log_q = np.take_along_axis(logits, value[..., None], -1)[..., 0] * counted
        self.log_q += log_q.reshape(DRAWS, -1).sum(axis=1)
        return value

    def atom(self, score, information, condition):
        precision, gap = (
            information + 1 / PRIOR.slab_variance[condition],
            PRIOR.smallest_effect[condition],
        )
        normal = stats.norm(score / precision, precision**-0.5)
        below, above = normal.cdf(-gap), normal.sf(gap)
        share = self.generator.uniform(size=(DRAWS, ATOMS)) * (below + above)
        value = np.where(share < below, normal.ppf(share), normal.isf(np.abs(share - below)))
        self.log_q += np.sum(normal.logpdf(value) - np.log(below + above), axis=1)
        return value


def test_a_pass_by_threads_is_the_kernels_pass():
    problem = tiny_problem(share_places=True)
    data = jax.device_put(tiny_data(problem, tiny_coefficients(problem), LOST, WEIGHT))
    with ThreadPoolExecutor(1) as pool:
        by_threads = ByThreads(data, COMPONENTS, pool)
    expected, found = start(data, COMPONENTS), by_threads.start(data)
    for _ in range(10):  # past those in which the sparsity and the ranges are held
        expected, expected_info = together(expected, data)
        found, info = by_threads.step(found, data)
    found = found._replace(subjects=stacked(found.subjects))
    leaves = map(jax.tree.leaves, ((found, info), (expected, expected_info)))
    for ours, theirs in zip(*leaves, strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-4, 1e-5)


def test_a_block_that_is_not_yet_visited_counts_as_inactive_and_joins_without_a_fall(problem):
    data = jax.device_put(tiny_data(problem, tiny_coefficients(problem), LOST, WEIGHT))

    def visiting(blocks):
        first = data.shared.start._replace(leading_blocks=blocks)
        return data._replace(shared=data.shared._replace(start=first))

    state, elbo = start(data, COMPONENTS), []
    for blocks in [0] + 9 * [1] + 3 * [2]:
        state, info = together(state, visiting(blocks))
        elbo.append(info.elbo[0])
        is_active = state.subjects.voxels.moments.probability.any(axis=(0, 2, 3))
        np.testing.assert_array_equal(is_active, np.arange(2) < blocks)
    assert np.diff(elbo).min() > -1e-8


@pytest.mark.parametrize(
    ("other_share", "iterations", "expected"),
    [(0.5, 99, 12 * [2]), (0.01, 99, 12 * [1] + [2]), (0.01, 3, [1, 1, 2])],
    ids=["weak-responses-are-never-left-out", "empty-voxels-join-last", "the-last-pass-is-whole"],
)
def test_an_ascent_never_ends_before_it_has_visited_every_block(other_share, iterations, expected):
    problem = tiny_problem(share_places=True)
    shared = tiny_data(problem, tiny_coefficients(problem)).shared
    first = shared.start._replace(leading_blocks=1, other_share=other_share)
    schedule, elbo, visited = Schedule(shared._replace(start=first), iterations, 1.0), [], []
    while not (schedule.has_converged(elbo) or len(elbo) == iterations):
        visited.append(schedule.blocks(elbo))
        elbo.append(-1500 * 0.5 ** len(elbo))  # the twelfth pass is the first to gain under 1
    assert visited == expected


def test_every_block_is_visited_once_the_gains_are_small_though_the_ceilings_still_wait():
    problem = tiny_problem(share_places=True)
    shared = tiny_data(problem, tiny_coefficients(problem)).shared
    first = shared.start._replace(leading_blocks=1, other_share=0.01)
    schedule, elbo = Schedule(shared._replace(start=first), 99, 1.0), [0.0] * 10
    assert [schedule.blocks(elbo[:done]) for done in range(10)] == 7 * [1] + 3 * [2]
    assert schedule.has_converged(elbo) and not schedule.has_converged(elbo[:-1])


def repeated(array):
    return np.broadcast_to(array, (DRAWS, *np.shape(array)))


def draw_sparsity(guide, state, condition, places):
    """Draw d, or the places; return (subjects, voxels) E[d]."""
    population = jax.tree.map(lambda part: part[condition], state.population)
    if places is None:
        grid = PRIOR.sparsity
        logits = grid.log_prior + population.active * grid.values - 4 * grid.log_partition
        guide.sites[f"condition{condition}/sparsity"] = guide.discrete(repeated(logits))
        return np.full((2, 2), special.softmax(logits) @ grid.values)
    dirichlet = stats.dirichlet(places.concentration + population.field.counts)
    weight = dirichlet.rvs(DRAWS, guide.generator)
    guide.log_q += dirichlet.logpdf(weight.T)
    logits = special.digamma(dirichlet.alpha) + population.field.evidence.T[BLOCKS.position]
    ranges = state.subjects.ranges[:, condition]
    sites = {
        "level_weight": weight,
        "level": guide.discrete(repeated(logits)),
        "range": guide.discrete(repeated(np.log(ranges))),
    }
    guide.sites |= {f"condition{condition}/{name}": value for name, value in sites.items()}
    return ranges @ places.sparsity @ special.softmax(logits, axis=1).T


def draw_hierarchy(guide, state, condition):
    """Also return E[log π], E[φ] and E[φ²] of each subject's components."""
    population = jax.tree.map(lambda part: part[condition], state.population)
    counts, assignment = (
        state.subjects.counts[:, condition],
        state.subjects.assignment[:, condition],
    )
    uses = population.atoms.size
    beta = np.stack([1 + counts[:, :1], PRIOR.subject_concentration + counts[:, 1:]])
    sites = {
        "atom": guide.atom(*population.atoms[1:], condition),
        "atom_stick": guide.continuous(
            stats.beta(1 + uses[0], PRIOR.group_concentration + uses[1]), (1,)
        ),
        "assignment": guide.discrete(repeated(np.log(assignment))),
        "component_stick": guide.continuous(stats.beta(*beta), (2, 1)),
    }
    guide.sites |= {f"condition{condition}/{name}": value for name, value in sites.items()}
    log_weight = (special.digamma(beta) - special.digamma(beta.sum(axis=0)))[..., 0].T
    moments = [assignment @ np.mean(sites["atom"] ** power, axis=0) for power in (1, 2)]
    return np.stack([log_weight, *moments], axis=1)


def draw_voxel(guide, state, subject, voxel, series, sparsity, slabs):
    """Draw λ, each condition's option (0 if inactive, else 1 + c), α and ψ."""
    own = jax.tree.map(lambda part: BLOCKS.collect(part)[subject], state.subjects.voxels)
    design, scale = PROBLEM.designs[subject], PROBLEM.scales[subject]
    precision, effect = WEIGHT * own.precision[scale, voxel], own.effect_by_delay[..., voxel].T
    information = np.einsum("gtp,t,gtq->gpq", design, precision, design)
    diagonal = np.einsum("gpp->gp", information)
    overlap = np.einsum("gpq,gq->gp", information, effect) - diagonal * effect
    score = np.einsum("gtp,t->gp", design, precision * series) - overlap
    log_odds = sparsity + PRIOR.coupling * own.moments.probability[:, 1 - voxel]
    log_weight, mean, square = slabs
    logits = (
        log_odds[:, None] + log_weight + score[..., None] * mean - diagonal[..., None] * square / 2
    )
    logits = np.pad(logits, ((0, 0), (0, 0), (1, 0)))
    delay_logits = np.sum(special.logsumexp(logits, axis=-1) + effect * overlap / 2, axis=1)
    delay = guide.discrete(repeated(delay_logits))
    option = guide.discrete(logits[delay])

    spread = np.sum(special.softmax(logits, axis=-1)[..., 1:] * square, axis=-1) - effect**2
    squared = (series - np.einsum("gtp,gp->gt", design, effect)) ** 2
    squared = special.softmax(delay_logits) @ (squared + np.einsum("gtp,gp->gt", design**2, spread))
    dof = WEIGHT * (np.bincount(scale) - LOST)
    shape = PRIOR.variance_shape + dof.sum() / 2
    rate = PRIOR.variance_scale + 2 ** np.outer(PRIOR.memory, scale) @ squared * WEIGHT / 2
    logits = PRIOR.memory_log_prior + PRIOR.memory * np.log(2) * (dof @ [0, 1, 2]) / 2
    memory = guide.discrete(repeated(logits - shape * np.log(rate)))
    return option, delay, memory, guide.continuous(stats.invgamma(shape, scale=rate[memory]))


def test_the_elbo_matches_a_monte_carlo_estimate_from_the_program(problem):
    coefficients = tiny_coefficients(PROBLEM)
    state, elbo = ascend(problem, coefficients, 400)
    guide = Guide()
    slabs = np.array([draw_hierarchy(guide, state, row) for row in range(2)])
    sparsity = np.array([draw_sparsity(guide, state, r, problem.prior.places) for r in range(2)])
    options = []
    for subject, series in enumerate(coefficients):
        own = slabs[:, subject].swapaxes(0, 1)
        voxels = [
            draw_voxel(guide, state, subject, at, series[:, at], sparsity[:, subject, at], own)
            for at in range(2)
        ]
        option, *rest = (np.stack(part, axis=-1) for part in zip(*voxels, strict=True))
        options.append(option)
        for name, value in zip(("delay", "memory", "variance"), rest, strict=True):
            guide.sites[f"subject{subject}/{name}"] = value
    for condition, option in enumerate(np.stack(options, axis=2).swapaxes(0, 1)):
        # An inactive voxel's component follows its prior.
        stick = guide.sites[f"condition{condition}/component_stick"][..., None]
        logits = np.broadcast_to(np.log(np.concatenate([stick, 1 - stick], -1)), (DRAWS, 2, 2, 2))
        unused = guide.discrete(logits, counted=option == 0)
        guide.sites[f"condition{condition}/active"] = (option > 0).astype(int)
        guide.sites[f"condition{condition}/component"] = np.where(option > 0, option - 1, unused)

    arguments = (*PROBLEM[:2], NEIGHBOURS, COLOURS, problem.prior, coefficients)
    dof = np.array([np.bincount(scale) - LOST for scale in PROBLEM.scales])
    settings = {"dof": dof, "atoms": ATOMS, "components": COMPONENTS, "likelihood_weight": WEIGHT}
    log_p = jax.jit(jax.vmap(lambda sites: log_density(group, arguments, settings, sites)[0]))
    terms = np.asarray(log_p(guide.sites)) - guide.log_q
    error = terms.std() / np.sqrt(DRAWS)
    assert error < 0.03
    assert terms.mean() == pytest.approx(elbo[-1], abs=4 * error)
