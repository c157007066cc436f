"""What the false selections of made-up designs mean."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import bdtrc

_NEGLIGIBLE = 1e-4  # of the voxels
_USUAL_FAILURES = 0.15  # of the designs, from a model that can be trusted


def judge(fractions: np.ndarray, noun: str = "made-up designs") -> dict[str, Any]:
    """Sum up the (designs,) shares of voxels selected: a status, figures and a plain verdict."""
    designs, failed = len(fractions), int(np.sum(fractions > _NEGLIGIBLE))
    finding = (
        f"{designs - failed} of {designs} {noun} selected at most {_NEGLIGIBLE:.2%} of "
        f"the voxels; the worst selected {fractions.max():.2%}."
    )
    if bdtrc(failed - 1, designs, _USUAL_FAILURES) < 0.05:
        status = "fail"
        advice = (
            "This model finds activation where there is none in these scans. Look for motion or "
            "breathing that the confounds miss; for spike-slab, lower likelihood_weight."
        )
    elif failed > _USUAL_FAILURES * designs or designs < 10:
        status = "unclear"
        advice = "That does not settle whether the error rate holds. Try more --designs."
    else:
        status = "pass"
        advice = "This model's false positives are under control on these scans."
    return {
        "status": status,
        "verdict": f"{finding} {advice}",
        "clean_share": 1 - failed / designs,
        "worst_fraction": float(fractions.max()),
    }


def inner_warnings(notes: Sequence[Sequence[str]]) -> list[str]:
    """The fits' own warnings, each kind once, with how many of the fits gave it."""
    kinds: dict[str, dict[int, str]] = {}
    for index, own in enumerate(notes):
        for note in own:
            kinds.setdefault(re.sub(r"[\d.,]+", "", note)[:60], {}).setdefault(index, note)
    return [
        f"In {len(fits)} of the {len(notes)} fits: {next(iter(fits.values()))}"
        for fits in kinds.values()
    ]
