"""Small event-related studies on one 20 × 20 slice, so that their fits share compiled programs."""

import numpy as np
import pandas as pd

import boldjax
from boldjax.models.hrf import regressors
from boldjax.study import Events

SCANS, TR, SHAPE = 300, 2.0, (20, 20, 1)
VOXELS = 400
_ROW, _COLUMN = np.indices(SHAPE[:2]).reshape(2, -1)
BOTH = (_ROW >= 3) & (_ROW < 10) & (_COLUMN >= 5) & (_COLUMN < 15)
ALONE = (_ROW >= 10) & (_ROW < 17) & (_COLUMN >= 5) & (_COLUMN < 15)


def design_of(rng, labels, gap=7.0):
    """The events table and the (scans, conditions) regressors of 2 s trials in random order."""
    labels = rng.permutation(labels)
    onset = 8 + gap * (np.arange(len(labels)) + rng.uniform(-0.3, 0.3, len(labels)))
    names, index = np.unique(labels, return_inverse=True)
    events = Events(onset, np.full(len(onset), 2.0), np.ones(len(onset)), index)
    table = pd.DataFrame({"onset": onset, "duration": 2.0, "trial_type": labels})
    return table, regressors(events, TR * np.arange(SCANS), len(names), "spm")


def standard_error(design, weights):
    """Of least squares in white noise of unit variance."""
    centred = design - design.mean(axis=0)
    return np.sqrt(weights @ np.linalg.solve(centred.T @ centred, weights))


def fit(series, events, method=None, **options):
    """Fit (scans, voxels) series in percent, by VB unless told otherwise."""
    volumes = (100 + series).T.reshape(*SHAPE, SCANS).astype(np.float32)
    mask = np.ones(SHAPE, bool)
    return boldjax.fit(volumes, events, tr=TR, mask=mask, method=method or boldjax.VB(), **options)


def equal_areas(seed, z, trials=(40, 40)):
    """a = b in BOTH and a alone in ALONE, where a − b is z standard errors."""
    rng = np.random.default_rng(seed)
    events, design = design_of(rng, np.repeat(["a", "b"], trials))
    effects = z * standard_error(design, np.array([1, -1])) * np.stack([BOTH | ALONE, BOTH])
    return design @ effects + rng.normal(size=(SCANS, VOXELS)), events, effects


def false_share(selected, truth):
    return np.sum((selected != 0) & ~truth) / max(1, np.count_nonzero(selected))
