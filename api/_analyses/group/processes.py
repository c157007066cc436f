"""Joining the other processes of a fit, and leaving at once when one of them fails."""

import contextlib
import ipaddress
import os
import re
import socket
import sys
import traceback
from collections.abc import Iterator

from ...study import InputError

_HEARTBEAT_SECONDS = 60
_LOST_CONTACT = re.compile("gloo|nccl|coordination|DEADLINE_EXCEEDED|UNAVAILABLE", re.IGNORECASE)


@contextlib.contextmanager
def joined(
    coordinator: str | None, count: int | None, index: int | None, method: str
) -> Iterator[bool]:
    """Connect to the other processes, if any are named; yield whether this is the first."""
    if coordinator is None and count is None and index is None:
        yield True
        return
    if coordinator is None or count is None or index is None:
        raise InputError("--coordinator, --processes and --process-id go together. Give all three.")
    address = re.fullmatch(r".+:(\d{1,5})", coordinator)
    if not address or not 0 < int(address[1]) < 2**16:
        raise InputError(f"--coordinator takes HOST:PORT, not {coordinator!r}.")
    if not 0 <= index < count:
        raise InputError(f"--process-id counts from 0 and must be under --processes, not {index}.")
    if count > 1:
        require_shardable(method)

    import jax

    try:
        jax.distributed.initialize(
            coordinator,
            count,
            index,
            coordinator_bind_address=listening_address(coordinator) if index == 0 else None,
            cluster_detection_method="deactivate",
            heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        )
        yield index == 0
    except BaseException as error:
        status = _report(error)
        sys.stderr.flush()
        os._exit(status)  # an ordinary exit would wait for the others, who are waiting for us


def listening_address(coordinator: str) -> str:
    """Where process 0 listens: at the address given, unless the others could not reach it there.

    Many systems resolve their own name to a loopback address, which other machines do not.
    """
    host, _, port = coordinator.rpartition(":")
    if host.lower() == "localhost" or re.fullmatch(r"[0-9.]+|\[.*\]", host):
        return coordinator
    try:
        found = socket.getaddrinfo(host, None)
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"--coordinator: cannot find {host!r} ({error}). Check the name."
        ) from error
    if not any(ipaddress.ip_address(address[0]).is_loopback for *_, address in found):
        return coordinator
    print(
        f"Warning: on this machine {host} is a loopback address, so the coordinator listens on "
        "every interface. To choose one, give --coordinator its IP address.",
        file=sys.stderr,
    )
    return f"[::]:{port}"


def require_shardable(method: str) -> None:
    """Refuse a method that runs in one process only."""
    if method == "mcmc":
        raise InputError("MCMC runs in one process. For several, choose --method vb or svi.")


def leave() -> None:
    """Part from the others, so that they need not wait while the result is written."""
    import jax

    jax.distributed.shutdown()


def _report(error: BaseException) -> int:
    """Say why this process ends, and return its exit status."""
    if isinstance(error, InputError):
        message, status = str(error), 2
    elif isinstance(error, KeyboardInterrupt):
        message, status = "interrupted.", 130
    elif _LOST_CONTACT.search(str(error)):
        message, status = "lost contact with another process. Its output may say why.", 1
    else:
        message, status = "".join(traceback.format_exception(error)), 1
    print(f"boldjax: {message}", file=sys.stderr)
    return status
