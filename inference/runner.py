"""The one chain runner: jitted blocks of sweeps, running means, thinned draws, checkpoints."""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from ..models._threads import usable_cores
from ._algebra import put_block
from ._compiling import BRIEF_SUMS, SMALL, TINY, Compiling, on_cpu
from ._precision import at_this_precision
from ._progress import progress_bar
from .checkpoint import Checkpoint, fingerprint

__all__ = ["Chains", "Record", "Sampler", "run_chains"]

PyTree = Any
_MEMORY_BUDGET = 256 * 2**20
_BRIEF_WORK = 2e8  # sweeps times values of data, below which compiling is the longer part


class Record(NamedTuple):
    """What to keep of one sweep; each part is a dict of arrays.

    Attributes:
        trace: Small values, kept for every draw.
        average: Values of any size, of which only the mean over draws is kept.
        snapshot: Large values, kept for as many evenly spaced draws as the memory budget allows.
    """

    trace: dict[str, Any]
    average: dict[str, Any]
    snapshot: dict[str, Any]


class Sampler(NamedTuple):
    """A Markov kernel as pure functions. ``data`` is any pytree of arrays.

    Attributes:
        init: ``(key, data) -> state``. Different keys should give dispersed starts.
        step: ``(key, state, data) -> (state, info)``.
        record: ``(state, info, data) -> Record``.
        adapt: ``(state, info, sweep, data) -> state``, applied after each warm-up sweep only.
    """

    init: Callable[..., Any]
    step: Callable[..., tuple[Any, Any]]
    record: Callable[..., Record]
    adapt: Callable[..., Any] | None = None


class Chains(NamedTuple):
    """What :func:`run_chains` keeps, as NumPy arrays with chains on the first axis.

    Attributes:
        trace: (chains, draws, ...) each.
        average: (chains, ...) each, in float64.
        snapshot: (chains, kept, ...) each.
        state: Each chain's last state.
    """

    trace: dict[str, np.ndarray]
    average: dict[str, np.ndarray]
    snapshot: dict[str, np.ndarray]
    state: list[Any]


@dataclasses.dataclass
class _Chain:
    """One chain's progress, in the form in which a checkpoint holds it."""

    state: PyTree
    sweeps: int = 0
    total: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    traces: list[dict[str, np.ndarray]] = dataclasses.field(default_factory=list)
    snapshots: list[dict[str, np.ndarray]] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(frozen=True)
class _Plan:
    """Where blocks end and which draws are kept. Neither depends on the clock."""

    warmup: int
    draws: int
    block: int
    capacity: int  # snapshots per chain

    @property
    def thin(self) -> int:
        return math.ceil(self.draws / self.capacity)

    @property
    def slots(self) -> int:
        return math.ceil(self.block / self.thin)

    def stride(self, drawn: int) -> int:
        """Draws between snapshots: ``thin``, doubled whenever a longer run fills the budget."""
        stride = self.thin
        while math.ceil(drawn / stride) > self.capacity:
            stride *= 2
        return stride


