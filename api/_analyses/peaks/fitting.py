"""From z maps to each subject's activation units."""

import math
import os
from typing import Any

import jax
import numpy as np

from ..._job import Job
from ..._methods import MCMC
from ..._resuming import refusing_bad_checkpoints
from ...inference.peaks._chains import sample
from ...inference.peaks.target import build_target
from ...inference.runner import Chains
from ...models.peaks._smoothness import (
    estimate_smoothness,
    likelihood_weight,
    sampling_stride,
    shape_gain,
)
from ...models.peaks.bells import Prior, log_height_density
from ...models.peaks.window import Window
from ...results import Result, r_hat
from ...results._diagnostics import R_HAT_LIMIT
from ...study import require_memory
from ...study._images.statistic_maps import ZMaps, load_z_maps
from ..point_processes import chain_options, require_settings
from .settings import Peaks
from .summary import summarise

_LEAST_SIZE = 20.0
_SIZE_RANGE = 4.0
_LEAST_WIDTH_IN_FWHM = 0.5  # the widest bell is then as wide as the smoothness
_LEAST_WIDTH_IN_VOXELS = 1.25
# The signal-to-noise ratio from which a typical bell is kept. Smooth noise passes it in fewer than
# half of whole slices.
_DETECTION_LIMIT = 3.8


def find_peaks(
    maps: Any,
    *,
    mask: Any = None,
    model: Peaks | None = None,
    method: MCMC | None = None,
    seed: int = 0,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Explain each subject's z map as a sum of Gaussian bells, the activation units.

    Args:
        maps: One z map per subject, or a 4D image with one volume each: paths, a wildcard
            pattern, nibabel images, or arrays, whose voxels are taken to be 1 mm.
        mask: Where to look. By default, wherever all maps are finite and any is not 0. One voxel
            thick, it makes the analysis 2D.
        model: The model's settings.
        method: The number and length of the chains.
        seed: Seed of every random draw.
        progress: Whether to show a progress bar on standard error.
        checkpoint: A file in which to save progress, and from which to continue.

    Returns:
        A result whose ``tables["units"]`` has the maximum-posterior units (``subject``, ``x``,
        ``y``, ``z`` in world mm, ``height``, ``size`` in mm²), and ``tables["counts"]`` the
        posterior of their number. Each subject has the maps ``"fitted"`` and ``"intensity"``.

    Raises:
        InputError: If the inputs or settings cannot be used.
    """
    model = Peaks() if model is None else model
    method = MCMC() if method is None else method
    require_settings(model, Peaks, method)
    job = Job.of(seed=seed, progress=progress, checkpoint=checkpoint)
    study = load_z_maps(maps, mask)
    box = study.box
    # Each chain holds a residual and copies of it; the result holds three maps per subject.
    needed = 4 * len(study.subjects) * box.mask.size * (5 + 3 * method.chains)
    require_memory(needed, "Finding these maps' peaks", "Fit fewer subjects at a time.")

    z = np.where(box.mask, box.spread(study.values), np.nan)
    fwhm = _smoothness(z, box.spacing, model)
    prior = _prior(study, np.median(fwhm, axis=0), model)
    typical_width = _diameter(math.sqrt(prior.size_low * prior.size_high))
    narrowest = np.minimum(np.median(fwhm, axis=0), typical_width)
    stride = sampling_stride(narrowest, box.spacing, box.mask.shape)
    weight = likelihood_weight(fwhm, box.spacing * stride, prior.typical_sd) / model.noise_sd**2
    target = build_target(Window(box.mask, box.spacing), prior, weight.astype(np.float32), stride)
    z = z[:, *(slice(None, None, step) for step in stride)]
    # The kernel is in single precision, whatever the caller has switched on.
    with jax.enable_x64(False), refusing_bad_checkpoints():
        chains = sample(
            np.maximum(z, 0) if model.positive_part else z,
            target,
            converged=_chains_agree,
            **chain_options(method, job, warmup=450, draws=500, most=2532),
        )
    return summarise(study, chains, target, fwhm, model, method, job.seed)


def _chains_agree(chains: Chains) -> bool:
    # R-hat is NaN for a single chain, which no extension would help.
    totals = (chains.trace[name].sum(axis=-1, dtype=float) for name in ("log_posterior", "count"))
    return not any(r_hat(total) >= R_HAT_LIMIT for total in totals)


def _smoothness(z: np.ndarray, spacing: np.ndarray, model: Peaks) -> np.ndarray:
    """(subjects, dimensions) FWHM in mm."""
    if model.smoothness is not None:
        return np.full((len(z), len(spacing)), model.smoothness)
    return np.array([estimate_smoothness(one, spacing, model.noise_sd) for one in z])


def _prior(study: ZMaps, fwhm: np.ndarray, model: Peaks) -> Prior:
    """The settings' prior, with its gaps filled to suit the maps' typical FWHM and voxel size."""
    width = float(
        np.maximum(_LEAST_WIDTH_IN_FWHM * fwhm, _LEAST_WIDTH_IN_VOXELS * study.box.spacing).mean()
    )
    size_low = model.size_low or min(
        max(_LEAST_SIZE, math.pi / 4 * width**2), (model.size_high or math.inf) / _SIZE_RANGE
    )
    prior = Prior(
        intensity=1.0,
        hard_core=model.hard_core or _diameter(size_low),
        size_low=size_low,
        size_high=model.size_high or _SIZE_RANGE * size_low,
        height_shape=model.height_shape,
        height_scale=model.height_scale,
    )
    prior = prior._replace(
        height_high=max(5 * prior.commonest_height, 1.5 * float(study.values.max()))
    )
    return prior._replace(intensity=model.intensity or _default_intensity(prior, fwhm))


def _default_intensity(prior: Prior, fwhm: np.ndarray) -> float:
    """The intensity whose cost per unit is the log likelihood of a bell at the detection limit."""
    log_likelihood = shape_gain(fwhm, prior.typical_sd) * _DETECTION_LIMIT**2 / 2
    height_density = math.exp(log_height_density(prior.commonest_height, prior))
    return math.exp(-log_likelihood) / (height_density * prior.typical_sd ** len(fwhm))


def _diameter(size: float) -> float:
    return 2 * math.sqrt(size / math.pi)
