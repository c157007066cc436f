"""What a design can and cannot estimate. A prior would hide either, so it is checked here."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._errors import InputError
from .._notes import names, quoted
from .._study import Study

_NEGLIGIBLE = 1e-5  # of a regressor's norm
_LEAST_RESPONSE = 1e-3  # of the size of the condition's largest event
_LEAST_SHARE = 0.02  # of a regressor's variance: a variance inflation factor of 50


class _Analysis(NamedTuple):
    """Per condition: flags, norms, and the directions in which the design says nothing."""

    silent: np.ndarray  # no response in any uncensored scan
    absorbed: np.ndarray  # a response that the nuisance terms explain
    norms: np.ndarray  # of the centred regressors, 1 where there is none
    blind: np.ndarray  # (directions, conditions), for regressors of unit norm
    unique_share: np.ndarray  # of the variance that nothing else in the design explains


def design_warnings(study: Study, design: Sequence[ArrayLike]) -> list[str]:
    """Name the conditions whose effects the data can say little or nothing about.

    Args:
        study: Its nuisance terms are projected out of the design.
        design: For each run, (scans, conditions) regressors.
    """
    analysis = _analyse(study, design)
    undetermined = np.linalg.norm(analysis.blind, axis=0) > 1e-3
    weak = ~undetermined & (analysis.unique_share < _LEAST_SHARE)
    messages = [
        f"{cause}. The prior alone decides those effects, so do not interpret their maps."
        for cause in _causes(study, analysis, undetermined)
    ]
    if weak.any():
        messages.append(
            f"Other conditions, drift or confounds explain over {1 - _LEAST_SHARE:.0%} of the "
            f"regressor of {_named(study, weak)}, so its effect is poorly determined."
        )
    return messages


def require_estimable(
    study: Study, design: Sequence[ArrayLike], weights_by_name: Mapping[str, ArrayLike]
) -> None:
    """Refuse a contrast that the design cannot estimate, and a design that can estimate nothing.

    Args:
        study: Its nuisance terms are projected out of the design.
        design: For each run, (scans, conditions) regressors.
        weights_by_name: Each contrast's (conditions,) weights.
    """
    analysis = _analyse(study, design)
    if (lost := analysis.silent | analysis.absorbed).all():
        raise InputError(
            f"No effect can be estimated. {'. '.join(_causes(study, analysis, lost))}. "
            "Check the events, --event-units, the confounds and high_pass."
        )
    for name, weights in weights_by_name.items():
        scaled = np.asarray(weights, float) / analysis.norms
        unseen = analysis.blind.T @ (analysis.blind @ scaled)
        involved = np.abs(unseen) > 1e-3 * np.linalg.norm(scaled)
        if involved.any():
            raise InputError(
                f"The contrast {quoted(name)} cannot be estimated. "
                f"{'. '.join(_causes(study, analysis, involved))}. "
                "Change the contrast, or merge or remove those conditions in the events."
            )


def blind_directions(study: Study, design: Sequence[ArrayLike]) -> np.ndarray:
    """Return (directions, conditions) orthonormal rows of weights that the design cannot estimate.

    A contrast is estimable if its weights are orthogonal to every row.
    """
    analysis = _analyse(study, design)
    return np.linalg.qr((analysis.blind / analysis.norms).T)[0].T


def _analyse(study: Study, design: Sequence[ArrayLike]) -> _Analysis:
    regressors = [np.asarray(own, float) for own in design]
    height = np.zeros(len(study.conditions))
    for run in study.runs:
        # The response to an event of under a second is in proportion to its length.
        seconds = np.where(run.events.duration > 0, np.minimum(run.events.duration, 1), 1)
        np.maximum.at(height, run.events.condition, np.abs(run.events.amplitude) * seconds)
    silent = np.abs(np.concatenate(regressors)).max(axis=0) <= _LEAST_RESPONSE * height

    whole = np.linalg.norm(np.concatenate(regressors), axis=0)
    norms = np.linalg.norm(np.concatenate([own - own.mean(axis=0) for own in regressors]), axis=0)
    left = np.concatenate(
        [
            own - run.nuisance @ (run.nuisance.T @ own)
            for own, run in zip(regressors, study.runs, strict=True)
        ]
    )
    absorbed = ~silent & (np.linalg.norm(left, axis=0) <= _NEGLIGIBLE * whole)
    lost = silent | absorbed
    norms[lost] = 1
    left = np.where(lost, 0, left / norms)

    variances, directions = np.linalg.eigh(left.T @ left)
    seen = variances > _NEGLIGIBLE**2
    inflation = (directions[:, seen] ** 2 / variances[seen]).sum(axis=1)
    return _Analysis(silent, absorbed, norms, directions[:, ~seen].T, 1 / np.maximum(inflation, 1))


def _causes(study: Study, analysis: _Analysis, which: np.ndarray) -> list[str]:
    collinear = ~analysis.silent & ~analysis.absorbed
    return [
        sentence.format(_named(study, flags & which))
        for flags, sentence in (
            (analysis.silent, "There is no response to {} inside any run"),
            (analysis.absorbed, "The response to {} is wholly explained by the nuisance terms"),
            (collinear, "The conditions {} are collinear"),
        )
        if (flags & which).any()
    ]


def _named(study: Study, flags: np.ndarray) -> str:
    return names(name for name, flag in zip(study.conditions, flags, strict=True) if flag)
