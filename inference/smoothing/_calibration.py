"""How much too narrow the spatial posterior is on noise that the model does not describe.

The model takes neighbours' noise to be independent, so pooling them seems to gain more than it
does. Made-up regressors, fitted to the residuals and smoothed alike, show the real spread of the
posterior mean where there is no effect.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from ...models.smoothing.lattice import Lattice
from ...models.smoothing.statistics import voxel_filters
from ._evidence import Evidence
from .spatial import Target

DESIGNS = 48
_BANDWIDTH = 0.04  # cycles per scan over which a regressor's spectrum is blurred


def null_coordinates(
    series: np.ndarray,
    columns: np.ndarray,
    nuisance: Sequence[np.ndarray],
    partials: np.ndarray,
    seed: int,
) -> np.ndarray:
    """(designs, conditions, voxels) stand-ins for the statistics' coordinates, with no effect.

    Each design is random, has roughly the real one's spectrum, and is orthogonal to it.
    """
    scans, conditions = columns.shape
    made_up = _random_regressors(columns, nuisance, seed).reshape(scans, -1)
    coordinates = np.empty((DESIGNS * conditions, series.shape[1]), np.float32)
    for clean, chunks in voxel_filters(nuisance, partials, series.shape[1]):
        span, _, rows = np.linalg.svd(clean(columns), full_matrices=False)
        probes = clean(made_up)
        probes = (probes - span @ (span.T @ probes)).reshape(scans, DESIGNS, -1).swapaxes(0, 1)
        values, vectors = np.linalg.eigh(probes.swapaxes(1, 2) @ probes)
        whitener = vectors / np.sqrt(values)[:, None] @ vectors.swapaxes(1, 2)
        directions = (probes @ (whitener @ rows.T)).swapaxes(1, 2).reshape(-1, scans)
        for chunk in chunks:
            coordinates[:, chunk] = directions @ clean(series[:, chunk])
    return coordinates.reshape(DESIGNS, conditions, -1)


@jax.jit
def null_variance(
    coordinates: jax.Array, log_precision: jax.Array, noise_precision: jax.Array, target: Target
) -> jax.Array:
    """(conditions, voxels) the mean square of the posterior mean, over some made-up designs."""
    fields = target.fields
    evidence = Evidence(target.statistics.design, noise_precision, target.statistics.coordinates)
    system = fields.system(evidence, fields.stiffness(log_precision))
    zero = jnp.zeros(coordinates.shape[1:])

    def add(total: jax.Array, own: jax.Array) -> tuple[jax.Array, None]:
        return total + system.solve(evidence._replace(coordinates=own).score(zero))[0] ** 2, None

    return jax.lax.scan(add, zero, coordinates)[0] / len(coordinates)


def widening(variance: np.ndarray, covariance: np.ndarray, lattice: Lattice) -> np.ndarray:
    """(conditions, voxels) factors, at least 1, that bring posterior SDs up to the null spread.

    A voxel's own ratio of variances is noisy, so it is averaged with its neighbours', and is not
    trusted below the mean over all voxels.
    """
    ratio = variance / np.diagonal(covariance).T
    local = (ratio + ratio[:, lattice.neighbours].mean(axis=1)) / 2
    return np.sqrt(np.maximum(local, np.maximum(ratio.mean(axis=1, keepdims=True), 1)))


def _random_regressors(
    columns: np.ndarray, nuisance: Sequence[np.ndarray], seed: int
) -> np.ndarray:
    """(scans, designs, conditions) Gaussian noise shaped like the regressors' blurred spectra."""
    scans, conditions = columns.shape
    clean, _ = next(voxel_filters(nuisance, np.zeros(0), 1))
    power = np.abs(np.fft.fft(clean(columns), axis=0)) ** 2
    blur = np.exp(-2 * (np.fft.fftfreq(scans) / _BANDWIDTH) ** 2) + 1e-6
    power = np.fft.ifft(np.fft.fft(power, axis=0) * np.fft.fft(blur)[:, None], axis=0).real
    noise = np.random.default_rng(seed).standard_normal((scans, DESIGNS, conditions))
    return np.fft.ifft(np.fft.fft(noise, axis=0) * np.sqrt(power)[:, None], axis=0).real
