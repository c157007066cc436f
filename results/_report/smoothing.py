"""The report of the spatial, temporal, additive and non-additive models."""

import functools

import numpy as np

from ...study._notes import counted
from .._findings import Findings
from .._layers import layer_named
from . import plots
from .activation import activation_blocks, contrast_question, named_blocks
from .blocks import Block, Details, Section, Tabs, Text, readable
from .brain import place_noun, show_map
from .convergence import convergence_section
from .methods import data_sentences
from .residuals import residual_blocks
from .series import course_blocks, design_section
from .varying import stretched_map, varying_blocks

_PRIORS = {
    "spatial": "Each effect was constant in time, with an intrinsic Gaussian Markov random field "
    "prior in space.",
    "temporal": "In each voxel, each effect followed a second-order random walk in time.",
    "spatiotemporal": "Each effect was the sum of an intrinsic Gaussian Markov random field and, "
    "in each voxel, a second-order random walk that sums to zero.",
    "nonadditive": "Each effect was the sum of an intrinsic Gaussian Markov random field and a "
    "time-varying part, smooth in both space and time, that sums to zero in each voxel.",
}


def sections(result: Findings) -> list[Section]:
    """Findings first, then the checks on them, then the methods."""
    shown = _constant_blocks if result.model == "spatial" else varying_blocks
    blocks_of = functools.partial(shown, result)

    def with_question(name: str) -> list[Block]:
        return [contrast_question(result, name), *blocks_of(name)]

    return [
        Section("Effects", named_blocks(result, result.conditions, "Condition", blocks_of)),
        Section("Contrasts", named_blocks(result, [*result.contrasts], "Contrast", with_question)),
        Section("Fitted courses", course_blocks(result)),
        Section("Noise", [*residual_blocks(result), *_noise_maps(result)]),
        design_section(result),
        _optimisation(result) if "steps" in result.groups else convergence_section(result),
        Section("Methods", [Text(_methods(result))]),
    ]


def _constant_blocks(result: Findings, name: str) -> list[Block]:
    layer = layer_named(result, name)
    if "effect" not in layer.stats:
        return activation_blocks(result, name)
    probability, strongest = layer.stats["probability"], [layer.strongest]
    levels = {
        label: [stretched_map(result, probability, digits, through=strongest, count=6)]
        for label, digits in (("1 − 10⁻³", 3), ("1 − 10⁻⁶", 6))
    }
    blocks = [*activation_blocks(result, name), Details("Stretched probability", [Tabs(levels)])]
    if (threshold := result.settings["model"].get("threshold")) is not None:
        label = f"P(effect > {readable(threshold)})"
        values = result.values("exceedance", name)
        blocks.append(show_map(result, values, label, scale="probability", through=strongest))
    return blocks


def _noise_maps(result: Findings) -> list[Block]:
    noise_sd = np.sqrt(result.values("variance"))
    picture = show_map(result, noise_sd, f"Noise SD ({result.units})", scale="range")
    blocks: list[Block] = [Details("Map of the noise's SD", [picture])]
    factors = [one.values for one in result.maps if one.stat == "widening"]
    if factors:
        text = (
            "Noise that neighbours share would make the smoothed effects look more certain than "
            "they are. This was measured from the residuals, and the "
            f"posterior SDs were widened to match: by a median factor of {np.median(factors):.2f}, "
            f"and at most {np.max(factors):.2f}."
        )
        blocks.append(Text(text))
    return blocks


def _optimisation(result: Findings) -> Section:
    path = result.groups["steps"]["spatial_precision"]
    names = [str(name) for name in path["condition"].values] if path.ndim > 1 else ["shared"]
    chart, (axis,) = plots.figure()
    lines = axis.plot(np.log10(path.values.reshape(len(path), -1)))
    axis.legend(
        lines, [plots.shortened(name) for name in names], loc="upper left", bbox_to_anchor=(1, 1)
    )
    axis.set(xlabel="Step", ylabel="log₁₀ of the precision λ")
    text = (
        "A variational fit has no chains, so it has no R-hat. It keeps the dependence between "
        f"{place_noun(result)}s, but understates the uncertainty of the precisions."
    )
    return Section("Convergence", [Text(text), plots.picture(chart, "Each should level off.")])


def _methods(result: Findings) -> str:
    model, order = result.settings["model"], result.diagnostics.get("autoregression", 0)
    sentences = [
        data_sentences(result),
        f"The {result.model} model of Basak and Purkayastha was fitted with boldjax.",
        f"Events were convolved with the {model['hrf']} response function.",
        _PRIORS[result.model],
    ]
    if model.get("decorrelate") and len(result.conditions) > 1:
        sentences.append("The priors were on the effects of the nearest uncorrelated regressors.")
    if model.get("modes"):
        sentences.append(f"The walk was limited to its {model['modes']} smoothest modes.")
    sentences.append(f"Noise was {f'autoregressive of order {order}' if order else 'white'}.")
    if "steps" in result.groups:
        sentences.append("The posterior was approximated by stochastic variational inference.")
    else:
        sizes = result.groups["posterior"].sizes
        sentences.append(
            "The smoothing precisions and noise variances were sampled with the effects, in "
            f"{counted(sizes['chain'], 'chain')} of {counted(sizes['draw'], 'draw')}."
        )
    rule = (
        "by the Benjamini-Hochberg rule on P(effect ≤ 0)"
        if model["selection"] == "null"
        else "so that the mean of P(effect ≤ 0) among them is at most that rate"
    )
    sentences.append(
        f"{place_noun(result).capitalize()}s were selected at a false discovery rate of "
        f"{result.fdr:g}, {rule}."
    )
    return " ".join(sentences)
