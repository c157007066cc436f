"""A study at full size, as whole processes beside nilearn's AR(1) GLM.

    python -m benchmarks.large_study [workload] [conditions]

The workload is 235,375 voxels, two gzipped runs of 300 scans, eight conditions, six confounds and
two contrasts.
"""

import itertools
import json
import shutil
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np

from ._harness import Usage, cache_in, print_table, run_parts, run_python
from ._large_study import CONTRASTS, study_files, write_study


def fit(folder: Path, method: str, *flags: str) -> tuple[Usage, dict[str, float]]:
    """One ``boldjax fit`` without its report: the process's usage, and its seconds by phase."""
    inputs = [part for key, own in study_files(folder).items() for part in (f"--{key}", *own)]
    output = ("--out", folder / method, "--overwrite", "--quiet", "--no-report")
    command = ("fit", *inputs, *output, f"--method={method}", *flags)
    usage = run_python("-m", "benchmarks._phases", "perf_counter", *command, env=cache_in(folder))
    return usage, json.loads(usage.output)


def workload() -> None:
    contrasts = [f"--contrast={name}={expression}" for name, expression in CONTRASTS.items()]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        _write_apart(folder, 2, 8)
        peer = run_python("-m", "benchmarks._large_study", folder, folder / "nilearn")
        rows, phases = [["nilearn", peer.seconds, 1.0, peer.gigabytes]], []
        for method in ("vb", "mcmc"):
            shutil.rmtree(folder / "cache", ignore_errors=True)
            for cache in ("cold", "warm"):
                usage, seconds = fit(folder, method, *contrasts)
                name = f"{method}, {cache}"
                rows.append([name, usage.seconds, usage.seconds / peer.seconds, usage.gigabytes])
                phases.append([name, *seconds.values()])
            for cache in ("cold", "warm"):
                usage, name = _further_contrast(folder, method), f"contrast, {method}, {cache}"
                rows.append([name, usage.seconds, usage.seconds / peer.seconds, usage.gigabytes])
        print_table("Whole processes", ["Command", "Seconds", "Time ratio", "Peak GB"], rows)
        print_table("Seconds by phase", ["Method, cache", *seconds], phases)
        header = ["Method", "Folder MB", "% of z > 5", "Warnings", "result.contrast, time ratio"]
        print_table(
            "Results", header, (_check(folder, own, peer.seconds) for own in ("vb", "mcmc"))
        )


def _further_contrast(folder: Path, method: str) -> Usage:
    """On a copy of the stored fit. The command has a cache of its own, empty at first."""
    shutil.copytree(folder / method, folder / "copy", dirs_exist_ok=True)
    command = ("contrast", folder / "copy", "third=c04 - c05", "--no-report", "--quiet")
    return run_python("-m", "boldjax", *command, env=cache_in(folder / f"contrast-{method}"))


def _write_apart(folder: Path, *sizes: int) -> None:
    """In a process of its own, since a child's peak memory starts from its parent's."""
    call = f"write_study(Path({str(folder)!r}), {', '.join(map(str, sizes))})"
    run_python("-c", f"from {write_study.__module__} import Path, write_study; {call}")


def _check(folder: Path, method: str, peer_seconds: float) -> list[object]:
    import boldjax

    result, found = boldjax.load(folder / method), []
    for name in (*result.conditions, *CONTRASTS):
        z = nib.load(folder / "nilearn" / f"{name}.nii.gz").get_fdata()[result.space.mask]
        found.append(result.values("active", name)[z > 5].mean())
    result.contrast("c04 - c05")
    start = time.perf_counter()
    result.contrast("c06 - c07")
    ratio = (time.perf_counter() - start) / peer_seconds
    size = sum(path.stat().st_size for path in (folder / method).iterdir()) / 1e6
    return [method, size, 100 * float(np.min(found)), len(result.warnings), ratio]


def conditions() -> None:
    """A 3 mm brain. A hundred conditions have one or two trials each."""
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        folder, base = Path(scratch), {}
        for count in (3, 30, 100):
            _write_apart(folder, 3, count)
            for method, cache in itertools.product(("vb", "mcmc"), ("cold", "warm")):
                if cache == "cold":
                    shutil.rmtree(folder / "cache", ignore_errors=True)
                usage = fit(folder, method)[0]
                ratio = usage.seconds / base.setdefault((method, cache), usage.seconds)
                rows.append([count, f"{method}, {cache}", usage.seconds, ratio, usage.gigabytes])
    print_table("By conditions", ["Conditions", "Method", "Seconds", "Over three's", "GB"], rows)


if __name__ == "__main__":
    run_parts(__doc__, workload=workload, conditions=conditions)
