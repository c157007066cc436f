"""The population's maps from ``fit_group``, on simulated series, beside a t test.

python -m benchmarks.group_population
"""

import numpy as np
import pandas as pd
from scipy import stats

import boldjax
from boldjax.models.hrf import regressors
from boldjax.study import Events

from ._harness import print_table

SUBJECTS, SIDE, SCANS, REPLICATES = 20, 24, 128, 3
MODEL = boldjax.Group(scaling="none")
FIRST, SECOND = np.zeros((2, SIDE, SIDE), bool)
FIRST[2:10, 2:10] = SECOND[13:21, 13:21] = True
FIRST, SECOND = FIRST.ravel(), SECOND.ravel()
# The population's effects of a and b, and their SD between subjects, all in standard errors
CASES = {
    "a at one standard error": ("a", [FIRST, 0 * FIRST], 0.0),
    "A mean of zero": ("a", [0 * FIRST, 0 * FIRST], 3.0),
    "a = b, and a alone elsewhere": ("a - b", [3 * (FIRST | SECOND), 3 * SECOND], 0.5),
}


def simulate(mean: np.ndarray, spread: float, seed: int) -> tuple[list[dict], np.ndarray]:
    """A subjects table, and the (subjects, conditions, voxels) least-squares effects."""
    generator, rows, effects = np.random.default_rng(seed), [], []
    onset, ones = 8.0 + 20 * np.arange(12), np.ones(12)
    for number in range(SUBJECTS):
        condition = generator.permutation(np.arange(12) % 2)
        timing = Events(onset, 10 * ones, ones, condition)
        design = regressors(timing, 2.0 * np.arange(SCANS), 2, "spm")
        design -= design.mean(axis=0)
        error = np.sqrt(np.linalg.inv(design.T @ design).trace() / 2)
        own = mean + spread * generator.normal(size=mean.shape) * (FIRST | SECOND)
        series = design @ own + generator.normal(size=(SCANS, SIDE**2)) / error
        events = {"onset": onset, "duration": 10, "trial_type": np.array(["a", "b"])[condition]}
        bold = series.T.reshape(SIDE, SIDE, 1, SCANS)
        rows.append({"subject": str(number), "bold": bold, "events": pd.DataFrame(events)})
        effects.append(np.linalg.lstsq(design, series)[0])
    return rows, np.array(effects)


def score(selected: np.ndarray, truth: np.ndarray) -> list[float]:
    """Power and the false discovery proportion."""
    false = np.sum(selected & ~truth) / max(1, selected.sum())
    return [np.sum(selected & truth) / max(1, truth.sum()), false]


def row(case: str) -> list[object]:
    name, mean, spread = CASES[case]
    weights = boldjax.results.parse_contrast(name, ["a", "b"])
    truth, found = weights @ np.array(mean), []
    for seed in range(REPLICATES):
        rows, effects = simulate(np.array(mean, float), spread, seed)
        result = boldjax.fit_group(
            rows,
            model=MODEL,
            method=boldjax.VB(),
            contrasts={name: name} if name != "a" else {},
            mask=np.ones((SIDE, SIDE, 1)),
            tr=2,
        )
        test = stats.false_discovery_control(stats.ttest_1samp(weights @ effects, 0).pvalue)
        size = result.values("effect", name) @ truth / max(truth @ truth, 1)
        ours = score(result.values("sign", name) != 0, truth != 0)
        found.append([*ours, size, *score(test <= 0.05, truth != 0)])
    return [case, *np.mean(found, axis=0)]


if __name__ == "__main__":
    header = ["Case", "Power", "FDP", "Effect over truth", "t test's power", "Its FDP"]
    print_table(f"{SUBJECTS} subjects, means of {REPLICATES} replicates", header, map(row, CASES))
