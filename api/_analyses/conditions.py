"""Taking conditions out of a study: dropping them, or regressing them out."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..models.hrf import regressors
from ..study import Events, Run, Study

_DELAYS = (4.0, 6.0, 8.0)  # seconds; together they span early, usual and late responses


def with_conditions(study: Study, kept: Sequence[int]) -> Study:
    """The study with only some of its conditions, given in rising order."""
    runs = []
    for run in study.runs:
        own = np.isin(run.events.condition, kept)
        parts = {name: values[own] for name, values in vars(run.events).items()}
        events = Events(**parts | {"condition": np.searchsorted(kept, parts["condition"])})
        runs.append(dataclasses.replace(run, events=events))
    names = tuple(study.conditions[index] for index in kept)
    return dataclasses.replace(study, runs=tuple(runs), conditions=names)


def regressing_out(run: Run, chosen: np.ndarray) -> Run:
    """Add the responses of the (conditions,) marked conditions to a run's nuisance terms."""
    responses = regressors(run.events, run.frame_times, len(chosen), "spm", _DELAYS)
    columns = np.hstack(list(responses.compress(chosen, axis=-1)))
    size = np.linalg.norm(columns, axis=0)
    basis, strength, _ = np.linalg.svd(
        np.hstack([run.nuisance, columns[:, size > 0] / size[size > 0]]), full_matrices=False
    )
    return dataclasses.replace(run, nuisance=basis[:, strength > 1e-6])
