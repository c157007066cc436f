"""From subjects' posterior moments to their own maps, and the cohort's prevalence and clusters."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ...inference.group._voxels import Moments
from ...results import Map
from ...results._subjects import average, mean_effect, posterior_sd


def subject_maps(
    subjects: Sequence[str],
    conditions: Sequence[str],
    moments: Moments,
    selected: np.ndarray,
    observed: np.ndarray,
) -> Iterator[Map]:
    """Every subject's own maps, 0 where the subject has no data."""
    for index, subject in enumerate(subjects):
        own = Moments(*(part[index] for part in moments))
        for row, name in enumerate(conditions):
            yield Map("probability", own.probability[row], name, subject)
            yield Map("active", selected[index, row], name, subject)
            yield Map("effect", own.effect[row], name, subject)
            yield Map(
                "effect_sd", posterior_sd(own.effect[row], own.product[row, 0]), name, subject
            )
        has_data = observed[index].any(axis=0)
        for stat in ("delay", "variance", "memory"):
            yield Map(stat, np.where(has_data, getattr(own, stat), 0), None, subject)


def cohort_maps(
    conditions: Sequence[str],
    moments: Moments,
    selected: np.ndarray,
    observed: np.ndarray,
    labels: np.ndarray,
) -> Iterator[Map]:
    """Each condition's prevalence, and the mean selected effect in each cluster of subjects."""
    stats = {"prevalence": average(moments.probability, observed)}
    for label in np.unique(labels):
        members = labels == label
        effect = moments.effect[members] * selected[members]
        stats[f"cluster{label}_effect"] = average(effect, observed[members])
    for row, name in enumerate(conditions):
        yield from (Map(stat, values[row], name) for stat, values in stats.items())


def mean_maps(name: str, row: int, moments: Moments, observed: np.ndarray) -> list[Map]:
    """The group's effect for a condition that the population model cannot be fitted to."""
    mean, sd = mean_effect(moments.effect[:, row], moments.product[:, row, 0], observed[:, row])
    return [Map("effect", mean, name), Map("effect_sd", sd, name)]


def atom_table(atoms: xr.Dataset) -> pd.DataFrame:
    """The atoms of the last sample, by condition and effect."""
    last = atoms[["effect", "weight", "voxels"]].isel(sample=-1).to_dataframe().reset_index()
    return last.drop(columns="atom").sort_values(["condition", "effect"], ignore_index=True)
