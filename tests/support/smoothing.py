"""A problem small enough for dense algebra, on a mask with a hole, an island and a lone voxel."""

import functools

import numpy as np
import pandas as pd
from scipy import linalg

from boldjax._analyses.smoothing.problem import build_problem, run_regressors
from boldjax._analyses.smoothing.settings import NonAdditive, Spatial, SpatioTemporal, Temporal
from boldjax.inference.smoothing import nonadditive, spatial, spatiotemporal, temporal
from boldjax.models.smoothing import program
from boldjax.models.smoothing.lattice import build_lattice
from boldjax.study import grid_graph, load_study

MASK = np.array(
    [[1, 1, 1, 0, 1], [1, 0, 1, 0, 1], [1, 1, 1, 0, 0], [1, 1, 0, 0, 1]], bool
)[..., None]  # fmt: skip
VOXELS = int(MASK.sum())
LATTICE = build_lattice(grid_graph(MASK).neighbours)
KERNELS = {
    "spatial": spatial,
    "temporal": temporal,
    "spatiotemporal": spatiotemporal,
    "nonadditive": nonadditive,
}
# Priors firm enough for NUTS to mix in, and loose enough for the data to move them
_COMMON = {"scaling": "none", "high_pass": 0.0, "autoregression": 2, "threshold": 0.5}
_COMMON |= {"hrf": "glover", "precision_shape": 3.0, "noise_shape": 3.0, "noise_rate": 3.0}
MODELS = {
    "spatial": Spatial(decorrelate=False, **_COMMON, precision_rate=1.0, calibrate=False),
    "temporal": Temporal(**_COMMON, precision_rate=2e-4, modes=3),
    "spatiotemporal": SpatioTemporal(**_COMMON, precision_rate=0.1, modes=2, baseline_walk=True),
    "nonadditive": NonAdditive(**_COMMON, precision_rate=0.1, modes=2),
}


@functools.cache
def tiny_inputs():
    """Two runs of unequal length, with correlated conditions, a confound and uneven AR noise."""
    rng = np.random.default_rng(0)
    inputs = {"bold": [], "events": [], "confounds": [], "tr": 2.0}
    gain, memory = rng.uniform(0.7, 1.5, VOXELS), np.linspace(-0.5, 0.7, VOXELS)
    effects = rng.normal(1, 0.5, (2, VOXELS))
    for run, scans in enumerate((22, 18)):
        noise = rng.normal(size=(scans, VOXELS))
        for scan in range(1, scans):
            noise[scan] += memory * noise[scan - 1]
        boxes = np.stack([(np.arange(scans) - lag) % 10 < 4 for lag in (2, 4)], axis=1)
        volumes = np.zeros((*MASK.shape, scans))
        volumes[MASK] = (gain * noise + boxes @ effects / (1 + run)).T
        timing = {"onset": [0, 20, 4, 24], "duration": 8, "trial_type": ["a", "a", "b", "b"]}
        inputs["bold"].append(volumes)
        inputs["events"].append(pd.DataFrame(timing))
        inputs["confounds"].append(rng.normal(size=(scans, 1)))
    return inputs


@functools.cache
def tiny_problem(model):
    study = load_study(**tiny_inputs(), scaling=model.scaling, high_pass=model.high_pass)
    return build_problem(study, model, np.concatenate(run_regressors(study, model)))


def _lattice_argument(name):
    return () if name == "temporal" else (LATTICE,)


def tiny_target(model):
    problem = tiny_problem(model)
    return KERNELS[model.name].build_target(
        problem.design, problem.prior, *_lattice_argument(model.name), problem.statistics
    )


def tiny_program(model):
    """The model's NumPyro program, with all its arguments bound."""
    from boldjax.models.smoothing.statistics import filter_matrix

    problem = tiny_problem(model)
    return functools.partial(
        getattr(program, model.name),
        problem.design,
        problem.prior,
        *_lattice_argument(model.name),
        series=problem.series.astype(float),
        filter=filter_matrix(problem.nuisance, problem.partials),
    )


def dense_laplacian(mask, reach=1):
    """Q for voxels whose squared distance is at most ``reach``."""
    position = np.argwhere(mask)
    near = np.sum((position[:, None] - position) ** 2, axis=-1) <= reach
    return np.diag(near.sum(axis=1)) - near.astype(float)


def dense_walk(scans, start):
    """Q_time: the paper's AᵀA, or without the first two rows of A if the start is diffuse."""
    steps = np.diff(np.eye(scans), 2, axis=0)
    if start == "zero":
        steps = np.vstack([np.eye(2, scans), steps])
    return steps.T @ steps


def ar_correlation(partials, scans):
    """The correlation matrix of an autoregression of order two."""
    first, second = partials
    lags = [1.0, first]
    while len(lags) < scans:
        lags.append(first * (1 - second) * lags[-1] + second * lags[-2])
    return linalg.toeplitz(lags)


def noise_information(nuisance, partials):
    """The (scans, scans) precision of unit noise, with flat priors on the nuisance terms."""
    blocks = []
    for terms in nuisance:
        inverse = np.linalg.inv(ar_correlation(partials, len(terms)))
        pull = inverse @ terms
        blocks.append(inverse - pull @ np.linalg.solve(terms.T @ pull, pull.T))
    return linalg.block_diag(*blocks)
