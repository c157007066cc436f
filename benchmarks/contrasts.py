"""Contrasts on real scans, beside nilearn's AR(1) GLM and TFCE of its z map.

    python -m benchmarks.contrasts [relabel] [regions] [added] [overlapping] [halves]

The defaults were chosen on other seeds, attention slices 4 to 25, Haxby's runs 1 to 6 and the first
five subjects of the regulation data, and with the last two parts' results in view.
"""

import dataclasses
import itertools

import nibabel as nib
import numpy as np
import pandas as pd

import boldjax
from boldjax._analyses.sham.designs import relabelled
from boldjax._fit import fit_loaded
from boldjax._job import Job
from boldjax.models.hrf import regressors
from boldjax.study import Study, load_study

from ._harness import data_folder, print_table, run_parts
from ._peers import benjamini_hochberg, false_share, glm_z, matched_power, tfce
from ._real_noise import (
    Case,
    Recording,
    attention,
    attention_runs,
    blob,
    cases,
    dice,
    haxby,
    some_runs,
    strongest,
)

METHODS = {"MCMC": boldjax.MCMC(), "VB": boldjax.VB()}
RELABELLINGS = 8  # per data set and ratio


def fit(
    study: Study,
    method: str,
    weights: np.ndarray | None = None,
    model: object = None,
    **job: object,
) -> boldjax.Result:
    """Fit with the defaults; the weights are the contrast ``"tested"``."""
    tested = (
        {} if weights is None else {"tested": dict(zip(study.conditions, weights, strict=True))}
    )
    return fit_loaded(study, model or boldjax.SpikeSlab(), METHODS[method], tested, Job(**job))


def coverage(result: boldjax.Result, truth: np.ndarray | float) -> np.ndarray:
    estimate, error = (result.values(stat, "tested") for stat in ("estimate", "estimate_se"))
    return np.abs(estimate - truth) <= 1.96 * error


def _regulation() -> list[Study]:
    folder = data_folder() / "regulation"
    subjects = list(pd.read_table(folder / "subjects.tsv").groupby("subject"))[5:]
    return [
        load_study(*([folder / name for name in rows[key]] for key in ("bold", "events")), tr=2)
        for _, rows in subjects
    ]


def relabel() -> None:
    """One kind of trial is split at random, so the parts' true difference is zero."""
    sources = {
        "attention": [load_study(**attention(slice(26, 38)).inputs())],
        "haxby": [load_study(**haxby(range(7, 13)).inputs())],
        "regulation": _regulation(),
    }
    rows = []
    for seed, (data, ratio, turn) in enumerate(
        itertools.product(sources, (1, 3, 7), range(RELABELLINGS))
    ):
        rng = np.random.default_rng(seed)
        source = sources[data][turn % len(sources[data])]
        study, weights = relabelled(source, rng, turn % len(source.conditions), 1 / (ratio + 1))
        row = {"Data": data, "Split": f"{ratio}:1", "Fits": 1}
        row["nilearn"] = benjamini_hochberg(glm_z(study, weights)).mean() <= 1e-4
        for name in METHODS:
            result = fit(study, name, weights)
            row[name] = np.mean(result.values("sign", "tested") != 0) <= 1e-4
            row[f"{name}, one-sided"] = result.values("active", "tested").mean() <= 1e-4
        rows.append(row | {"Coverage": coverage(result, 0.0).mean() / RELABELLINGS})
    sums = pd.DataFrame(rows).groupby(["Data", "Split"]).sum().reset_index()
    title = "Relabellings that select at most 0.01% of the voxels"
    print_table(title, list(sums), sums.to_numpy().tolist())


