"""Fit the model by variational Bayes, with coordinate ascent or stochastic steps."""

from typing import Any

import xarray as xr

from ..._job import Job
from ..._methods import SVI, VB, Method
from ...inference.group import vb
from ...inference.group.data import Data
from ...inference.group.shards import Shards
from ..activation.checks import elbo_warnings
from .estimates import Posterior, atom_group
from .problem import Reduced
from .settings import Group


def optimise(
    reduced: Reduced, model: Group, method: VB | SVI, job: Job, shards: Shards
) -> Posterior:
    """Raise the ELBO of the spooled subjects; the moments are in the kernels' blocks."""
    options: dict[str, Any] = {
        **{key: value for key, value in vars(method).items() if value is not None},
        "components": model.components,
        "progress": job.progress,
        "checkpoint": job.checkpoint,
    }
    if isinstance(method, VB):
        fit = vb.run(
            Data(reduced.subjects.stacked(shards.places), reduced.shared), shards, **options
        )
    else:
        from ...inference.group import svi  # imports optax

        observed = reduced.blocks.tally(reduced.observed)
        fit = svi.run(reduced.subjects, reduced.shared, observed, shards, seed=job.seed, **options)
    return _from_variational(fit, list(reduced.design["condition"].values), method)


def _from_variational(fit: vb.Fit, conditions: list[str], method: Method) -> Posterior:
    effect, spread, weight, sparsity = fit.population
    atoms = atom_group(conditions, effect[None], weight[None], fit.atom_voxels[None])
    atoms["sd"] = (("condition", "atom"), spread)
    atoms["sparsity"] = ("condition", sparsity)
    groups = {"optimisation": xr.Dataset({"elbo": ("iteration", fit.elbo)}), "atoms": atoms}
    diagnostics = {
        "elbo": float(fit.elbo[-1]),
        "iterations": len(fit.elbo),
        "converged": fit.converged,
    }
    return Posterior(fit.moments, groups, diagnostics, elbo_warnings(fit.converged, method))
