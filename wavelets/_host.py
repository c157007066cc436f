"""The forward transform in NumPy, for data that pass through it once and would not repay a jit."""

import functools

import numpy as np

from ._layout import filter_bank, level_lengths, window_samples

_DENSE_LENGTH = 64  # samples, up to which one matrix product is quicker than filtering each level


def dwt_columns(signals: np.ndarray, wavelet: str) -> np.ndarray:
    """Transform each column of a (samples, signals) float array, at full depth."""
    coefficients = np.array(signals, order="C")
    for length in level_lengths(len(signals), None):
        if length <= _DENSE_LENGTH:
            coefficients[:length] = _matrix(length, wavelet, signals.dtype) @ coefficients[:length]
            break
        _split(coefficients, length, wavelet)
    return coefficients


def _split(coefficients: np.ndarray, length: int, wavelet: str) -> None:
    """Replace the first ``length`` rows by their smooth half and their details."""
    filters = filter_bank(wavelet).astype(coefficients.dtype)
    taps = filters.shape[1]
    wrapped = coefficients[window_samples(length, taps)]
    windows = np.lib.stride_tricks.sliding_window_view(wrapped, taps, axis=0)[::2]
    halves = coefficients[: length - length % 2].reshape(2, length // 2, -1)
    np.matmul(filters, windows.swapaxes(1, 2), out=halves.swapaxes(0, 1))


@functools.cache
def _matrix(length: int, wavelet: str, dtype: np.dtype) -> np.ndarray:
    matrix = np.eye(length)
    for part in level_lengths(length, None):
        _split(matrix, part, wavelet)
    return matrix.astype(dtype)
