"""What the benchmarks share: the real data's folder, whole-process timing, and tables."""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple


class Usage(NamedTuple):
    """A finished process's wall time, peak resident memory and standard output."""

    seconds: float
    gigabytes: float
    output: str


def data_folder() -> Path:
    """The folder of real data sets; stops the benchmark if it is not set."""
    folder = os.environ.get("BOLDJAX_DATA")
    if not folder:
        sys.exit("This benchmark needs real data: set BOLDJAX_DATA (see docs/development.md).")
    return Path(folder)


def cache_in(scratch: str | Path) -> dict[str, str]:
    return {
        "JAX_COMPILATION_CACHE_DIR": f"{scratch}/cache",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.05",
    }


def run_python(*arguments: object, env: Mapping[str, str] | None = None) -> Usage:
    """Run ``python arguments...`` as a new process and measure it."""
    command = [sys.executable, *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        start = time.perf_counter()
        process = subprocess.Popen(
            command, stdout=output, stderr=errors, env={**os.environ, **(env or {})}
        )
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        process.returncode = os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            sys.exit(f"{' '.join(command)} failed:\n{errors.read()}")
        bytes_per_unit = 1 if sys.platform == "darwin" else 1024
        return Usage(seconds, usage.ru_maxrss * bytes_per_unit / 1e9, output.read())


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table; floats get four significant digits."""
    print(f"\n{title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        cells = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)


def run_parts(description: str | None, **parts: Callable[[], None]) -> None:
    """Run the parts named on the command line, or all of them."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    chosen = parser.parse_args().parts or list(parts)
    if unknown := [name for name in chosen if name not in parts]:
        parser.error(f"no part {unknown[0]!r}; choose from {', '.join(parts)}")
    for name in chosen:
        parts[name]()
