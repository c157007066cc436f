"""Programs with exact posteriors, and a test of a chain's mean against them."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

from boldjax.models.distributions import ising_indicators
from boldjax.results import effective_sample_size

# A triangle with a tail, and an isolated voxel.
NEIGHBOURS = np.array([[1, 0, 0, 2, 5], [2, 2, 1, 5, 5], [5, 5, 3, 5, 5]])
EDGES = [(0, 1), (0, 2), (1, 2), (2, 3)]
COLOURS = np.array([0, 1, 2, 0, 0])
SPARSITY = np.array([-1.5, -0.8, -2.0, -0.4, 0.3])
DATA = np.array([2.5, 0.3, -1.6, 1.1, 0.0])


def indicators():
    return ising_indicators("active", SPARSITY, 0.9, NEIGHBOURS, COLOURS)


def means(data):
    """One noisy observation of each voxel's effect."""
    slab = numpyro.sample("slab", dist.Normal(jnp.zeros(5), 2.0))
    effect = numpyro.deterministic("effect", indicators() * slab)
    numpyro.sample("data", dist.Normal(effect, 1.0).to_event(1), obs=data)


def exact_means():
    states = np.array(list(itertools.product([0, 1], repeat=5)))
    log_prior = states @ SPARSITY + 0.9 * sum(states[:, i] * states[:, j] for i, j in EDGES)
    log_likelihood = stats.norm.logpdf(DATA, 0, np.sqrt(1 + 4 * states)).sum(1)
    probability = special.softmax(log_prior + log_likelihood) @ states
    return {"active": probability, "effect": probability * DATA * 4 / 5}


def assert_mean(draws, exact, largest_error):
    """(chains, draws, ...) agree with ``exact`` to four standard errors, and those are small."""
    flat = np.asarray(draws, float).reshape(*draws.shape[:2], -1)
    size = np.array([effective_sample_size(one) for one in np.moveaxis(flat, -1, 0)])
    error = flat.std(axis=(0, 1)) / np.sqrt(size)
    assert error.max() < largest_error
    assert np.abs((flat.mean(axis=(0, 1)) - np.ravel(exact)) / error).max() < 4
