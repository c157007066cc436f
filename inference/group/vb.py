"""Variational Bayes for the many-subject model, by coordinate ascent."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ...models._freeing import release_freed_memory
from .._compiling import LIGHT, Compiling, on_cpu
from .._progress import progress_bar
from ._ascent import VBInfo, VBState, first_population, look_ahead, update_population
from ._by_threads import ByThreads, rounding_alike
from ._listed import stacked
from ._local import Local, start_subject, update_subject
from ._population import Fit
from ._progress import Progress
from ._schedule import Schedule
from ._voxels import map_subjects, suits_one_at_a_time
from .data import Data, Subject
from .shards import Shards, identical_programs, per_shard

__all__ = ["Fit", "VBInfo", "VBState", "as_top_level_api", "build_kernel", "init", "run"]


def init(data: Data, components: int = 20, mesh: Mesh | None = None) -> VBState:
    """Start with no active voxel, and the atoms at their rough estimates."""

    def start(subjects: Any, shared: Any) -> Local:
        return map_subjects(lambda one: start_subject(one, shared, components), subjects)

    return VBState(per_shard(start, mesh)(*data), first_population(data), jnp.int32(0))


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
        before, extent = look_ahead(state.population, state.passes, data.shared)
        subjects, contributions = per_shard(update_all, mesh)(
            (data.subjects, state.subjects),
            (before[0], condition, data.shared, *extent),
        )
        population, info = update_population(state, contributions, before, data.shared, condition)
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
        with ThreadPoolExecutor(3) as pool:
            programs = ByThreads(data, components, pool)
        release_freed_memory()  # the compiler's, which the state then takes
        return programs.start(data), programs.step
    with ThreadPoolExecutor(1) as pool:
        first = Compiling(pool, {}, start, data)
        compiled = step.lower(first.shapes, data).compile()
    return first(data), compiled


@functools.cache
def _programs(components: int, mesh: Mesh, *, together: bool) -> tuple[Any, Any]:
    by_subject, common = (NamedSharding(mesh, PartitionSpec(*at)) for at in (mesh.axis_names, ()))
    layout = VBState._make((by_subject, common, common))
    # Optimised as the threads' programs are, so that both round alike.
    jit = functools.partial(jax.jit, compiler_options=on_cpu(rounding_alike(LIGHT)))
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
