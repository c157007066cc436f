"""Contrasts and many conditions in simulated noise, beside nilearn's AR(1) GLM.

python -m benchmarks.contrasts_simulated [equal] [many] [scale] [prior_map]
"""

import dataclasses
import itertools

import jax
import numpy as np
import pandas as pd
from scipy import ndimage

import boldjax
from boldjax.models.hrf import regressors
from boldjax.models.spike_slab.simulate import simulate_noise
from boldjax.study import Events, Run, Study, VoxelSpace

from ._harness import print_table, run_parts
from ._peers import benjamini_hochberg, false_share, glm_z
from .contrasts import METHODS, coverage, fit

SCANS, TR = 300, 2.0
REPLICATES = 6
GRIDS = {"slice": (30, 30, 1), "volume": (14, 14, 10)}


def noise_study(seed: int, shape: tuple[int, ...], events: Events) -> Study:
    """Noise with a little long memory, independent between voxels, and a high-pass filter."""
    size = int(np.prod(shape))
    noise = simulate_noise(jax.random.key(seed), SCANS, np.full(size, 4.0), np.full(size, 0.3))
    drift = np.cos(np.outer(np.arange(SCANS) + 0.5, np.arange(10)) * np.pi / SCANS)
    run = Run(np.array(noise), TR, TR * np.arange(SCANS), events, np.linalg.qr(drift)[0])
    names = tuple(f"c{index:02}" for index in range(events.condition.max() + 1))
    return Study((run,), names, VoxelSpace(np.ones(shape, bool), np.eye(4)))


def trials(rng: np.random.Generator, labels: np.ndarray, gap: float) -> Events:
    onset = 8 + gap * (np.arange(len(labels)) + rng.uniform(-0.3, 0.3, len(labels)))
    return Events(onset, np.full(len(labels), 2.0), np.ones(len(labels)), labels)


def standard_error(study: Study, weights: np.ndarray) -> float:
    """The spread over voxels of a study of noise's least-squares estimates."""
    (run,) = study.runs
    design = np.hstack([regressors(run.events, run.frame_times, len(weights), "spm"), run.nuisance])
    return float(np.std(weights @ np.linalg.lstsq(design, run.series)[0][: len(weights)]))


def with_effects(study: Study, effects: np.ndarray) -> Study:
    (run,) = study.runs
    signal = regressors(run.events, run.frame_times, len(effects), "spm") @ effects
    series = (run.series + signal).astype(np.float32)
    return dataclasses.replace(study, runs=(dataclasses.replace(run, series=series),))


