"""Fit any single-subject model."""

import dataclasses
import importlib
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

from ._analyses.spike_slab.settings import SpikeSlab
from ._analyses.time_series import TimeSeriesModel
from ._catalogue import MODELS, Entry
from ._job import Job
from ._methods import MCMC, Method, require_method
from ._resuming import refusing_bad_checkpoints
from .study import InputError, ReadOptions

if TYPE_CHECKING:
    import numpy as np

    from .results import Result
    from .study import Study


def fit(
    bold: Any,
    events: Any,
    *,
    model: TimeSeriesModel | None = None,
    method: Method | None = None,
    contrasts: Mapping[str, str] | None = None,
    fdr: float = 0.05,
    seed: int = 0,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Unpack[ReadOptions],
) -> "Result":
    """Fit one subject's runs.

    Args:
        bold: A run or a list of runs. A run is a path, a nibabel image, an (x, y, z, scans)
            array, a (scans, voxels) array with ``mask=``, or a table with a column per region.
        events: For each run, a path or DataFrame with ``onset``, ``duration`` (both in seconds)
            and ``trial_type``.
        model: :class:`SpikeSlab` (the default), :class:`Spatial`, :class:`Temporal`,
            :class:`SpatioTemporal` or :class:`NonAdditive`.
        method: :class:`MCMC` (the default), :class:`VB` or :class:`SVI`.
        contrasts: Expressions by name, such as ``{"faces": "face - house"}``.
        fdr: The false discovery rate of the ``"active"`` maps.
        seed: The same seed gives the same result.
        progress: Show a progress bar on standard error.
        checkpoint: A file in which a long fit saves its progress, and from which it continues.
        **options: How to read the input: ``confounds``, ``mask``, ``tr`` and the other keys of
            :class:`boldjax.study.ReadOptions`.

    Returns:
        For each condition and contrast, the maps ``probability``, ``active``, ``effect`` and
        ``effect_sd``, with effects in ``result.units``; and the model's own maps.

    Raises:
        InputError: If the input or the settings cannot be used.
    """
    from .study import load_study

    model = SpikeSlab() if model is None else model
    method = MCMC() if method is None else method
    entry_for(model, method)
    job = Job.of(seed=seed, fdr=fdr, progress=progress, checkpoint=checkpoint)
    study = load_study(bold, events, scaling=model.scaling, high_pass=model.high_pass, **options)
    return fit_loaded(study, model, method, contrasts or {}, job)


def entry_for(model: object, method: Method) -> Entry:
    """Look a model up, refusing it or a method that does not suit it."""
    for entry in MODELS.values():
        if isinstance(model, entry.settings) and model.name == entry.settings.name:
            require_method(model.name, method, entry.methods)
            model._check_method(method)
            return entry
    choices = ", ".join(f"boldjax.{entry.settings.__name__}()" for entry in MODELS.values())
    raise InputError(f"model cannot be {model!r}. Choose from: {choices}.")


def fit_loaded(
    study: "Study", model: TimeSeriesModel, method: Method, contrasts: Mapping[str, str], job: Job
) -> "Result":
    """Check the design and the contrasts, then hand the study to its model."""
    from .models.hrf import regressors
    from .study import design_warnings, require_estimable

    weights = contrast_weights(contrasts, study.conditions)
    design = [
        regressors(run.events, run.frame_times, len(study.conditions), "spm") for run in study.runs
    ]
    require_estimable(study, design, weights)
    study = dataclasses.replace(study, warnings=(*study.warnings, *design_warnings(study, design)))

    fitting = importlib.import_module(entry_for(model, method).module, __package__)
    with refusing_bad_checkpoints():
        result = fitting.fit_study(study, model, method, weights, job)
    result.contrasts.update({name: text.strip() for name, text in contrasts.items()})
    return result


def contrast_weights(
    contrasts: Mapping[str, str], conditions: tuple[str, ...]
) -> dict[str, "np.ndarray"]:
    """Each contrast's (conditions,) weights, once its name and its expression are checked."""
    from .results import parse_contrast

    if not isinstance(contrasts, Mapping):
        raise InputError(
            f"contrasts maps names to expressions, like {{'a-b': 'a - b'}}; not {contrasts!r}."
        )
    for name in contrasts:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"A contrast's name must be some text, not {name!r}.")
        if name in conditions:
            raise InputError(f"{name!r} already names a condition. Give the contrast another name.")
    return {name: parse_contrast(text, conditions) for name, text in contrasts.items()}
