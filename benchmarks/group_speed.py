"""Whole-process time and memory of ``boldjax group``: against nilearn, at size, and sharded.

python -m benchmarks.group_speed [peer] [samplers] [study] [conditions] [brain] [growth]
    [processes] [stream]

The large cohorts repeat a few simulated subjects' files, which costs the fit no less.
"""

import collections
import shutil
import socket
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

import boldjax
from boldjax.models.group.simulate import paper_patterns, simulate_cohort
from boldjax.models.hrf import regressors
from boldjax.study import Events

from ._group import command, write_cohort
from ._harness import Usage, print_table, run_parts, run_python

NILEARN = """
import sys
from pathlib import Path
import pandas as pd
from nilearn.glm.first_level import FirstLevelModel

folder = Path(sys.argv[1])
for row in pd.read_table(folder / "subjects.tsv").itertuples():
    model = FirstLevelModel(t_r=1, mask_img=folder / "mask.nii", signal_scaling=False)
    model.fit(folder / row.bold, pd.read_table(folder / row.events))
    model.compute_contrast("task").to_filename(folder / f"z-{row.subject}.nii.gz")
"""
NILEARN_TWO_LEVELS = """
import sys
from pathlib import Path
import pandas as pd
from nilearn.glm.first_level import FirstLevelModel
from nilearn.glm.second_level import SecondLevelModel

folder = Path(sys.argv[1])
effects = {name: [] for name in "abcd"}
for row in pd.read_table(folder / "subjects.tsv").itertuples():
    model = FirstLevelModel(t_r=2, mask_img=folder / "mask.nii")
    model.fit(folder / row.bold, pd.read_table(folder / row.events))
    for name, found in effects.items():
        maps = model.compute_contrast(name, output_type="all")
        maps["z_score"].to_filename(folder / f"z-{name}-{row.subject}.nii.gz")
        found.append(maps["effect_size"])
for name, found in effects.items():
    design = pd.DataFrame({"mean": [1] * len(found)})
    model = SecondLevelModel(mask_img=folder / "mask.nii").fit(found, design_matrix=design)
    model.compute_contrast().to_filename(folder / f"z-{name}.nii.gz")
"""


