"""Both samplers against exact enumeration, and against joint draws from the NumPyro program."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import Predictive
from support import spike_slab as tiny

from boldjax.inference._algebra import residual_energy
from boldjax.inference.spike_slab import gibbs, paper
from boldjax.inference.spike_slab._clusters import Totals, draw_clusters
from boldjax.inference.spike_slab._split_merge import split_and_merge
from boldjax.models.spike_slab.program import spike_slab

CHAINS = 1500
LIMIT = 4.0  # standard errors; a few hundred comparisons pass it by chance with probability 0.99
pytestmark = pytest.mark.long_chains

KERNELS = {
    "gibbs": gibbs.build_kernel(split_merge_rate=1.0),
    "paper": paper.build_kernel(moves=4, delay_step=1, noise_step=0.3),
}
SAMPLERS = [("gibbs", 1), ("gibbs", 2), ("paper", 2)]


def sweeper(kernel):
    def run(key, state, target, sweeps):
        def sweep(index, carry):
            return kernel(jax.random.fold_in(key, index), carry[0], target)

        shape = jax.eval_shape(kernel, key, state, target)[1]
        info = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shape)
        return jax.lax.fori_loop(0, sweeps, sweep, (state, info))

    compiled = jax.jit(jax.vmap(run, (0, 0, 0, None)))
    return lambda seed, *rest: compiled(jax.random.split(jax.random.key(seed), CHAINS), *rest)


RUN = {name: sweeper(kernel) for name, kernel in KERNELS.items()}


@functools.cache
def joint_draws(conditions):
    """States and data sets drawn together from the program, one pair per chain."""
    prior, design = tiny.tiny_prior(conditions), tiny.tiny_design(conditions)
    draw = Predictive(spike_slab, num_samples=CHAINS, parallel=True)
    graph = (tiny.GRAPH.neighbours, tiny.GRAPH.colours)
    draws = jax.device_get(
        jax.jit(
            lambda key: draw(
                key, tiny.TRANSFORM @ design, tiny.SCALE, *graph, prior, clusters=tiny.CLUSTERS
            )
        )(jax.random.key(conditions))
    )
    targets = [tiny.tiny_target(tiny.TRANSFORM.T @ one, prior) for one in draws["coefficients"]]
    active, effect, delay, cluster = (
        np.stack([targets[0].to_blocks(one) for one in draws[name]])
        for name in ("active", "effect", "delay", "cluster")
    )
    targets = jax.tree.map(lambda *parts: np.stack(parts), *targets)
    by_block = jax.vmap(residual_energy, (type(targets.statistics)(0, 0, None, None, None), 0, 0))
    residual = jax.jit(jax.vmap(by_block))(targets.statistics, effect, delay)
    ones = np.ones((CHAINS, 1), np.float32)
    weights = np.hstack([draws["stick"], ones]) * np.cumprod(
        np.hstack([ones, 1 - draws["stick"]]), 1
    )
    state = gibbs.GibbsState(
        active > 0,
        effect,
        delay,
        cluster,
        draws["variance"],
        draws["memory"],
        np.log(weights + 1e-30),
        residual,
    )
    return jax.device_get(state), targets


def features(state):
    """(chains, n) functions of parameters and data, none of which depends on the labels."""
    state = jax.device_get(state)
    active = state.active.swapaxes(1, 2).reshape(CHAINS, -1, tiny.VOXELS)
    effect = state.effect.swapaxes(1, 2).reshape(active.shape)
    cluster = state.cluster.reshape(CHAINS, -1)
    variance, memory = (np.take_along_axis(x, cluster, 1) for x in (state.variance, state.memory))
    fit = state.residual.sum(2).reshape(CHAINS, -1) / variance
    return np.column_stack(
        [
            active.sum(2),
            active[..., :2].sum(2) * active[..., 2:].sum(2),  # the two colours are all neighbours
            np.abs(effect).sum(2),
            (effect[:, 0] * effect[:, -1]).sum(1),
            *(
                x.sum(1)
                for x in (np.log(variance), memory, np.log(fit), state.delay.reshape(CHAINS, -1))
            ),
            (cluster[:, :, None] == cluster[:, None]).sum((1, 2)),
        ]
    )


def drift(before, after):
    """The largest change in a feature's mean, in standard errors."""
    change = features(after) - features(before)
    moved = change.std(0) > 0
    return np.max(np.abs(change.mean(0)[moved]) / change.std(0)[moved]) * np.sqrt(CHAINS)


@pytest.mark.parametrize(("sampler", "conditions"), SAMPLERS)
def test_posterior_means_match_exact_enumeration(sampler, conditions):
    series, prior = tiny.tiny_series(conditions), tiny.tiny_prior(conditions)
    exact, target = tiny.exact_posterior(series, prior), tiny.tiny_target(series, prior)
    assert np.all((exact["probability"] > 0.05) & (exact["probability"] < 0.99))

    copies = jax.tree.map(lambda part: np.stack([part] * CHAINS), target)
    state = joint_draws(conditions)[0]._replace(residual=copies.statistics.energy)
    state, info = jax.device_get(RUN[sampler](0, state, copies, 60 if sampler == "paper" else 25))
    cluster = target.to_voxels(state.cluster, 1)
    draws = {
        **{
            name: target.to_voxels(getattr(info.moments, name), 1)
            for name in ("probability", "effect", "delay")
        },
        "variance": np.take_along_axis(state.variance, cluster, 1),
        "memory": prior.memory[np.take_along_axis(state.memory, cluster, 1)],
        "clusters": np.count_nonzero(info.cluster_size, axis=1),
    }
    for name, values in draws.items():
        error = (values.mean(0) - exact[name]) / values.std(0) * np.sqrt(CHAINS)
        assert np.all(np.abs(error) < LIMIT), name


@pytest.mark.parametrize(("sampler", "conditions"), SAMPLERS)
def test_joint_distribution_is_kept_but_not_without_the_ising_term(sampler, conditions):
    state, targets = joint_draws(conditions)
    after, _ = RUN[sampler](1, state, targets, 15)
    assert np.all(np.mean(features(after) != features(state), axis=0) > 0.2)
    assert drift(state, after) < LIMIT

    uncoupled = targets._replace(prior=targets.prior._replace(coupling=0 * targets.prior.coupling))
    assert drift(state, RUN[sampler](1, state, uncoupled, 15)[0]) > 2 * LIMIT


def test_splits_and_merges_alone_keep_the_joint_distribution():
    def kernel(key, state, target):
        move_key, draw_key = jax.random.split(key)
        member = jax.nn.one_hot(state.cluster, tiny.CLUSTERS)
        totals = Totals(member.sum((0, 1)), jnp.einsum("bls,bsk->lk", state.residual, member))
        cluster, totals = split_and_merge(move_key, state.cluster, totals, state.residual, target)
        clusters = draw_clusters(draw_key, totals, target.statistics.dof, target.prior)
        return state._replace(cluster=cluster, **clusters._asdict()), None

    run, (state, targets) = sweeper(kernel), joint_draws(1)
    after, _ = run(2, state, targets, 40)
    assert np.mean(features(after)[:, -1] != features(state)[:, -1]) > 0.4
    assert drift(state, after) < LIMIT

    prior = targets.prior._replace(concentration=2 * targets.prior.concentration)
    assert drift(state, run(2, state, targets._replace(prior=prior), 40)[0]) > 2 * LIMIT
