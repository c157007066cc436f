"""The command line's cache of compiled programs: where it is, and keeping it sound and small."""

import contextlib
import glob
import hashlib
import os
import platform
import re
import warnings
from pathlib import Path
from typing import Any

_LARGEST_CACHE = 2**30  # bytes
_UNREADABLE = "Error reading persistent compilation cache entry for '(.+?)'"
_PROCESSOR_FACTS = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU part")


def use_compilation_cache() -> None:
    """Keep compiled programs, so that the next subject of a similar size starts at once."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        import platformdirs

        top = platformdirs.user_cache_path("boldjax") / "compiled"
        folder = top / processor_label()
        try:
            top.mkdir(mode=0o700, parents=True, exist_ok=True)
            folder.mkdir(exist_ok=True)
        except OSError:
            return  # a read-only home, as in many containers: compile each time
        if not os.access(folder, os.W_OK):
            return
        prune(top, _LARGEST_CACHE)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
    _replace_damaged_entries(Path(os.environ["JAX_COMPILATION_CACHE_DIR"]))


def processor_label(description: Path = Path("/proc/cpuinfo")) -> str:
    """Names a kind of processor. A cluster's nodes share a home, but not their machine code."""
    try:
        first = description.read_text(encoding="utf-8", errors="replace").partition("\n\n")[0]
        facts = [line for line in first.splitlines() if line.startswith(_PROCESSOR_FACTS)]
    except OSError:
        facts = []
    digest = hashlib.sha256("\n".join(facts or [platform.node()]).encode(errors="replace"))
    return f"{platform.machine()}-{digest.hexdigest()[:12]}"


def prune(folder: Path, most: int) -> None:
    """Delete the entries that were used longest ago, until the rest take at most ``most`` bytes."""
    entries = []
    for path in folder.rglob("*-cache"):
        with contextlib.suppress(OSError):  # Another command may be pruning too.
            status = path.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(entries, reverse=True):
        most -= size
        if most < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def _replace_damaged_entries(folder: Path) -> None:
    """JAX warns of an entry that was cut short, compiles, and then writes only if none is there."""
    show = warnings.showwarning

    def repair_or_show(message: Warning | str, *place: Any, **more: Any) -> None:
        if program := re.match(_UNREADABLE, str(message)):
            with contextlib.suppress(OSError):
                for path in folder.glob(f"{glob.escape(program[1])}-*-cache"):
                    path.unlink(missing_ok=True)
                return
        show(message, *place, **more)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = repair_or_show  # type: ignore[assignment]
