"""Contrasts of a population result, formed within each subject from the stored estimates."""

import numpy as np
import xarray as xr

from ...results import Result, parse_contrast
from ...results._contrasts import Answer
from ...study import InputError
from ...study._population.effect_maps import Sample
from .effects import extend_population

STORED = "subject_estimates"
_MOST_STORED = 25_000_000  # estimates, of 4 bytes each and as much again for their errors


def stored_estimates(sample: Sample) -> dict[str, xr.Dataset]:
    """The group from which contrasts are made, unless it would swell the result."""
    conditions = [name for name in sample.estimates if name not in sample.contrasts]
    size = len(conditions) * len(sample.design.participants) * sample.space.size
    if not 0 < size <= _MOST_STORED:
        return {}
    values, errors = zip(*(sample.estimates[name] for name in conditions), strict=True)
    axes = ("condition", "map", "voxel")
    group = xr.Dataset({"estimate": (axes, np.stack(values))}, {"condition": conditions})
    if all(error is not None for error in errors):
        group["estimate_se"] = (axes, np.stack(errors))
    return {STORED: group}


def answer(result: Result, expression: str, name: str) -> Answer:
    """Fit every term of a weighted sum of conditions, and record it in the result's tables."""
    if STORED not in result.groups:
        raise InputError(
            "This population result holds no subjects' estimates of conditions: it has none, or "
            "they were too many to store. Add the contrast to each subject's result with "
            "'boldjax contrast', and give those to 'boldjax population'."
        )
    group = result.groups[STORED]
    conditions = group["condition"].values.tolist()
    if any(sign in expression and sign not in "".join(conditions) for sign in "~;"):
        raise InputError(
            f"Cannot use {expression!r}: a population's contrast is one weighted sum of "
            "conditions, and gets every term of the formula. To compare two levels of a factor, "
            "rename one so that it sorts first, and fit again."
        )
    weights = parse_contrast(expression, conditions).astype(np.float32)
    used = np.flatnonzero(weights)
    estimate, error = np.tensordot(weights[used], group["estimate"].values[used], 1), None
    if "estimate_se" in group:
        error = np.sqrt(np.tensordot(weights[used] ** 2, group["estimate_se"].values[used] ** 2, 1))
    maps = extend_population(result, name, estimate, error)
    # Errors that ignore the conditions' covariance still weigh subjects, but cannot give τ.
    is_exact = error is None or len(used) == 1
    return Answer([one for one in maps if is_exact or one.stat != "between_sd"])
