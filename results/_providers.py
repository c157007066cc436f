"""How a stored result reaches the models that made it.

A new contrast may take a model's own algebra and kernels, which this package does not import. The
package above it says here where those are.
"""

import importlib
from collections.abc import Callable
from typing import Any

_HOMES: dict[str, tuple[str, str]] = {}


def provide(job: str, module: str, function: str) -> None:
    """Name the function that does a job. Its module is imported only when it is needed."""
    _HOMES[job] = module, function


def provider(job: str) -> Callable[..., Any] | None:
    """The function that does a job, if any does."""
    if job not in _HOMES:
        return None
    module, function = _HOMES[job]
    return getattr(importlib.import_module(module), function)
