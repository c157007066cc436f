"""Bayesian analysis of task fMRI, on JAX."""

import lazy_loader

from . import _forking

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
_forking.watch_for_forks()
