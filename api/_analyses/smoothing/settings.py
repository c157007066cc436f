"""Settings of the four smoothing models of Basak and Purkayastha."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from ..._methods import SVI, Method
from ...study import InputError
from ..time_series import TimeSeriesModel

_PAPER = {
    "scaling": "none",
    "high_pass": 0.0,
    "neighbourhood": "edge",
    "hrf": "glover",
    "autoregression": 0,
    "selection": "sign",
    "shared_precision": True,
    "precision_shape": 1.0,
    "precision_rate": 1.0,
    "noise_shape": 1.0,
    "noise_rate": 1.0,
}
_PAPER_WALK = {"modes": None, "start": "zero", "baseline_walk": True}


@dataclasses.dataclass(frozen=True, kw_only=True)
class SmoothingModel(TimeSeriesModel):
    """Settings that all four models share.

    Attributes:
        hrf: The haemodynamic response function. ``None`` is the default, SPM's.
        autoregression: Order of the autoregressive filter that whitens the noise; 0 for none.
            ``None`` takes as many scans as span about 4 s.
        threshold: If given, P(effect > threshold) is mapped too. In the effects' units.
        selection: What ``active`` keeps rare: voxels with no effect (``"null"``), or voxels
            whose effect is below zero (``"sign"``), which selects many in pure noise.
        shared_precision: Whether all conditions share one smoothing precision λ.
        precision_shape: Shape of the gamma prior on each λ.
        precision_rate: Its rate; ``None`` scales it to the data.
        noise_shape: Shape of the gamma prior on each voxel's noise precision 1/σ².
        noise_rate: Its rate; ``None`` scales it to the data.
    """

    hrf: Literal["glover", "spm", "poisson"] | None = "spm"
    autoregression: int | None = None
    threshold: float | None = None
    selection: Literal["null", "sign"] = "null"
    shared_precision: bool = False
    precision_shape: float = 0.1
    precision_rate: float | None = None
    noise_shape: float = 0.01
    noise_rate: float | None = None

    def _check(self) -> None:
        super()._check()
        self._require_above(0, "autoregression", or_equal=True)
        self._require_above(0, "precision_shape", "precision_rate", "noise_shape", "noise_rate")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Spatial(SmoothingModel):
    """Effects that are constant in time and smooth in space.

    Attributes:
        calibrate: Whether to widen the posterior by as much as made-up designs, fitted to the
            residuals, show it to be too narrow, and further for a map in which the noise that
            voxels share is unusually large.
        decorrelate: Whether the priors are on the effects of the nearest uncorrelated regressors.
            It matters where conditions overlap.
    """

    name: ClassVar[str] = "spatial"
    _presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "default": {},
        "paper": {**_PAPER, "calibrate": False, "decorrelate": False},
    }
    calibrate: bool = True
    decorrelate: bool = True

    def _check_method(self, method: Method) -> None:
        if isinstance(method, SVI) and method.batch_size is not None:
            raise InputError(
                "The spatial model uses all voxels in every step. Leave out batch_size."
            )


@dataclasses.dataclass(frozen=True, kw_only=True)
class TimeVaryingModel(SmoothingModel):
    """Settings of the models in which effects follow a second-order random walk.

    Attributes:
        modes: How many of the walk's smoothest modes to keep beside its level; the shortest
            period is about twice the session divided by this. ``None`` keeps all.
        start: The walk's starting level and slope are free (``"diffuse"``), or are drawn around
            zero like its steps (``"zero"``).
        baseline_walk: Whether the baseline drifts by a walk too, beside the high-pass filter.
    """

    modes: int | None = 8
    start: Literal["diffuse", "zero"] = "diffuse"
    baseline_walk: bool = False

    def _check(self) -> None:
        super()._check()
        self._require_above(1, "modes")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Temporal(TimeVaryingModel):
    """Effects that are smooth in time, each voxel on its own."""

    name: ClassVar[str] = "temporal"
    _presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "default": {},
        "paper": {**_PAPER, **_PAPER_WALK},
    }


@dataclasses.dataclass(frozen=True, kw_only=True)
class SpatioTemporal(TimeVaryingModel):
    """A mean effect that is smooth in space, plus each voxel's own smooth course around it."""

    name: ClassVar[str] = "spatiotemporal"
    _presets: ClassVar[Mapping[str, Mapping[str, Any]]] = Temporal._presets


@dataclasses.dataclass(frozen=True, kw_only=True)
class NonAdditive(TimeVaryingModel):
    """A mean effect that is smooth in space, plus a course that is smooth in time and space."""

    name: ClassVar[str] = "nonadditive"
    # The paper only proposes this model, and with every mode it fits few data sets in memory.
    _presets: ClassVar[Mapping[str, Mapping[str, Any]]] = {"default": {}, "paper": _PAPER}