def volumes(folder: Path, shape: tuple[int, ...], subjects: int, distinct: int = 2) -> Path:
    patterns = np.zeros((distinct, *shape), bool)
    patterns[:, :16, :16, :10] = True
    return write_cohort(folder, simulate_cohort(0, patterns), subjects // distinct)


def fit(folder: Path, *flags: object) -> Usage:
    """Run the command with a compilation cache that starts empty and stays beside the cohort."""
    cache = {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    return run_python(*command(folder, folder / "out", *flags), env=cache)


def against_nilearn(folder: Path, methods: Sequence[str], rounds: int) -> None:
    write_cohort(folder, simulate_cohort(0, paper_patterns()))
    runs = collections.defaultdict(list)
    for _ in range(rounds):
        shutil.rmtree(folder / "cache", ignore_errors=True)
        runs["nilearn, 30 first-level fits"].append(run_python("-c", NILEARN, folder)[:2])
        for turn, method in enumerate(methods):
            cache = "compiled before" if method in methods[:turn] else "compiling"
            runs[f"{method}, {cache}"].append(fit(folder, f"--method={method}")[:2])
    medians = {name: np.median(found, axis=0) for name, found in runs.items()}
    reference = next(iter(medians.values()))[0]
    rows = [[name, *usage, usage[0] / reference] for name, usage in medians.items()]
    header = ["Process", "Seconds", "Peak GB", "Times nilearn's"]
    print_table(f"30 × 900 × 256, median of {rounds}", header, rows)


def peer(folder: Path) -> None:
    against_nilearn(folder, ["vb", "vb"], rounds=3)


def samplers(folder: Path) -> None:
    against_nilearn(folder, ["svi", "mcmc"], rounds=1)


def write_index(folder: Path, shape: tuple[int, ...], subjects: int) -> None:
    nib.Nifti1Image(np.ones(shape, np.uint8), np.eye(4)).to_filename(folder / "mask.nii")
    rows = [{"subject": n, "bold": f"{n}.nii", "events": f"{n}.tsv"} for n in range(subjects)]
    pd.DataFrame(rows).to_csv(folder / "subjects.tsv", sep="\t", index=False)


def study(folder: Path, shape: tuple[int, ...] = (50, 40, 30), subjects: int = 12) -> None:
    """Four conditions, with the default settings, beside nilearn's first and second levels."""
    generator, scans, names = np.random.default_rng(0), 200, np.array(list("abcd"))
    active = np.zeros((4, *shape), np.float32)
    for condition, own in enumerate(active):
        own[condition * shape[0] // 5 :][: shape[0] // 4, : shape[1] // 3, : shape[2] // 3] = 1
    for number in range(subjects):
        onset, ones = 10.0 + 19 * np.arange(20), np.ones(20)
        timing = Events(onset, 12 * ones, ones, generator.permutation(np.arange(20) % 4))
        design = regressors(timing, 2.0 * np.arange(scans), 4, "spm").astype(np.float32)
        series = 100 + np.tensordot(active, design, (0, 1))
        series += generator.standard_normal(series.shape, np.float32)
        nib.Nifti1Image(series, np.eye(4)).to_filename(folder / f"{number}.nii")
        events = {"onset": onset, "duration": 12, "trial_type": names[timing.condition]}
        pd.DataFrame(events).to_csv(folder / f"{number}.tsv", sep="\t", index=False)
    write_index(folder, shape, subjects)

    flags = ["--preset=default", "--tr=2", "--method=vb"]

    def one_round() -> list[tuple[float, float]]:
        shutil.rmtree(folder / "cache", ignore_errors=True)
        peer = run_python("-c", NILEARN_TWO_LEVELS, folder)
        return [run[:2] for run in (peer, fit(folder, *flags), fit(folder, *flags))]

    medians = np.median([one_round() for _ in range(5)], axis=0)
    labels = "nilearn", "VB, compiling", "VB, compiled before"
    table = [
        [name, *run, run[0] / medians[0, 0]] for name, run in zip(labels, medians, strict=True)
    ]
    title = f"{subjects} × {np.prod(shape):,} × {scans}, four conditions, median of 5"
    print_table(title, ["Process", "Seconds", "Peak GB", "Times nilearn's"], table)


def conditions(folder: Path, shape: tuple[int, ...] = (20, 10, 10), subjects: int = 4) -> None:
    """Sixty trials as three conditions and as thirty, with a fixed number of passes or sweeps."""
    generator = np.random.default_rng(0)
    for number in range(subjects):
        series = 100 + generator.standard_normal((*shape, 300), np.float32)
        nib.Nifti1Image(series, np.eye(4)).to_filename(folder / f"{number}.nii")
    write_index(folder, shape, subjects)
    methods = {"vb": ["--set=iterations=10"], "mcmc": ["--warmup=10", "--draws=20"]}
    seconds = collections.defaultdict(list)
    for count in (3, 30):
        for number in range(subjects):
            names = [f"c{one}" for one in generator.permutation(np.arange(60) % count)]
            events = {"onset": 10 + 9 * np.arange(60), "duration": 2, "trial_type": names}
            pd.DataFrame(events).to_csv(folder / f"{number}.tsv", sep="\t", index=False)
        for method, length in methods.items():
            flags = ["--preset=default", "--tr=2", f"--method={method}", *length]
            fit(folder, *flags)
            seconds[method].append(fit(folder, *flags).seconds)
    rows = [[method, few, many, many / few] for method, (few, many) in seconds.items()]
    title = f"{subjects} × {np.prod(shape):,} × 300, compiled before"
    print_table(title, ["Method", "Seconds for 3 conditions", "For 30", "Ratio"], rows)


def brain(folder: Path) -> None:
    volumes(folder, (50, 40, 25), 30)
    runs = {
        "VB": fit(folder, "--method=vb"),
        "MCMC, 2 chains of only 6 sweeps": fit(folder, "--warmup=1", "--draws=5"),
    }
    rows = [[name, *run[:2]] for name, run in runs.items()]
    print_table("30 × 50,000 × 256", ["Method", "Seconds", "Peak GB"], rows)


def growth(folder: Path) -> None:
    small, large = (
        fit(volumes(folder / str(n), (25, 20, 10), n), "--method=vb") for n in (20, 200)
    )
    rows = [[20, *small[:2]], [200, *large[:2]], ["Ratio", *np.divide(large[:2], small[:2])]]
    print_table("VB on 5,000 voxels × 256 scans", ["Subjects", "Seconds", "Peak GB"], rows)


def processes(folder: Path) -> None:
    volumes(folder, (40, 25, 20), 60, distinct=6)
    flags = ["--method=vb", "--set=iterations=5"]
    runs = {"Alone": fit(folder, *flags)}
    alone = boldjax.load(folder / "out")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        flags += [f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", "--processes=2"]
    with ThreadPoolExecutor(2) as pool:
        both = pool.map(lambda index: fit(folder, *flags, f"--process-id={index}"), range(2))
        runs |= dict(zip(["First of two", "Second of two"], both, strict=True))
    pairs = zip(alone.maps, boldjax.load(folder / "out").maps, strict=True)
    difference = max(np.abs(one.values - other.values).max() for one, other in pairs)
    title = f"60 × 20,000 × 256, five passes; the maps differ by at most {difference:.1g}"
    print_table(
        title, ["Process", "Seconds", "Peak GB"], [[k, *run[:2]] for k, run in runs.items()]
    )


def stream(folder: Path) -> None:
    run = fit(volumes(folder, (40, 25, 20), 200), "--method=svi")
    print_table("SVI on 200 × 20,000 × 256", ["Seconds", "Peak GB"], [run[:2]])


def in_scratch_folder(part: Callable[[Path], None]) -> None:
    with tempfile.TemporaryDirectory() as folder:
        part(Path(folder))


def main() -> None:
    parts = (peer, samplers, study, conditions, brain, growth, processes, stream)
    run_parts(__doc__, **{part.__name__: partial(in_scratch_folder, part) for part in parts})


if __name__ == "__main__":
    main()
