"""Variational Bayes for the many-subject model, by coordinate ascent."""

import functools
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._compiling import BRIEF, LIGHT, SMALL, WIDE, on_cpu
from .._progress import progress_bar
from ._listed import for_each, listed, stacked
from ._local import Contribution, Expected, Local, replace_rows, start_subject, update_subject
from ._places import Field, Membership, fit_counts, level_evidence
from ._population import Fit, Population, Summary, expect, start_population, summarise
from ._progress import Progress
from ._schedule import SETTLING_PASSES, Schedule, held_passes
from ._voxels import cast, map_subjects, suits_one_at_a_time
from .data import Data, Shared, Subject
from .shards import Shards, identical_programs, per_shard

__all__ = ["Fit", "VBInfo", "VBState", "as_top_level_api", "build_kernel", "init", "run"]


class VBState(NamedTuple):
    """The variational distribution.

    Attributes:
        subjects: Each subject's factors, with subjects on the first axis.
        population: The shared factors.
        passes: How many have been made.
    """

    subjects: Any
    population: Population
    passes: Any


class VBInfo(NamedTuple):
    """By-products of a pass.

    Attributes:
        elbo: (visits,) the ELBO after each visit to the voxels.
        atom_voxels: (conditions, atoms) expected active voxels on each atom.
        population: The atoms and the sparsity, as the last visit saw them.
    """

    elbo: Any
    atom_voxels: jax.Array
    population: Summary


def init(data: Data, components: int = 20, mesh: Mesh | None = None) -> VBState:
    """Start with no active voxel, and the atoms at their rough estimates."""

    def start(subjects: Any, shared: Any) -> Local:
        return map_subjects(lambda one: start_subject(one, shared, components), subjects)

    return VBState(per_shard(start, mesh)(*data), _start_population(data), jnp.int32(0))


def _start_population(data: Data) -> Population:
    return start_population(data.shared, jnp.sum(data.subjects.observed, axis=0).swapaxes(0, 1))


def build_kernel(
    mesh: Mesh | None = None, *, together: bool = False
) -> Callable[[VBState, Data], tuple[VBState, VBInfo]]:
    """Return ``kernel(state, data) -> (state, info)``, one pass that cannot lower the ELBO.

    Args:
        mesh: A one-axis mesh over which subjects are sharded. Only their sums cross devices.
        together: Visit the voxels once, not once for each condition, and then move all conditions'
            atoms. That can lower the ELBO if regressors overlap much.
    """

    def update_all(by_subject: Any, common: Any) -> Any:
        return map_subjects(lambda *one: update_subject(*one, *common), *by_subject)

    def visit(data: Data, state: VBState, condition: Any) -> tuple[VBState, VBInfo]:
        expected, elbo = expect(state.population, data.shared.prior)
        subjects, contributions = per_shard(update_all, mesh)(
            (data.subjects, state.subjects),
            (expected, condition, data.shared, *_extent(state.passes, data.shared)),
        )
        population, info = _update_population(
            state, contributions, (expected, elbo), data.shared, condition
        )
        return VBState(subjects, population, state.passes), info

    def kernel(state: VBState, data: Data) -> tuple[VBState, VBInfo]:
        if together:
            state, info = visit(data, state, None)
            elbo = info.elbo[None]
        else:
            conditions = jnp.arange(len(state.population.active))
            state, visits = lax.scan(
                functools.partial(visit, data), state, conditions, reverse=True
            )
            info, elbo = jax.tree.map(lambda each: each[0], visits), visits.elbo[::-1]
        return state._replace(passes=state.passes + 1), info._replace(elbo=elbo)

    return kernel


def _extent(passes: jax.Array, shared: Shared) -> tuple[jax.Array, jax.Array]:
    """Whether the subjects' ranges are fitted in this pass, and how many blocks it visits."""
    leading = shared.start.leading_blocks
    blocks = len(shared.neighbours) if leading is None else leading
    return passes >= held_passes(shared.prior), jnp.asarray(blocks)


