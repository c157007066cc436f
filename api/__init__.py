"""Bayesian analysis of task fMRI, on JAX."""

import lazy_loader

from . import _forking
from .results._providers import provide as _provide

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_forking.watch_for_forks()
_provide("scores", f"{__name__}._analyses.question.stored", "answer_from")
_provide("group", f"{__name__}._analyses.group.questions", "answer_contrast")
_provide("population", f"{__name__}._analyses.population.contrasts", "answer")
