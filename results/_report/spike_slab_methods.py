"""The methods paragraphs of a spike-and-slab report, written from the stored settings."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ...study._notes import counted
from .._findings import Findings
from .blocks import Block, Table, Text
from .brain import place_noun
from .methods import data_sentences, likelihood_power, listed

_RESPONSES = {
    "poisson": "a Poisson response function",
    "glover": "Glover's response function",
    "spm": "SPM's canonical response function",
    "inverse-logit": "an inverse-logit response function",
}
_NEIGHBOURS = {"face": "a face", "edge": "an edge", "corner": "a corner"}
_PRIORS = {"sparsity": "Sparsity d", "coupling": "Coupling e", "slab_variance": "Slab variance τ"}
_REFERENCE = (
    "Zhang L, Guindani M, Versace F, Vannucci M (2014). A spatio-temporal nonparametric Bayesian "
    "variable selection model of fMRI data for clustering correlated time courses. NeuroImage 95, "
    "162–175."
)


def methods_blocks(result: Findings) -> list[Block]:
    """Text to adapt for a paper, and the prior's values for each condition."""
    model, prior = result.settings["model"], result.settings["prior"]
    opening = (
        f"The analysis used boldjax {result.versions['boldjax']} and the spike-and-slab model of "
        "Zhang et al. (2014)."
    )
    values = pd.DataFrame({label: prior[key] for key, label in _PRIORS.items()})
    if "prior_map_weight" in prior:
        values["Prior map's weight (log odds per SD)"] = pd.Series(prior["prior_map_weight"])
    return [
        Text(f"{opening} {data_sentences(result)}"),
        Text(f"{_activation(result)} {_noise(model, prior)}"),
        Text(f"{_inference(result)} {_selection(result)}"),
        Table(
            values.reset_index(
                names="Condition or contrast" if _by_question(result) else "Condition"
            )
        ),
        Text(_REFERENCE),
    ]


def _by_question(result: Findings) -> bool:
    return "asking" in result.groups["effects"].attrs


def _activation(result: Findings) -> str:
    model, noun = result.settings["model"], place_noun(result)
    low, high = model["min_delay"], model["max_delay"]
    delay = f"a delay of {(low + high) / 2:g} s"
    if high > low and model["delay_points"] > 1:
        delay = (
            f"a delay for each {noun}, uniform a priori on {model['delay_points']} values "
            f"between {low:g} and {high:g} s"
        )
        if _by_question(result):
            delay = (
                f"a delay for each {noun} between {low:g} and {high:g} s, shrunk towards that of "
                f"the clearly responding {noun}s"
            )
    shared = _NEIGHBOURS[model["neighbourhood"]]
    graph = {"voxel": f"voxels that share {shared}", "region": "any neighbouring regions"}.get(
        noun, f"vertices on one edge of the mesh, or voxels of one structure that share {shared}"
    )
    text = (
        f"Events were convolved with {_RESPONSES[model['hrf']]}, with {delay}. Each effect was "
        "either zero or Gaussian with variance τ, under an Ising prior with sparsity d and a "
        f"coupling e between {graph} (values in the table)."
    )
    if _by_question(result):
        text += (
            " This prior was put on each condition and each contrast in turn, with a wide prior on "
            "the design's other directions, so the maps are not marginals of one joint posterior."
        )
    if "shared_loadings" in result.groups["effects"]:
        count = result.groups["effects"].sizes["component"]
        text += (
            f" Noise that {noun}s share was modelled by {counted(count, 'principal component')} of "
            "the residuals, and its expected part taken out of each map."
        )
    learnt = [label.split()[-1] for key, label in _PRIORS.items() if model[key] == "learn"]
    if learnt:
        text += f" For each map, {listed(learnt)} came from the data, by empirical Bayes."
    return text + likelihood_power(result.settings)


def _noise(model: Mapping[str, Any], prior: Mapping[str, Any]) -> str:
    text = "The noise was white, with variance ψ."
    base = f"ψ inverse gamma ({model['variance_shape']:g}, {prior['variance_scale']:.3g})"
    if model["noise"] != "white":
        text = (
            f"The noise had long memory: its {model['wavelet']} wavelet coefficients were "
            "independent, with variance ψ·2^(−αm) at level m"
            + (", times a factor learnt for each level." if model["free_levels"] else ".")
        )
        base += (
            f", α beta ({model['memory_a']:g}, {model['memory_b']:g}) on 0 to "
            f"{model['max_memory']:g}"
        )
    return (
        f"{text} A Dirichlet process clustered the noise (concentration "
        f"{model['concentration']:g}, at most {model['clusters']} clusters; base measure: {base})."
    )


def _inference(result: Findings) -> str:
    method, diagnostics = result.settings["method"], result.diagnostics
    if "optimisation" in result.groups:
        kind = "coordinate-ascent" if method["name"] == "vb" else "stochastic"
        passes = counted(result.groups["optimisation"]["elbo"].size, "iteration")
        return f"The posterior was approximated by {kind} variational Bayes ({passes})."
    is_papers = result.settings["model"]["sampler"] == "paper"
    warmup = diagnostics.get("warmup", method["warmup"])
    text = (
        "The posterior was sampled with "
        f"{'the sampler of that paper' if is_papers else 'a collapsed Gibbs sampler'}: "
        f"{counted(diagnostics['chains'], 'chain')} of {counted(diagnostics['draws'], 'draw')}, "
        f"after {'warm-up' if warmup is None else counted(warmup, 'warm-up sweep')} "
        f"(seed {result.seed})."
    )
    if diagnostics["max_r_hat"] is not None:
        text += f" The largest R-hat was {diagnostics['max_r_hat']:.3f}."
    return text


def _selection(result: Findings) -> str:
    return (
        f"{place_noun(result).capitalize()}s were selected at a Bayesian false discovery rate of "
        f"{result.fdr:g} per map, from the posterior probability of activation"
        + (", or for a contrast, of a value above zero." if result.contrasts else ".")
    )
