"""Trace a few chosen voxels beside whatever a sampler keeps."""

import functools
from collections.abc import Callable
from typing import Any

from .runner import Record, Sampler


@functools.cache
def watching(sampler: Sampler, watch: Callable[..., dict[str, Any]]) -> Sampler:
    """The sampler for data ``(target, where)``, also tracing ``watch(state, target, where)``.

    The places are data, so that other places need no other compilation.
    """
    adapt = sampler.adapt

    @functools.wraps(sampler.step)  # a checkpoint knows its kernel by this function's module
    def step(key: Any, state: Any, data: Any) -> tuple[Any, Any]:
        return sampler.step(key, state, data[0])

    def record(state: Any, info: Any, data: Any) -> Record:
        kept = sampler.record(state, info, data[0])
        return kept._replace(trace={**kept.trace, **watch(state, *data)})

    return Sampler(
        lambda key, data: sampler.init(key, data[0]),
        step,
        record,
        adapt and (lambda state, info, sweep, data: adapt(state, info, sweep, data[0])),
    )
