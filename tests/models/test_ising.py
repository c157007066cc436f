import itertools

import jax
import numpy as np
import pytest
from numpyro import handlers
from scipy.special import softmax

from boldjax.inference._colouring import colour_graph
from boldjax.models.distributions import Ising, ising_indicators
from boldjax.models.ising import ising_log_density, phase_transition

# A triangle with a tail, and an isolated voxel: three colours of unequal size.
NEIGHBOURS = np.array([[1, 0, 0, 2, 5], [2, 2, 1, 5, 5], [5, 5, 3, 5, 5]])
EDGES = [(0, 1), (0, 2), (1, 2), (2, 3)]
COLOURS = np.array([0, 1, 2, 0, 0])
STATES = np.array(list(itertools.product([0, 1], repeat=5)))
PAIRS = sum(STATES[:, i] * STATES[:, j] for i, j in EDGES)


def test_log_density_counts_each_edge_once():
    np.testing.assert_allclose(
        ising_log_density(STATES, NEIGHBOURS, -2.5, 0.3), -2.5 * STATES.sum(1) + 0.3 * PAIRS, 1e-6
    )


@pytest.mark.parametrize("largest", [None, 2, 1])
def test_blocks_hold_every_voxel_once_apart_from_its_neighbours(largest):
    members, around, position = colour_graph(NEIGHBOURS, COLOURS, largest)
    assert members.shape[1] == (largest or 3)
    np.testing.assert_array_equal(members.ravel()[position], np.arange(5))
    block, slot = np.divmod(position, members.shape[1])
    np.testing.assert_array_equal(np.append(members, 5)[around[block, :, slot]].T, NEIGHBOURS)
    assert all(block[first] != block[second] for first, second in EDGES)


def test_propp_wilson_draws_follow_the_exact_prior():
    copies = 20_000
    draws = Ising(-0.8, 0.9, NEIGHBOURS, COLOURS).sample(jax.random.key(0), (copies,))
    exact = softmax(-0.8 * STATES.sum(1) + 0.9 * PAIRS)
    frequency = np.bincount(draws @ 2 ** np.arange(4, -1, -1), minlength=32) / copies
    assert np.all(np.abs(frequency - exact) < 4 * np.sqrt(exact / copies))


def test_a_programs_indicators_follow_the_exact_prior_with_a_sparsity_per_voxel():
    copies, sparsity = 20_000, np.array([-1.5, -0.8, 0.3, -0.4, 1.0])
    program = handlers.trace(handlers.seed(ising_indicators, 0))
    site = program.get_trace("active", sparsity, 0.9, NEIGHBOURS, COLOURS, (copies,))["active"]
    log_density = STATES @ sparsity + 0.9 * PAIRS
    drawn = site["value"] @ 2 ** np.arange(4, -1, -1)
    np.testing.assert_allclose(
        site["fn"].log_prob(site["value"]).sum(-1), log_density[drawn], atol=1e-5
    )
    exact = softmax(log_density)
    frequency = np.bincount(drawn, minlength=32) / copies
    assert np.all(np.abs(frequency - exact) < 4 * np.sqrt(exact / copies))


def test_a_coupling_per_voxel_is_refused():
    with pytest.raises(ValueError, match="cannot vary by voxel"):
        ising_indicators("active", -1.0, np.ones(5), NEIGHBOURS, COLOURS)


def test_phase_transition_on_a_torus_is_where_symmetry_puts_it():
    index = np.arange(48 * 48).reshape(48, 48)
    neighbours = np.stack(
        [np.roll(index, step, axis).ravel() for step in (1, -1) for axis in (0, 1)]
    )
    colours = np.indices(index.shape).sum(0).ravel() % 2
    assert phase_transition(neighbours, colours, -2.5) == pytest.approx(2.5 / 2, rel=0.03)
