"""From scans to the arguments of the spike-and-slab program, or of a changed copy of it."""

import dataclasses
from typing import Any, Unpack

import numpy as np

from ...models.hrf import regressors
from ...models.spike_slab._coefficients import wavelet_data
from ...study import InputError, ReadOptions, Study, design_warnings, load_study, require_estimable
from ..spike_slab.problem import build_problem
from ..spike_slab.settings import SpikeSlab


class ProgramArguments(dict[str, Any]):
    """A program's arguments by name, as a ``dict`` that remembers where they came from.

    Attributes:
        study: The scans, as read.
        settings: The settings of the model that made the arguments.
        designs: Per run, the (delays, scans, conditions) regressors in time.
    """

    study: Study
    settings: dict[str, Any]
    designs: list[np.ndarray]


def program_arguments(
    bold: Any, events: Any = None, *, model: SpikeSlab | None = None, **options: Unpack[ReadOptions]
) -> ProgramArguments:
    """Prepare one subject's runs for ``spike_slab(**arguments)``, or for your own program.

    That program is the joint-indicator model, ``SpikeSlab(indicators="joint")``, whatever
    ``model.indicators`` is. With several conditions it is not the model that :func:`fit` uses by
    default, and its contrasts can select differences that are not there.

    Args:
        bold: As in :func:`fit`; or a :class:`boldjax.study.Study`, which is taken as it is.
        events: As in :func:`fit`, unless ``bold`` is a study.
        model: The response, the noise and the prior. What it leaves to be learnt is learnt here.
        **options: How to read the input, as in :func:`fit`.

    Returns:
        ``design``, ``scale``, ``neighbours``, ``colours``, ``prior``, ``coefficients``, ``dof`` and
        ``clusters``, which :func:`boldjax.models.spike_slab.program.spike_slab` describes. Drift
        and confounds are projected out, and runs stand end to end.

    Raises:
        InputError: If the input or the settings cannot be used.
    """
    model = SpikeSlab() if model is None else model
    if not isinstance(model, SpikeSlab):
        raise InputError(f"model must be a boldjax.SpikeSlab(), not {model!r}.")
    settings = {**model._describe(), "indicators": "joint"}
    if not isinstance(bold, Study):
        bold = load_study(bold, events, scaling=model.scaling, high_pass=model.high_pass, **options)
    elif events is not None or options:
        raise InputError("A study is already read. Give events and options to load_study instead.")
    else:
        del settings["scaling"], settings["high_pass"]
    study = _checked(bold)
    problem = build_problem(study, model)
    arguments = ProgramArguments(
        **wavelet_data(study.runs, problem.designs, model.wavelet),
        neighbours=problem.graph.neighbours,
        colours=problem.graph.colours,
        prior=problem.target.prior,
        clusters=model.clusters,
    )
    arguments.study, arguments.settings, arguments.designs = study, settings, problem.designs
    return arguments


def _checked(study: Study) -> Study:
    conditions = len(study.conditions)
    design = [regressors(run.events, run.frame_times, conditions, "spm") for run in study.runs]
    require_estimable(study, design, {})
    return dataclasses.replace(study, warnings=(*study.warnings, *design_warnings(study, design)))
