"""Subjects dealt over devices and, after ``jax.distributed.initialize``, over processes."""

import contextlib
import functools
import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

__all__ = ["Shards", "identical_programs"]

PyTree = Any
_AXIS = "subjects"


class Shards:
    """Which process holds which subjects, and moves between host and devices.

    Every process must make the same calls in the same order. Each has the same number of
    ``places``, which divides among its devices; those beyond its own subjects are padding.

    Args:
        subjects: The size of the cohort.
        devices: Those of all processes, equally many in each; by default all there are.
    """

    def __init__(self, subjects: int, devices: Sequence[Any] | None = None) -> None:
        devices = sorted(devices or jax.devices(), key=lambda device: device.process_index)
        self.mesh = Mesh(np.array(devices), (_AXIS,))
        self.shares = np.array_split(np.arange(subjects), jax.process_count())
        self.own = self.shares[jax.process_index()]
        self.places = self.round_up(len(self.shares[0]))

    def round_up(self, count: int) -> int:
        """The fewest places, at least ``count``, that divide among a process's devices."""
        devices = len(self.mesh.local_devices)
        return -(-count // devices) * devices

    def distribute(self, own: PyTree) -> PyTree:
        """Join each process's (places, ...) arrays into global ones; no data leaves a process."""
        sharding = NamedSharding(self.mesh, PartitionSpec(_AXIS))
        return jax.tree.map(
            functools.partial(jax.make_array_from_process_local_data, sharding), own
        )

    def replicate(self, tree: PyTree) -> PyTree:
        """Put arrays that are equal in all processes on every device."""
        sharding = NamedSharding(self.mesh, PartitionSpec())
        return jax.tree.map(
            lambda leaf: jax.make_array_from_process_local_data(sharding, np.asarray(leaf)), tree
        )

    def local(self, tree: PyTree) -> PyTree:
        """This process's (places, ...) part of distributed arrays, on the host."""

        def fetch(array: jax.Array | np.ndarray) -> np.ndarray:
            if isinstance(array, np.ndarray):
                return array
            pieces = sorted(array.addressable_shards, key=lambda shard: shard.index[0].start or 0)
            return np.concatenate([shard.data for shard in pieces])

        return jax.tree.map(fetch, tree)

    def exchange(self, tree: PyTree) -> PyTree:
        """Stack every process's host arrays, of equal shapes, on a new first axis."""
        if len(self.shares) == 1:
            return jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree)
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(tree)

    def share(self, value: Any) -> list[Any]:
        """Every process's value, which may be anything that JSON holds."""
        return [json.loads(text) for text in self.share_bytes(json.dumps(value).encode())]

    def share_bytes(self, content: bytes) -> list[bytes]:
        """Every process's bytes, of any length."""
        sizes = self.exchange(len(content))
        rows = self.exchange(np.frombuffer(content.ljust(int(sizes.max())), np.uint8))
        return [row[:size].tobytes() for row, size in zip(rows, sizes, strict=True)]

    def gather(self, own: PyTree) -> PyTree:
        """Join each process's host arrays, its subjects first, into (subjects, ...) ones."""

        def join(array: np.ndarray) -> np.ndarray:
            if len(self.shares) == 1:
                return array[: len(self.own)]
            parts = self.exchange(self.pad(array))
            return np.concatenate([p[: len(s)] for p, s in zip(parts, self.shares, strict=True)])

        return jax.tree.map(join, own)

    def pad(self, array: np.ndarray) -> np.ndarray:
        """Repeat the last subject until a host array fills this process's places."""
        return array[np.minimum(np.arange(self.places), len(array) - 1)]


@contextlib.contextmanager
def identical_programs() -> Iterator[None]:
    """Keep Python's call stack out of the programs that several processes compile together.

    JAX 0.12 pairs CPU processes' messages by a fingerprint of the program that includes this
    stack. Processes that reach a joint sum by different calls would wait for each other for ever.
    """
    frames = jax.config.jax_traceback_in_locations_limit  # type: ignore[attr-defined]
    if jax.process_count() > 1:
        jax.config.update("jax_traceback_in_locations_limit", 0)
    try:
        yield
    finally:
        jax.config.update("jax_traceback_in_locations_limit", frames)


def per_shard(function: Callable[..., Any], mesh: Mesh | None) -> Callable[..., Any]:
    """Run ``function(by_subject, common) -> by_subject`` on each device's subjects."""
    if mesh is None:
        return function
    split = PartitionSpec(*mesh.axis_names)
    return jax.shard_map(
        function, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False
    )
