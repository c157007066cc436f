"""Haemodynamic response functions, and the regressors they make of a list of events."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

__all__ = ["HRFS", "Timing", "hrf", "regressors"]

_STEP = 0.05  # seconds between samples of a response
_LAGS = np.arange(0.0, 48.0 + _STEP / 2, _STEP)
_IMPULSE_AREA = 1.0  # seconds of stimulus that an event of zero duration delivers at its onset


class Timing(Protocol):
    """One run's events, each array of shape (events,)."""

    @property
    def onset(self) -> np.ndarray:
        """Seconds from the start of the run."""

    @property
    def duration(self) -> np.ndarray:
        """Seconds."""

    @property
    def amplitude(self) -> np.ndarray:
        """Height of the stimulus; 1 unless modulated."""

    @property
    def condition(self) -> np.ndarray:
        """Index of the event's condition."""


def _poisson(time: np.ndarray, delay: np.ndarray) -> np.ndarray:
    """exp(−λ) λ^t / t!, continued to all t by the gamma function."""
    return np.exp(special.xlogy(time, delay) - delay - special.gammaln(time + 1))


def _glover(time: np.ndarray) -> np.ndarray:
    """Glover (1999), with the constants of Zhang et al. (2014), equation 14."""

    def lobe(shape: float, scale: float = 0.9) -> np.ndarray:
        return (time / (shape * scale)) ** shape * np.exp(shape - time / scale)

    return lobe(6) - 0.35 * lobe(12)


def _spm(time: np.ndarray) -> np.ndarray:
    """A gamma density of shape 6, less a sixth of one of shape 16."""
    return np.exp(-time) * (time**5 / special.gamma(6) - time**15 / special.gamma(16) / 6)


def _inverse_logit(time: np.ndarray) -> np.ndarray:
    """Zhang et al. (2014), equation 15, whose unstated time unit is taken as half a second."""
    steps = ((1.0, 15.0, 1.33), (-1.3, 27.0, 2.5), (0.3, 66.0, 2.0))
    return np.sum([size * special.expit((2 * time - at) / width) for size, at, width in steps], 0)


_SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "glover": _glover,
    "spm": _spm,
    "inverse-logit": _inverse_logit,
}
HRFS = ("poisson", *_SHAPES)
_USUAL_POISSON_DELAY = 6.0


def _sample(name: str, delay: ArrayLike | None) -> np.ndarray:
    """The response at ``_LAGS``, of unit area, with shape (*delay.shape, lags)."""
    if name not in HRFS:
        raise ValueError(f"Unknown HRF {name!r}. Choose from: {', '.join(HRFS)}.")
    if name == "poisson":
        mean = np.asarray(_USUAL_POISSON_DELAY if delay is None else delay, float)
        response = _poisson(_LAGS, mean[..., None])
    else:
        shape = _SHAPES[name]
        peak = _LAGS[np.argmax(shape(_LAGS))]
        shift = np.asarray(peak if delay is None else delay, float) - peak
        response = shape(np.maximum(_LAGS - shift[..., None], 0.0))
    # The inverse logit's undershoot all but cancels its first lobe, so that lobe alone is counted.
    counted = np.maximum(response, 0.0) if name == "inverse-logit" else response
    return response / np.trapezoid(counted, _LAGS)[..., None]


def hrf(name: str, time: ArrayLike, delay: float | None = None) -> np.ndarray:
    """Evaluate a response function of unit area; for the inverse logit, that of its first lobe.

    Args:
        name: One of ``HRFS``.
        time: Seconds since the stimulus, any shape.
        delay: Seconds. The Poisson response's λ; the others are shifted to peak at this time.
            ``None`` gives the usual, unshifted response, and λ = 6.

    Returns:
        The response per second, in the shape of ``time``.
    """
    return np.interp(np.asarray(time, float), _LAGS, _sample(name, delay), left=0.0, right=0.0)


def regressors(
    events: Timing,
    frame_times: np.ndarray,
    conditions: int,
    name: str,
    delay: float | Sequence[float] | np.ndarray | None = None,
) -> np.ndarray:
    """Convolve one run's events with a response function.

    A long block of amplitude 1 levels off at 1, but with the inverse logit it peaks at 1 and then
    fades. An event of zero duration is an impulse at its onset, worth one second of stimulus.

    Args:
        events: Onsets and durations in seconds, amplitudes and condition indices.
        frame_times: (scans,) seconds from the start of the run.
        conditions: Number of conditions; one with no event here gets zeros.
        name: One of ``HRFS``.
        delay: Seconds, as in :func:`hrf`; one value or an array of them.

    Returns:
        (*delay.shape, scans, conditions), in float64.
    """
    response = _sample(name, delay)
    steps = (response[..., 1:] + response[..., :-1]) * _STEP / 2
    step_response = np.concatenate([np.zeros_like(steps[..., :1]), np.cumsum(steps, -1)], -1)

    columns = []
    for condition in range(conditions):
        own = events.condition == condition
        lasting, impulse = own & (events.duration > 0), own & (events.duration <= 0)
        # A boxcar is a step up and a step down, so each scan is a weighted sum of step responses.
        edges = np.concatenate([events.onset[lasting], (events.onset + events.duration)[lasting]])
        sizes = np.concatenate([events.amplitude[lasting], -events.amplitude[lasting]])
        column = step_response @ _lag_weights(frame_times, edges, sizes).T
        if impulse.any():
            lag = frame_times[:, None] - events.onset[impulse]
            areas = _IMPULSE_AREA * events.amplitude[impulse] * ((lag >= 0) & (lag <= _LAGS[-1]))
            column += response @ _lag_weights(frame_times, events.onset[impulse], areas).T
        columns.append(column)
    design = np.stack(columns, axis=-1)
    return np.where(np.abs(design) < 1e-12, 0.0, design)


def _lag_weights(frame_times: np.ndarray, edges: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(scans, lags) weights that interpolate a curve at each scan's lag from each edge."""
    position = np.clip((frame_times[:, None] - edges) / _STEP, 0, _LAGS.size - 1)
    below = np.minimum(position.astype(int), _LAGS.size - 2)
    fraction = position - below
    cells = (np.arange(frame_times.size)[:, None] * _LAGS.size + below).ravel()
    total = frame_times.size * _LAGS.size
    weights = np.bincount(cells, ((1 - fraction) * sizes).ravel(), total)
    weights += np.bincount(cells + 1, (fraction * sizes).ravel(), total)
    return weights.reshape(frame_times.size, _LAGS.size)
