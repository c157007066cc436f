"""Results made up without fitting, in any space, for the tests of storage and reports."""

import contextlib

import nibabel
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from boldjax import MCMC, VB, SpikeSlab, results
from boldjax.results import Map, Result
from boldjax.study import Events, Run, Study, VoxelSpace

HOSTILE_NAMES = ("<script>alert(1)</script>", "../x", "=1+1", "$\\frac{a", "顔\x07", 'a"\tb`')
PRIOR = {"sparsity": -3.0, "coupling": 0.5, "slab_variance": 1.5}


def traced_voxels(result):
    """The voxels whose effects ArviZ is given, once it has shown that it can summarise them."""
    import arviz

    data = result.to_arviz()
    assert any(label.startswith("effect[") for label in arviz.summary(data).index)
    # Or ArviZ 1 could not, though ArviZ 0 can
    assert set(data.posterior.coords) <= set(data.posterior.dims)
    return data.constant_data["voxel"].values


def ball(shape=(9, 8, 7), affine=None):
    """An ellipsoid that fills a grid, by default of 3 mm voxels."""
    radius = sum(
        ((axis - (size - 1) / 2) / (size / 2)) ** 2
        for axis, size in zip(np.indices(shape), shape, strict=True)
    )
    return VoxelSpace(radius < 1, np.diag([3.0, 3, 3, 1]) if affine is None else affine)


def made_up_result(space=None, conditions=("face", "house"), *, height=2.0, chains=True, seed=0):
    """A result with every map and group of a spike-and-slab fit: one blob per condition."""
    random = np.random.default_rng(seed)
    space, count, scans = space or ball(), len(conditions), 60
    place = space.coordinates if isinstance(space, VoxelSpace) else np.c_[: 5 * space.size : 5]
    centres = place[random.integers(space.size, size=count)]
    width = 1 + np.ptp(place) / 10
    effect = height * np.exp(-np.sum((place - centres[:, None]) ** 2, axis=2) / width**2)
    probability = 1 / (1 + np.exp(6 - 14 * np.abs(effect)))
    sd = random.uniform(0.1, 0.2, effect.shape)
    maps = [
        Map("delay", random.uniform(4, 8, space.size)),
        Map("variance", random.gamma(3, 0.2, space.size)),
        Map("memory", random.uniform(0, 1, space.size)),
        Map("cluster", 1 + np.arange(space.size) * 3 // space.size),
    ]
    for row, name in enumerate(conditions):
        stats = {"probability": probability[row], "effect": effect[row], "effect_sd": sd[row]}
        stats["active"] = results.select_fdr(probability[row], 0.05)
        maps += [Map(stat, values, name) for stat, values in stats.items()]

    time = 2.0 * np.arange(scans)
    events = Events(np.linspace(6, 90, count), np.full(count, 10.0), np.ones(count), np.r_[:count])
    design = np.exp(-(((time[:, None] - events.onset - 10) / 6) ** 2))
    run = Run(np.zeros((scans, 0)), 2.0, time, events, np.full((scans, 1), scans**-0.5))
    peaks = results.find_peak_voxels(space, effect.max(0), probability.max(0) > 0.9, 3)
    fitted = np.tile(design @ effect[:, peaks], (2, 1))
    hertz = np.linspace(0.01, 0.25, 24)
    power = {"observed": 1.02, "predicted": 1, "lower": 0.9, "upper": 1.1}
    draws = random.normal(effect, sd, (20, *effect.shape))
    draws *= random.random(draws.shape) < probability
    covariance = np.eye(count)[..., None] * sd**2
    groups = {
        "effects": results.effect_group(conditions, effect, covariance, draws),
        "design": results.design_group(Study((run, run), conditions, space), [design, design]),
        "courses": results.course_group(peaks, random.normal(fitted, 0.3), fitted),
        "background": results.background_group(random.uniform(500, 900, space.size)),
        "spectrum": xr.Dataset(
            {name: ("frequency", factor * hertz**-0.4) for name, factor in power.items()},
            {"frequency": hertz},
        ),
    }
    diagnostics, warnings = {}, []
    if chains:
        groups["posterior"] = results.posterior_group(
            {
                "active_voxels": random.poisson(40, (2, 200, count)),
                "clusters": np.full((2, 200), 3),
                "log_likelihood": random.normal(-9e4, 30, (2, 200)),
            },
            {"active_voxels": ["condition"]},
            {"condition": conditions},
        )
        diagnostics, warnings = results.diagnose(groups["posterior"])
    else:
        groups["optimisation"] = xr.Dataset({"elbo": ("iteration", -9e4 - 500 * 0.6 ** np.r_[:14])})
    return Result(
        model="spike-slab",
        space=space,
        maps=maps,
        groups=groups,
        conditions=conditions,
        settings={
            "model": SpikeSlab()._describe(),
            "method": (MCMC() if chains else VB())._describe(),
            "prior": {"variance_scale": 0.5, "level_variance": [1.0] * 5}
            | {key: dict.fromkeys(conditions, value) for key, value in PRIOR.items()},
        },
        inputs={"runs": [{"bold": "run-1.nii.gz", "tr": 2.0}]},
        seed=seed,
        fdr=0.05,
        units="% signal change",
        warnings=warnings,
        diagnostics=diagnostics,
    )


def assert_same_result(one, other):
    """Everything that a result holds is equal, to the last bit."""
    for field in ("model", "conditions", "contrasts", "settings", "inputs", "seed", "fdr", "units"):
        assert getattr(one, field) == getattr(other, field), field
    assert (one.warnings, one.diagnostics) == (other.warnings, other.diagnostics)
    assert [repr(map) for map in one.maps] == [repr(map) for map in other.maps]
    for mine, theirs in zip(one.maps, other.maps, strict=True):
        np.testing.assert_array_equal(mine.values, theirs.values)
    assert one.groups.keys() == other.groups.keys()
    for name, group in one.groups.items():
        xr.testing.assert_identical(group, other.groups[name])


def contents(folder):
    """Every file below a folder, hidden ones too, with its bytes."""
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@contextlib.contextmanager
def file_size_limit(size):
    """Make the system refuse to write past some bytes of any file, as a full disk would."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def write_study(folder, conditions=("face", "house")):
    """Write a tiny study in which each of two conditions drives one slab; return its flags."""
    random = np.random.default_rng(0)
    events = pd.DataFrame(
        {"onset": np.arange(10, 170, 28), "duration": 12, "trial_type": conditions * 3}
    )
    time = 2.0 * np.arange(96)
    series = random.normal(100, 0.5, (4, 4, 2, len(time)))
    for number, onset in enumerate(events["onset"]):
        series[3 * (number % 2)] += 2 * np.exp(-(((time - onset - 11) / 7) ** 2))
    affine = np.array([[-3, 0, 0, 6], [0, 3, 0, -6], [0, 0, 4, 0], [0, 0, 0, 1]])
    nibabel.Nifti1Image(series.astype(np.float32), affine).to_filename(folder / "bold.nii")
    events.to_csv(folder / "events.tsv", sep="\t", index=False)
    return ["--bold", str(folder / "bold.nii"), "--events", str(folder / "events.tsv"), "--tr", "2"]
