"""What the libraries beneath us, the operating system and other processes can do to a fit."""

import functools
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest

from boldjax import models
from boldjax._analyses.activation.checks import delay_warnings
from boldjax._analyses.group.processes import listening_address
from boldjax._analyses.spike_slab.settings import SpikeSlab
from boldjax._cli import cache
from boldjax._cli.output import _checkpoint_folder
from boldjax._cli.side_by_side import ProcessDied, Task, run_side_by_side
from boldjax.models.statistics import delay_grid
from boldjax.results._folder import drafting


def squared_lengths(matrix, rows):
    return jax.vmap(lambda row: jnp.sum((matrix @ row) ** 2))(rows)


def as_our_code(source):
    """A function that seems to be in a new module of the package."""
    file = Path(models.__file__).with_name("new.py")
    return eval(compile(source, str(file), "eval"), {"jax": jax, "f": squared_lengths})


def test_the_program_that_one_jaxlib_miscomputes_is_right_in_our_code_whoever_compiles_it():
    rng = np.random.default_rng(0)
    matrix, rows = (rng.normal(size=(count, 3)).astype(np.float32) for count in (3, 40_000))
    ours_compiles = as_our_code("lambda *given: jax.jit(lambda *a: f(*a))(*given)")
    kernel = as_our_code("lambda *given: f(*given)")
    for run in (ours_compiles, jax.jit(lambda *given: kernel(*given))):
        np.testing.assert_allclose(run(matrix, rows), np.sum((rows @ matrix.T) ** 2, 1), 1e-3, 1e-4)


@pytest.mark.parametrize("shape", [(40_000, 3, 3), (20, 3, 70_000), (3, 70_000, 20), (48, 7, 512)])
def test_the_matrix_products_that_are_left_to_the_faulty_library_are_right(shape):
    rng = np.random.default_rng(0)
    left, right = (rng.standard_normal(own, np.float32) for own in (shape[:2], shape[1:]))
    found = as_our_code("lambda a, b: jax.jit(lambda a, b: a @ b)(a, b)")(left, right)
    np.testing.assert_allclose(found, left.astype(float) @ right, atol=1e-4 * shape[1] ** 0.5)


@pytest.mark.skipif(jaxlib.__version__ != "0.10.2", reason="only this release is given options")
def test_a_callers_own_programs_are_compiled_as_before(monkeypatch):
    monkeypatch.setattr(models._miscompiling, "_PACKAGE", str(Path(models.__file__).parent))
    monkeypatch.setattr(models._miscompiling, "NO_FUSIONS", ("no_such_option", ""))
    assert jax.jit(lambda x: x + 1)(1) == 2
    with pytest.raises(Exception, match="no_such_option"):
        jax.jit(as_our_code("lambda x: x + 1"))(1)


def test_a_cache_entry_that_was_cut_short_is_replaced_in_silence(tmp_path):
    code = """
import os, pathlib
from boldjax._cli.backend import prepare_jax
prepare_jax("cpu", False)
import jax
def double(x): return 2 * x
jax.jit(double)(1.0)
(entry,) = pathlib.Path(os.environ["JAX_COMPILATION_CACHE_DIR"]).glob("jit_double-*")
for size in (100, 0):
    os.truncate(entry, size)
    jax.clear_caches()
    print(jax.jit(double)(1.0), entry.stat().st_size > 100)
"""
    settings = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | settings, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("2.0 True\n" * 2, "")


def test_the_cache_loses_its_oldest_entries_and_keeps_processors_apart(tmp_path):
    labels = set()
    for age, flags in enumerate(("avx2", "avx2", "avx2 avx512f")):
        (tmp_path / "cpuinfo").write_text(f"cpu MHz : {age}\nflags : {flags}\n")
        labels.add(label := cache.processor_label(tmp_path / "cpuinfo"))
        entry = tmp_path / label / f"jit_{age}-cache"
        entry.parent.mkdir(exist_ok=True)
        entry.write_bytes(bytes(100))
        os.utime(entry, (1000 - age, 1000 - age))
    cache.prune(tmp_path, 250)
    assert len(labels) == 2
    assert sorted(path.name for path in tmp_path.glob("*/*")) == ["jit_0-cache", "jit_1-cache"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_worker_forked_after_jax_has_started_is_told_the_remedy_and_an_earlier_one_is_not():
    code = """
import multiprocessing, boldjax, jax
def fit():
    try: boldjax._forking.refuse_forked_jax()
    except boldjax.InputError as error: return str(error)
for _ in range(2):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply_async(fit).get(60))
    jax.devices()
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    before, after = done.stdout.splitlines()
    assert before == "None" and "get_context('spawn')" in after


def test_an_existing_folder_needs_nothing_that_windows_lacks(tmp_path, monkeypatch):
    monkeypatch.setattr(Path, "is_mount", None)
    assert _checkpoint_folder(tmp_path).name == f"{tmp_path.name}.checkpoint"


def test_fits_whose_long_names_begin_alike_leave_each_others_drafts_alone(tmp_path):
    first, second = (tmp_path / f"{'task-long_' * 6}model-{name}" for name in "ab")
    with drafting(first, overwrite=False) as slow:
        with drafting(second, overwrite=False) as quick:
            (quick / "map").write_text("b")
        (slow / "map").write_text("a")
    assert [(folder / "map").read_text() for folder in (first, second)] == ["a", "b"]


@pytest.mark.parametrize(
    ("host", "resolved", "bound"),
    [
        ("node1", "127.0.1.1", "[::]"),
        ("node1", "192.0.2.1", "node1"),
        ("localhost", "127.0.0.1", "localhost"),
        ("127.0.0.1", "127.0.0.1", "127.0.0.1"),
    ],
)
def test_the_coordinator_listens_where_other_machines_reach_it(monkeypatch, host, resolved, bound):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: [(0, 0, 0, "", (resolved, 0))])
    assert listening_address(f"{host}:29500") == f"{bound}:29500"


@pytest.mark.parametrize(("memory", "first"), [(2, "quick"), (1.5, "slow")])
def test_tasks_run_side_by_side_only_if_memory_allows(memory, first):
    slow = functools.partial(time.sleep, 600 if memory == 2 else 0.3)
    tasks = {"slow": Task(slow, 1), "quick": Task(functools.partial(os._exit, 9), 1)}
    outcomes = run_side_by_side(tasks, 2, memory)
    name, value = next(outcomes)
    outcomes.close()
    assert (name, isinstance(value, ProcessDied)) == (first, first == "quick")


@pytest.mark.parametrize("points", [2, 3, 5, 12])
def test_delays_at_the_edge_are_warned_of_on_a_grid_of_any_size(points):
    model = SpikeSlab(delay_points=points)
    grid = delay_grid(model.min_delay, model.max_delay, points)
    assert "too late" in delay_warnings(np.full(20, grid[0]), model)[0]
    assert "too early" in delay_warnings(np.full(20, grid[-1]), model)[0]
    assert delay_warnings(np.full(20, grid.mean()), model) == []
