"""What the false selections of made-up designs mean."""

from typing import Any

import numpy as np
from scipy.special import bdtrc

_NEGLIGIBLE = 1e-4  # of the voxels
_USUAL_FAILURES = 0.15  # of the designs, from a model that can be trusted


def judge(fractions: np.ndarray) -> dict[str, Any]:
    """Sum up the (designs,) shares of voxels selected: a status, figures and a plain verdict."""
    designs, failed = len(fractions), int(np.sum(fractions > _NEGLIGIBLE))
    finding = (
        f"{designs - failed} of {designs} made-up designs selected at most {_NEGLIGIBLE:.2%} of "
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
