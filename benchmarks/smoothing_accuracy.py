"""How well the smoothing models recover known effects in the paper's hot and warm design.

``python -m benchmarks.smoothing_accuracy``
"""

import numpy as np
import pandas as pd

import boldjax
from boldjax.models.smoothing.simulate import simulate_hot_warm

from ._harness import print_table

CONDITIONS = ("hot", "warm")


def fit(simulation, model, method=None):
    events = pd.DataFrame(simulation.events)
    return boldjax.fit(simulation.bold, events, tr=simulation.tr, model=model, method=method)


def smooth_field_rows():
    simulation = simulate_hot_warm(seed=1)
    truth = simulation.effect[..., 0].reshape(2, -1)
    columns = np.column_stack([simulation.regressors, np.ones(120)])
    plain = np.linalg.lstsq(columns, simulation.bold.reshape(-1, 120).T)[0][:2]
    for method in (boldjax.MCMC(), boldjax.SVI()):
        result = fit(simulation, boldjax.Spatial(hrf="glover"), method)
        mean, sd = (
            np.array([result.values(stat, name) for name in CONDITIONS])
            for stat in ("effect", "effect_sd")
        )
        covered = np.abs(mean - truth) < 1.96 * sd
        error = np.mean((mean - truth) ** 2) / np.mean((plain - truth) ** 2)
        yield method.name, float(error), covered.mean(), covered[truth > 1].mean()


def fading_rows():
    for model in (boldjax.Temporal, boldjax.SpatioTemporal, boldjax.NonAdditive):
        for fading in (0.8, 0.0):
            simulation = simulate_hot_warm((32, 32, 1), height=3.0, fading=fading, seed=2)
            result = fit(simulation, model(hrf="glover"))
            truth = simulation.effect[0].reshape(-1, 120)
            strong = truth[:, 0] > 1.5
            error = np.abs(result.values("effect", "hot") - truth)
            yield (
                model.name,
                truth[strong, -40:].mean() - truth[strong, :40].mean(),
                float(result.values("change", "hot")[strong].mean()),
                np.mean(result.values("fading", "hot")[strong] > 0.975),
                np.mean(error < 1.96 * result.values("effect_sd", "hot")),
                result.diagnostics["draws"],
            )


if __name__ == "__main__":
    print_table(
        "The spatial model on a smooth field, 128 × 128 × 120",
        ["Method", "Squared error / least squares'", "95% coverage", "Where the effect is over 1"],
        smooth_field_rows(),
    )
    print_table(
        "Hot's change from the first third to the last, where it starts above half its peak",
        ["Model", "True", "Estimated", "Share with P(fading) > 0.975", "95% coverage", "Draws"],
        fading_rows(),
    )