def run_chains(
    sampler: Sampler,
    data: PyTree,
    *,
    seed: int,
    chains: int,
    warmup: int,
    draws: int,
    max_draws: int | None = None,
    converged: Callable[[Chains], bool] | None = None,
    block: int = 20,
    memory_budget: int = _MEMORY_BUDGET,
    progress: bool | str = False,
    checkpoint: Path | None = None,
    small_operations: bool = False,
) -> Chains:
    """Run chains side by side, one thread each, from one compiled program.

    Args:
        sampler: The kernel. Passing the same functions again reuses their compiled program.
        data: Passed to the kernel as an argument, so that it is not compiled in as a constant.
        seed: Sweep ``i`` of chain ``c`` draws from a key made of ``seed``, ``c`` and ``i`` alone.
        chains: Number of chains.
        warmup: Sweeps discarded per chain.
        draws: Sweeps kept per chain.
        max_draws: With ``converged``, the most draws to which the chains may be extended.
        converged: Asked after ``draws``, and after each extension by half, whether to stop.
        block: Sweeps between returns to Python, for the progress bar and checkpoints.
        memory_budget: Bytes for all chains' snapshots. At least one per chain is kept.
        progress: Whether to show a progress bar on standard error, or its label.
        checkpoint: A file to save progress in, and to continue from if it exists. A continued
            run gives exactly the result of an uninterrupted one.
        small_operations: Whether a sweep is made of operations that take microseconds. On a CPU
            they are then not shared among threads, handed to a library or optimised hard, each of
            which would cost more than it saves.
    """
    data = jax.device_put(data)
    key = jax.eval_shape(jax.random.key, 0)
    with ThreadPoolExecutor(1) as background:
        options, jitted = BRIEF_SUMS if small_operations else {}, jax.jit(_start, static_argnums=0)
        start = Compiling(background, options, jitted, sampler, key, data)
        seeding = background.submit(at_this_precision(_chain_keys), seed, chains)
        snapshot = _sweep.eval_shape(sampler, key, start.shapes, data)[2].snapshot
        snapshot_bytes = chains * sum(leaf.size * leaf.dtype.itemsize for leaf in snapshot.values())
        plan = _Plan(warmup, draws, block, max(1, memory_budget // max(1, snapshot_bytes)))
        counters = [np.int32(0)] * 4
        work = (warmup + draws) * sum(leaf.size for leaf in jax.tree.leaves(data))
        options = BRIEF_SUMS if work < _BRIEF_WORK else SMALL
        advance = _run_block.lower(
            sampler, plan.block, plan.slots, key, start.shapes, data, *counters
        ).compile(on_cpu(options) if small_operations else None)
        keys = seeding.result()

    store = None
    if checkpoint is not None:
        # The data alone tell neither two kernels apart, nor two truncations of one.
        kernel = sampler.step.__module__, [leaf.shape for leaf in jax.tree.leaves(start.shapes)]
        store = Checkpoint(checkpoint, fingerprint(data, kernel, seed, chains, plan, max_draws))
    saved = store.load() if store else None
    if saved is None:
        running = [_Chain(start(key, data)) for key in keys]
    else:
        running = [_restore(chain, start.shapes) for chain in saved["chains"]]

    label = progress if isinstance(progress, str) else "Sampling"
    done = sum(chain.sweeps for chain in running)
    target = saved["target"] if saved else draws
    total = chains * (warmup + target)
    with progress_bar(
        None, label, unit="sweep", initial=done, total=total, disable=not progress
    ) as bar:
        while True:
            bar.total = chains * (warmup + target)
            _run_to(target, running, keys, advance, data, plan, bar, store)
            result = _collect(running, target)
            if converged is None or target >= (max_draws or draws) or converged(result):
                return result
            target = min(target + math.ceil(target / 2), max_draws or draws)


def _chain_keys(seed: int, chains: int) -> list[jax.Array]:
    """By one program: operation by operation, they would compile four."""
    make = _chain_key.lower(np.int64(seed), np.uint32(0)).compile(on_cpu(TINY))
    return [make(np.int64(seed), np.uint32(chain)) for chain in range(chains)]


@jax.jit
def _chain_key(seed: jax.Array, chain: jax.Array) -> jax.Array:
    return jax.random.fold_in(jax.random.key(seed), chain)


def _start(sampler: Sampler, key: jax.Array, data: PyTree) -> PyTree:
    """The first state, with fixed types for its Python scalars, as a compiled loop needs."""
    state = sampler.init(key, data)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


@functools.partial(jax.jit, static_argnums=0)
def _sweep(
    sampler: Sampler, key: jax.Array, state: PyTree, data: PyTree
) -> tuple[Any, Any, Record]:
    """Jitted so that it is traced once, for its shapes and for the loop."""
    state, info = sampler.step(key, state, data)
    return state, info, sampler.record(state, info, data)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run_block(
    sampler: Sampler,
    block: int,
    slots: int,
    key: jax.Array,
    state: PyTree,
    data: PyTree,
    first: jax.Array,
    count: jax.Array,
    warmup: jax.Array,
    stride: jax.Array,
) -> tuple[PyTree, Record]:
    """Run ``count`` sweeps from sweep ``first``; all are warm-up or all are draws."""

    def sweep(index: jax.Array, carry: tuple[PyTree, Record]) -> tuple[PyTree, Record]:
        state, kept = carry
        state, info, record = _sweep(sampler, jax.random.fold_in(key, first + index), state, data)
        if sampler.adapt is not None:
            adapt = sampler.adapt
            state = jax.lax.cond(
                first < warmup, lambda: adapt(state, info, first + index, data), lambda: state
            )
        # Sweeps between two snapshots overwrite the slot of the next, which comes last.
        drawn = first - warmup
        slot = -((-drawn - index) // stride) + (-drawn // stride)
        return state, Record(
            put_block(kept.trace, index, record.trace),
            jax.tree.map(jnp.add, kept.average, record.average),
            jax.tree.map(
                lambda all, one: all.at[slot].set(one, mode="drop"), kept.snapshot, record.snapshot
            ),
        )

    shape = _sweep.eval_shape(sampler, key, state, data)[2]
    empty = Record(
        jax.tree.map(lambda leaf: jnp.zeros((block, *leaf.shape), leaf.dtype), shape.trace),
        jax.tree.map(
            lambda leaf: jnp.zeros(leaf.shape, jnp.promote_types(leaf.dtype, jnp.float32)),
            shape.average,
        ),
        jax.tree.map(lambda leaf: jnp.zeros((slots, *leaf.shape), leaf.dtype), shape.snapshot),
    )
    return jax.lax.fori_loop(jnp.zeros_like(count), count, sweep, (state, empty))


def _advance(chain: _Chain, end: int, run_block: Callable[..., Any], plan: _Plan) -> int:
    """Run one chain's next block, not beyond sweep ``end``; return the sweeps made."""
    drawn = chain.sweeps - plan.warmup
    count = min(plan.block, (plan.warmup if drawn < 0 else end) - chain.sweeps)
    stride = plan.stride(drawn + count)
    state, kept = run_block(chain.state, *map(np.int32, (chain.sweeps, count, plan.warmup, stride)))
    chain.state = jax.block_until_ready(state)
    chain.sweeps += count
    if drawn >= 0:
        kept = jax.device_get(kept)
        chain.traces.append({name: value[:count] for name, value in kept.trace.items()})
        for name, value in kept.average.items():
            chain.total[name] = chain.total.get(name, 0.0) + np.asarray(value, np.float64)
        chain.snapshots = chain.snapshots[:: stride // plan.stride(drawn)] + [
            {name: value[slot].copy() for name, value in kept.snapshot.items()}
            for slot in range(math.ceil((drawn + count) / stride) - math.ceil(drawn / stride))
            if kept.snapshot
        ]
    return count


def _run_to(
    draws: int,
    running: list[_Chain],
    keys: list[jax.Array],
    advance: Callable[..., Any],
    data: PyTree,
    plan: _Plan,
    bar: tqdm,
    store: Checkpoint | None,
) -> None:
    """Bring every chain to ``draws`` draws, pausing them all whenever a checkpoint is due."""
    end = plan.warmup + draws
    pause = threading.Event()

    @at_this_precision
    def work(key: jax.Array, chain: _Chain) -> None:
        while chain.sweeps < end and not pause.is_set():
            bar.update(
                _advance(chain, end, lambda state, *at: advance(key, state, data, *at), plan)
            )
            if store is not None and store.is_due():
                pause.set()

    with ThreadPoolExecutor(min(len(running), usable_cores())) as pool:
        while any(chain.sweeps < end for chain in running):
            pause.clear()
            try:
                list(pool.map(work, keys, running))
            finally:
                pause.set()  # an interrupt must not wait for the chains to finish
            if store is not None and store.is_due():
                store.save({"target": draws, "chains": [_stow(chain) for chain in running]})


def _stow(chain: _Chain) -> dict[str, Any]:
    return {**vars(chain), "state": jax.device_get(jax.tree.leaves(chain.state))}


def _restore(saved: dict[str, Any], state_shape: PyTree) -> _Chain:
    state = jax.tree.unflatten(jax.tree.structure(state_shape), saved["state"])
    return _Chain(**{**saved, "state": jax.device_put(state)})


def _collect(running: list[_Chain], draws: int) -> Chains:
    first = running[0]
    return Chains(
        trace={
            name: np.stack([np.concatenate([part[name] for part in c.traces]) for c in running])
            for name in first.traces[0]
        },
        average={name: np.stack([c.total[name] for c in running]) / draws for name in first.total},
        snapshot={
            name: np.array([[one[name] for one in c.snapshots] for c in running])
            for name in (first.snapshots[0] if first.snapshots else ())
        },
        state=[jax.device_get(chain.state) for chain in running],
    )
