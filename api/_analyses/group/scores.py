"""Each subject's unshrunk scores, and the group of ``posterior.nc`` that keeps them."""

import dataclasses
import io
import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...inference.group.shards import Shards
from ...models.group._least_squares import common_delay, least_squares, least_squares_sum
from ...models.question._learning import likelihood_weight
from ...results._contrasts import require_estimable
from ...study import Graph, InputError, Study
from ..question.scoring import Reduced
from ..question.stored import subject_of, with_scores
from .settings import Group

SCORES = "subject_scores"


def score_subject(
    study: Study, reduced: Reduced, gram: np.ndarray, graph: Graph, model: Group
) -> xr.Dataset:
    """Fit the voxels where a subject has data; ``gram`` is their (conditions, conditions) XᵀX."""
    statistics = reduced.statistics
    has_data = statistics.energy.any(axis=0)
    if not has_data.all():
        own = {key: getattr(statistics, key)[..., has_data] for key in ("energy", "cross")}
        reduced = reduced._replace(statistics=statistics._replace(**own))
        runs = [dataclasses.replace(run, series=run.series[:, has_data]) for run in study.runs]
        study = dataclasses.replace(study, runs=tuple(runs))
    fit = reduced.fit(model.max_memory, model.free_levels)
    scores, delay = fit.scores, common_delay(fit, model.hrf, reduced.delays)
    components, weight = None, model.likelihood_weight
    if model.shared_noise and len(study.conditions) > 1:
        components = reduced.components(study, scores, subgraph(graph, has_data))
        weight = likelihood_weight(weight, float(components.smoothness))
    elif model.shared_noise and study.space.is_lattice:
        smoothness = reduced.smoothness(study, scores, subgraph(graph, has_data))
        weight = likelihood_weight(weight, smoothness)
    stored = {
        "has_data": ("space", has_data.astype(np.int8)),
        "gram": (("condition", "other_condition"), gram),
        "likelihood_weight": weight,
        "least_squares": (("condition", "voxel"), least_squares(reduced.statistics, delay)),
        "common_delay": delay,
    }
    return with_scores(xr.Dataset(stored), scores, components)


def subgraph(graph: Graph, kept: np.ndarray) -> Graph:
    """The graph among the (voxels,) that are kept."""
    if kept.all():
        return graph
    number = np.append(np.where(kept, np.cumsum(kept) - 1, kept.sum()), kept.sum())
    return Graph(number[graph.neighbours[:, kept]].astype(np.int32), graph.colours[kept])


def gather_scores(own: list[xr.Dataset], shards: Shards) -> list[xr.Dataset]:
    """Every process's subjects, in order. Their shapes differ, so they travel as files."""
    if len(shards.shares) == 1:
        return own
    files = shards.share_bytes(bytes(joined(own).to_netcdf(engine="h5netcdf")))
    groups = (xr.load_dataset(io.BytesIO(file), engine="h5netcdf") for file in files)
    return [one for group in groups for one in parted(group)]


def joined(scores: Sequence[xr.Dataset]) -> xr.Dataset:
    """One group for all subjects: each variable's values end to end, and each subject's shape.

    A group for each subject would take many times as long to write and to read.
    """
    variables: dict[str, Any] = {}
    for key, axes in {key: one.dims for own in scores for key, one in own.items()}.items():
        values = [own[key].values.ravel() for own in scores if key in own]
        shapes = [(1, *own[key].shape) if key in own else (0,) * (1 + len(axes)) for own in scores]
        variables[str(key)] = (f"{key}_value", np.concatenate(values), {"axes": json.dumps(axes)})
        variables[f"{key}_shape"] = (("subject", f"{key}_axis"), np.array(shapes))
    return xr.Dataset(variables)


def parted(group: xr.Dataset) -> list[xr.Dataset]:
    """Undo :func:`joined`."""
    subjects: list[dict[Any, Any]] = [{} for _ in range(group.sizes["subject"])]
    for key, whole in group.filter_by_attrs(axes=lambda axes: axes is not None).items():
        shapes, axes = group[f"{key}_shape"].values, json.loads(whole.attrs["axes"])
        parts = np.split(whole.values, np.cumsum(shapes.prod(axis=1))[:-1])
        for own, part, (is_held, *shape) in zip(subjects, parts, shapes, strict=True):
            if is_held:
                own[key] = (axes, part.reshape(shape))
    return [xr.Dataset(own) for own in subjects]


def can_estimate(scores: Sequence[xr.Dataset], weights: np.ndarray) -> np.ndarray:
    """(subjects,) whether each one's own design speaks to these (conditions,) weights."""

    def can(own: xr.Dataset) -> bool:
        try:
            require_estimable(own, weights, "")
        except InputError:
            return False
        return True

    return np.array([can(own) for own in scores])


def estimates_of(
    scores: Sequence[xr.Dataset], weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(subjects, voxels) least-squares estimates and their errors; NaN where there are none."""
    estimate, error = np.full((2, len(scores), scores[0].sizes["space"]), np.nan, np.float32)
    for row in np.flatnonzero(can_estimate(scores, weights)).tolist():
        fit = scores[row]["least_squares"].values, int(scores[row]["common_delay"])
        own, variance = least_squares_sum(subject_of(scores[row]).scores, *fit, weights)
        if variance.all():
            has_data = scores[row]["has_data"].values > 0
            estimate[row, has_data], error[row, has_data] = own, np.sqrt(variance)
    return estimate, error
