"""Surfaces: the motor data, error rates and power on real noise, and speed, beside nilearn's GLM.

    python -m benchmarks.surfaces [motor] [null] [power] [speed]

The real noise is the motor data and the attention data projected to fsaverage5, without their
tasks.
That a lone condition is asked as a question was chosen on other seeds of the motor data.
"""

import dataclasses
import functools
import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.datasets import load_fsaverage
from nilearn.surface import InMemoryMesh, SurfaceImage, load_surf_mesh, vol_to_surf
from scipy import sparse

import boldjax
from boldjax._analyses.sham.designs import made_up_events
from boldjax.models.hrf import regressors

from ._grayordinates import write_study
from ._harness import cache_in, data_folder, print_table, run_parts, run_python
from ._peers import benjamini_hochberg, false_share, matched_power
from ._real_noise import Recording, _estimate_spread, cases, nilearn_z, without_task

METHODS = {"MCMC": boldjax.MCMC(), "VB": boldjax.VB()}
MOTOR = {"RHand - LHand": 530, "RFoot - LFoot": 355}
CLEAN = 1e-4  # the share of vertices that a clean null map selects, at most


@dataclasses.dataclass(frozen=True)
class Cortex(Recording):
    """A recording whose ``mask`` is a ``SurfaceImage`` of the vertices that have data."""

    @property
    def inside(self) -> np.ndarray:
        return np.concatenate(list(self.mask.data.parts.values())) > 0

    def inputs(self) -> dict:
        parts, runs = self.mask.data.parts, []
        for series in self.series:
            values = np.zeros((len(self.inside), len(series)), np.float32)
            values[self.inside] = series.T
            halves = dict(zip(parts, np.split(values, len(parts)), strict=True))
            runs.append(SurfaceImage(self.mask.mesh, halves))
        confounds = self.confounds if self.confounds[0].size else None
        return {**super().inputs(), "bold": runs, "confounds": confounds}

    @functools.cached_property
    def distances(self) -> sparse.csr_array:
        """The lengths of the edges between vertices that have data."""
        halves = []
        for mesh in self.mask.mesh.parts.values():
            ends = np.asarray(mesh.faces)[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2).T
            lengths = np.linalg.norm(np.subtract(*mesh.coordinates[ends]), axis=1)
            halves.append(sparse.csr_array((lengths, tuple(ends))))
        return sparse.block_diag(halves, "csr")[self.inside][:, self.inside]


def motor_cortex() -> Cortex:
    folder = data_folder() / "motor"
    runs = [nib.load(path).agg_data().T for path in sorted(folder.glob("run-*.func.gii"))]
    inside, mesh = runs[0].any(axis=0), load_surf_mesh(folder / "hemi-L_sphere.surf.gii")
    return Cortex(
        "motor",
        [run[:, inside] for run in runs],
        [pd.read_table(path) for path in sorted(folder.glob("run-*_events.tsv"))],
        [np.zeros((len(run), 0)) for run in runs],
        SurfaceImage({"left": mesh}, {"left": inside}),
        2.2,
        0.0,
    )


def attention_cortex() -> Cortex:
    """The scans where they meet fsaverage5's middle layer, by linear interpolation."""
    folder, template = data_folder() / "attention", load_fsaverage("fsaverage5")
    bold, mask = nib.load(folder / "bold.nii.gz"), nib.load(folder / "mask.nii.gz")
    meshes, inside, series = {}, {}, []
    for side, pial in template["pial"].parts.items():
        middle = (pial.coordinates + template["white_matter"].parts[side].coordinates) / 2
        meshes[side] = InMemoryMesh(middle, pial.faces)
        sample = functools.partial(vol_to_surf, surf_mesh=meshes[side], radius=0, n_samples=1)
        inside[side] = sample(mask) > 0.99
        series.append(sample(bold)[inside[side]].T.astype(np.float32))
    events, confounds = (pd.read_table(folder / name) for name in ("events.tsv", "confounds.tsv"))
    timing = [events], [confounds.to_numpy(float)]
    return Cortex(
        "attention", [np.hstack(series)], *timing, SurfaceImage(meshes, inside), 3.22, 0.5
    )


def motor() -> None:
    folder, recording, rows = data_folder() / "motor", motor_cortex(), []
    vertices = np.flatnonzero(recording.inside)
    z = {name: nilearn_z(recording, name) for name in MOTOR}
    for kind in ("dtseries.nii", "func.gii"):
        for label, method in METHODS.items():
            result = boldjax.fit(
                sorted(folder.glob(f"run-*.{kind}")),
                recording.events,
                surface=folder / "hemi-L_sphere.surf.gii",
                contrasts={name: name for name in MOTOR},
                method=method,
            )
            for name, vertex in MOTOR.items():
                found = result.space.vertex[result.values("active", name) > 0]
                strong = np.isin(vertices[z[name] > 5], found)
                counts = len(found), f"{strong.sum()} of {len(strong)}"
                rows.append([kind, label, name, vertex in found, *counts])
    header = ["Files", "Method", "Contrast", "At its vertex", "Selected", "Of those with z > 5"]
    print_table("The motor data", header, rows)


