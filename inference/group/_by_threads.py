"""The ascent on one CPU, with subjects spread over its cores."""

import functools
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np

from .._compiling import BRIEF, SMALL, TINY, WIDE, Compiling, whole_sums
from ._ascent import VBInfo, VBState, first_population, look_ahead, update_population
from ._listed import for_each, listed, stacked
from ._local import STAGES, Stages, start_subject, update_subject
from .data import Data


def rounding_alike(options: dict[str, Any]) -> dict[str, Any]:
    """These options, and those that make threads and processes round alike.

    The ascent's long sums are in double precision, and need not be split into trees.
    """
    return whole_sums(options | WIDE)


class ByThreads:
    """``vb.init``, and the kernel's pass of all conditions.

    The subjects' factors are kept in a list, each in arrays of its own that are updated in place.
    Compiling takes longer than the passes, so only the visit to the voxels is fully optimised.
    Each program compiles while the next is traced.
    """

    def __init__(self, data: Data, components: int, pool: Executor) -> None:
        one, shared, passes = listed(data.subjects)[0], data.shared, np.int32(0)

        def program(options: dict[str, Any], jitted: Any, *arguments: Any) -> Compiling:
            return Compiling(pool, rounding_alike(options), jitted, *arguments)

        def stage(options: dict[str, Any], jitted: Any, *arguments: Any) -> Any:
            stages.append(program(options, jitted, *arguments))
            return stages[-1].shapes

        start = jax.jit(start_subject, static_argnums=2)
        self._start = program(BRIEF, start, one, shared, components)
        self._begin = program(BRIEF, jax.jit(first_population), data)
        self._look = program(BRIEF, jax.jit(look_ahead), self._begin.shapes, passes, shared)
        before, extent = self._look.shapes

        # An update on shapes alone has each stage compiled for what it will be given.
        stages: list[Compiling] = []
        rehearsal = Stages(
            functools.partial(stage, TINY, jax.jit(STAGES.prepare)),
            functools.partial(stage, SMALL, jax.jit(STAGES.visit, donate_argnums=1)),
            functools.partial(stage, TINY, jax.jit(STAGES.conclude)),
        )
        _, own = update_subject(
            one, self._start.shapes, before[0], None, shared, *extent, stages=rehearsal
        )
        self._update = functools.partial(update_subject, stages=Stages(*stages))

        count, state = len(data.subjects.dof), VBState(None, self._begin.shapes, passes)
        everyone = jax.tree.map(lambda like: like.update(shape=(count, *like.shape)), own)
        gather = jax.jit(update_population, donate_argnums=0)
        self._gather = program(BRIEF, gather, state, everyone, before, shared, None)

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
        passes = np.int32(state.passes)
        old = VBState(None, state.population, passes)
        population, info = self._gather(old, stacked(contributions), before, data.shared, None)
        info = info._replace(elbo=np.asarray(info.elbo)[None])
        return VBState(subjects, population, passes + 1), info
