"""A forked copy of a process that has used JAX lacks JAX's threads, and would wait for ever."""

import os
import sys

_lost_threads = False


def watch_for_forks() -> None:
    """Let a forked child know what it has inherited."""
    if hasattr(os, "register_at_fork"):  # Windows cannot fork.
        os.register_at_fork(after_in_child=_note_fork)


def refuse_forked_jax() -> None:
    """Refuse to compute in a process that was forked after its parent had started JAX."""
    if _lost_threads:
        from .study import InputError

        raise InputError(
            "This process was forked from one that had already used JAX, so a fit here would hang. "
            "Start the workers afresh: use multiprocessing.get_context('spawn').Pool(), or "
            "joblib.Parallel, or the command 'boldjax bids --nprocs N'."
        )


def _note_fork() -> None:
    global _lost_threads
    # JAX does not say in public whether it has started, and asking for a device would start it.
    has_started = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    _lost_threads = bool(has_started)
