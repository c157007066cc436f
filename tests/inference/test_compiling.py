"""How a function is compiled changes nothing else."""

import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

from boldjax.inference._compiling import SMALL, TINY, Compiling, one_kernel


def walk(position, steps, unread):
    def step(index, position):
        return jax.lax.cond(index % 2, jnp.cos, jnp.cumsum, position)

    return steps, jax.lax.fori_loop(0, steps, step, position)


ARGUMENTS = np.linspace(0, 1, 8, dtype=np.float32), 5, {"never": np.ones((2, 3), bool)}


def test_one_kernel_gives_the_same_results_though_an_argument_is_unread():
    compiled = jax.jit(one_kernel(walk)).lower(*ARGUMENTS).compile(SMALL)
    for marked, plain in zip(compiled(*ARGUMENTS), walk(*ARGUMENTS), strict=True):
        np.testing.assert_allclose(marked, plain, 1e-5)


def test_the_mark_is_for_a_cpu_alone():
    traced = jax.jit(one_kernel(walk)).trace(*ARGUMENTS)
    assert "xla_cpu_small_call" in traced.lower(lowering_platforms=("cpu",)).as_text()
    assert "xla_cpu_small_call" not in traced.lower(lowering_platforms=("cuda",)).as_text()


def test_a_function_is_traced_from_the_shapes_of_one_that_is_not_compiled_yet():
    with ThreadPoolExecutor(1) as pool:
        gate = threading.Event()
        pool.submit(gate.wait, 60)
        first = Compiling(pool, TINY, jax.jit(walk), *ARGUMENTS)
        second = Compiling(pool, SMALL, jax.jit(jnp.sum), first.shapes[1])
        gate.set()
        total = second(first(*ARGUMENTS)[1])
    np.testing.assert_allclose(total, walk(*ARGUMENTS)[1].sum(), 1e-5)
