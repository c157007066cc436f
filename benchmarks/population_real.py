"""Real effects that a t test finds clearly: does the population model keep them, at their size?

python -m benchmarks.population_real [contrasts] [least_squares] [results]
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import boldjax
from boldjax.models.hrf import regressors
from boldjax.study import load_study

from ._harness import data_folder, print_table, run_parts
from ._population import fit, reappraisal, t_test

HEADER = ["Data", "t > 4", "Kept", "Effect ratio", "Within 15%", "Selected", "By the t test"]
CONTRASTS = {"regulation": "rate - attend", "haxby": "house - face"}


def row(label: str, values: np.ndarray, sign: np.ndarray, effect: np.ndarray) -> list[object]:
    t, classical = t_test(values)
    clear = np.abs(t) > 4
    if not clear.any():
        return [label, 0, "", "", "", np.count_nonzero(sign), classical.sum()]
    ratio = effect[clear] / values.mean(axis=0)[clear]
    kept, close = np.mean(sign[clear] != 0), np.mean(np.abs(ratio - 1) <= 0.15)
    size = float(np.median(ratio))
    return [label, clear.sum(), kept, size, close, np.count_nonzero(sign), classical.sum()]


def subjects(name: str) -> Iterator[dict]:
    """The arguments of each first-level fit; Haxby's runs stand for subjects."""
    folder = data_folder() / name
    if name == "regulation":
        for _, runs in pd.read_csv(folder / "subjects.tsv", sep="\t").groupby("subject"):
            files = {key: [folder / file for file in runs[key]] for key in ("bold", "events")}
            yield {**files, "tr": 2.0}
        return
    for run in range(1, 13):
        files = {"bold": "bold.nii.gz", "events": "events.tsv", "confounds": "motion.txt"}
        paths = {key: folder / f"run-{run:02}_{ending}" for key, ending in files.items()}
        yield {**paths, "mask": folder / "mask.nii.gz", "tr": 2.5}


def contrasts() -> None:
    values, space, _ = reappraisal()
    maps = {one.name: fit(values, space, method=one) for one in (boldjax.MCMC(), boldjax.VB())}
    rows = [row(name, values, own["sign"], own["effect"]) for name, own in maps.items()]
    print_table("Reappraisal", HEADER, rows)


def least_squares() -> None:
    rows = []
    for name, contrast in CONTRASTS.items():
        found = []
        for arguments in subjects(name):
            study = load_study(**arguments)
            size, parts = len(study.conditions), []
            for run in study.runs:
                both = np.hstack([regressors(run.events, run.frame_times, size, "spm"), run.series])
                parts.append(both - run.nuisance @ (run.nuisance.T @ both))
            design, series = np.split(np.vstack(parts), [size], axis=1)
            solver = np.linalg.pinv(design)
            sd = np.std(series - design @ (solver @ series), axis=0)
            weights = [boldjax.results.parse_contrast(text, study.conditions) @ solver
                       for text in (contrast, contrast.split()[0])]  # fmt: skip
            found.append([(own @ series, np.linalg.norm(own) * sd) for own in weights])
        labels = contrast, contrast.split()[0]
        for label, (values, errors) in zip(labels, np.moveaxis(found, 0, 2), strict=True):
            maps = fit(values, study.space, errors, method=boldjax.MCMC())
            rows.append(row(f"{name}: {label}", values, maps["sign"], maps["effect"]))
    print_table("From least-squares estimates and their errors", HEADER, rows)


def results() -> None:
    rows = []
    for name, contrast in CONTRASTS.items():
        options = {"method": boldjax.VB(), "contrasts": {contrast: contrast}}
        fits = [boldjax.fit(**arguments, **options) for arguments in subjects(name)]
        labels = [contrast, contrast.split()[0]]
        result = boldjax.fit_population(fits, names=labels)
        for label in labels:
            values = np.array([one.values("estimate", label) for one in fits])
            maps = (result.values(stat, label) for stat in ("sign", "effect"))
            rows.append(row(f"{name}: {label}", values, *maps))
    print_table("From boldjax's own first level", HEADER, rows)


if __name__ == "__main__":
    run_parts(__doc__, contrasts=contrasts, least_squares=least_squares, results=results)
