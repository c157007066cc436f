import jax
import jax.numpy as jnp
import numpy as np
import pytest

from boldjax.inference.checkpoint import CheckpointError
from boldjax.inference.runner import Record, Sampler, run_chains

# The state is a sweep counter, a count of adaptations, and a random walk.
WALK = Sampler(
    init=lambda key, data: (0, 0, data),
    step=lambda key, state, data: (
        (state[0] + 1, state[1], state[2] + jax.random.normal(key, data.shape)),
        None,
    ),
    record=lambda state, info, data: Record(
        {"sweep": state[0], "position": state[2]}, {"position": state[2]}, {"sweep": state[0]}
    ),
    adapt=lambda state, info, sweep, data: (state[0], state[1] + 1, state[2]),
)


def run(**changes):
    settings = {"seed": 0, "chains": 2, "warmup": 7, "draws": 50, "memory_budget": 2 * 4 * 17}
    return run_chains(WALK, jnp.zeros(3), **settings | changes)


def test_discards_warmup_and_averages_the_rest():
    chains = run()
    assert chains.trace["sweep"].tolist() == [list(range(8, 58))] * 2
    assert [state[1] for state in chains.state] == [7, 7]
    np.testing.assert_allclose(chains.average["position"], chains.trace["position"].mean(1), 1e-5)


def test_draws_depend_on_seed_and_chain_but_not_on_blocks():
    position = run().trace["position"]
    np.testing.assert_array_equal(position, run(block=6).trace["position"])
    assert not np.allclose(position[0], position[1])
    assert not np.allclose(position, run(seed=1).trace["position"])


def test_snapshots_stay_evenly_spaced_within_the_budget_as_a_run_grows():
    assert run().snapshot["sweep"][0].tolist() == list(range(8, 58, 3))
    longer = run(max_draws=200, converged=lambda chains: False)
    assert longer.trace["sweep"].shape == (2, 200)
    assert longer.snapshot["sweep"][0].tolist() == list(range(8, 208, 12))


def test_stops_once_converged():
    chains = run(max_draws=500, converged=lambda chains: chains.trace["sweep"].shape[1] > 100)
    assert chains.trace["sweep"].shape[1] == 113


def test_resumes_exactly_and_only_its_own_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setenv("BOLDJAX_CHECKPOINT_SECONDS", "0")
    lengths = []

    def interrupt(chains):
        raise KeyboardInterrupt

    def go_on(chains):
        lengths.append(chains.trace["sweep"].shape[1])
        return False

    settings = {"max_draws": 100, "checkpoint": tmp_path / "progress.npz"}
    with pytest.raises(KeyboardInterrupt):
        run(**settings, converged=interrupt)
    with pytest.raises(CheckpointError, match="other inputs or settings"):
        run(**settings, seed=1)
    resumed, whole = run(**settings, converged=go_on), run(max_draws=100, converged=go_on)
    assert lengths == [50, 75, 50, 75]
    jax.tree.map(np.testing.assert_array_equal, resumed, whole)

    settings["checkpoint"].write_bytes(b"not a checkpoint")
    with pytest.raises(CheckpointError, match="damaged"):
        run(**settings)


def test_refuses_the_checkpoint_of_another_kernel_or_truncation_and_a_folder(tmp_path, monkeypatch):
    def step(key, state, data):
        return WALK.step(key, state, data)

    step.__module__ = "another_kernel"
    wider = WALK._replace(init=lambda key, data: (0, jnp.zeros(2), data))
    settings = {"seed": 0, "chains": 1, "warmup": 0, "draws": 2}
    monkeypatch.setenv("BOLDJAX_CHECKPOINT_SECONDS", "0")
    run_chains(WALK, jnp.zeros(3), **settings, checkpoint=tmp_path / "progress.npz")
    for other in (WALK._replace(step=step), wider):
        with pytest.raises(CheckpointError, match="other inputs or settings"):
            run_chains(other, jnp.zeros(3), **settings, checkpoint=tmp_path / "progress.npz")
    with pytest.raises(CheckpointError, match="is a folder"):
        run_chains(WALK, jnp.zeros(3), **settings, checkpoint=tmp_path)
