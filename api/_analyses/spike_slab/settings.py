"""The settings of the spike-and-slab model."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from ..._methods import MCMC, Method
from ...study import InputError
from ..activation.settings import PAPER_SETTINGS, ActivationModel, Learnt

_MOST_CLUSTERS = 254  # labels are stored in one byte


@dataclasses.dataclass(frozen=True, kw_only=True)
class SpikeSlab(ActivationModel):
    """The single-subject model of Zhang et al. (2014), with defaults for real scans.

    ``SpikeSlab.preset("paper")`` has the settings of the paper's simulation. A value of
    ``"learn"`` is estimated from the data before sampling, for each condition. The settings of
    the response, the noise and the slab are listed in its base classes and in docs/spike-slab.md.

    Attributes:
        indicators: Each condition and each contrast is a ``"question"`` with indicators of its own,
            or all conditions' are ``"joint"`` in one posterior, as in the paper. ``None`` takes
            questions, but for a lone condition in volumes or regions. Contrasts of several
            conditions cannot be trusted under joint indicators.
        shared_noise: Whether to allow for noise that many voxels share.
        coupling: e, what each active neighbour adds to a voxel's log odds of activation.
        noise: ``"white"`` fixes the memory α at 0.
        concentration: η of the Dirichlet process.
        clusters: Most noise clusters.
        sampler: For MCMC: the collapsed ``"gibbs"`` sampler, or the ``"paper"``'s own, which
            knows only joint indicators.
    """

    name: ClassVar[str] = "spike-slab"
    _presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "default": {},
        "paper": {**PAPER_SETTINGS, "delay_points": 32, "clusters": 20, "shared_noise": False},
    }

    coupling: Learnt = "learn"
    noise: Literal["long-memory", "white"] = "long-memory"
    concentration: float = 1.0
    clusters: int = 32
    sampler: Literal["gibbs", "paper"] = "gibbs"
    indicators: Literal["question", "joint"] | None = None
    shared_noise: bool = True

    def _check(self) -> None:
        super()._check()
        self._require_above(0, "coupling", or_equal=True)
        self._require_above(0, "concentration")
        self._require_at_most(coupling=10)
        if self.sampler == "paper" and self.indicators == "question":
            raise InputError("sampler=paper knows only joint indicators. Leave out indicators.")
        if self.clusters % 2 or not 2 <= self.clusters <= _MOST_CLUSTERS:
            raise InputError(
                f"clusters must be an even number from 2 to {_MOST_CLUSTERS}, not {self.clusters}: "
                "the sampler splits and merges them in pairs."
            )

    def _check_method(self, method: Method) -> None:
        super()._check_method(method)
        if self.sampler != "gibbs" and not isinstance(method, MCMC):
            raise InputError(
                f"sampler={self.sampler} is for the method mcmc, not for {method.name}."
            )
