"""Helpers for the tests of both point-process models."""

import math

import jax
import nibabel as nib
import numpy as np

from boldjax.results import effective_sample_size


def assert_mean(draws, expected, errors=4.0):
    """The mean of (draws,) or (chains, draws) values is within its Monte Carlo error."""
    draws = np.atleast_2d(np.asarray(draws, float))
    error = draws.std() / math.sqrt(min(draws.size, effective_sample_size(draws)))
    assert abs(draws.mean() - expected) < errors * error, (draws.mean(), expected, error)


def tiny_window_counts(mass, gamma, subjects, saturation):
    """Unnormalised probabilities of 0 to ``subjects`` points, on the last axis.

    The window is narrower than the radius and the hard core, so each subject has at most one
    point and all points are neighbours. ``mass`` is β times the window's area.
    """
    count = np.arange(subjects + 1)
    ways = np.array([math.comb(subjects, n) for n in count], float)
    return ways * mass**count * gamma ** (count * np.minimum(count - 1, saturation))


def assert_lowers_for_cuda(step):
    """``step(key)`` lowers for a GPU, as loops with no call to the host and no rough products."""
    text = jax.jit(step).trace(jax.random.key(0)).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)
    return text


def image(values, affine=None, path=None):
    """A NIfTI image, by default of 2 mm voxels; its path if one is given to save it at."""
    values = np.atleast_3d(np.asarray(values, np.float32))
    made = nib.Nifti1Image(values, np.diag([2.0, 2, 2, 1]) if affine is None else affine)
    if path is None:
        return made
    path.parent.mkdir(parents=True, exist_ok=True)
    made.to_filename(path)
    return str(path)
