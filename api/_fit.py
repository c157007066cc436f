"""Fit any single-subject model."""

import dataclasses
import importlib
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from ._analyses.spike_slab.settings import SpikeSlab
from ._analyses.time_series import TimeSeriesModel
from ._catalogue import MODELS, Entry
from ._importing import importing_jax
from ._job import Job
from ._methods import MCMC, Method, require_method
from ._resuming import refusing_bad_checkpoints
from .study import InputError, ReadOptions

if TYPE_CHECKING:
    import numpy as np

    from .results import Result
    from .results._expressions import Contrast
    from .results._traces import Place
    from .study import Study


def fit(
    bold: Any,
    events: Any,
    *,
    model: TimeSeriesModel | None = None,
    method: Method | None = None,
    contrasts: "Mapping[str, Contrast] | None" = None,
    prior_map: Any = None,
    trace: "Sequence[Place]" = (),
    fdr: float = 0.05,
    seed: int = 0,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Unpack[ReadOptions],
) -> "Result":
    """Fit one subject's runs.

    Args:
        bold: A run or a list of runs. A run is a path, a nibabel image, an (x, y, z, scans)
            array, a (scans, voxels) array with ``mask=``, a table with a column per region, or
            surface data (CIFTI, GIFTI or nilearn's ``SurfaceImage``; see ``surface``).
        events: For each run, a path or DataFrame with ``onset``, ``duration`` (both in seconds)
            and ``trial_type``.
        model: :class:`SpikeSlab` (the default), :class:`Spatial`, :class:`Temporal`,
            :class:`SpatioTemporal` or :class:`NonAdditive`.
        method: :class:`MCMC` (the default), :class:`VB` or :class:`SVI`.
        contrasts: By name: expressions such as ``{"faces": "face - house"}``, or weights such as
            ``{"faces": {"face": 1, "house": -1}}``. Several, in a list or joined by ``;``, ask
            whether any of them differs from zero.
        prior_map: For :class:`SpikeSlab`, an image on any grid, or (voxels,) values, that is higher
            where activation is likelier. It shifts the prior odds by a learnt weight.
        trace: Points (x, y, z) in mm, or regions' names, at which MCMC keeps the chains of the
            effects, beside those of the strongest voxels.
        fdr: The false discovery rate of the ``"active"`` maps.
        seed: The same seed gives the same result.
        progress: Show a progress bar on standard error.
        checkpoint: A file in which a long fit saves its progress, and from which it continues.
        **options: How to read the input: ``confounds``, ``mask``, ``tr`` and the other keys of
            :class:`boldjax.study.ReadOptions`.

    Returns:
        For each condition and contrast, the maps ``probability``, ``active``, ``sign``,
        ``effect``, ``effect_sd``, ``estimate`` and ``estimate_se``, with effects in
        ``result.units``; and the model's own maps.

    Raises:
        InputError: If the input or the settings cannot be used.
    """
    from .study._images.prior_map import read_prior_map
    from .study._options import Reading
    from .study._runs.subject import read_study

    model = SpikeSlab() if model is None else model
    method = MCMC() if method is None else method
    entry = entry_for(model, method)
    job = Job.of(seed=seed, fdr=fdr, progress=progress, checkpoint=checkpoint)
    _require_use(model, method, prior_map, trace)
    reading = Reading.of(model.scaling, model.high_pass, options)
    with importing_jax():
        study = read_study(bold, events, reading, may_spool=entry.in_chunks)
    from .results._traces import named_places

    job = dataclasses.replace(job, traced=named_places(study.space, trace))
    if prior_map is not None:
        job = dataclasses.replace(job, prior_map=read_prior_map(prior_map, study.space))
        source = os.fspath(prior_map) if isinstance(prior_map, str | os.PathLike) else "in memory"
        study = dataclasses.replace(study, inputs={**study.inputs, "prior_map": source})
    return fit_loaded(study, model, method, contrasts or {}, job)


def _require_use(model: TimeSeriesModel, method: Method, prior_map: Any, trace: Any) -> None:
    """Refuse an argument that this model or method would ignore."""
    if len(trace) and not isinstance(method, MCMC):
        raise InputError(f"--trace keeps chains, which --method {method.name} has none of.")
    if prior_map is None:
        return
    if not isinstance(model, SpikeSlab):
        raise InputError(f"--prior-map is for the spike-slab model, not for {model.name}.")
    if model.indicators == "joint" or model.sampler == "paper":
        raise InputError("--prior-map needs the default indicators and sampler. Leave those out.")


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
    study: "Study",
    model: TimeSeriesModel,
    method: Method,
    contrasts: "Mapping[str, Contrast]",
    job: Job,
) -> "Result":
    """Check the design and the contrasts, then hand the study to its model."""
    from .models.hrf import regressors
    from .results._expressions import spelt_out
    from .study import design_warnings, require_estimable

    weights = contrast_weights(contrasts, study.conditions)
    design = [
        regressors(run.events, run.frame_times, len(study.conditions), "spm") for run in study.runs
    ]
    for name, rows in weights.items():
        for row in rows.reshape(-1, len(study.conditions)):
            require_estimable(study, design, {name: row})
    require_estimable(study, design, {})
    study = dataclasses.replace(study, warnings=(*study.warnings, *design_warnings(study, design)))

    fitting = importlib.import_module(entry_for(model, method).module, __package__)
    with refusing_bad_checkpoints():
        result = fitting.fit_study(study, model, method, weights, job)
    result.contrasts.update({name: spelt_out(own) for name, own in contrasts.items()})
    return result


def contrast_weights(
    contrasts: "Mapping[str, Contrast]", conditions: tuple[str, ...]
) -> dict[str, "np.ndarray"]:
    """Each contrast's (conditions,) or (expressions, conditions) weights, once it is checked."""
    from .results import _expressions

    if not isinstance(contrasts, Mapping):
        raise InputError(
            f"contrasts maps names to expressions, like {{'a-b': 'a - b'}}; not {contrasts!r}."
        )
    for name in contrasts:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"A contrast's name must be some text, not {name!r}.")
        if name in conditions:
            raise InputError(f"{name!r} already names a condition. Give the contrast another name.")
    return {
        name: _expressions.contrast_weights(_expressions.spelt_out(own), conditions)
        for name, own in contrasts.items()
    }
