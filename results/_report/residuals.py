"""Checks that residuals are normal, of constant variance and uncorrelated."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr, ndtri

from ...study._notes import counted
from .._findings import Findings
from . import plots
from .blocks import Block, Table
from .brain import place_noun

_LEVEL = 0.05
_LAGS = 10


def residual_blocks(result: Findings) -> list[Block]:
    """Show ``groups["residuals"]``, which holds (scans, voxels) standardised residuals and fits."""
    group = result.groups["residuals"]
    residual, fitted = (group[key].values.astype(float) for key in ("standardised", "fitted"))
    sample = counted(residual.shape[1], place_noun(result))
    failing = failure_rates(residual, fitted)
    frame = pd.DataFrame(
        {"Check": list(failing), "Failing (%)": [100 * x for x in failing.values()]}
    )
    note = (
        f"The share of {sample}, chosen at random, that fail each test at the 5% level. About 5% "
        "fail when the model holds. Many more failures of normality or of constant variance often "
        "mean head motion: censor those scans."
    )
    return [_charts(residual, sample), Table(frame, note)]


def failure_rates(residual: np.ndarray, fitted: np.ndarray) -> dict[str, float]:
    """The share of voxels that fail each test. Censored scans hold NaN."""
    seen = np.isfinite(residual).all(axis=1)
    time = np.flatnonzero(seen)[:, None]
    score, count = _standardised(residual[seen]), len(time)
    skew, excess = np.mean(score**3, axis=0), np.mean(score**4, axis=0) - 3

    def spread_against(values: np.ndarray) -> np.ndarray:
        return count * np.mean(_standardised(score**2) * _standardised(values), axis=0) ** 2

    tests = {
        "Normal (Jarque-Bera)": (2, count * (skew**2 / 6 + excess**2 / 24)),
        "Variance constant in time (Breusch-Pagan)": (1, spread_against(time)),
        "Variance unrelated to the fit (Breusch-Pagan)": (1, spread_against(fitted[seen])),
    }
    return {name: float(np.mean(chdtrc(*test) < _LEVEL)) for name, test in tests.items()}


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-30)


def _charts(residual: np.ndarray, sample: str) -> Block:
    chart, (quantiles, spread, memory) = plots.figure(1, 3, height=2.7)
    reach = -ndtri(1 / np.isfinite(residual).sum())
    expected = np.linspace(-reach, reach, 41)
    observed = np.nanquantile(residual, ndtr(expected))
    quantiles.plot(expected, expected, color=plots.GREY)
    quantiles.plot(expected, observed, ".")
    quantiles.set(title="Normality", xlabel="Normal quantile", ylabel="Residual quantile")

    scans = np.flatnonzero(np.isfinite(residual).all(axis=1))
    spread.axhline(1, color=plots.GREY)
    spread.plot(scans + 1, np.sqrt(np.mean(residual[scans] ** 2, axis=1)), linewidth=0.8)
    spread.set(title="Constant variance", xlabel="Scan", ylabel="Residual SD", ylim=(0, None))

    filled = np.nan_to_num(residual)
    lags = np.arange(1, min(_LAGS, len(filled) - 1) + 1)
    products = [np.sum(filled[lag:] * filled[:-lag]) for lag in lags]
    memory.axhline(0, color=plots.GREY)
    memory.bar(lags, products / np.maximum(np.sum(filled**2), 1e-30), width=0.5)
    memory.set(title="Independence", xlabel="Lag (scans)", ylabel="Autocorrelation")
    memory.update_datalim([(1, -0.2), (1, 0.2)])
    memory.autoscale_view()
    caption = (
        f"Whitened, standardised residuals of {sample}, which should follow the grey lines. "
        "Removing drift leaves a slightly negative autocorrelation."
    )
    return plots.picture(chart, caption)
