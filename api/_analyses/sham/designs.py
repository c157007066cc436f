"""Made-up experiments, to which no brain responded."""

from typing import Literal

import numpy as np

from ...study import Events

Kind = Literal["block", "event"]


def made_up_events(rng: np.random.Generator, kind: Kind, lengths: list[float]) -> list[Events]:
    """One condition's events for runs of the given lengths in seconds.

    Blocks last 10 to 30 s, with rests of half to one and a half times that. Events last 1 s and
    come at least 3 s apart, on average every 6 to 14 s. The pace is drawn once for all runs.
    """
    pace = rng.uniform(10, 30) if kind == "block" else rng.uniform(6, 14)
    runs = []
    for length in lengths:
        most = int(length / 3) + 1
        if kind == "block":
            duration = min(pace, length / 4)
            gaps = duration * (1 + rng.uniform(0.5, 1.5, most))
        else:
            duration = 1.0
            gaps = 3 + rng.exponential(pace - 3, most)
        onset = np.cumsum(gaps) - gaps[0] + rng.uniform(0, min(gaps[0], length / 2))
        onset = onset[onset < length]
        count = len(onset)
        runs.append(Events(onset, np.full(count, duration), np.ones(count), np.zeros(count, int)))
    return runs
