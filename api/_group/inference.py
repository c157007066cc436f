"""Run one of the three methods, and put what they find in one form."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._activation.checks import elbo_warnings
from .._job import Job
from .._methods import MCMC, VB, Method
from ..inference.group import gibbs, vb
from ..inference.group._voxels import Moments
from ..inference.group.data import Data, stack_subjects
from ..inference.group.shards import Shards
from ..inference.runner import Chains, run_chains
from ..results import diagnose, posterior_group, r_hat
from .reduction import Reduced
from .settings import Group
from .spool import Spool

_WARMUP, _DRAWS, _MOST_DRAWS = 200, 400, 1200
_SETTLED_R_HAT = 1.03
_ATOM_SAMPLES = 100
_MONITORED = ("active_count", "effect_size", "mean_memory", "sparsity")


class Posterior(NamedTuple):
    """What any method gives.

    Attributes:
        moments: Each (subjects, ..., voxels).
        groups: For ``posterior.nc``: ``"atoms"``, and the chains or the ELBO.
        diagnostics: For ``summary.json``.
        warnings: About convergence.
    """

    moments: Moments
    groups: dict[str, xr.Dataset]
    diagnostics: dict[str, Any]
    warnings: list[str]


def infer(
    spool: Spool, reduced: Reduced, model: Group, method: Method, job: Job, shards: Shards
) -> Posterior:
    """Fit the spooled subjects."""
    common: dict[str, Any] = {"progress": job.progress, "checkpoint": job.checkpoint}
    given = {key: value for key, value in vars(method).items() if value is not None}
    conditions = list(reduced.design["condition"].values)
    if isinstance(method, MCMC):
        chains = run_chains(
            gibbs.sampler(model.components),
            Data(stack_subjects(spool), reduced.shared),
            seed=job.seed,
            max_draws=method.draws or _MOST_DRAWS,
            converged=_chains_agree,
            block=_sweeps_per_block(reduced),
            **{"warmup": _WARMUP, "draws": _DRAWS, **given, **common},
        )
        posterior = _from_chains(chains, conditions, model)
    elif isinstance(method, VB):
        data = Data(stack_subjects(spool, shards.places), reduced.shared)
        fit = vb.run(data, shards, components=model.components, **given, **common)
        del data
        posterior = _from_variational(fit, conditions, method)
    else:
        from ..inference.group import svi  # imports optax

        observed = reduced.observed.sum(axis=(0, 2))
        options = {"components": model.components, "seed": job.seed, **given, **common}
        posterior = _from_variational(
            svi.run(spool, reduced.shared, observed, shards, **options), conditions, method
        )
    moments = Moments(*map(reduced.blocks.collect, posterior.moments))
    np.minimum(moments.probability, 1, out=moments.probability)  # sums may round above it
    return posterior._replace(moments=moments)


def _sweeps_per_block(reduced: Reduced) -> int:
    """Few enough that a whole-brain fit shows progress, and can be stopped, every few seconds."""
    return int(np.clip(5e6 // reduced.observed.size, 1, 50))


def _chains_agree(chains: Chains) -> bool:
    counts = np.moveaxis(chains.trace["active_count"], -1, 0)
    return not any(r_hat(count) >= _SETTLED_R_HAT for count in counts)


def _from_chains(chains: Chains, conditions: list[str], model: Group) -> Posterior:
    trace = chains.trace
    names = [name for name in _MONITORED if name != "sparsity" or model.sparsity == "learn"]
    dims = {name: ["condition"] for name in names if trace[name].ndim == 3}
    draws = posterior_group({name: trace[name] for name in names}, dims, {"condition": conditions})
    diagnostics, warnings = diagnose(draws)

    def thinned(name: str) -> np.ndarray:
        values = trace[name].reshape(-1, *trace[name].shape[2:])
        return values[:: -max(1, len(values) // _ATOM_SAMPLES)][::-1]

    atoms = _atom_group(conditions, *map(thinned, ("atom", "atom_weight", "atom_voxels")))
    atoms["sparsity"] = ("condition", trace["sparsity"].mean(axis=(0, 1)))
    moments = Moments(
        **{name: value.mean(axis=0).astype(np.float32) for name, value in chains.average.items()}
    )
    return Posterior(moments, {"posterior": draws, "atoms": atoms}, diagnostics, warnings)


def _from_variational(fit: vb.Fit, conditions: list[str], method: Method) -> Posterior:
    effect, spread, weight, sparsity = fit.population
    atoms = _atom_group(conditions, effect[None], weight[None], fit.atom_voxels[None])
    atoms["sd"] = (("condition", "atom"), spread)
    atoms["sparsity"] = ("condition", sparsity)
    groups = {"optimisation": xr.Dataset({"elbo": ("iteration", fit.elbo)}), "atoms": atoms}
    diagnostics = {
        "elbo": float(fit.elbo[-1]),
        "iterations": len(fit.elbo),
        "converged": fit.converged,
    }
    return Posterior(fit.moments, groups, diagnostics, elbo_warnings(fit.converged, method))


def _atom_group(
    conditions: list[str], effect: np.ndarray, weight: np.ndarray, voxels: np.ndarray
) -> xr.Dataset:
    """Draws of the atoms, or as a single sample their variational means."""
    axes = ("sample", "condition", "atom")
    return xr.Dataset(
        {"effect": (axes, effect), "weight": (axes, weight), "voxels": (axes, voxels)},
        {"condition": conditions},
    )