def null(designs: int = 20, methods: dict = METHODS) -> None:
    def rows() -> Iterator[list]:
        for recording in (motor_cortex(), attention_cortex()):
            for kind, (label, method) in itertools.product(
                ("made up", "relabelled"), methods.items()
            ):
                options = {"designs": designs, "method": method, "relabel": kind == "relabelled"}
                shares = boldjax.sham(**recording.inputs(), **options).tables["sham"][
                    "selected_fraction"
                ]
                yield [recording.name, kind, label, np.sum(shares <= CLEAN), 100 * max(shares)]
            shares = np.array(
                [_glm_share(without_task(recording), seed) for seed in range(designs)]
            )
            yield [recording.name, "made up", "nilearn", np.sum(shares <= CLEAN), 100 * max(shares)]

    header = ["Data", "Designs", "Fit", f"Clean, of {designs}", "Worst %"]
    print_table("Vertices selected where there is nothing to find", header, rows())


def _glm_share(source: Cortex, seed: int) -> float:
    recording, _ = with_patches(source, (("block", "event")[seed % 2], 50, 0, "canonical"), seed)
    return benjamini_hochberg(np.abs(nilearn_z(recording, "task"))).mean()


def with_patches(source: Cortex, case: tuple, seed: int) -> tuple[Cortex, np.ndarray]:
    """Add responses in discs along the mesh, whose effect falls to a half at their edge."""
    design, radius, strength, response = case
    rng, runs = np.random.default_rng(seed), range(len(source.series))
    timing = made_up_events(rng, design, [len(run) * source.tr for run in source.series])
    series, truth = [run.copy() for run in source.series], np.zeros(source.inside.sum(), bool)
    share = rng.uniform(0.02, 0.1)
    while truth.mean() < share:
        centre = rng.integers(len(truth))
        distance = sparse.csgraph.dijkstra(source.distances, False, centre) / (1.5 * radius)
        members = np.flatnonzero((distance < 1) & ~truth)
        hrf, delay = ("spm", None) if response == "canonical" else (response, rng.uniform(4, 8))
        courses = [regressors(timing[r], source.frame_times(r), 1, hrf, delay) for r in runs]
        if not truth.any():
            size = strength * _estimate_spread(source, courses)
        effect = size * (1 - distance[members] ** 2 / 2) * rng.choice([1, 1, 1, -1])
        for run, course in zip(series, courses, strict=True):
            run[:, members] += course * effect * run[:, members].mean(0) / 100
        truth[members] = True
    events = [
        pd.DataFrame({"onset": run.onset, "duration": run.duration, "trial_type": "task"})
        for run in timing
    ]
    return dataclasses.replace(source, series=series, events=events), truth


def power(methods: dict = METHODS) -> None:
    for source in map(without_task, (motor_cortex(), attention_cortex())):
        rows = []
        for seed, case in enumerate(cases()):
            recording, truth = with_patches(source, case, seed)
            z = np.abs(nilearn_z(recording, "task"))
            found = {"nilearn": (z, benjamini_hochberg(z))}
            for label, method in methods.items():
                result = boldjax.fit(**recording.inputs(), method=method)
                score, active = (
                    result.space.spread(result.values(stat))[source.inside]
                    for stat in ("probability", "active")
                )
                found[label] = score, active > 0
            rows += [
                (fit, own[truth].mean(), false_share(own, truth), matched_power(score, truth))
                for fit, (score, own) in found.items()
            ]
        columns = ["Fit", "Power", "FDP", "Matched power"]
        means = pd.DataFrame(rows, columns=columns).groupby("Fit").mean()
        means["Power ratio"] = means["Power"] / means["Power"]["nilearn"]
        title = f"{source.name}: {len(cases())} sets of patches"
        print_table(title, ["Fit", *means], means.itertuples())


def speed(vertices: int = 32_492, scans: int = 1_200, rounds: int = 2) -> None:
    """Whole processes, in turn; the last round's, when the compilation cache is warm."""
    with tempfile.TemporaryDirectory() as scratch:
        size, bold, events, meshes = write_study(Path(scratch), vertices, scans)
        fit = ["-m", "boldjax", "fit", "--bold", bold, "--events", events, "--surface", *meshes]
        fit += ["--out", f"{scratch}/out", "--overwrite", "--quiet"]
        commands = {
            "nilearn": ["-m", "benchmarks._grayordinates", bold, events],
            "VB": [*fit, "--method=vb", "--no-report"],
            "MCMC": [*fit, "--no-report"],
            "VB with the report": [*fit, "--method=vb"],
        }
        for _ in range(rounds):
            usages = {
                name: run_python(*own, env=cache_in(scratch)) for name, own in commands.items()
            }
    print_table(
        f"{size:,} grayordinates × {scans:,} scans × 4 conditions",
        ["Command", "Seconds", "Peak GB", "Time ratio"],
        ([name, *own[:2], own.seconds / usages["nilearn"].seconds] for name, own in usages.items()),
    )


if __name__ == "__main__":
    run_parts(__doc__, motor=motor, null=null, power=power, speed=speed)
