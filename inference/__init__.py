"""Samplers and variational methods for the models, and the chain runner they share."""

from .. import models  # noqa: F401  (importing it guards every kernel against a faulty compiler)
