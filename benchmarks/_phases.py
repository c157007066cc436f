"""Time each part of one fit in this new process, and print the seconds as JSON.

Arguments: the method, a folder to write in, the keywords of ``load_study`` as JSON, and the name of
a clock in the ``time`` module.
"""

import gc
import importlib
import json
import sys
import time
from collections.abc import Callable
from typing import Any


def main(method_name: str, out: str, keywords: str, clock_name: str) -> None:
    from boldjax._cli.main import _OBJECTS_BETWEEN_COLLECTIONS

    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)  # as the command does
    clock = getattr(time, clock_name)
    seconds: dict[str, float] = {}

    def timed(name: str, work: Callable[[], Any]) -> Any:
        start = clock()
        value = work()
        seconds[name] = clock() - start
        return value

    fitting = timed(
        "import", lambda: importlib.import_module("boldjax._analyses.spike_slab.fitting")
    )
    import jax

    import boldjax
    from boldjax._job import Job
    from boldjax._methods import METHODS

    model, method, job = boldjax.SpikeSlab(), METHODS[method_name](), Job()
    reading = {"scaling": model.scaling, "high_pass": model.high_pass, **json.loads(keywords)}
    study = timed("reading", lambda: boldjax.study.load_study(**reading))
    problem = timed("statistics", lambda: fitting.build_problem(study, model))
    # The second time, nothing is traced, compiled or loaded.
    for name in ("compilation", "inference"):
        estimates = timed(name, lambda: fitting.estimate(study, problem, model, method, job))
    seconds["compilation"] -= seconds["inference"]
    result = timed(
        "summaries", lambda: fitting.assemble(study, problem, estimates, model, method, {}, job)
    )
    timed("writing", lambda: result.save(out, overwrite=True, report=False))

    found = estimates.diagnostics
    statistics = problem.target.statistics
    report = {
        "seconds": seconds,
        "sweeps": found.get("iterations") or found["warmup"] + found["draws"],
        "bytes": statistics.energy.nbytes + statistics.cross.nbytes,
        "device": jax.devices()[0].device_kind,
    }
    print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
