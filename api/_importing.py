"""Hide slow imports behind work that waits for the disk, for decompression or for the compiler."""

import contextlib
import contextvars
import functools
import importlib
import threading
from collections.abc import Callable, Iterator

_needed_later = contextvars.ContextVar[tuple[str, ...]]("needed_later", default=())


@contextlib.contextmanager
def importing_jax() -> Iterator[None]:
    """Import JAX in another thread meanwhile.

    JAX alone: two threads that enter one package by different modules can see it half made.
    """
    importing = threading.Thread(target=_attempt, args=("jax",))
    importing.start()
    try:
        yield
    finally:
        importing.join()


@contextlib.contextmanager
def needing_later(*modules: str) -> Iterator[None]:
    """Name modules that will be needed after a fit, from packages that the fit does not enter."""
    token = _needed_later.set(modules)
    try:
        yield
    finally:
        _needed_later.reset(token)


def later_imports(*others: str) -> Callable[[], None]:
    """What imports those and any others, for a thread to call while the fit compiles."""
    return functools.partial(_attempt, *others, *_needed_later.get())


def _attempt(*modules: str) -> None:
    for name in modules:
        with contextlib.suppress(Exception):  # The import that needs it will say what is wrong.
            importlib.import_module(name)
