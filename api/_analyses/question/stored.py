"""Scores in a result's ``"effects"`` group, and the contrasts that are made from them.

A fit makes its own contrasts from that group too, so a later one is what the fit would have made.
"""

from typing import Any

import numpy as np
import xarray as xr

from ..._forking import refuse_forked_jax
from ...models._threads import one_blas_thread
from ...models.question._components import Components
from ...models.question._scores import Scores
from ...results._contrasts import Answer, posterior_maps
from ...study import Graph
from .fitting import ask
from .problem import Subject, summary_sample
from .settings import Asking
from .summary import estimate_maps

_AXES: dict[str, dict[str, tuple[str, ...]]] = {
    "scores": {
        "estimate": ("condition", "voxel"),
        "noise": ("level", "voxel"),
        "memory": ("voxel",),
        "delay": ("voxel",),
        "gram": ("level", "delay_point", "condition", "other_condition"),
        "weights": ("memory_point", "level"),
        "dof": ("level",),
    },
    "shared": {
        "loadings": ("component", "shared_voxel"),
        "covariance": ("level", "component", "other_component"),
        "local": ("level", "shared_voxel"),
        "null_maps": ("null_map", "null_voxel"),
        "null_level": ("null_map",),
        "smoothness": (),
    },
    "graph": {"neighbours": ("side", "voxel"), "colours": ("voxel",)},
}
_JOINT = (
    "Contrasts under joint indicators can select differences that are not there. For contrasts "
    "that can be trusted, refit with the default indicators and sampler."
)


def with_scores(effects: xr.Dataset, scores: Scores, components: Components | None) -> xr.Dataset:
    """An ``"effects"`` group that also holds the scores, and the shared noise if there is any."""
    shared = components is not None and len(components.loadings) > 0
    return effects.assign(
        _variables("scores", scores) | (_variables("shared", components) if shared else {})
    )


def with_questions(
    effects: xr.Dataset, graph: Graph, asking: Asking, prior_map: np.ndarray | None = None
) -> xr.Dataset:
    """An ``"effects"`` group whose contrasts each get a spike of their own."""
    if prior_map is not None:
        effects = effects.assign(prior_map=("voxel", prior_map))
    return effects.assign(_variables("graph", graph)).assign_attrs(asking=asking.to_json())


def subject_of(effects: xr.Dataset) -> Subject:
    """Undo :func:`with_scores`."""
    scores = Scores(**_fields("scores", effects))
    if "shared_loadings" not in effects:
        return Subject(scores)
    voxels = effects.sizes["voxel"]
    sample = slice(None) if effects.sizes["shared_voxel"] == voxels else summary_sample(voxels)
    return Subject(scores, Components(**_fields("shared", effects)), sample)


def answer_from(
    effects: xr.Dataset, weights: np.ndarray, name: str, fdr: float, subject: Subject | None = None
) -> Answer:
    """A contrast's maps, for (conditions,) or (expressions, conditions) weights."""
    subject = subject or subject_of(effects)
    if "asking" in effects.attrs:
        refuse_forked_jax()
        graph, asking = Graph(**_fields("graph", effects)), Asking.from_json(effects.asking)
        prior_map = effects["prior_map"].values if "prior_map" in effects else None
        with one_blas_thread():  # as in the fit
            asked = ask(subject.question(weights), graph, asking, prior_map)
        return asked.answer(name, fdr, is_condition=False)
    is_gaussian = "draws" not in effects
    widening = subject.shared_noise(weights)[0] if is_gaussian else 1.0
    maps = posterior_maps(effects, weights, name, fdr, widening)
    if weights.ndim == 1:
        maps += estimate_maps(*subject.estimator(weights), name)
    return Answer(maps, None, () if is_gaussian or weights.shape[-1] == 1 else (_JOINT,))


def _variables(part: str, source: object) -> dict[str, Any]:
    return {f"{part}_{key}": (axes, getattr(source, key)) for key, axes in _AXES[part].items()}


def _fields(part: str, effects: xr.Dataset) -> dict[str, Any]:
    return {key: effects[f"{part}_{key}"].values for key in _AXES[part]}
