"""Spread NumPy's work on many small arrays over the cores that the job was given."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import threadpoolctl

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def usable_cores() -> int:
    """A batch job may have been given only some of the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(
    work: Callable[[Item], Outcome], items: Iterable[Item], cores_each: int = 1
) -> list[Outcome]:
    """``[work(item) for item in items]``, by threads, whose number changes no outcome."""
    pool = ThreadPoolExecutor(max(1, usable_cores() // cores_each))
    with one_blas_thread():
        try:
            return list(pool.map(work, items))
        finally:
            pool.shutdown(cancel_futures=True)  # an interrupt must not wait for the queue


def one_blas_thread() -> contextlib.AbstractContextManager[Any]:
    """Within this, products round alike on any number of cores, and leave the others free."""
    return _libraries().limit(limits=1, user_api="blas")


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()
