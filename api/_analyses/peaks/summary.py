"""The peaks model's result: units, fitted surfaces, intensities and tables."""

import numpy as np
import pandas as pd
import xarray as xr

from ..._methods import MCMC
from ...inference.peaks._chains import most_probable
from ...inference.peaks.target import Target
from ...inference.runner import Chains
from ...models.peaks.bells import Bells, Prior, surface
from ...results import Map, Result, diagnose, posterior_group
from ...results._traces import sample_stats
from ...study._images.statistic_maps import ZMaps
from ...study._spaces.bounding_box import Box
from .settings import Peaks

_NEAR_LARGEST = 0.95
_PADDING = 64  # bells; a few array lengths mean a few compilations


def summarise(
    study: ZMaps,
    chains: Chains,
    target: Target,
    fwhm: np.ndarray,
    model: Peaks,
    method: MCMC,
    seed: int,
) -> Result:
    """Gather the chains and the most probable units into a result."""
    found = most_probable(chains)
    fitted = np.array([_fitted(bells, study.box, target) for bells in found])
    intensity = np.array([_intensity(chains, index, study.box) for index in range(len(found))])
    observed = np.maximum(study.values, 0) if model.positive_part else study.values
    maps = [Map("intensity", intensity.mean(axis=0))]
    for stat, values in (("fitted", fitted), ("intensity", intensity)):
        maps += [Map(stat, own, subject=s) for s, own in zip(study.subjects, values, strict=True)]

    count, log_posterior = chains.trace["count"], chains.trace["log_posterior"].astype(float)
    posterior = posterior_group(
        {"log_posterior": log_posterior.sum(-1), "units": count.sum(-1), "count": count},
        {"count": ["subject"]},
        {"subject": study.subjects},
    )
    diagnostics, _ = diagnose(posterior)
    # Among many subjects, some one's count always has a unit that changed only once or twice.
    _, doubts = diagnose(posterior[["log_posterior", "units"]])
    diagnostics |= {"dimensions": study.box.mask.ndim, "prior": target.prior._asdict()}
    subjects = xr.Dataset(
        {
            "observed": (("subject", "voxel"), observed),
            "count": (("chain", "draw", "subject"), count),
            "log_posterior": (("chain", "draw", "subject"), log_posterior),
            "smoothness": (("subject", "axis"), fwhm),
            "weight": ("subject", np.asarray(target.weight)),
        },
        {"subject": list(study.subjects)},
    )
    return Result(
        model=model.name,
        space=study.space,
        maps=maps,
        groups={
            "posterior": posterior,
            "sample_stats": sample_stats(log_posterior.sum(-1)),
            "subjects": subjects,
        },
        tables={
            "units": _unit_table(study, found),
            "counts": _count_table(study, found, count),
            "measures": _measure_table(found, observed, fitted),
        },
        settings={"model": model._describe(), "method": method._describe()},
        inputs=study.inputs,
        seed=seed,
        units="z scores",
        warnings=[*study.warnings, *_size_warnings(found, target.prior), *doubts],
        diagnostics=diagnostics,
    )


def _size_warnings(found: list[Bells], prior: Prior) -> list[str]:
    sizes = np.concatenate([bells.size for bells in found])
    at_limit = np.sum(sizes > _NEAR_LARGEST * prior.size_high)
    if at_limit <= max(len(found), len(sizes) / 2):
        return []
    return [
        f"{at_limit / len(sizes):.0%} of the units have about the greatest size allowed, "
        f"{prior.size_high:.0f} mm². The activation is broader than that, so several units share "
        "each area and their sizes say little. For fewer, wider units, use --set size_high=MM2."
    ]


def _fitted(bells: Bells, box: Box, target: Target) -> np.ndarray:
    count = len(bells.height)
    spare = _PADDING - count % _PADDING
    padded = Bells(*(np.concatenate([x, np.ones((spare, *x.shape[1:]), x.dtype)]) for x in bells))
    return np.asarray(surface(padded, count, box.mask.shape, box.spacing, target.prior))[box.mask]


def _intensity(chains: Chains, subject: int, box: Box) -> np.ndarray:
    """(voxels,) posterior mean number of centres per mm² or mm³."""
    centre, count = (chains.snapshot[name][:, :, subject] for name in ("centre", "count"))
    used = centre[np.arange(centre.shape[2]) < count[..., None]]
    voxel = np.floor(used / box.spacing + 0.5).astype(int)
    flat = np.ravel_multi_index(tuple(voxel.T), box.mask.shape, mode="clip")
    hits = np.bincount(flat, minlength=box.mask.size)[box.mask.ravel()]
    return (hits / (count.size * box.spacing.prod())).astype(np.float32)


def _unit_table(study: ZMaps, found: list[Bells]) -> pd.DataFrame:
    centre, height, size = (np.concatenate(part, dtype=float) for part in zip(*found, strict=True))
    x, y, z = study.box.to_world(centre).T
    subject = np.repeat(np.array(study.subjects, object), [len(bells.height) for bells in found])
    columns = {"subject": subject, "x": x, "y": y, "z": z, "height": height, "size": size}
    return pd.DataFrame(columns).round(3)


def _count_table(study: ZMaps, found: list[Bells], count: np.ndarray) -> pd.DataFrame:
    draws = count.reshape(-1, len(found))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0, method="inverted_cdf")
    columns = {
        "subject": study.subjects,
        "units": [len(bells.height) for bells in found],
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0),
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(columns).round(3)


def _measure_table(found: list[Bells], observed: np.ndarray, fitted: np.ndarray) -> pd.DataFrame:
    """The paper's Table 1."""
    marks = {
        name: [pd.Series(getattr(bells, name), dtype=float) for bells in found]
        for name in ("height", "size")
    }
    per_subject = pd.DataFrame(
        {
            "units": [len(bells.height) for bells in found],
            **{name: [own.mean() for own in values] for name, values in marks.items()},
            "mean_squared_error": np.mean((observed - fitted) ** 2, axis=1, dtype=float),
            "maximum_z": observed.max(axis=1).astype(float),
        }
    )
    within = {
        name: pd.Series([own.std() for own in values]).mean() for name, values in marks.items()
    }
    columns = {"mean": per_subject.mean(), "sd_between": per_subject.std(), "sd_within": within}
    table = pd.DataFrame(columns, index=per_subject.columns)
    return table.rename_axis("measure").reset_index().round(3)
