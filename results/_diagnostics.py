"""R-hat and effective sample size, after Vehtari et al. (2021).

These are ArviZ's estimators, and are tested against it. They are written out here because
importing ArviZ takes longer than many fits.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import xarray as xr

from ..study import InputError
from ..study._notes import listed
from ._run_length import raftery_lewis

R_HAT_LIMIT = 1.05
LEAST_EFFECTIVE_DRAWS = 100
_LEAST_DRAWS = 4
_MOST_NAMED = 4


def r_hat(draws: np.ndarray) -> float:
    """The rank-normalised split R-hat of (chains, draws) values.

    It is NaN for one chain, under four draws, or a quantity that never changes, and infinite
    for chains that are each stuck at a value of their own.
    """
    draws = np.asarray(draws, np.float64)
    if len(draws) < 2 or not _is_usable(draws):
        return np.nan
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves))
    return float(np.fmax.reduce([_variance_ratio(_normal_scores(x)) for x in (halves, folded)]))


def effective_sample_size(draws: np.ndarray, kind: Literal["bulk", "tail"] = "bulk") -> float:
    """The effective number of (chains, draws) values, for the centre or the 5% and 95% points."""
    draws = np.asarray(draws, np.float64)
    if not _is_usable(draws):
        return np.nan
    if kind == "bulk":
        return _effective_size(_normal_scores(_split(draws)))
    return min(_effective_size(_split(draws <= q) * 1.0) for q in np.quantile(draws, [0.05, 0.95]))


def diagnose(posterior: xr.Dataset) -> tuple[dict[str, Any], list[str]]:
    """Check the chains of every quantity in a ``"posterior"`` group.

    Returns:
        The diagnostics and any warnings in plain words. The diagnostics hold ``chains``,
        ``draws``, ``max_r_hat``, ``min_ess_bulk``, and under ``quantities``, for each label
        such as ``"sparsity[faces]"``, its ``mean``, ``sd``, ``r_hat``, ``ess_bulk`` and
        ``ess_tail``. A value that is not defined is ``None``. Chains that are long enough add
        ``sweeps_needed`` and ``dependence``, the worst chain's by :func:`raftery_lewis`.
    """
    quantities = {label: _summarise(draws) for label, draws in scalar_traces(posterior)}
    r_hats, sizes = (
        {label: row[key] for label, row in quantities.items() if row[key] is not None}
        for key in ("r_hat", "ess_bulk")
    )
    diagnostics = {
        "chains": posterior.sizes["chain"],
        "draws": posterior.sizes["draw"],
        "max_r_hat": max(r_hats.values(), default=None),
        "min_ess_bulk": min(sizes.values(), default=None),
        "quantities": quantities,
    }
    return diagnostics, _warnings(diagnostics, r_hats, sizes)


def scalar_traces(posterior: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    """Each scalar quantity's label and its (chains, draws) values."""
    for name, variable in posterior.data_vars.items():
        variable = variable.transpose("chain", "draw", ...)
        labels = [variable[axis].values for axis in variable.dims[2:]]
        for index in np.ndindex(variable.shape[2:]):
            place = ", ".join(str(axis[at]) for axis, at in zip(labels, index, strict=True))
            yield f"{name}[{place}]" if index else str(name), variable.values[:, :, *index]


def _summarise(draws: np.ndarray) -> dict[str, Any]:
    draws = np.asarray(draws, np.float64)
    with np.errstate(invalid="ignore"):
        row = {
            "mean": draws.mean(),
            "sd": draws.std(),
            # JSON has no infinity, and stuck chains must not pass for an undefined R-hat.
            "r_hat": np.minimum(r_hat(draws), 999.0),
            "ess_bulk": effective_sample_size(draws),
            "ess_tail": effective_sample_size(draws, "tail"),
        }
        with contextlib.suppress(InputError):
            worst = max((raftery_lewis(chain) for chain in draws), key=lambda one: one.total)
            row |= {"sweeps_needed": worst.total, "dependence": worst.dependence}
    return {key: float(value) if np.isfinite(value) else None for key, value in row.items()}


def _warnings(
    diagnostics: dict[str, Any], r_hats: dict[str, float], sizes: dict[str, float]
) -> list[str]:
    warnings = []
    if broken := [name for name, row in diagnostics["quantities"].items() if row["mean"] is None]:
        warnings.append(
            f"Some draws of {listed(broken, _MOST_NAMED)} are not finite numbers. "
            "Do not rely on this fit."
        )
    if diagnostics["draws"] < _LEAST_DRAWS:
        warnings.append("There are too few draws to check convergence. Raise --draws.")
    elif diagnostics["chains"] < 2:
        warnings.append("One chain cannot show that a fit has converged. Use --chains 2 or more.")
    if apart := [name for name, value in r_hats.items() if value >= R_HAT_LIMIT]:
        warnings.append(
            f"The chains disagree about {listed(apart, _MOST_NAMED)} (R-hat up to "
            f"{max(r_hats.values()):.2f}; it should be under {R_HAT_LIMIT}), so another seed may "
            "give other results. Raise --warmup and --draws."
        )
    elif few := [name for name, value in sizes.items() if value < LEAST_EFFECTIVE_DRAWS]:
        warnings.append(
            f"The chains hold few independent draws of {listed(few, _MOST_NAMED)} (as few as "
            f"{int(min(sizes.values()))}; {LEAST_EFFECTIVE_DRAWS} are advised), so those "
            "estimates are rough. Raise --draws."
        )
    return warnings


def _is_usable(draws: np.ndarray) -> bool:
    return draws.shape[1] >= _LEAST_DRAWS and bool(np.isfinite(draws).all() and np.ptp(draws) > 0)


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    _, position, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    mean_rank = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((mean_rank - 3 / 8) / (draws.size + 1 / 4))[position].reshape(draws.shape)


def _variance_ratio(draws: np.ndarray) -> float:
    if np.ptp(draws, axis=1).max() == 0:
        return np.inf if np.ptp(draws) > 0 else np.nan
    between, within = draws.mean(1).var(ddof=1), draws.var(1, ddof=1).mean()
    return np.sqrt(between / within + 1 - 1 / draws.shape[1])


def _effective_size(draws: np.ndarray) -> float:
    """Sum the autocorrelations over Geyer's initial monotone sequence."""
    if np.ptp(draws) == 0:
        return float(draws.size)
    length = draws.shape[1]
    spectrum = np.fft.rfft(draws - draws.mean(1, keepdims=True), 2 * length)
    autocovariance = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(0) / length
    within = autocovariance[0] * length / (length - 1)
    correlation = 1 - (within - autocovariance) / (autocovariance[0] + draws.mean(1).var(ddof=1))
    correlation[0] = 1
    pairs = correlation[: 2 * max(1, (length - 1) // 2)].reshape(-1, 2).sum(1)
    last = int(np.argmax(np.append(pairs[:-1], 0) <= 0))
    remainder = correlation[2 * last] if pairs[last] >= 0 else max(correlation[2 * last], 0)
    time = 2 * np.minimum.accumulate(pairs[:last]).sum() - 1 + remainder
    return float(draws.size / max(time, 1 / np.log10(draws.size)))
