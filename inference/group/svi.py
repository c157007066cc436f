"""Stochastic variational inference for the many-subject model (Hoffman et al., 2013).

Each step fits a few subjects from scratch, given the population, and moves the population along
the natural gradient that they imply. Nothing is kept of a subject between steps, so the cohort's
statistics need not fit in memory.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.sharding import Mesh

from .._progress import progress_bar
from ._local import Contribution, Expected, start_subject, update_subject
from ._places import fit_counts, level_evidence
from ._population import Fit, Population, Summary, expect, start_population, summarise
from ._progress import Progress
from ._voxels import Moments, einsum, map_subjects
from .data import Data, Shared, Subject, stack_subjects
from .shards import Shards, identical_programs, per_shard

__all__ = ["Fit", "SVIInfo", "SVIState", "build_kernel", "init", "natural_gradient", "run"]

_LOCAL_PASSES = 25
_LOCAL_TOLERANCE = 3e-4  # nats per voxel and condition
_LEVEL = 2e-3  # the same
_DELAY, _FORGETTING = 10.0, 0.7
# Until the voxels' levels differ, each subject's range would close on one level, for good.
_UNCLIPPED_STEPS = 8


class SVIState(NamedTuple):
    """The population's natural parameters, the optimiser's state, and the steps taken."""

    population: Population
    optimiser: Any
    steps: Any = 0


class SVIInfo(NamedTuple):
    """By-products of a step, at the population from which it started.

    Attributes:
        moments: The batch's posterior maps.
        contributions: What each subject of the batch adds to the population and the ELBO.
        population_elbo: The ELBO's other terms.
        population: The atoms and the sparsity.
    """

    moments: Moments
    contributions: Contribution
    population_elbo: jax.Array
    population: Summary


def natural_gradient(learning_rate: float = 0.8) -> optax.GradientTransformation:
    """Gradient descent with step sizes that meet the conditions of Robbins and Monro."""
    return optax.sgd(lambda step: learning_rate * (1 + step / _DELAY) ** -_FORGETTING)


def init(shared: Shared, observed: jax.Array, optimiser: optax.GradientTransformation) -> SVIState:
    """Start at the rough estimates, given the cohort's ``observed``, as for :func:`run`."""
    population = start_population(shared, observed)
    return SVIState(population, optimiser.init(population), jnp.int32(0))


def build_kernel(
    optimiser: optax.GradientTransformation, components: int = 20, mesh: Mesh | None = None
) -> Callable[[SVIState, Data, jax.Array], tuple[SVIState, SVIInfo]]:
    """Return ``kernel(state, batch, weights) -> (state, info)``.

    ``weights`` (subjects,) says for how many of the cohort each subject of the batch stands.

    Args:
        optimiser: Is given the natural gradient of −ELBO. Its steps must keep counts and
            informations positive, as plain descent does with step sizes up to 1.
        components: The truncation within a subject.
        mesh: A one-axis mesh over which the batch is sharded.
    """

    def fit_all(subjects: Subject, common: Any) -> Any:
        return map_subjects(lambda one: _fit_subject(one, components, *common), subjects)

    def kernel(state: SVIState, batch: Data, weights: jax.Array) -> tuple[SVIState, SVIInfo]:
        old = state.population
        expected, elbo = expect(old, batch.shared.prior)
        common = (expected, batch.shared, state.steps >= _UNCLIPPED_STEPS)
        moments, contributions = per_shard(fit_all, mesh)(batch.subjects, common)
        field = old.field
        if (places := batch.shared.prior.places) is not None:
            field = field._replace(evidence=level_evidence(contributions.membership, weights))
            contributions = contributions._replace(membership=None)
        total = jax.tree.map(lambda one: einsum("s,s...->...", weights, one), contributions)
        # Scaling by the voxels seen keeps the active share below 1 when subjects differ in size.
        active = total.active * old.observed / jnp.maximum(total.observed, 1)
        target = Population(
            total.atoms, jnp.where(total.observed > 0, active, old.active), old.observed, field
        )
        gradient = jax.tree.map(jnp.subtract, old, target)
        updates, memory = optimiser.update(gradient, state.optimiser, old)
        info = SVIInfo(moments, contributions, elbo, summarise(old, expected, batch.shared.prior))
        new = optax.apply_updates(old, updates)
        if places is not None:
            new = new._replace(field=new.field._replace(counts=fit_counts(places, new.field)))
        return SVIState(new, memory, state.steps + 1), info

    return kernel


def _fit_subject(
    subject: Subject, components: int, expected: Expected, shared: Shared, fit_range: jax.Array
) -> tuple[Moments, Contribution]:
    """Ascend on one subject's factors until its ELBO settles."""

    def one_pass(carry: Any) -> Any:
        passes, _, local, before = carry
        # The range waits for the second pass, when the noise no longer holds the signal.
        local, after = update_subject(
            subject, local, expected, None, shared, fit_range & (passes > 0)
        )
        return passes + 1, jnp.abs(after.elbo - before.elbo), local, after

    def unsettled(carry: Any) -> jax.Array:
        passes, gain, _, last = carry
        return (passes < _LOCAL_PASSES) & (gain > _LOCAL_TOLERANCE * jnp.sum(last.observed))

    local = start_subject(subject, shared, components)
    like = jax.eval_shape(update_subject, subject, local, expected, None, shared)[1]
    nothing = jax.tree.map(jnp.zeros_like, like)._replace(elbo=jnp.log(0.0))
    start = (0, jnp.inf, local, nothing)
    _, _, local, contribution = lax.while_loop(unsettled, one_pass, start)
    return local.voxels.moments, contribution


