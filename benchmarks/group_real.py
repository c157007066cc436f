"""The many-subject model on real series: known findings, and made-up designs.

python -m benchmarks.group_real [findings] [sham]
"""

import numpy as np
import pandas as pd

import boldjax
from boldjax._analyses.sham.designs import made_up_events

from ._group import by_subject
from ._harness import data_folder, print_table, run_parts
from ._real_noise import Recording, haxby, without_task

METHODS = {"mcmc": boldjax.MCMC(warmup=50, draws=100), "vb": boldjax.VB()}
DESIGNS = 40
PLACE_AREA = (14, 15, 0)


def fit_runs(recording: Recording, events: list[pd.DataFrame], **options: object) -> boldjax.Result:
    """Fit a recording's runs as if they were subjects."""
    runs = zip(recording.series, events, recording.confounds, strict=True)
    rows = [
        {"subject": str(number), "bold": series, "events": timing, "confounds": confounds}
        for number, (series, timing, confounds) in enumerate(runs, 1)
    ]
    return boldjax.fit_group(rows, mask=recording.mask, tr=recording.tr, **options)


def findings() -> None:
    subjects = data_folder() / "semantic" / "subjects.tsv"
    recording, prevalences, contrasts = haxby(), [], []
    for name in METHODS:
        result = boldjax.fit_group(subjects, method=METHODS[name], tr=3.6, slice_time_ref=0.5)
        for condition in result.conditions:
            prevalences.append([name, condition, *result.values("prevalence", condition).tolist()])
        regions = result.space.names
        maps = fit_runs(recording, recording.events, method=METHODS[name]).contrast("house - face")
        at_peak = (
            maps[stat].get_fdata()[PLACE_AREA] for stat in ("effect", "effect_sd", "probability")
        )
        contrasts.append([name, *at_peak, int(maps["active"].get_fdata().sum())])
    print_table("Prevalence among 60 subjects", ["Method", "Condition", *regions], prevalences)
    header = ["Method", "Effect %", "SD", "P(> 0)", "Voxels selected"]
    print_table(f"house − face at {PLACE_AREA}, 12 runs as subjects", header, contrasts)


def sham() -> None:
    recording = without_task(haxby())
    lengths = [len(series) * recording.tr for series in recording.series]
    rows = []
    for name in METHODS:
        shares: dict[str, list[tuple[float, float]]] = {"block": [], "event": []}
        for seed in range(DESIGNS):
            kind = ("block", "event")[seed % 2]
            events = [
                pd.DataFrame({"onset": run.onset, "duration": run.duration, "trial_type": "sham"})
                for run in made_up_events(np.random.default_rng(seed), kind, lengths)
            ]
            result = fit_runs(recording, events, method=METHODS[name], contrasts={"mean": "sham"})
            own, mean = by_subject(result, "active"), result.values("active", "mean")
            shares[kind].append((100 * float(own.mean()), 100 * float(mean.mean())))
        for kind, found in shares.items():
            own, mean = np.transpose(found)
            counts = [f"{np.sum(values <= 0.01)} of {len(found)}" for values in (own, mean)]
            rows.append([name, kind, counts[0], np.median(own), own.max(), counts[1]])
    header = ["Method", "Design", "At most 0.01%", "Median %", "Most %", "Group contrast clean"]
    print_table("Voxels selected under made-up designs", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, findings=findings, sham=sham)
