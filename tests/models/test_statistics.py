from types import SimpleNamespace

import numpy as np
import pytest

from boldjax.models._pilot import fit_pilot
from boldjax.models.hrf import HRFS
from boldjax.models.statistics import delay_basis, delay_grid, reduce_runs, run_designs
from boldjax.study import Events
from boldjax.wavelets import scale_index
from boldjax.wavelets._host import dwt_columns

DELAYS = delay_grid(3, 9, 12)


def make_run(series, terms=4):
    time = 2.0 * np.arange(len(series))
    onset = np.arange(5.0, time[-1], 23)
    nuisance = np.linalg.qr(np.cos(np.outer(time + 1, np.arange(terms)) * np.pi / (time[-1] + 2)))[
        0
    ]
    events = Events(onset, 0 * onset + 6, 0 * onset + 1, np.arange(len(onset)) % 2)
    return SimpleNamespace(series=series, frame_times=time, events=events, nuisance=nuisance)


@pytest.mark.parametrize("hrf", HRFS)
def test_equal_dense_sums_with_runs_aligned_at_the_finest_level(hrf):
    rng = np.random.default_rng(0)
    runs = [make_run(rng.normal(size=(scans, 5))) for scans in (45, 150)]
    designs, basis = run_designs(runs, 2, hrf, DELAYS), delay_basis(hrf, DELAYS)
    statistics = reduce_runs(runs, designs, basis)

    y, x, kept, scale = [], [], [], []
    for run, design in zip(runs, designs, strict=True):
        cleaning = dwt_columns(np.eye(len(run.series)) - run.nuisance @ run.nuisance.T, "db4")
        y.append(cleaning @ run.series)
        x.append(cleaning @ design)
        kept.append(np.sum(cleaning**2, axis=1))
        scale.append(scale_index(len(cleaning)) + (2 if len(cleaning) == 45 else 0))
    y, x, level = np.vstack(y), np.concatenate(x, 1), np.eye(7)[np.concatenate(scale)]

    assert basis.shape[1] < 9
    np.testing.assert_allclose(statistics.dof, np.concatenate(kept) @ level, atol=1e-4)
    np.testing.assert_allclose(statistics.energy, level.T @ y**2, atol=1e-4)
    np.testing.assert_allclose(
        statistics.gram, np.einsum("tl,gtc,gtd->lgcd", level, x, x), atol=0.02
    )
    cross = np.einsum("gk,lckv->lgcv", basis, statistics.cross)
    np.testing.assert_allclose(cross, np.einsum("tl,gtc,tv->lgcv", level, x, y), atol=0.02)


@pytest.mark.parametrize(("free_levels", "calibrated"), [(True, True), (False, False)])
def test_free_levels_calibrate_noise_that_is_no_power_law(free_levels, calibrated):
    scans, voxels = 512, 2000
    # Extra power in the finest level, as aliased breathing gives.
    spread = np.sqrt([1, 1, 1, 1, 1, 1, 1, 1, 3])[scale_index(scans)]
    noise = spread[:, None] * np.random.default_rng(1).normal(size=(scans, voxels))
    runs = [make_run(dwt_columns(np.eye(scans), "db4").T @ noise)]
    statistics = reduce_runs(runs, run_designs(runs, 2, "spm", DELAYS), delay_basis("spm", DELAYS))
    pilot = fit_pilot(statistics, np.array([0.0, 2.0]), free_levels)
    variance = np.mean(pilot.estimate[5, 0] ** 2 / pilot.error_variance[5, 0])
    assert (abs(variance - 1) < 4 * np.sqrt(2 / voxels)) == calibrated
