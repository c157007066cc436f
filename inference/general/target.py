"""A program's posterior, and which of its discrete sites can be updated for all voxels at once."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist

from ...models.distributions import IsingVoxels
from . import _tracing
from ._tracing import Evaluation, Values

__all__ = ["Target", "UnsuitableProgramError", "build_target"]

_PROBED_STATES = 3
_REMEDY = "NumPyro's DiscreteHMCGibbs can fit such a program, one voxel at a time."


class UnsuitableProgramError(ValueError):
    """The general kernels cannot sample this program. The message says why."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Target:
    """A program with its data, as a pytree. ``values`` holds an array for each latent site.

    Attributes:
        start: ``key -> values``, dispersed round the prior's centre.
        evaluate: ``values -> evaluation``, whose ``terms`` sum to the log density, and whose
            ``computed`` holds the deterministic sites.
        unconstrain: ``values -> position``: the continuous sites, on the real line.
        constrain: ``(position, values) -> (values, log Jacobian)``.
        indicators: The Ising sites.
        by_voxel: Other discrete sites that are independent between voxels, given the rest.
        one_by_one: The remaining discrete sites, each element of which costs an evaluation.
    """

    start: Callable[[jax.Array], Values]
    evaluate: Callable[[Values], Evaluation]
    unconstrain: Callable[[Values], Values]
    constrain: Callable[[Values, Values], tuple[Values, jax.Array]]
    indicators: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    by_voxel: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    one_by_one: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @property
    def discrete(self) -> tuple[str, ...]:
        """The names of all discrete sites."""
        return (*self.indicators, *self.by_voxel, *self.one_by_one)


def build_target(program: Callable[..., Any], arguments: Mapping[str, Any]) -> Target:
    """Trace ``program(**arguments)``, and check that it factorises over voxels.

    The check changes each discrete site in sets of voxels that separate every pair, at a few
    random states, and looks for any change in the other voxels' terms.

    Args:
        program: Has sites made by :func:`~boldjax.models.distributions.ising_indicators`. Each
            site that depends on them has an axis of voxels, which is the last of that length.
        arguments: Its arguments by name, data included.

    Raises:
        UnsuitableProgramError: If one voxel's indicator changes another voxel's likelihood, or a
            term that is not split by voxel; or if a discrete site has no finite list of values.
    """
    bound = functools.partial(program, **arguments)
    names: dict[str, list[str]] = {}

    def start(key: jax.Array) -> Values:
        sites = _tracing.latent_sites(_tracing.starting_trace(bound, key))
        names.update(_discrete_names(sites))
        return {name: site["value"] for name, site in sites.items()}

    keys = jax.random.split(jax.random.key(0), _PROBED_STATES)
    draw = _tracing.frozen(start, keys[0])
    quickly = jax.jit(_call, compiler_options={"xla_backend_optimization_level": 0})
    states = [jax.device_get(quickly(draw, key)) for key in keys]
    values, voxels = states[0], states[0][names["indicators"][0]].shape[-1]
    evaluate = _tracing.frozen(functools.partial(_tracing.evaluate, bound, voxels), values)

    def leak(name: str) -> str | None:
        return _find_leak(name, evaluate, states, voxels)

    _require_finite(_run(evaluate, values))
    for name in names["indicators"]:
        _require_colouring(name, _run(evaluate, values).distributions[name])
        if reason := leak(name):
            raise UnsuitableProgramError(
                f"The program does not factorise over voxels: {reason} {_REMEDY}"
            )
    by_voxel = tuple(name for name in names["others"] if not leak(name))
    unconstrain = _tracing.frozen(functools.partial(_tracing.unconstrain, bound), values)
    position = jax.eval_shape(_call, unconstrain, values)
    return Target(
        draw,
        evaluate,
        unconstrain,
        _tracing.frozen(functools.partial(_tracing.constrain, bound), position, values),
        tuple(names["indicators"]),
        by_voxel,
        tuple(name for name in names["others"] if name not in by_voxel),
    )


def _call(function: Callable[[Any], Any], argument: Any) -> Any:
    return function(argument)


def _run(evaluate: Callable[[Values], Evaluation], values: Values) -> Evaluation:
    return jax.device_get(jax.jit(_call)(evaluate, values))


def _discrete_names(sites: dict[str, Any]) -> dict[str, list[str]]:
    """Sort the discrete sites into Ising ``indicators`` and ``others``, or refuse one."""
    names: dict[str, list[str]] = {"indicators": [], "others": []}
    for name, site in sites.items():
        inner = _tracing.innermost(site["fn"])
        if isinstance(inner, IsingVoxels):
            if site["scale"] is not None or isinstance(site["fn"], dist.MaskedDistribution):
                raise UnsuitableProgramError(
                    f"The Ising site {name!r} is scaled or masked. Put it outside that handler."
                )
            names["indicators"].append(name)
        elif inner.support.is_discrete:
            if not inner.has_enumerate_support:
                raise UnsuitableProgramError(
                    f"The discrete site {name!r} ({type(inner).__name__}) has no finite list of "
                    "values to try. Use a Categorical, or ising_indicators for an Ising prior; "
                    "if the site is the data, pass them."
                )
            names["others"].append(name)
    if not names["indicators"]:
        raise UnsuitableProgramError(
            "The program has no Ising indicators. Make them with "
            "boldjax.models.distributions.ising_indicators, or use NumPyro's own samplers."
        )
    return names


def _require_finite(evaluation: Evaluation) -> None:
    if broken := [name for name, term in evaluation.terms.items() if not np.isfinite(term).all()]:
        raise UnsuitableProgramError(
            f"Near the prior's centre, the log density of {broken[0]!r} is not finite. Check its "
            "data for missing values, and its distribution's parameters."
        )


def _require_colouring(name: str, prior: IsingVoxels) -> None:
    colours = np.asarray(prior.colours)
    if np.any(np.append(colours, -1)[prior.neighbours] == colours):
        raise UnsuitableProgramError(
            f"Two neighbours in {name!r} have one colour. Take the neighbours and the colours from "
            "the same graph."
        )


def _find_leak(
    name: str, evaluate: Callable[[Values], Evaluation], states: list[Values], voxels: int
) -> str | None:
    """Say how a change of this site in one voxel reaches beyond that voxel's terms, if it does."""
    if states[0][name].shape[-1:] != (voxels,):
        return f"the last axis of {name!r} is not the {voxels} voxels."
    rng = np.random.default_rng(0)
    halves = (np.arange(voxels) >> np.arange(max(voxels - 1, 1).bit_length())[:, None]) % 2 > 0
    for values in states:
        before = _run(evaluate, values)
        options = np.asarray(before.options[name])
        for changed in (*halves, *~halves):
            shift = changed * rng.integers(1, max(len(options), 2), values[name].shape)
            moved = options[(np.searchsorted(options, values[name]) + shift) % len(options)]
            after = _run(evaluate, {**values, name: moved.astype(values[name].dtype)})
            for site, term in before.terms.items():
                if site == name and name in before.distributions:
                    continue
                differs = (term != after.terms[site]) & ~np.isnan(term)
                if np.ndim(term) == 0 and differs:
                    return (
                        f"the site {site!r} depends on {name!r}, but has no axis of voxels. If it "
                        "is a sum over voxels, give it the terms without summing them."
                    )
                if np.any(reached := differs & ~changed):
                    return (
                        f"the site {site!r} in voxel {np.argmax(reached)} depends on {name!r} in "
                        "other voxels."
                    )
    return None
