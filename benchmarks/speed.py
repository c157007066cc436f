"""Whole processes beside nilearn's GLM on the attention data, and scaling.

    python -m benchmarks.speed [processes] [scaling]

boldjax runs on JAX's default device: a GPU if there is one, unless JAX_PLATFORMS=cpu.
"""

import json
import shutil
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from ._harness import Usage, cache_in, data_folder, print_table, run_parts, run_python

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


def fit_command(scratch: str, files: dict[str, object], *flags: str) -> Usage:
    inputs = [f"--{key.replace('_', '-')}={value}" for key, value in files.items()]
    output = ("--out", f"{scratch}/out", "--overwrite", "--quiet")
    return run_python("-m", "boldjax", "fit", *inputs, *output, *flags, env=cache_in(scratch))


def processes(rounds: int = ROUNDS) -> None:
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
        for _ in range(rounds):
            shutil.rmtree(f"{scratch}/cache", ignore_errors=True)
            runs["nilearn"].append(run_python("-m", "benchmarks._nilearn_glm", *peer))
            for name, flags in fits.items():
                runs[name].append(fit_command(scratch, files, *flags))
    medians = {name: np.median([one[:2] for one in own], axis=0) for name, own in runs.items()}
    device = run_python("-c", "import jax; print(jax.devices()[0].device_kind)").output.strip()
    print_table(
        f"Whole processes on {device}; median of {rounds}",
        ["Command", "Seconds", "Peak GB", "Time ratio", "Memory ratio"],
        ([name, *usage, *(usage / medians["nilearn"])] for name, usage in medians.items()),
    )


def scaling() -> None:
    sizes = {"base": (12, 200), "10 × voxels": (120, 200), "10 × scans": (12, 2000)}
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        for method in ("vb", "mcmc"):
            figures = {}
            for name, size in sizes.items():
                files = write_study(Path(scratch), *size)
                command = [f"--{key}={value}" for key, value in files.items()]
                command += [f"--out={scratch}/out", "--overwrite", "--quiet", "--no-report"]
                arguments = ("process_time", "fit", *command, f"--method={method}")
                for _ in ("cold", "warm"):
                    usage = run_python(
                        "-m", "benchmarks._phases", *arguments, env=cache_in(scratch)
                    )
                seconds = json.loads(usage.output)
                figures[name] = np.array(
                    [sum(seconds.values()) - seconds["import"], usage.gigabytes]
                )
            rows += [
                [method, name, *own, *(own / figures["base"])] for name, own in figures.items()
            ]
    header = ["Method", "Size", "Seconds", "Peak GB", "Time ratio", "Memory ratio"]
    print_table("From 7,680 voxels × 200 scans; CPU time, without imports", header, rows)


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
    run_parts(__doc__, processes=processes, scaling=scaling)
