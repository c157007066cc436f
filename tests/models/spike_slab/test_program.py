"""The statistics, and the kernels' public faces, against the NumPyro program."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer.util import log_density
from support import spike_slab as tiny

from boldjax.inference._algebra import residual_energy
from boldjax.inference.spike_slab import gibbs, paper, svi, vb
from boldjax.inference.spike_slab.target import build_target
from boldjax.models.ising import ising_log_density
from boldjax.models.spike_slab.program import spike_slab


def test_statistics_give_the_programs_log_density_differences():
    rng = np.random.default_rng(0)
    prior = tiny.tiny_prior(2, likelihood_weight=0.7)
    series, design = tiny.tiny_series(2), tiny.tiny_design(2)
    nuisance = np.linalg.qr(np.vander(np.arange(tiny.SCANS), 3))[0]
    cleaning = tiny.TRANSFORM @ (np.eye(tiny.SCANS) - nuisance @ nuisance.T)
    dof = np.bincount(tiny.SCALE, np.sum(cleaning**2, axis=1))
    statistics = tiny.statistics_of(series, design, nuisance)
    one_block = np.zeros(tiny.VOXELS, int)
    weighted = build_target(statistics, prior, tiny.GRAPH.neighbours, one_block).statistics
    weighted = weighted._replace(energy=weighted.energy[0], cross=weighted.cross[0])
    graph = (tiny.GRAPH.neighbours, tiny.GRAPH.colours)

    @jax.jit
    def by_program(values):
        arguments = (cleaning @ design, tiny.SCALE, *graph, prior, cleaning @ series)
        return log_density(spike_slab, arguments, {"dof": dof, "clusters": 2}, values)[0]

    @jax.jit
    def by_statistics(values):
        residual = residual_energy(weighted, values["active"] * values["slab"], values["delay"])
        precision = prior.unit_precision(prior.memory[[0, 2]]) / values["variance"]
        precision = precision[:, values["cluster"]]
        return (
            jnp.sum(weighted.dof[:, None] * jnp.log(precision) - precision * residual) / 2
            + ising_log_density(values["active"], graph[0], prior.sparsity, prior.coupling).sum()
            - (values["slab"] ** 2 / prior.slab_variance[:, None]).sum() / 2
        )

    fixed = {"stick": np.array([0.5]), "variance": np.array([0.6, 1.7]), "memory": np.array([0, 2])}
    states = [
        {
            **fixed,
            "active": rng.integers(2, size=(2, 4)),
            "slab": rng.normal(size=(2, 4)),
            "delay": rng.integers(3, size=4),
            "cluster": rng.integers(2, size=4),
        }
        for _ in range(8)
    ]
    expected = np.diff([by_program(state) for state in states])
    assert np.abs(expected).min() > 0.1
    np.testing.assert_allclose(
        np.diff([by_statistics(state) for state in states]), expected, atol=1e-3
    )


def test_runs_as_a_blackjax_algorithm():
    target = tiny.tiny_target(tiny.tiny_series(1), tiny.tiny_prior(1))
    algorithm = gibbs.as_top_level_api(target, clusters=4)
    _, (states, _) = blackjax.util.run_inference_algorithm(
        jax.random.key(1),
        algorithm,
        50,
        initial_state=jax.jit(algorithm.init)(None, jax.random.key(0)),
    )
    effect = target.to_voxels(states.effect, batch_axes=1)
    assert effect.shape == (50, 1, tiny.VOXELS)
    np.testing.assert_array_equal(effect != 0, target.to_voxels(states.active, batch_axes=1))


@pytest.mark.parametrize("conditions", [1, 2])
@pytest.mark.parametrize("name", ["gibbs", "paper", "vb", "svi"])
def test_lowers_for_cuda_without_calls_to_the_host(name, conditions):
    target = tiny.tiny_target(tiny.tiny_series(conditions), tiny.tiny_prior(conditions))
    optimiser = svi.default_optimiser()

    def one_step(key, target):
        if name == "vb":
            return vb.build_kernel()(vb.init(key, target), target)
        if name == "svi":
            return svi.build_kernel(optimiser)(key, svi.init(key, target, optimiser), target)
        algorithm = gibbs if name == "gibbs" else paper
        return algorithm.build_kernel()(key, algorithm.init(key, target), target)

    with jax.enable_x64(True):
        traced = jax.jit(one_step).trace(jax.random.key(0), target)
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text
