"""Marking a function as one kernel changes how it is compiled, and nothing else."""

import jax
import jax.numpy as jnp
import numpy as np

from boldjax.inference._compiling import SMALL, one_kernel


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
