"""Spread NumPy's work on many small arrays over the cores that the job was given."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import threadpoolctl

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
_worker = threading.local()


def usable_cores() -> int:
    """A batch job may have been given only some of the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(
    work: Callable[[Item], Outcome], items: Iterable[Item], cores_each: int = 1
) -> list[Outcome]:
    """``[work(item) for item in items]``, by threads, whose number changes no outcome."""
    return list(in_order(work, items, _own_cores() // cores_each))


def in_order(
    work: Callable[[Item], Outcome], items: Iterable[Item], at_once: int
) -> Iterator[Outcome]:
    """Yield what :func:`side_by_side` would return, from at most ``at_once`` threads.

    Each thread spreads its own work over its share of the cores, and no further.
    """
    items, cores = list(items), _own_cores()
    threads = min(at_once, len(items), cores)
    with one_blas_thread():
        if threads <= 1:
            yield from map(work, items)
            return
        share = _worker, "cores", cores // threads
        pool = ThreadPoolExecutor(threads, initializer=setattr, initargs=share)
        try:
            yield from pool.map(work, items)
        finally:
            pool.shutdown(cancel_futures=True)  # an interrupt must not wait for the queue


def _own_cores() -> int:
    return getattr(_worker, "cores", None) or usable_cores()


def one_blas_thread() -> contextlib.AbstractContextManager[Any]:
    """Within this, products round alike on any number of cores, and leave the others free."""
    return _libraries().limit(limits=1, user_api="blas")


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()
