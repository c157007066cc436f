"""Keeping our programs away from a fault in the CPU compiler of jaxlib 0.10.2.

That release, the last for Python 3.11, silently returns wrong numbers from some fusions of a
product with a sum (https://github.com/jax-ml/jax/issues/39103). So any program that boldjax runs,
or that holds a step of ours, is compiled without those fusions. Other programs are left alone.

JAX has no public way to do that: ``XLA_FLAGS`` would change the caller's programs too, and
``compiler_options`` is refused on a nested ``jit`` and misses operations outside one. The option is
added where JAX lowers a program, in this one release, whose source can no longer change.
"""

import functools
import os
import traceback
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from types import CodeType
from typing import Any

_FAULTY_RELEASE = "0.10.2"
# A matrix product on its own is sound, and the same library runs it twice as fast as XLA does.
NO_FUSIONS = ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT")
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"


def avoid_faulty_fusions() -> None:
    """With the faulty jaxlib, turn its fusions off in every program that our code is part of."""
    if metadata.version("jaxlib").partition("+")[0] != _FAULTY_RELEASE:
        return
    from jax._src.interpreters import pxla

    lower = pxla.lower_sharding_computation

    @functools.wraps(lower)
    def lower_safely(program: Any, *arguments: Any, **keywords: Any) -> Any:
        callers = (frame.f_code for frame, _ in traceback.walk_stack(None))
        if _any_is_ours(callers) or _holds_our_steps(program.jaxpr):
            keywords["compiler_options_kvs"] = (*keywords["compiler_options_kvs"], NO_FUSIONS)
        return lower(program, *arguments, **keywords)

    pxla.lower_sharding_computation = lower_safely


def _any_is_ours(functions: Iterable[CodeType]) -> bool:
    files = {function.co_filename for function in functions} - {__file__}
    return any(file.startswith(_PACKAGE) for file in files)


def _holds_our_steps(jaxpr: Any) -> bool:
    """Whether a caller's own program, such as a blackjax loop, has traced a kernel of ours."""
    from jax._src.core import subjaxprs

    origins = filter(None, (step.source_info.traceback for step in jaxpr.eqns))
    return any(_any_is_ours(origin.raw_frames()[0]) for origin in origins) or any(
        map(_holds_our_steps, subjaxprs(jaxpr))
    )
