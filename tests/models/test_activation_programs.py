"""Given data, every program with Ising indicators runs under NumPyro's own sampler."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs
from support import group as many
from support import spike_slab as one

from boldjax.models.group.program import group
from boldjax.models.population import prior as population_prior
from boldjax.models.population.program import population
from boldjax.models.question.prior import Prior
from boldjax.models.question.program import one_effect, question
from boldjax.models.spike_slab.program import spike_slab

GRAPH = (one.GRAPH.neighbours, one.GRAPH.colours)
DESIGN, SERIES = one.tiny_design(2), one.tiny_series(2)
QUESTION = Prior(sparsity=np.array([-1.0, -0.5, 0.0, -1.0]), coupling=0.5, slab_variance=1.0)
COHORT = many.tiny_problem(share_places=True)
SLAB = population_prior.Slab(np.array([0.5, 0.5]), np.array([-1.0, 2.0]), np.ones(2))
POPULATION = population_prior.Prior(-1.0, 0.5, SLAB, 4.0, 1.0, wide_sd=2.0)
SUBJECTS = np.column_stack([np.ones(6), np.arange(6) % 2 - 0.5])
CASES = {
    population: ((SUBJECTS, np.ones((6, 4)), *GRAPH, POPULATION, SERIES[:6]), {"term": 1}),
    spike_slab: ((DESIGN, one.SCALE, *GRAPH, one.tiny_prior(2), SERIES), {"clusters": 2}),
    question: (
        (np.dstack([DESIGN[1]] * 4), np.ones_like(SERIES), [1, -1], *GRAPH, QUESTION, SERIES),
        {},
    ),
    one_effect: ((np.ones(4), *GRAPH, QUESTION, SERIES[0]), {}),
    group: (
        (*COHORT[:2], many.NEIGHBOURS, many.COLOURS, COHORT.prior, many.tiny_coefficients(COHORT)),
        {"atoms": 2, "components": 2},
    ),
}


def test_no_model_with_indicators_is_left_out():
    with_indicators = {
        f"boldjax.models.{path.parent.name}.program"
        for path in (Path(__file__).parents[2] / "models").glob("*/program.py")
        if re.search(r"\b(ising_indicators|Ising)\(", path.read_text(encoding="utf-8"))
    }
    assert with_indicators == {program.__module__ for program in CASES}


@pytest.mark.parametrize("program", CASES)
def test_discrete_hmc_gibbs_moves_every_site(program):
    arguments, keywords = CASES[program]

    @jax.jit
    def run(key):
        untuned = {"adapt_step_size": False, "adapt_mass_matrix": False}
        kernel = DiscreteHMCGibbs(NUTS(program, step_size=0.05, max_tree_depth=3, **untuned))
        mcmc = MCMC(kernel, num_warmup=0, num_samples=60, progress_bar=False)
        mcmc.run(key, *arguments, **keywords)
        return mcmc.get_samples()

    draws = jax.device_get(run(jax.random.key(0)))
    assert "effect" in draws
    for name, values in draws.items():
        assert np.isfinite(values).all(), name
        assert np.ptp(values, axis=0).any(), name