def regions(relabellings: int = 180) -> None:
    """A subject's 100 regions share so much noise that a few fits cannot measure coverage."""
    sources, covered = _regulation(), []
    for seed in range(1000, 1000 + relabellings):
        source, ratio = sources[seed % len(sources)], (1, 3, 7)[seed // len(sources) % 3]
        rng = np.random.default_rng(seed)
        condition = rng.integers(len(source.conditions))
        study, weights = relabelled(source, rng, condition, 1 / (ratio + 1))
        covered.append(coverage(fit(study, "VB", weights), 0.0).mean())
    row = [relabellings, float(np.mean(covered)), float(np.std(covered) / relabellings**0.5)]
    print_table("The regulation data", ["Relabellings", "Coverage", "Standard error"], [row])


def add_difference(
    recording: Recording, source: Study, case: Case, seed: int
) -> tuple[Study, np.ndarray, np.ndarray]:
    """Split a real condition, and add blobs in which both halves respond and one responds more.

    Returns:
        The study, the halves' contrast, and its (voxels,) true value.
    """
    rng = np.random.default_rng(seed)
    study, weights = relabelled(source, rng, seed % len(source.conditions))
    size = case.strength * np.median(fit(study, "VB", weights).values("estimate_se", "tested"))
    series, truth = [run.series.copy() for run in study.runs], np.zeros(study.space.size)
    share = rng.uniform(0.02, 0.1)
    while np.mean(truth != 0) < share:
        effect = size * rng.choice([1, 1, 1, -1]) * blob(rng, recording, case.radius) * (truth == 0)
        response = (
            ("spm", None) if case.response == "canonical" else (case.response, rng.uniform(4, 8))
        )
        members = np.flatnonzero(effect)
        for run, own in zip(study.runs, series, strict=True):
            design = regressors(run.events, run.frame_times, len(weights), *response)
            own[:, members] += np.outer(design @ (np.abs(weights) + weights / 2), effect[members])
        truth += effect
    runs = (
        dataclasses.replace(run, series=own) for run, own in zip(study.runs, series, strict=True)
    )
    return dataclasses.replace(study, runs=tuple(runs)), weights, truth


def added() -> None:
    rows = []
    for recording, replicates in ((attention(slice(26, 34)), 1), (haxby(range(7, 13)), 3)):
        source = load_study(**recording.inputs())
        for seed, case in enumerate(cases() * replicates):
            study, weights, truth = add_difference(recording, source, case, seed)
            z = glm_z(study, weights)
            found = {
                "nilearn": (np.abs(z), benjamini_hochberg(z), np.nan),
                "TFCE": (tfce(z, recording.inside), None, np.nan),
            }
            for name in METHODS:
                result = fit(study, name, weights)
                score, selected = (result.values(stat, "tested") for stat in ("inclusion", "sign"))
                found[name] = score, selected != 0, coverage(result, truth)[truth != 0].mean()
            for name, (score, selected, covered) in found.items():
                row = {"Data": recording.name, "Test": name, "own": case.response == "canonical"}
                if selected is not None:
                    row |= {
                        "Power": selected[truth != 0].mean(),
                        "FDP": false_share(selected, truth != 0),
                    }
                rows.append(
                    row | {"Matched power": matched_power(score, truth != 0), "Coverage": covered}
                )
    table = pd.DataFrame(rows)
    for title, part in (("All cases", table), ("nilearn's own HRF", table[table["own"]])):
        means = part.drop(columns="own").groupby(["Data", "Test"]).mean().round(3).reset_index()
        print_table(f"Added differences. {title}", list(means), means.to_numpy().tolist())


def overlapping() -> None:
    """The whole attention brain with photic, motion and attention, against SPM's own t maps."""
    recording = attention(events="events_overlapping.tsv")
    study, rows = load_study(**recording.inputs()), []
    for name in METHODS:
        result = fit(study, name)
        for condition in study.conditions:
            image = nib.load(data_folder() / "attention" / f"spmT_{condition}.nii.gz")
            t, sign = image.get_fdata()[recording.inside], result.values("sign", condition)
            shares = 100 * np.mean(sign[t > 5] > 0), 100 * np.mean(sign[np.abs(t) < 1] != 0)
            peak = result.values("probability", condition)[t.argmax()].item()
            rows.append([name, condition, np.count_nonzero(sign), np.sum(t > 5), *shares, peak])
    header = [
        "Method",
        "Condition",
        "Selected",
        "t > 5",
        "% of those",
        "% of |t| < 1",
        "At the peak",
    ]
    print_table("Overlapping conditions", header, rows)


def halves() -> None:
    """Signed Dice overlap of two halves of the runs, as means of three splits."""
    pairs = [("house", "face"), ("house", "scrambledpix"), ("shoe", "face"), ("chair", "cat")]
    motion = [
        ("attention", "no_attention"),
        ("no_attention", "stationary"),
        ("attention", "stationary"),
    ]
    rows = []
    for recording, size, contrasts in (
        (attention_runs("events.tsv"), 1, motion),
        (haxby(), 3, pairs),
    ):
        for partner in (1, 2, 3):
            first = np.isin(np.arange(4 * size) // size, (0, partner))
            studies = [load_study(**some_runs(recording, own).inputs()) for own in (first, ~first)]
            fits = {name: [fit(study, name) for study in studies] for name in METHODS}
            for plus, minus in contrasts:
                weights = np.array(
                    [(own == plus) - (own == minus) for own in studies[0].conditions], float
                )
                z = [glm_z(study, weights) for study in studies]
                row = {"Data": recording.name, "Contrast": f"{plus} - {minus}"}
                row["nilearn"] = dice(*(np.sign(own) * benjamini_hochberg(own) for own in z))
                for name, results in fits.items():
                    for result in results:
                        result.contrast({plus: 1, minus: -1}, "tested")
                    signs = [result.values("sign", "tested") for result in results]
                    row[name] = dice(*signs)
                    row[f"nilearn, as many as {name}"] = dice(*map(strongest, z, signs))
                scores = (
                    r.values("estimate", "tested") / r.values("estimate_se", "tested")
                    for r in results
                )
                rows.append(
                    row
                    | {"r of z": np.corrcoef(*scores)[0, 1], "nilearn's r": np.corrcoef(*z)[0, 1]}
                )
    means = pd.DataFrame(rows).groupby(["Data", "Contrast"]).mean().round(3).reset_index()
    print_table("Agreement between halves", list(means), means.to_numpy().tolist())


if __name__ == "__main__":
    run_parts(
        __doc__,
        relabel=relabel,
        regions=regions,
        added=added,
        overlapping=overlapping,
        halves=halves,
    )
