"""Error rates and power of one condition on real scans, beside nilearn's AR(1) GLM.

    python -m benchmarks.real_noise [sham] [power]

The defaults were chosen on other seeds, and on other slices and runs, than those reported here.
"""

from pathlib import Path

import matplotlib.figure
import numpy as np
import pandas as pd

import boldjax

from ._harness import print_table, run_parts
from ._peers import benjamini_hochberg, false_share, matched_power, tfce
from ._real_noise import (
    Recording,
    attention,
    cases,
    haxby,
    inject,
    nilearn_z,
    without_task,
)

FITS = {
    "spike-slab, MCMC": (boldjax.SpikeSlab(), boldjax.MCMC()),
    "spike-slab, VB": (boldjax.SpikeSlab(), boldjax.VB()),
    "spike-slab as a question, VB": (boldjax.SpikeSlab(indicators="question"), boldjax.VB()),
    "spatial, SVI": (boldjax.Spatial(), boldjax.SVI()),
}
GLMS = {"nilearn": None, "nilearn, 6 mm": 6.0}
DIAGRAM = Path(__file__).parents[1] / "docs" / "images" / "reliability.png"


def fit(recording: Recording, name: str, **more: object) -> boldjax.Result:
    model, method = FITS[name]
    return boldjax.fit(**recording.inputs(), model=model, method=method, **more)


def sham() -> None:
    rows = (
        [name, recording.name, np.sum(shares <= 1e-4), 100 * np.median(shares), 100 * shares.max()]
        for recording in (haxby(), attention(slice(26, 38)))
        for name in FITS
        if "question" not in name
        for shares in [_sham_shares(recording, *FITS[name])]
    )
    header = ["Fit", "Data", "Designs at or under 0.01%", "Median %", "Worst %"]
    print_table("Voxels selected under 20 made-up designs", header, rows)


def _sham_shares(recording: Recording, model: object, method: object) -> np.ndarray:
    result = boldjax.sham(**recording.inputs(), designs=20, model=model, method=method)
    return result.tables["sham"]["selected_fraction"].to_numpy()


def detections(recording: Recording, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's score, and whether it is selected at the nominal rate. All are two-sided."""
    if name.startswith("spike-slab"):
        result = fit(recording, name)
        return result.values("probability"), result.values("active") > 0
    if name == "TFCE":  # a score alone: its own threshold would take permutations
        score = tfce(nilearn_z(recording, "task"), recording.inside)
        return score, np.zeros(len(score), bool)
    if name in GLMS:
        z = np.abs(nilearn_z(recording, "task", GLMS[name]))
    else:
        result = fit(recording, name)
        z = np.abs(result.values("effect")) / result.values("effect_sd")
    return z, benjamini_hochberg(z)


def power() -> None:
    rows, probabilities = [], []
    for source in map(without_task, (haxby(range(7, 13)), attention(slice(26, 34)))):
        for seed, case in enumerate(cases()):
            recording, truth = inject(source, case, seed)
            for name in (*FITS, *GLMS, "TFCE"):
                score, selected = detections(recording, name)
                rows.append(
                    {
                        "data": source.name,
                        "seed": seed,
                        **case._asdict(),
                        "fit": name,
                        "power": selected[truth].mean(),
                        "fdp": false_share(selected, truth),
                        "matched": matched_power(score, truth),
                    }
                )
                if name in ("spike-slab, MCMC", "spike-slab, VB"):
                    probabilities.append(
                        pd.DataFrame({"data": source.name, "fit": name, "p": score, "truth": truth})
                    )
        _print_power(pd.DataFrame(rows).query("data == @source.name"), source.name)
    _draw_reliability(pd.concat(probabilities))


def _print_power(table: pd.DataFrame, data: str) -> None:
    own = table[table["response"] == "canonical"].groupby("fit")["matched"].mean()
    means = table.groupby("fit", sort=False)[["power", "fdp", "matched"]].mean()
    print_table(
        f"{data}: {table['seed'].nunique()} data sets",
        ["Fit", "Power", "FDP", "Matched power", "With nilearn's own HRF"],
        ([name, *row, own[name]] for name, row in means.iterrows()),
    )


def _draw_reliability(table: pd.DataFrame) -> None:
    table["bin"] = pd.cut(table["p"], [-1, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1])
    points = table.groupby(["data", "fit", "bin"], observed=True)[["p", "truth"]].mean()
    figure = matplotlib.figure.Figure((7, 3.4), layout="constrained")
    for axis, (data, own) in zip(
        figure.subplots(1, 2, sharey=True), points.groupby("data"), strict=True
    ):
        axis.plot([0, 1], [0, 1], ":", color="grey")
        for name, curve in own.groupby("fit"):
            axis.plot(curve["p"], curve["truth"], "o-", label=name)
        axis.set(title=data, xlabel="Posterior probability")
    figure.axes[0].set_ylabel("Share truly active")
    figure.axes[0].legend(frameon=False)
    DIAGRAM.parent.mkdir(exist_ok=True)
    figure.savefig(DIAGRAM, dpi=100)
    print(f"\nReliability diagram: {DIAGRAM}")


if __name__ == "__main__":
    run_parts(__doc__, sham=sham, power=power)
