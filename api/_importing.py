"""Hide the slowest import behind work that waits for the disk or for decompression."""

import contextlib
import importlib
import threading
from collections.abc import Iterator


@contextlib.contextmanager
def importing_jax() -> Iterator[None]:
    """Import JAX in another thread meanwhile.

    JAX alone: two threads that enter one package by different modules can see it half made.
    """

    def attempt() -> None:
        with contextlib.suppress(Exception):  # The import that needs it will say what is wrong.
            importlib.import_module("jax")

    importing = threading.Thread(target=attempt)
    importing.start()
    try:
        yield
    finally:
        importing.join()