def two_areas(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Two boxes that touch, each (voxels,)."""
    x, y, z = (np.indices(shape).reshape(3, -1).T / shape + 0.5 / np.array(shape)).T
    band = (np.abs(y - 0.5) < 0.2) & (np.abs(z - 0.5) < 0.3)
    return band & (x > 0.15) & (x < 0.5), band & (x > 0.5) & (x < 0.85)


def equal() -> None:
    """a = b in one area and a alone in the next; z is that of the difference there."""
    rows, weights = [], np.array([1.0, -1.0])
    settings = itertools.product(GRIDS, (2, 3, 8), (1, 3), range(REPLICATES))
    for seed, (grid, z, ratio, _) in enumerate(settings):
        rng = np.random.default_rng(seed)
        labels = rng.permutation(np.arange(80) < 80 / (ratio + 1)).astype(int)
        study = noise_study(seed, GRIDS[grid], trials(rng, labels, 7.0))
        both, alone = two_areas(GRIDS[grid])
        effects = z * standard_error(study, weights) * np.stack([both | alone, both])
        study = with_effects(study, effects)
        row = {"Grid": grid, "z": z, "Trials": f"{ratio}:1"}
        selections = {"nilearn": benjamini_hochberg(glm_z(study, weights))}
        for name in METHODS:
            result = fit(study, name, weights)
            selections[name] = result.values("sign", "tested") != 0
            row[f"{name} one-sided FDP"] = false_share(result.values("active", "tested") > 0, alone)
        for name, selected in selections.items():
            row |= {
                f"{name} FDP": false_share(selected, alone),
                f"{name} power": selected[alone].mean(),
            }
        covered = coverage(result, weights @ effects)
        rows.append(
            row | {"Coverage there": covered[alone].mean(), "Elsewhere": covered[~alone].mean()}
        )
    means = pd.DataFrame(rows).groupby(["Grid", "z", "Trials"]).mean().round(3).reset_index()
    print_table(f"Equal areas, means of {REPLICATES}", list(means), means.to_numpy().tolist())


def many() -> None:
    """Conditions that share one response, each with a least-squares z of about 6 or 10."""
    rows = []
    for conditions, repeats, gap, z in ((8, 10, 7.0, 6), (60, 1, 9.5, 10)):
        rng = np.random.default_rng(conditions)
        labels = rng.permutation(np.repeat(np.arange(conditions), repeats))
        study = noise_study(conditions, GRIDS["volume"], trials(rng, labels, gap))
        area, unit = np.any(two_areas(GRIDS["volume"]), axis=0), np.eye(conditions)
        size = z * np.median([standard_error(study, own) for own in unit])
        study = with_effects(study, size * np.tile(area, (conditions, 1)))
        clear = np.array([glm_z(study, own) > 5 for own in unit])
        for name in METHODS:
            result = fit(study, name)
            active, effect = (
                np.array([result.values(stat, own) for own in study.conditions])
                for stat in ("active", "effect")
            )
            false = false_share(active > 0, np.tile(area, (conditions, 1)))
            rows.append(
                [
                    conditions,
                    name,
                    active[clear].mean().item(),
                    effect[clear].mean().item() / size,
                    false,
                ]
            )
    print_table(
        "Many conditions", ["Conditions", "Method", "Selected of z > 5", "Size", "FDP"], rows
    )


def scale() -> None:
    """Every model's effects for blocks made with SPM's response, over the truth."""
    onset = np.arange(20.0, SCANS * TR - 20, 40)
    events = Events(
        onset, np.full(len(onset), 20.0), np.ones(len(onset)), np.zeros(len(onset), int)
    )
    study = noise_study(0, GRIDS["slice"], events)
    size = 5 * standard_error(study, np.ones(1))
    area = np.any(two_areas(GRIDS["slice"]), axis=0)
    study = with_effects(study, size * area[None])
    rows = []
    for model in (boldjax.SpikeSlab(), boldjax.Spatial(), boldjax.Temporal()):
        result = fit(study, "MCMC", model=model)
        ratios = (result.values(stat)[area].mean().item() / size for stat in ("effect", "estimate"))
        rows.append([model.name, *ratios])
    print_table("One scale", ["Model", "effect", "estimate"], rows)


def prior_map() -> None:
    """A difference of two standard errors, with a blurred map of its area, or of another."""
    rows, weights, shape = [], np.array([1.0, -1.0]), GRIDS["volume"]
    both, alone = two_areas(shape)
    areas = {"none": None, "right": alone, "wrong": both}
    for seed in range(100, 100 + REPLICATES):
        rng = np.random.default_rng(seed)
        study = noise_study(seed, shape, trials(rng, rng.permutation(np.arange(80) % 2), 7.0))
        study = with_effects(
            study, 2 * standard_error(study, weights) * np.stack([both | alone, both])
        )
        for (name, area), method in itertools.product(areas.items(), METHODS):
            blurred = (
                None
                if area is None
                else ndimage.gaussian_filter(1.0 * area.reshape(shape), 1).ravel()
            )
            selected = fit(study, method, weights, prior_map=blurred).values("sign", "tested") != 0
            rows.append([name, method, selected[alone].mean(), false_share(selected, alone)])
    table = pd.DataFrame(rows, columns=["Prior map", "Method", "Power", "FDP"])
    means = table.groupby(["Prior map", "Method"]).mean().reset_index()
    print_table(f"Prior maps, means of {REPLICATES}", list(means), means.to_numpy().tolist())


if __name__ == "__main__":
    run_parts(__doc__, equal=equal, many=many, scale=scale, prior_map=prior_map)
