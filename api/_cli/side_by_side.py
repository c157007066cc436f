"""Running independent fits in processes of their own, as many at once as memory allows."""

import contextlib
import io
import os
import sys
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Task(NamedTuple):
    """A function that can be pickled, and the bytes of memory that it is expected to need."""

    work: Callable[[], Any]
    memory: float


class ProcessDied(Exception):
    """Stands for the value of a task whose process ended without one."""


def run_side_by_side(
    tasks: Mapping[str, Task], processes: int, memory: float
) -> Iterator[tuple[str, Any]]:
    """Start the tasks in order, and yield each one's name and value as it ends.

    What a task prints is held back until then, so that messages do not mix. One task runs even if
    it is expected to need more than ``memory``.
    """
    import multiprocessing
    from multiprocessing.connection import wait

    context = multiprocessing.get_context("spawn")  # JAX does not survive a fork.
    waiting = list(tasks)
    running: dict[Any, tuple[str, Any]] = {}

    def has_room(name: str) -> bool:
        needed = tasks[name].memory + sum(tasks[own].memory for own, _ in running.values())
        return not running or (len(running) < processes and needed <= memory)

    try:
        while waiting or running:
            while waiting and has_room(waiting[0]):
                name, (receiver, sender) = waiting.pop(0), context.Pipe(duplex=False)
                process = context.Process(target=_serve, args=(tasks[name].work, sender))
                with sender, _one_thread_for_algebra():
                    process.start()
                running[receiver] = name, process
            for ready in wait(list(running)):
                name, process = running.pop(ready)
                yield name, _collect(ready, process)
    finally:
        for _, process in running.values():
            process.terminate()
            process.join()


def _serve(work: Callable[[], Any], sender: "Connection") -> None:
    out, err = io.StringIO(), io.StringIO()
    with contextlib.suppress(KeyboardInterrupt):  # The parent says so, once for all.
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            value = work()
        sender.send((value, out.getvalue(), err.getvalue()))


def _collect(receiver: Any, process: Any) -> Any:
    try:
        with receiver:
            value, out, err = receiver.recv()
    except (EOFError, OSError):
        process.join()
        return ProcessDied(f"its process ended with status {process.exitcode}")
    process.join()
    print(err, end="", file=sys.stderr, flush=True)
    print(out, end="", flush=True)
    return value


@contextlib.contextmanager
def _one_thread_for_algebra() -> Iterator[None]:
    """Each process would otherwise start a thread per core, and they would wait for each other."""
    unset = [name for name in _THREAD_COUNTS if name not in os.environ]
    os.environ.update(dict.fromkeys(unset, "1"))
    try:
        yield
    finally:
        for name in unset:
            del os.environ[name]
