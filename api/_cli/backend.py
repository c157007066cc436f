"""How the command line sets up JAX. The library leaves JAX's configuration to its caller."""

import os
import sys

from ..study import InputError
from .cache import use_compilation_cache


def prepare_jax(device: str | None, distributed: bool) -> None:
    """Choose the device and turn on the compilation cache, through the environment.

    That costs no import of JAX. A distributed job must not look for its GPU before it has joined.
    """
    if "jax" not in sys.modules:
        use_compilation_cache()
        if device == "cpu" or (device == "gpu" and distributed):
            os.environ["JAX_PLATFORMS"] = "cpu" if device == "cpu" else "cuda,cpu"
    if device == "gpu" and not distributed:
        import jax

        if jax.default_backend() != "gpu":
            raise InputError(
                "JAX finds no GPU. Install boldjax with its cuda extra and check the driver, or "
                "use --device cpu."
            )