def _update_population(
    state: VBState,
    contributions: Contribution,
    before: tuple[Expected, jax.Array],
    shared: Shared,
    condition: jax.Array | None,
) -> tuple[Population, VBInfo]:
    """From every subject's contribution, and what :func:`expect` gave before their update."""
    (expected, elbo), prior = before, shared.prior
    total = jax.tree.map(lambda one: jnp.sum(one, axis=0), contributions._replace(membership=None))
    atoms = replace_rows(state.population.atoms, total.atoms, condition)
    active = jnp.where(state.passes < SETTLING_PASSES, state.population.active, total.active)
    field, members = state.population.field, contributions.membership
    if prior.places is not None:
        field = lax.cond(
            state.passes < SETTLING_PASSES, lambda: field, lambda: _with_members(field, members)
        )
        field = field._replace(counts=fit_counts(prior.places, field))
    summary = summarise(state.population, expected, prior)
    info = VBInfo(elbo + total.elbo, total.atom_voxels, summary)
    return Population(atoms, active, total.observed, field), info


def _with_members(field: Field, members: Membership) -> Field:
    """The levels' new evidence, a condition at a time so that its double precision stays small."""

    def evidence_of(condition: jax.Array) -> jax.Array:
        own = jax.tree.map(lambda each: each[:, condition], members)
        # Rounded only after the sum, which then does not depend on how subjects are sharded.
        return cast(level_evidence(own), field.evidence)

    return field._replace(evidence=lax.map(evidence_of, jnp.arange(len(field.evidence))))


def _look_ahead(population: Population, passes: jax.Array, shared: Shared) -> Any:
    return expect(population, shared.prior), _extent(passes, shared)


class _ByThreads:
    """:func:`init` and the kernel's pass of all conditions, with subjects spread over the cores.

    Their factors are kept in a list, each in arrays of its own that are updated in place. Each
    program compiles while the next is traced, and while the earlier ones run.
    """

    def __init__(self, data: Data, components: int, pool: Executor) -> None:
        one, shared, passes = listed(data.subjects)[0], data.shared, np.int32(0)

        def program(jitted: Any, options: dict[str, Any], *arguments: Any) -> tuple[Any, Any]:
            lowered = jitted.lower(*arguments)
            compiling = pool.submit(lowered.compile, options | WIDE)
            return lambda *values: compiling.result()(*values), lowered.out_info

        start = jax.jit(start_subject, static_argnums=2)
        self._start, local = program(start, BRIEF, one, shared, components)
        self._begin, population = program(jax.jit(_start_population), BRIEF, data)
        self._look, (before, extent) = program(
            jax.jit(_look_ahead), BRIEF, population, passes, shared
        )
        update = jax.jit(update_subject, donate_argnums=1)
        self._update, (_, given) = program(
            update, SMALL, one, local, before[0], None, shared, *extent
        )
        everyone = jax.tree.map(
            lambda own: jax.ShapeDtypeStruct((len(data.subjects.dof), *own.shape), own.dtype), given
        )
        state = VBState(None, population, passes)
        self._gather, _ = program(
            jax.jit(_update_population), BRIEF, state, everyone, before, shared, None
        )

    def start(self, data: Data) -> VBState:
        subjects = for_each(self._start, [(own, data.shared) for own in listed(data.subjects)])
        return VBState(subjects, self._begin(data), np.int32(0))

    def step(self, state: VBState, data: Data) -> tuple[VBState, VBInfo]:
        before, extent = self._look(state.population, state.passes, data.shared)
        own = zip(listed(data.subjects), listed(state.subjects), strict=True)
        updated = for_each(
            self._update, [(*one, before[0], None, data.shared, *extent) for one in own]
        )
        subjects, contributions = map(list, zip(*updated, strict=True))
        population, info = self._gather(
            state._replace(subjects=None), stacked(contributions), before, data.shared, None
        )
        info = info._replace(elbo=np.asarray(info.elbo)[None])
        return VBState(subjects, population, np.int32(state.passes) + 1), info


def as_top_level_api(data: Data, components: int = 20) -> Any:
    """The ascent as a blackjax algorithm, which ignores its keys; start it with ``init(None)``."""
    from blackjax.base import SamplingAlgorithm

    kernel = build_kernel()
    return SamplingAlgorithm(
        lambda position, rng_key=None: init(data, components),
        lambda rng_key, state: kernel(state, data),
    )


