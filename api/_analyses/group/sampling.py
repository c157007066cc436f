"""Fit the model by MCMC."""

import numpy as np

from ..._job import Job
from ..._methods import MCMC
from ...inference.group import gibbs
from ...inference.group._voxels import Moments
from ...inference.group.data import Data
from ...inference.runner import Chains, run_chains
from ...results import diagnose, posterior_group, r_hat
from ...results._diagnostics import R_HAT_LIMIT
from .estimates import Posterior, atom_group
from .problem import Reduced
from .settings import Group

_WARMUP, _DRAWS, _MOST_DRAWS = 200, 400, 1200
_SETTLED_R_HAT = 1.03
_ATOM_SAMPLES = 100
_MONITORED = ("active_count", "effect_size", "mean_memory", "sparsity")
_SUBJECTS_ALONE = " This concerns the subjects' condition maps and prevalence, not the population."
_OR_APART = " Where weak effects are widespread, --set share_places=false settles sooner."


def sample(reduced: Reduced, model: Group, method: MCMC, job: Job) -> Posterior:
    """Run the chains on the spooled subjects; the moments are in the kernels' blocks."""
    traced = reduced.blocks.position[reduced.traced]
    chains = run_chains(
        gibbs.sampler(model.components),
        Data(reduced.subjects.stacked(), reduced.shared._replace(traced=traced)),
        seed=job.seed,
        chains=method.chains,
        warmup=_WARMUP if method.warmup is None else method.warmup,
        draws=method.draws or _DRAWS,
        max_draws=method.draws or _MOST_DRAWS,
        converged=_chains_agree,
        block=_sweeps_per_block(reduced),
        progress=job.progress,
        checkpoint=job.checkpoint,
    )
    return _from_chains(chains, list(reduced.design["condition"].values), model)


def _sweeps_per_block(reduced: Reduced) -> int:
    """Few enough that a whole-brain fit shows progress, and can be stopped, every few seconds."""
    return int(np.clip(5e6 // reduced.observed.size, 1, 50))


def _chains_agree(chains: Chains) -> bool:
    counts = np.moveaxis(chains.trace["active_count"], -1, 0)
    return not any(r_hat(count) >= _SETTLED_R_HAT for count in counts)


def _from_chains(chains: Chains, conditions: list[str], model: Group) -> Posterior:
    trace = chains.trace
    is_learnt = model.sparsity == "learn" or model.share_places
    names = [name for name in _MONITORED if name != "sparsity" or is_learnt]
    dims = {name: ["condition"] for name in names if trace[name].ndim == 3}
    draws = posterior_group({name: trace[name] for name in names}, dims, {"condition": conditions})
    diagnostics, warnings = diagnose(draws)
    if (diagnostics["max_r_hat"] or 1) >= R_HAT_LIMIT:
        warnings[-1] += _SUBJECTS_ALONE + _OR_APART * model.share_places
    # Single voxels are for ArviZ. An indicator that seldom flips would raise false alarms.
    dims = {
        "effect": ["condition", "place"],
        "prevalence": ["condition", "place"],
        "delay": ["place"],
    }
    draws = draws.merge(posterior_group({name: trace[name] for name in dims}, dims))

    def thinned(name: str) -> np.ndarray:
        values = trace[name].reshape(-1, *trace[name].shape[2:])
        return values[:: -max(1, len(values) // _ATOM_SAMPLES)][::-1]

    atoms = atom_group(conditions, *map(thinned, ("atom", "atom_weight", "atom_voxels")))
    atoms["sparsity"] = ("condition", trace["sparsity"].mean(axis=(0, 1)))
    moments = Moments(
        **{name: value.mean(axis=0).astype(np.float32) for name, value in chains.average.items()}
    )
    statistics = posterior_group({"lp": trace["lp"]})
    groups = {"posterior": draws, "sample_stats": statistics, "atoms": atoms}
    return Posterior(moments, groups, diagnostics, warnings)
