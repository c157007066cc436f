"""The many-subject model on real series: known findings, and made-up designs.

python -m benchmarks.group_real [findings] [regulation] [haxby] [sham]
"""

import numpy as np
import pandas as pd
from nilearn.glm.first_level import make_first_level_design_matrix
from scipy import stats

import boldjax
from boldjax._analyses.sham.designs import made_up_events

from ._group import by_subject
from ._harness import data_folder, print_table, run_parts
from ._real_noise import HIGH_PASS, Recording, haxby, without_task

METHODS = {"mcmc": boldjax.MCMC(warmup=50, draws=100), "vb": boldjax.VB()}
DESIGNS = {"mcmc": 6, "vb": 20}
COMPARISON = ["Map", "Selected", "By the t test", "Of its |t| > 4", "Effect over its effect"]


def fit_runs(recording: Recording, events: list[pd.DataFrame], **options: object) -> boldjax.Result:
    """Fit a recording's runs as if they were subjects."""
    runs = zip(recording.series, events, recording.confounds, strict=True)
    rows = [
        {"subject": str(number), "bold": series, "events": timing, "confounds": confounds}
        for number, (series, timing, confounds) in enumerate(runs, 1)
    ]
    timing = {"tr": recording.tr, "slice_time_ref": recording.slice_time_ref}
    return boldjax.fit_group(rows, mask=recording.mask, **timing, **options)


def findings() -> None:
    subjects = data_folder() / "semantic" / "subjects.tsv"
    result = boldjax.fit_group(subjects, method=METHODS["mcmc"], tr=3.6, slice_time_ref=0.5)
    rows = [[name, *result.values("prevalence", name).tolist()] for name in result.conditions]
    print_table("Prevalence among 60 subjects", ["Condition", *result.space.names], rows)


def least_squares(design: pd.DataFrame, series: np.ndarray) -> pd.DataFrame:
    """(regressors, voxels) effects, in percent of each voxel's mean if it has one."""
    mean = series.mean(axis=0)
    series = 100 * series / mean if np.all(mean > series.std(axis=0)) else series
    return pd.DataFrame(np.linalg.lstsq(design, series)[0], design.columns)


def beside_t_test(result: boldjax.Result, name: str, effects: np.ndarray) -> list[object]:
    """A row that compares one name's maps with a t test of (subjects, voxels) effects."""
    test, selected = stats.ttest_1samp(effects, 0), result.values("sign", name) != 0
    classical, clear = stats.false_discovery_control(test.pvalue) <= 0.05, abs(test.statistic) > 4
    ratio = result.values("effect", name)[clear] / effects.mean(axis=0)[clear]
    kept = f"{selected[clear].sum()} of {clear.sum()}"
    return [name, selected.sum(), classical.sum(), kept, float(np.median(ratio))]


def regulation() -> None:
    folder = data_folder() / "regulation"
    contrasts = {"suppress - attend": "suppress - attend"}
    result = boldjax.fit_group(folder / "subjects.tsv", method=METHODS["mcmc"], contrasts=contrasts)
    effects = []
    for _, runs in pd.read_table(folder / "subjects.tsv").groupby("subject"):
        fits = []
        for run in runs.itertuples():
            series = pd.read_table(folder / run.bold).to_numpy()
            events = pd.read_table(folder / run.events)[["onset", "duration", "trial_type"]]
            times = run.tr * np.arange(len(series), dtype=float)
            design = make_first_level_design_matrix(times, events, "spm", high_pass=HIGH_PASS)
            fits.append(least_squares(design, series))
        effects.append(pd.concat(fits).groupby(level=0).mean().T)
    rows = [
        beside_t_test(result, name, np.array([own.eval(name) for own in effects]))
        for name in (*result.conditions, *contrasts)
    ]
    print_table("11 subjects, 100 regions, by MCMC", COMPARISON, rows)


def runs_as_subjects() -> None:
    recording, contrasts = haxby(), {"house - face": "house - face"}
    result = fit_runs(recording, recording.events, method=METHODS["vb"], contrasts=contrasts)
    fits = [least_squares(recording.design(n), one).T for n, one in enumerate(recording.series)]
    rows = [
        beside_t_test(result, name, np.array([own.eval(name) for own in fits]))
        for name in ("face", "house", *contrasts)
    ]
    print_table(f"12 runs, by VB in {result.diagnostics['iterations']} passes", COMPARISON, rows)


def sham() -> None:
    recording = without_task(haxby())
    lengths = [len(series) * recording.tr for series in recording.series]
    rows = []
    for name in METHODS:
        shares: dict[str, list[tuple[float, float]]] = {"block": [], "event": []}
        for seed in range(DESIGNS[name]):
            kind = ("block", "event")[seed % 2]
            events = [
                pd.DataFrame({"onset": run.onset, "duration": run.duration, "trial_type": "sham"})
                for run in made_up_events(np.random.default_rng(seed), kind, lengths)
            ]
            result = fit_runs(recording, events, method=METHODS[name])
            own, mean = by_subject(result, "active"), result.values("active")
            shares[kind].append((100 * float(own.mean()), 100 * float(mean.mean())))
        for kind, found in shares.items():
            own, mean = np.transpose(found)
            counts = [f"{np.sum(values <= 0.01)} of {len(found)}" for values in (own, mean)]
            rows.append([name, kind, counts[0], np.median(own), own.max(), counts[1]])
    header = ["Method", "Design", "At most 0.01%", "Median %", "Most %", "Population clean"]
    print_table("Voxels selected under made-up designs", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, findings=findings, regulation=regulation, haxby=runs_as_subjects, sham=sham)
