"""Sentences of a methods paragraph that suit any model of one subject's time series."""

from collections.abc import Iterable, Mapping
from typing import Any

from ...study._notes import counted
from .._findings import Findings
from .brain import place_noun


def data_sentences(result: Findings) -> str:
    """What was analysed and how it was prepared, from ``inputs`` and ``groups["design"]``."""
    design, runs = result.groups["design"], result.inputs.get("runs", [])
    sentences = [
        f"The data were {counted(design.sizes['scan'], 'scan')} in "
        f"{counted(design.sizes['run'], 'run')} (TR {_span(design['tr'].values)} s) at "
        f"{counted(result.space.size, place_noun(result))}, analysed in {result.units}."
    ]
    if width := result.inputs.get("smoothing_fwhm"):
        sentences.append(f"They were first smoothed with a Gaussian of {width:g} mm FWHM.")
    removed = ["the mean"]
    if high_pass := result.settings["model"].get("high_pass"):
        removed.append(f"drift (periods over {1 / high_pass:.4g} s)")
    if any(counts := [len(run.get("confound_columns", ())) for run in runs]):
        removed.append(f"{_span(counts)} confound{'s' if max(counts) > 1 else ''}")
    sentences.append(f"In each run, the data and the regressors were cleared of {listed(removed)}.")
    if censored := sum(len(run.get("censored_scans", ())) for run in runs):
        sentences.append(f"Censoring left out {counted(censored, 'scan')}.")
    return " ".join(sentences)


def likelihood_power(settings: Mapping[str, Any]) -> str:
    """A sentence to append, with a space before it, if the likelihood was tempered."""
    used = {**settings["model"], **settings.get("prior", {})}.get("likelihood_weight", 1)
    powers = used.values() if isinstance(used, Mapping) else [used]  # a group's, by subject
    least, most = f"{min(powers):.2g}", f"{max(powers):.2g}"
    if least == "1":
        return ""
    power = f"the power {least}" if least == most else f"a power of {least} to {most}, by subject"
    return f" The likelihood was raised to {power}, to allow for noise that neighbours share."


def listed(words: list[str]) -> str:
    """Such as ``"a, b and c"``."""
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _span(values: Iterable[float]) -> str:
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(f"{value:g}" for value in (ordered[0], ordered[-1])))