@identical_programs()
def run(
    subjects: Sequence[Subject],
    shared: Shared,
    observed: np.ndarray,
    shards: Shards,
    *,
    components: int = 20,
    steps: int = 40,
    batch_size: int = 5,
    learning_rate: float = 0.8,
    seed: int = 0,
    progress: bool = False,
    checkpoint: Path | None = None,
) -> Fit:
    """Take ``steps`` steps, then fit every subject once more for its maps.

    Args:
        subjects: This process's subjects; each is asked for only when it is in a batch.
        shared: What all subjects have in common.
        observed: (conditions, blocks, width) how many subjects of the whole cohort have data.
            Unless subjects share places, the (conditions,) sums will do.
        shards: Where the subjects are. Each process draws its part of a batch from its own.
        components: The truncation within a subject.
        steps: Number of steps.
        batch_size: Subjects per step, rounded up to fill all devices.
        learning_rate: The first step size, at most 1.
        seed: Seed of the batches.
        progress: Whether to show progress bars on standard error.
        checkpoint: A file to save progress in, and to continue from if it exists.
    """
    processes = len(shards.shares)
    places = min(shards.round_up(-(-batch_size // processes)), shards.places)
    settings = (components, steps, places, processes, learning_rate, seed)
    store = Progress(checkpoint, shards, subjects, shared, *settings)
    state = shards.replicate(_start(shared, observed, learning_rate))
    shared = shards.replicate(shared)

    def step(state: SVIState, batch: Sequence[int]) -> tuple[SVIState, SVIInfo]:
        """Step on some of this process's subjects; the info holds only them, on the host."""
        stacked = stack_subjects([subjects[index] for index in batch], places)
        weights = np.full(places, len(subjects) / len(batch))
        stacked, weights = shards.distribute((stacked, weights))
        state, info = _step(
            state, Data(stacked, shared), weights, learning_rate, components, shards.mesh
        )
        own = jax.tree.map(lambda one: one[: len(batch)], shards.local(info[:2]))
        return state, SVIInfo._make((*own, *jax.device_get(info[2:])))

    batches = _batches(len(subjects), places, steps, [seed, jax.process_index()])
    history = np.zeros((0, 2))  # the batch's scaled ELBO, and the population's
    if saved := store.load():
        state = jax.tree.unflatten(jax.tree.structure(state), shards.replicate(saved["state"]))
        history = saved["history"][jax.process_index()]
    for batch in progress_bar(
        batches[len(history) :], "Stepping", unit="step", disable=not progress
    ):
        state, info = step(state, batch)
        terms = [np.mean(info.contributions.elbo) * len(subjects), info.population_elbo]
        history = np.vstack([history, np.array(terms)])
        if store.is_due():
            leaves = jax.device_get(jax.tree.leaves(state))
            store.save({"state": leaves, "history": shards.exchange(history)})

    # Every process makes as many calls as the one with most subjects.
    order = np.minimum(np.arange(len(shards.shares[0])), len(subjects) - 1)
    rounds = [order[first : first + places] for first in range(0, len(order), places)]
    infos = [
        step(state, b)[1]
        for b in progress_bar(rounds, "Mapping", unit="batch", disable=not progress)
    ]
    moments, last = jax.tree.map(
        lambda *parts: np.concatenate(parts)[: len(subjects)], *(info[:2] for info in infos)
    )
    # Subjects' ELBOs differ far more than steps do; their final values serve as control variates.
    own_elbo = history[:, 0] - np.mean(last.elbo[batches], axis=1) * len(subjects)
    own_elbo, atom_voxels = shards.exchange(
        (np.append(own_elbo, 0.0) + np.sum(last.elbo), np.sum(last.atom_voxels, axis=0))
    )
    elbo = np.sum(own_elbo, axis=0) + np.append(history[:, 1], infos[0].population_elbo)
    moments, atom_voxels = shards.gather(moments), np.sum(atom_voxels, axis=0)
    return Fit(moments, infos[0].population, atom_voxels, elbo, _is_level(elbo, observed))


@jax.jit
def _start(shared: Shared, observed: jax.Array, learning_rate: float) -> SVIState:
    return init(shared, observed, natural_gradient(learning_rate))


@jax.jit(static_argnums=(4, 5))
def _step(
    state: SVIState,
    batch: Data,
    weights: jax.Array,
    learning_rate: float,
    components: int,
    mesh: Mesh,
) -> tuple[SVIState, SVIInfo]:
    return build_kernel(natural_gradient(learning_rate), components, mesh)(state, batch, weights)


def _is_level(elbo: np.ndarray, observed: np.ndarray) -> bool:
    """Whether the last quarter of a noisy trace lies no clear way above the quarter before."""
    quarter = len(elbo) // 4
    if quarter < 2:
        return False
    rise = elbo[-quarter:] - elbo[-2 * quarter : -quarter]
    noise = 3 * np.std(rise) / np.sqrt(quarter)
    return bool(np.mean(rise) < noise + _LEVEL * np.sum(observed))


def _batches(subjects: int, size: int, steps: int, seed: Sequence[int]) -> np.ndarray:
    """(steps, at most ``size``) subjects, shuffled anew whenever all have had their turn."""
    size = min(size, subjects)
    generator = np.random.default_rng(seed)
    epochs = [generator.permutation(subjects) for _ in range(-(-steps * size // subjects))]
    return np.concatenate(epochs)[: steps * size].reshape(steps, size)
