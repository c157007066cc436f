"""Summaries of a program's draws, which are (chains, draws, ...) arrays by site."""

from collections.abc import Mapping

import numpy as np

from ..study import InputError

Sites = Mapping[str, np.ndarray]
_MIXTURE = ("stick", "variance", "memory", "cluster")
_SMALL = 8  # elements
_DIVERGENT = 0.05  # share of sweeps


def require_draws(sites: Sites, conditions: int, voxels: int) -> None:
    """Refuse draws from which the maps cannot be made, or would be made wrongly."""
    for name in ("active", "effect"):
        if name not in sites:
            raise InputError(
                f"The draws have no site {name!r}, only {', '.join(map(repr, sites))}. Name the "
                "indicators 'active', and record β with numpyro.deterministic('effect', ...)."
            )
        shape = sites[name].shape
        if shape[2:] != (conditions, voxels) or 0 in shape:
            raise InputError(
                f"The draws of {name!r} have shape {shape}, not (chains, draws, {conditions}, "
                f"{voxels}) for this study's conditions and voxels. From NumPyro, pass the MCMC "
                "object itself, or get_samples(group_by_chain=True)."
            )
    for name, values in sites.items():
        if values.shape[:2] != shape[:2]:
            raise InputError(f"The draws of {name!r} have shape {values.shape}, not {shape[:2]}.")
    if np.any((sites["active"] != 0) & (sites["active"] != 1)):
        raise InputError("The draws of 'active' must be zeros and ones.")
    if not np.isfinite(sites["effect"]).all():
        raise InputError("Some draws of 'effect' are not finite. Check the program's priors.")


def effect_moments(sites: Sites, most: int) -> tuple[np.ndarray, ...]:
    """P(active), the effects' mean, covariance and SD, and up to ``most`` evenly spaced draws."""
    effect = sites["effect"].reshape(-1, *sites["effect"].shape[2:])
    mean = effect.mean(axis=0, dtype=float)
    centred = effect - mean.astype(np.float32)
    covariance = np.einsum("ncv,ndv->cdv", centred, centred) / len(effect)
    spread = np.sqrt(np.einsum("ccv->cv", covariance))
    probability = sites["active"].mean(axis=(0, 1)).astype(np.float32)
    return probability, mean, covariance, spread, effect[:: -(-len(effect) // most)]


def mixture_means(sites: Sites, delays: np.ndarray, memories: np.ndarray) -> dict[str, np.ndarray]:
    """(voxels,) delay, variance and memory, of those whose sites are as ``observe`` makes them."""
    by_voxel = (*sites["active"].shape[:2], sites["active"].shape[-1])

    def indexes(name: str, size: int) -> bool:
        values = sites.get(name, np.zeros(0))
        return values.dtype.kind in "iu" and values.ndim == 3 and values.max() < size

    means = {}
    if indexes("delay", len(delays)) and sites["delay"].shape == by_voxel:
        means["delay"] = np.asarray(delays)[sites["delay"]].mean(axis=(0, 1))
    if (
        indexes("memory", len(memories))
        and indexes("cluster", sites["memory"].shape[-1])
        and sites["cluster"].shape == by_voxel
        and np.shape(sites.get("variance", ())) == sites["memory"].shape
    ):
        variance, memory = (
            np.take_along_axis(sites[name], sites["cluster"], -1) for name in ("variance", "memory")
        )
        means["variance"] = np.exp(np.log(variance).mean(axis=(0, 1)))
        means["memory"] = np.asarray(memories)[memory].mean(axis=(0, 1))
    return means


def small_sites(sites: Sites) -> dict[str, np.ndarray]:
    """The sites worth a trace each: not per voxel, nor per cluster, whose labels switch."""
    conditions, voxels = sites["active"].shape[2:]
    return {
        name.replace("/", "."): values  # a slash would start a group in the stored file
        for name, values in sites.items()
        if values[0, 0].size <= max(_SMALL, conditions)
        and values.shape[2:][-1:] != (voxels,)
        and not (name in _MIXTURE and "cluster" in sites)
    }


def sampler_warnings(statistics: Sites) -> list[str]:
    """Warn if NUTS often diverged."""
    share = np.mean(statistics.get("diverging", 0))
    if share <= _DIVERGENT:
        return []
    return [
        f"NUTS diverged in {share:.0%} of sweeps, so it may have missed part of the posterior. "
        "Raise warmup; if that does not help, tighten or reparameterise the priors of scales."
    ]