@identical_programs()
def run(
    data: Data,
    shards: Shards,
    *,
    components: int = 20,
    iterations: int = 500,
    tolerance: float = 1e-4,
    progress: bool = False,
    checkpoint: Path | None = None,
) -> Fit:
    """Ascend until the ELBO settles.

    All conditions move together, at a cost linear in their number. If that ever lowers the ELBO,
    they take turns from then on. Until the ELBO settles, only the start's ``leading_blocks`` are
    visited, if its ``other_share`` is small.

    Args:
        data: On the host, with this process's subjects stacked in ``shards.places`` places.
        shards: Where the subjects are.
        components: The truncation within a subject.
        iterations: Most passes.
        tolerance: Stop when a pass gains less than this, in nats per voxel, condition and subject.
        progress: Whether to show a progress bar on standard error.
        checkpoint: A file to save progress in, and to continue from if it exists.
    """
    own = (Subject(*(part[place] for part in data.subjects)) for place in range(len(shards.own)))
    store = Progress(checkpoint, shards, own, data.shared, components, iterations, tolerance)
    shared = data.shared
    data = Data(shards.distribute(data.subjects), shards.replicate(shared))

    def visiting(blocks: int) -> Data:
        start = data.shared.start._replace(leading_blocks=shards.replicate(blocks))
        return data._replace(shared=data.shared._replace(start=start))

    state, step = _prepare(visiting(0), components, shards.mesh)
    elbo: list[float] = []
    if saved := store.load():
        state, elbo = _restore(saved, state, shards), saved["elbo"]

    least_gain = tolerance * float(np.sum(np.asarray(state.population.observed)))
    schedule = Schedule(shared, iterations, least_gain)
    with progress_bar(
        desc="Ascending", unit="pass", initial=len(elbo), disable=not progress
    ) as bar:
        while True:
            if schedule.has_fallen(elbo):
                step = _programs(components, shards.mesh, together=False)[1]
                state = state._replace(subjects=stacked(state.subjects))
            state, info = step(state, visiting(schedule.blocks(elbo)))
            elbo.append(float(np.asarray(info.elbo)[-1]))
            bar.update()
            converged = schedule.has_converged(elbo)
            if converged or len(elbo) >= iterations:
                break
            if store.is_due():
                store.save({"elbo": elbo, **_stow(state, shards)})

    moments = shards.gather(shards.local(stacked(state.subjects, lambda own: own.voxels.moments)))
    info = jax.device_get(info)
    return Fit(moments, info.population, info.atom_voxels, np.array(elbo), converged)


def _prepare(data: Data, components: int, mesh: Mesh) -> tuple[VBState, Callable[..., Any]]:
    """The first state and the compiled pass. The programs compile side by side."""
    start, step = _programs(components, mesh, together=True)
    if mesh.size == 1 and suits_one_at_a_time(data.subjects):
        with ThreadPoolExecutor(2) as pool:
            programs = _ByThreads(data, components, pool)
            return programs.start(data), programs.step
    lowered = start.lower(data)
    with ThreadPoolExecutor(1) as background:
        compiling = background.submit(lowered.compile)
        compiled = step.lower(lowered.out_info, data).compile()
    return compiling.result()(data), compiled


@functools.cache
def _programs(components: int, mesh: Mesh, *, together: bool) -> tuple[Any, Any]:
    by_subject, common = (NamedSharding(mesh, PartitionSpec(*at)) for at in (mesh.axis_names, ()))
    layout = VBState._make((by_subject, common, common))
    # Optimised as the threads' programs are, so that both round alike.
    jit = functools.partial(jax.jit, compiler_options=on_cpu(LIGHT | WIDE))
    start = jit(functools.partial(init, components=components, mesh=mesh), out_shardings=layout)
    step = jit(
        build_kernel(mesh, together=together),
        in_shardings=(layout, None),
        out_shardings=(layout, common),
        donate_argnums=0,
    )
    return start, step


def _stow(state: VBState, shards: Shards) -> dict[str, Any]:
    subjects = jax.tree.leaves(stacked(state.subjects))
    return {
        "subjects": [shards.gather(shards.local(one)) for one in subjects],
        "population": jax.device_get(jax.tree.leaves((state.population, state.passes))),
    }


def _restore(saved: dict[str, Any], like: VBState, shards: Shards) -> VBState:
    subjects = shards.distribute([shards.pad(one[shards.own]) for one in saved["subjects"]])
    leaves = subjects + shards.replicate(saved["population"])
    like = like._replace(subjects=stacked(like.subjects))
    return jax.tree.unflatten(jax.tree.structure(like), leaves)
