"""What XLA is told about programs that its defaults for a CPU do not suit."""

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import jaxlib
from jax.experimental.xla_metadata import set_xla_metadata

from ..models._miscompiling import NO_FUSIONS

LIGHT: dict[str, Any] = {"xla_backend_optimization_level": 1}
_DISABLED = "xla_disable_hlo_passes"
_HAS_OLDER_GENERATOR = jaxlib.__version__.startswith("0.10.")
# No threads, no library's sums and little optimising: on small arrays none pays.
SMALL = LIGHT | {_DISABLED: "cpu-parallel-task-assigner"} | dict([NO_FUSIONS])
# For a program that runs for less time than it takes to compile. The older code generator, which
# only jaxlib 0.10 has, needs half as long.
BRIEF = SMALL | ({"xla_cpu_use_fusion_emitters": False} if _HAS_OLDER_GENERATOR else {})
# For a few operations on a few hundred numbers, in a third of that time again
TINY = BRIEF | {"xla_backend_optimization_level": 0}
# Unless asked, XLA leaves half of an AVX-512 register unused.
WIDE: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}


def whole_sums(options: dict[str, Any]) -> dict[str, Any]:
    """These options, and a long sum as one kernel. XLA's tree of three compiles far more slowly."""
    passes = [options[_DISABLED]] if _DISABLED in options else []
    return options | {_DISABLED: ",".join([*passes, "tree_reduction_rewriter"])}


# For a brief program with many long sums, which only the older generator vectorises whole
BRIEF_SUMS = whole_sums(BRIEF) if _HAS_OLDER_GENERATOR else BRIEF


def on_cpu(options: dict[str, Any]) -> dict[str, Any] | None:
    """The compiler's options, unless the device is another."""
    return options if jax.default_backend() == "cpu" else None


class Compiling:
    """A jitted function, traced now and compiled by a pool's thread. A call waits for that.

    Args:
        pool: Where to compile.
        options: The compiler's, if the device is a CPU.
        jitted: The function.
        *arguments: Its arguments or their shapes. Calls leave the static ones out.

    Attributes:
        shapes: Of what it returns, from which the next function can be traced meanwhile.
    """

    def __init__(
        self, pool: Executor, options: dict[str, Any], jitted: Any, *arguments: Any
    ) -> None:
        lowered = jitted.lower(*arguments)
        self.shapes = lowered.out_info
        self._compiled = pool.submit(lowered.compile, on_cpu(options))

    def __call__(self, *arguments: Any) -> Any:
        return self._compiled.result()(*arguments)


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, XLA dispatches each operation singly, which takes longer than a small one does.

    It compiles a loop whole only if that touches under a kilobyte. This gives ``function`` the
    mark that such a loop gets. It must not scatter, sort or call LAPACK, and so must not be put
    under ``vmap``. Its arguments are pytrees of numbers.
    """
    compiled = jax.jit(function)

    @jax.jit
    def using_everything(*arguments: Any) -> tuple[Any, Any]:
        # jaxlib 0.10 aborts if a marked function has an argument that it does not read.
        firsts = [leaf.ravel()[0].astype("float32") for leaf in jax.tree.leaves(arguments)]
        return sum(firsts), compiled(*arguments)

    def marked(*arguments: Any) -> Any:
        token, results = using_everything(*arguments)
        token = set_xla_metadata(token, xla_cpu_small_call="true", inlineable="false")
        return jax.lax.optimization_barrier((token, results))[1]

    @functools.wraps(function)
    def on_any_device(*arguments: Any) -> Any:
        return jax.lax.platform_dependent(*arguments, cpu=marked, default=compiled)

    return on_any_device
