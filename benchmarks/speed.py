"""Whole processes beside nilearn's GLM on the attention data, where our time goes, and scaling.

    python -m benchmarks.speed [processes] [phases] [scaling]

boldjax runs on JAX's default device: a GPU if there is one, unless JAX_PLATFORMS=cpu.
"""

import json
import shutil
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np

from ._harness import Usage, data_folder, print_table, run_parts, run_python

ROUNDS = 3


def attention_files() -> dict[str, object]:
    folder = data_folder() / "attention"
    names = {
        "bold": "bold.nii.gz",
        "events": "events_visual.tsv",
        "confounds": "confounds.tsv",
        "mask": "mask.nii.gz",
    }
    return {**{key: str(folder / name) for key, name in names.items()}, "slice_time_ref": 0.5}


def cache_in(scratch: str) -> dict[str, str]:
    return {
        "JAX_COMPILATION_CACHE_DIR": f"{scratch}/cache",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.05",
    }


def fit_command(scratch: str, files: dict[str, object], *flags: str) -> Usage:
    inputs = [f"--{key.replace('_', '-')}={value}" for key, value in files.items()]
    output = ("--out", f"{scratch}/out", "--overwrite", "--quiet")
    return run_python("-m", "boldjax", "fit", *inputs, *output, *flags, env=cache_in(scratch))


def processes() -> None:
    """The commands take turns, so that a busy spell on the machine falls on all alike."""
    with tempfile.TemporaryDirectory() as scratch:
        files, peer = attention_files(), (data_folder() / "attention", f"{scratch}/z.nii.gz")
        vb, mcmc = ("--method=vb", "--no-report"), ("--no-report",)
        fits = {
            "vb, cold cache": vb,
            "mcmc, cold cache": mcmc,
            "vb": vb,
            "mcmc": mcmc,
            "vb with the report": ("--method=vb",),
        }
        runs = {name: [] for name in ("nilearn", *fits)}
        for _ in range(ROUNDS):
            shutil.rmtree(f"{scratch}/cache", ignore_errors=True)
            runs["nilearn"].append(run_python("-m", "benchmarks._nilearn_glm", *peer))
            for name, flags in fits.items():
                runs[name].append(fit_command(scratch, files, *flags))
    medians = {name: np.median([one[:2] for one in own], axis=0) for name, own in runs.items()}
    device = run_python("-c", "import jax; print(jax.devices()[0].device_kind)").output.strip()
    print_table(
        f"Whole processes on {device}; median of {ROUNDS}",
        ["Command", "Seconds", "Peak GB", "Time ratio", "Memory ratio"],
        ([name, *usage, *(usage / medians["nilearn"])] for name, usage in medians.items()),
    )


def measure_phases(
    scratch: str, method: str, files: dict[str, object], clock: str = "perf_counter"
) -> tuple[dict, Usage]:
    arguments = ("-m", "benchmarks._phases", method, f"{scratch}/out", json.dumps(files), clock)
    usage = run_python(*arguments, env=cache_in(scratch))
    return json.loads(usage.output), usage


def phases() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        reports = {
            f"{method}, {cache}": measure_phases(scratch, method, attention_files())[0]
            for method in ("vb", "mcmc")
            for cache in ("cold", "warm")
        }
    mcmc = reports["mcmc, warm"]
    rows = ([name, *report["seconds"].values()] for name, report in reports.items())
    print_table(f"Seconds on {mcmc['device']}", ["Method, cache", *mcmc["seconds"]], rows)

    sweep, bandwidth = mcmc["seconds"]["inference"] / mcmc["sweeps"], read_bandwidth()
    print(
        f"\nA sweep takes {1e3 * sweep:.1f} ms per chain. Reading its {mcmc['bytes'] / 1e6:.0f} MB "
        f"of statistics once, at the {bandwidth / 1e9:.0f} GB/s that one core of the host "
        f"reaches, would be {sweep * bandwidth / mcmc['bytes']:.0f} times faster."
    )


def read_bandwidth() -> float:
    """Bytes per second at which one core reads an array far larger than its caches."""
    array, times = np.ones(2**27, np.float32), []
    for _ in range(5):
        start = time.perf_counter()
        array.max()
        times.append(time.perf_counter() - start)
    return array.nbytes / min(times)


def scaling() -> None:
    sizes = {"base": (12, 200), "10 × voxels": (120, 200), "10 × scans": (12, 2000)}
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        files = {name: write_study(Path(scratch), *size) for name, size in sizes.items()}
        for method in ("vb", "mcmc"):
            figures = {}
            for name in sizes:
                report, usage = measure_phases(scratch, method, files[name], "process_time")
                seconds = report["seconds"]
                work = sum(seconds.values()) - seconds["import"] - seconds["compilation"]
                sweep = 1e3 * seconds["inference"] / report["sweeps"]
                figures[name] = np.array([work, usage.gigabytes, sweep])
            rows += [
                [method, name, *own, *(own / figures["base"])] for name, own in figures.items()
            ]
    print_table(
        "From 7,680 voxels × 200 scans; CPU time, without import and compilation",
        [
            "Method",
            "Size",
            "Seconds",
            "Peak GB",
            "ms per sweep",
            "Time ratio",
            "Memory ratio",
            "Sweep ratio",
        ],
        rows,
    )


def write_study(folder: Path, length: int, scans: int) -> dict[str, object]:
    """White noise in a box of 32 × 20 × length voxels, an eighth of which respond to blocks."""
    stem = folder / f"{length}-{scans}"
    volumes = 100 + np.random.default_rng(0).standard_normal((32, 20, length, scans), np.float32)
    volumes[:4] += (2 * np.arange(scans) - 5) % 40 < 20
    nib.save(nib.Nifti1Image(volumes, 3 * np.eye(4)), f"{stem}.nii")
    rows = "".join(f"{onset}\t20\ttask\n" for onset in range(0, 2 * scans, 40))
    Path(f"{stem}.tsv").write_text(f"onset\tduration\ttrial_type\n{rows}")
    return {"bold": f"{stem}.nii", "events": f"{stem}.tsv", "tr": 2.0}


if __name__ == "__main__":
    run_parts(__doc__, processes=processes, phases=phases, scaling=scaling)
