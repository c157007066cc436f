"""The candidates of a comparison: their methods, and the checks that make them comparable."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import NamedTuple

from ..._catalogue import MODELS
from ..._fit import entry_for
from ..._methods import MCMC, METHODS, VB, Method
from ...study import InputError
from ..time_series import TimeSeriesModel

_QUICKEST_FIRST = ("vb", "svi", "mcmc")
# Nats per voxel. Maps settle long before this, but totals over all voxels do not.
_VB_TOLERANCE = 1e-4
_DEFINE_THE_DATA = ("scaling", "high_pass")


class Candidate(NamedTuple):
    """A model, and the method that fits it."""

    model: TimeSeriesModel
    method: Method


def quickest_method(model_name: str) -> str:
    """The name of the method that a comparison uses unless told otherwise."""
    return next(name for name in _QUICKEST_FIRST if name in MODELS[model_name].methods)


def checked_candidates(
    models: Mapping[str, TimeSeriesModel], method: Method | Mapping[str, Method] | None
) -> dict[str, Candidate]:
    """Pair each model with its method, refusing candidates that cannot be compared."""
    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError(
            "A comparison needs two or more candidates. Repeat --candidate, or in Python give "
            "models={'usual': SpikeSlab(), 'white': SpikeSlab(noise='white')}."
        )
    methods = method if isinstance(method, Mapping) else dict.fromkeys(models, method)
    for label in methods.keys() - models.keys():
        raise InputError(f"method names {label!r}, which is not one of the models' labels.")
    candidates = {}
    for label, model in models.items():
        if not isinstance(label, str) or not label.strip():
            raise InputError(f"A candidate's label must be some text, not {label!r}.")
        try:
            candidates[label] = _with_method(model, methods.get(label))
        except InputError as error:
            raise InputError(f"Candidate {label!r}: {error}") from error
    _require_comparable(candidates)
    return candidates


def _with_method(model: TimeSeriesModel, method: Method | None) -> Candidate:
    if method is None:
        entry_for(model, MCMC())  # which every model has
        method = METHODS[quickest_method(model.name)]()
    entry_for(model, method)
    if isinstance(method, VB) and method.tolerance is None:
        method = dataclasses.replace(method, tolerance=_VB_TOLERANCE)
    return Candidate(model, method)


def _require_comparable(candidates: Mapping[str, Candidate]) -> None:
    for (label, one), (other_label, other) in itertools.combinations(candidates.items(), 2):
        pair = f"The candidates {label!r} and {other_label!r}"
        if one == other:
            raise InputError(f"{pair} are the same. Change a setting of one, or leave it out.")
        for key in _DEFINE_THE_DATA:
            ours, theirs = getattr(one.model, key), getattr(other.model, key)
            if ours != theirs:
                raise InputError(
                    f"{pair} differ in {key} ({ours} and {theirs}), so they would predict "
                    f"different data. Give all candidates the same {key}, as --set {key}=... does."
                )
