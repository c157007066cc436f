"""The models: NumPyro programs, sufficient statistics and simulators."""

from . import _miscompiling

_miscompiling.avoid_faulty_fusions()
