"""Limits on size, and the check that work will fit in memory before it starts."""

import contextlib
import sys
from pathlib import Path

from ._errors import InputError

MAX_TABLE_BYTES = 256 * 2**20
MAX_GRID_VOXELS = 512**3
MAX_SCANS = 50_000
MAX_EVENTS = 100_000
MAX_CONDITIONS = 1_000
MAX_REGIONS = 100_000
MIN_SCANS = 8

_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse work that cannot fit in the memory left to this process.

    Args:
        size: Bytes needed.
        what: The work, as the subject of a sentence.
        remedy: A sentence on how to need less.
    """
    available = available_memory()
    if size > available:
        raise InputError(
            f"{what} needs about {in_bytes(size)} of memory, "
            f"but only {in_bytes(available)} is available. {remedy}"
        )


def in_bytes(size: float) -> str:
    """Write a number of bytes in the largest unit that suits it."""
    for unit, scale in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}"
    return f"{size:.0f} bytes"


def available_memory() -> int:
    """The least of what the machine, ``ulimit -v`` and a container or batch job allow."""
    import psutil

    used = psutil.Process().memory_info()
    allowances = [psutil.virtual_memory().available]
    if sys.platform == "linux":
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            allowances.append(address_space - used.vms)
        allowances += [limit - used.rss for limit in _control_group_limits()]
    return max(min(allowances), 0)


def _control_group_limits() -> list[int]:
    """Memory limits of this process's control group and of those above it, in either version."""
    files: list[Path] = []
    with contextlib.suppress(OSError, ValueError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, path = line.split(":", 2)
            if controller in ("", "memory"):
                name = "memory.limit_in_bytes" if controller else "memory.max"
                own = Path(path.lstrip("/"))
                files += [_CONTROL_GROUPS / controller / up / name for up in (own, *own.parents)]
    limits = []
    for file in files:
        with contextlib.suppress(OSError, ValueError):  # No such file, or the word "max".
            limits.append(int(file.read_text()))
    return limits
