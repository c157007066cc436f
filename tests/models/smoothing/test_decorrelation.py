import numpy as np
import pandas as pd

import boldjax
from boldjax.models.smoothing._decorrelation import decorrelating_matrix


def test_decorrelates_overlapping_regressors_and_leaves_others_alone():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(50, 5)))[0]
    nuisance, apart = basis[:, :2], basis[:, 2:] * [1.0, 2.0, 5.0]
    np.testing.assert_allclose(decorrelating_matrix(apart, [nuisance]), np.eye(3), atol=1e-6)
    overlapping = np.cumsum(apart, axis=1)
    turned = overlapping @ decorrelating_matrix(overlapping + nuisance[:, :1], [nuisance])
    np.testing.assert_allclose(turned.T @ turned, np.diag([1.0, 5.0, 30.0]), atol=1e-4)


def test_without_neighbours_the_conditions_effects_are_least_squares():
    onset = np.arange(10.0, 280, 40)
    events = pd.DataFrame(
        {"onset": [*onset, *onset[:5]], "duration": 16, "trial_type": ["any"] * 7 + ["some"] * 5}
    )
    series = pd.DataFrame(np.random.default_rng(1).normal(size=(150, 6)), columns=list("abcdef"))
    model = boldjax.Spatial(scaling="none", high_pass=0, autoregression=0, calibrate=False)
    result = boldjax.fit(series, events, tr=2, model=model, method=boldjax.SVI())

    design = np.column_stack([result.groups["design"]["regressors"], np.ones(150)])
    estimate, squares = np.linalg.lstsq(design, series)[:2]
    error = np.sqrt(np.outer(np.diag(np.linalg.inv(design.T @ design)), squares / 147))
    for row, name in enumerate(result.conditions):
        np.testing.assert_allclose(result.values("effect", name), estimate[row], atol=1e-3)
        np.testing.assert_allclose(result.values("effect_sd", name), error[row], rtol=0.03)
