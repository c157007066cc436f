"""Settings of the many-subject model."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

from ..._methods import MCMC, Method
from ...study import InputError
from ..activation.settings import PAPER_SETTINGS, ActivationModel, Learnt


@dataclasses.dataclass(frozen=True, kw_only=True)
class Group(ActivationModel):
    """Many subjects in one spike-and-slab model (Zhang et al. 2016), with defaults for real scans.

    ``Group.preset("paper")`` has the settings of the paper's simulation. Those of the response,
    the noise and the sparsity are as in :class:`SpikeSlab`; ``slab_variance`` is that of the
    atoms' base measure. A value of ``"learn"`` is taken from the data, for each condition.

    Attributes:
        memory_points: Number of values that α can take.
        importance_samples: For VB and SVI: replace the grids of delay and α with this many random
            draws each, which every voxel weighs for itself.
        coupling: e, what each active neighbour adds to a voxel's log odds of activation.
        share_places: Make a voxel that responds in the other subjects likelier to in this one, as
            far as the cohort bears that out. A number given for ``sparsity`` is then the least d.
        shared_noise: Measure the noise that each subject's voxels share. ``likelihood_weight``
            then holds for smooth noise, and rises to 1 for independent voxels. Contrast maps have
            that noise taken out, which takes about 40 maps a subject to store.
        smallest_effect: No atom lies nearer to zero. If learnt, twice the standard error of a
            typical voxel's effect.
        subject_concentration: η₁; larger values give more distinct effects within a subject.
        group_concentration: η₂; larger values give more in the cohort.
        components: Most distinct effects within a subject.
        atoms: Most distinct effects in the cohort.
    """

    name: ClassVar[str] = "group"
    _presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "default": {},
        "paper": {
            **PAPER_SETTINGS,
            "delay_points": 16,
            "memory_points": 12,
            "smallest_effect": 0,
            "share_places": False,
            "shared_noise": False,
        },
    }

    variance_shape: float = 0.01
    memory_points: int = 16
    importance_samples: int | None = None
    coupling: float = 0.3
    share_places: bool = True
    shared_noise: bool = True
    smallest_effect: Learnt = "learn"
    subject_concentration: float = 1.0
    group_concentration: float = 1.0
    components: int = 20
    atoms: int = 15

    def _check(self) -> None:
        super()._check()
        self._require_above(0, "coupling", "smallest_effect", or_equal=True)
        self._require_above(0, "memory_points", "importance_samples")
        self._require_above(0, "subject_concentration", "group_concentration")
        self._require_above(1, "components", "atoms")
        self._require_at_most(coupling=10, memory_points=256, components=100, atoms=100)
        self._require_at_most(importance_samples=1000)

    def _check_method(self, method: Method) -> None:
        super()._check_method(method)
        if isinstance(method, MCMC) and self.importance_samples is not None:
            raise InputError("importance_samples is for --method vb or svi, not for mcmc.")
