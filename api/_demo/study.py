"""A simulated finger-tapping study, shaped after the motor map that ships with nilearn."""

from typing import NamedTuple

import jax
import nibabel as nib
import numpy as np
import pandas as pd
from nilearn import datasets, image

from ..models.spike_slab.simulate import simulate_noise, simulate_signal
from ..study import Events

_TR = 2.0
CONDITIONS = ("left hand", "right hand")
_VOXEL_SIZE = 5.0  # mm
_SCANS = 160
_BLOCK = 16.0  # seconds, and the same rest after it
_ACTIVE_Z = 3.5


class Simulated(NamedTuple):
    """One run, its events and mask, and the (conditions, voxels) true effects in percent."""

    bold: nib.Nifti1Image
    events: pd.DataFrame
    mask: nib.Nifti1Image
    effect: np.ndarray


def simulate(seed: int) -> Simulated:
    """Draw blocks of each hand, delays that grow to the back, and noise that varies by tissue."""
    grid = np.diag([_VOXEL_SIZE] * 3)
    anatomy = image.resample_img(datasets.load_mni152_template(2), grid, interpolation="linear")
    brain, left_minus_right, grey = (
        image.resample_to_img(source, anatomy, interpolation="nearest").get_fdata()
        for source in (
            datasets.load_mni152_brain_mask(2),
            datasets.load_sample_motor_activation_image(),
            datasets.load_mni152_gm_template(2),
        )
    )
    inside = brain > 0
    z = np.stack([left_minus_right[inside], -left_minus_right[inside]])
    effect = np.where(z > _ACTIVE_Z, z / 5, 0.0)

    onset = np.arange(_BLOCK, _SCANS * _TR - _BLOCK / 2, 2 * _BLOCK)
    hand = np.random.default_rng(seed).permutation(len(onset)) % 2
    events = Events(onset, np.full(len(onset), _BLOCK), np.ones(len(onset)), hand)
    delay = np.interp(np.argwhere(inside)[:, 1], [0, inside.shape[1]], [7.0, 4.0])
    is_grey = grey[inside] > 0.5
    noise = simulate_noise(
        jax.random.key(seed), _SCANS, np.where(is_grey, 2.5, 0.4), np.where(is_grey, 0.5, 0.1)
    )
    signal = simulate_signal(events, _TR * np.arange(_SCANS), effect, delay, "spm")
    percent = signal + np.asarray(noise)

    volumes = np.zeros((*inside.shape, _SCANS), np.float32)
    volumes[inside] = ((200 + 800 * anatomy.get_fdata()[inside]) * (1 + percent / 100)).T
    bold = nib.Nifti1Image(volumes, anatomy.affine)
    bold.set_sform(anatomy.affine, "mni")
    bold.header.set_zooms((*[_VOXEL_SIZE] * 3, _TR))
    bold.header.set_xyzt_units("mm", "sec")
    return Simulated(
        bold,
        pd.DataFrame({"onset": onset, "duration": _BLOCK, "trial_type": np.take(CONDITIONS, hand)}),
        nib.Nifti1Image(inside.astype(np.uint8), anatomy.affine),
        effect,
    )
