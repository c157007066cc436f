"""Time each part of one fit in this new process, and print the seconds as JSON.

Arguments: the name of a clock in the ``time`` module, then those of a ``boldjax`` command.
"""

import importlib
import json
import sys
import time
from collections.abc import Callable
from typing import Any

# Each phase's functions, as the modules that call them know them
PHASES = {
    "reading": ["boldjax.study._runs.subject:read_study"],
    "statistics": [
        "boldjax._analyses.spike_slab.fitting:build_problem",
        "boldjax._analyses.spike_slab.fitting:build_noise_problem",
    ],
    "noise or joint model": ["boldjax._analyses.spike_slab.fitting:estimate"],
    "questions": ["boldjax._analyses.spike_slab.fitting:ask_all"],
    "writing": ["boldjax.results._storage:save"],
}


def main(clock_name: str, *command: str) -> None:
    from boldjax._cli import main as cli

    cli._collect_seldom()  # as the command does
    cli.prepare_jax(None, False)
    clock = getattr(time, clock_name)
    seconds = dict.fromkeys(("import", *PHASES), 0.0)

    def timed(phase: str, work: Callable[..., Any]) -> Callable[..., Any]:
        def run(*arguments: Any, **keywords: Any) -> Any:
            start = clock()
            value = work(*arguments, **keywords)
            seconds[phase] += clock() - start
            return value

        return run

    start = clock()
    for phase, functions in PHASES.items():
        for path, name in (function.split(":") for function in functions):
            module = importlib.import_module(path)
            setattr(module, name, timed(phase, getattr(module, name)))
    seconds["import"] = clock() - start
    if cli.main(command):
        sys.exit(1)
    print(json.dumps(seconds | {"the rest": clock() - start - sum(seconds.values())}))


if __name__ == "__main__":
    main(*sys.argv[1:])
