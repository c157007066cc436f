"""Each subject's map from the group model beside nilearn's AR(1) GLM, on real noise.

    python -m benchmarks.group_real_noise [haxby] [attention]

A recording's runs stand in for subjects. The true task is among the confounds, and responses to
made-up designs are added.
"""

import dataclasses

import numpy as np

import boldjax

from ._group import by_subject
from ._harness import print_table, run_parts
from ._peers import benjamini_hochberg, false_share, matched_power
from ._real_noise import (
    Case,
    Recording,
    attention_runs,
    haxby,
    inject,
    nilearn_z,
    some_runs,
    without_task,
)
from .group_real import fit_runs

SEEDS = range(8)
RADIUS = 10.0  # mm
# Whether places are the same in all, and the effect at a blob's centre in standard errors
CASES = {
    "No response": (False, 0.0),
    "Differing, 3": (False, 3.0),
    "Differing, 5": (False, 5.0),
    "The same, 3": (True, 3.0),
}


def each_run(recording: Recording) -> list[Recording]:
    return [some_runs(recording, one) for one in np.eye(len(recording.series), dtype=bool)]


def with_responses(
    source: Recording, is_shared: bool, strength: float, seed: int
) -> tuple[Recording, np.ndarray]:
    """The recording, and its (runs, voxels) true activation."""
    case = Case(("block", "event")[seed % 2], RADIUS, strength, "canonical")
    runs, truth = zip(
        *(
            inject(run, case, 100 * seed + (0 if is_shared else number))
            for number, run in enumerate(each_run(source))
        ),
        strict=True,
    )
    changed = {key: [getattr(run, key)[0] for run in runs] for key in ("series", "events")}
    return dataclasses.replace(source, **changed), np.array(truth) & (strength > 0)


def detections(recording: Recording) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each method's (runs, voxels) scores, and its selection at a false discovery rate of 0.05."""
    result = fit_runs(recording, recording.events, method=boldjax.VB())
    z = np.abs([nilearn_z(run, "task") for run in each_run(recording)])
    return {
        "group": (by_subject(result, "probability"), by_subject(result, "active") > 0),
        "nilearn": (z, np.array([benjamini_hochberg(own) for own in z])),
    }


def rates(score: np.ndarray, selected: np.ndarray, truth: np.ndarray) -> list[float]:
    """One map's power, its power at an actual FDP of 0.05, and its FDP."""
    powers = [selected[truth].mean(), matched_power(score, truth)] if truth.any() else [np.nan] * 2
    return [*powers, false_share(selected, truth)]


def compare(recording: Recording) -> None:
    source = without_task(recording)

    def rows(case: str) -> list[list[object]]:
        found: dict[str, list] = {}
        for seed in SEEDS:
            changed, truth = with_responses(source, *CASES[case], seed)
            for name, maps in detections(changed).items():
                found.setdefault(name, []).extend(map(rates, *maps, truth))
        return [[case, name, *np.mean(values, axis=0)] for name, values in found.items()]

    title = f"{source.name}: means of {len(source.series)} runs × {len(SEEDS)} data sets"
    header = ["Places, strength", "Fit", "Power", "Matched power", "FDP"]
    print_table(title, header, (row for case in CASES for row in rows(case)))


if __name__ == "__main__":
    run_parts(
        __doc__,
        haxby=lambda: compare(haxby()),
        attention=lambda: compare(attention_runs("events.tsv", slice(26, 32))),
    )
