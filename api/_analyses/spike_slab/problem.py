"""From a study and the model's settings to the posterior that the kernels work on."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ...inference.spike_slab.target import Target, build_target
from ...models._pilot import Pilot, fit_pilot
from ...models.noise import memory_grid
from ...models.question._scores import Scores, WideFit
from ...models.spike_slab._learning import learn_coupling, learn_slab, learn_sparsity
from ...models.spike_slab.prior import Prior
from ...models.statistics import Statistics, delay_grid
from ...study import Graph, InputError, Study, require_memory
from ..activation.settings import REGION_COUPLING, given_or
from ..question.problem import Subject, summary_sample
from ..question.scoring import Reduced, reduce_study
from .settings import SpikeSlab

_MEMORY_POINTS = 256
_USUAL_INFLATION = 1.1  # of a map by shared noise, which the default weight allows for already
_NEVER = -30.0  # log odds
_FEWEST_SPARE_SCANS = 3


class Problem(NamedTuple):
    """The joint model's target, with the graph, the statistics and the unshrunk estimates."""

    target: Target
    graph: Graph
    reduced: Reduced
    scores: Scores

    @property
    def designs(self) -> list[np.ndarray]:
        """Each run's (delays, scans, conditions) regressors."""
        return self.reduced.designs


class NoiseProblem(NamedTuple):
    """The same model for what the wide fit leaves, in which only the noise is unknown."""

    target: Target
    graph: Graph
    reduced: Reduced
    wide: WideFit


def build_problem(study: Study, model: SpikeSlab, block_size: int | None = None) -> Problem:
    """Reduce the series, learn what the settings leave open, and lay it all out."""
    delays, conditions = _delays(model), len(study.conditions)
    _require_room(study, 12 * conditions**2 + (300 + 2 * len(delays)) * conditions)
    reduced = reduce_study(study, model.hrf, delays, model.wavelet)
    graph = study.space.graph(model.neighbourhood)
    scores = _fit_wide(reduced, model).scores
    if model.shared_noise:
        sample = summary_sample(study.space.size)
        subject = Subject(scores, reduced.components(study, scores, graph, sample), sample)
        inflation = np.mean([subject.shared_noise(row)[1] for row in np.eye(conditions)])
        weight = model.likelihood_weight / max(float(inflation) / _USUAL_INFLATION, 1) ** 2
        model = dataclasses.replace(model, likelihood_weight=weight)

    pilot = fit_pilot(reduced.statistics, _memory_grid(model)[0], _has_free_levels(model))
    degree = np.count_nonzero(graph.neighbours < study.space.size) / study.space.size
    on_grid = study.space.is_lattice
    activation = [_activation_prior(model, pilot, at, degree, on_grid) for at in range(conditions)]
    prior = _prior(model, np.transpose(activation), delays, pilot.variance, pilot.level_variance)
    target = build_target(reduced.statistics, prior, graph.neighbours, graph.colours, block_size)
    return Problem(target, graph, reduced, scores)


def build_noise_problem(
    study: Study, model: SpikeSlab, block_size: int | None = None
) -> NoiseProblem:
    """Fit every condition under the wide prior, and lay out the residuals for the kernels."""
    _require_room(study, 14 * len(study.conditions) + 100)
    # A voxel gets one delay, not a mixture of them, so the grid is twice as fine.
    coarse = _delays(model)
    delays = np.linspace(coarse[0], coarse[-1], 2 * len(coarse) - 1)
    reduced = reduce_study(study, model.hrf, delays, model.wavelet)
    _require_spare_scans(study, reduced.statistics)
    wide = _fit_wide(reduced, model)
    reduced = reduced._replace(statistics=reduced.statistics._replace(cross=None))

    levels, voxels = wide.residual.shape
    no_condition = np.zeros((levels, 1, 1, voxels), np.float32), np.zeros((levels, 1, 1, 1))
    residuals = Statistics(wide.residual, *no_condition, np.ones((1, 1)), wide.scores.dof)
    never = np.array([[_NEVER], [0.0], [1.0]])
    prior = _prior(model, never, delays[:1], wide.variance, wide.level_variance)
    alone = np.full((1, voxels), voxels, np.int32), np.zeros(voxels, np.int32)
    target = build_target(residuals, prior._replace(likelihood_weight=1.0), *alone, block_size)
    return NoiseProblem(target, study.space.graph(model.neighbourhood), reduced, wide)


def _delays(model: SpikeSlab) -> np.ndarray:
    points = model.delay_points if model.max_delay > model.min_delay else 1
    return delay_grid(model.min_delay, model.max_delay, points)


def _has_free_levels(model: SpikeSlab) -> bool:
    return model.free_levels and model.noise != "white"


def _fit_wide(reduced: Reduced, model: SpikeSlab) -> WideFit:
    return reduced.fit(0.0 if model.noise == "white" else model.max_memory, _has_free_levels(model))


def _memory_grid(model: SpikeSlab) -> tuple[np.ndarray, np.ndarray]:
    highest, points = (0.0, 1) if model.noise == "white" else (model.max_memory, _MEMORY_POINTS)
    return memory_grid(0.0, highest, points, model.memory_a, model.memory_b)


def _require_room(study: Study, numbers_per_voxel: int) -> None:
    """Beside these numbers, the statistics take some six per level and condition, twice over."""
    conditions = len(study.conditions)
    levels = max(len(run.series) for run in study.runs).bit_length()
    require_memory(
        4 * study.space.size * (numbers_per_voxel + 12 * levels * conditions),
        f"Fitting {conditions} conditions in {study.space.size} voxels",
        "Use fewer conditions or a smaller --mask.",
    )


def _require_spare_scans(study: Study, statistics: Statistics) -> None:
    gram = statistics.gram.sum(axis=0)[len(statistics.basis) // 2]
    spare = round(float(statistics.dof.sum())) - np.linalg.matrix_rank(gram, hermitian=True)
    if spare < _FEWEST_SPARE_SCANS:
        raise InputError(
            f"The {len(study.conditions)} conditions and the nuisance terms leave {max(spare, 0)} "
            "scans to estimate the noise from. Use more scans, or fewer conditions or confounds."
        )


def _prior(
    model: SpikeSlab,
    activation: np.ndarray,
    delays: np.ndarray,
    variance: np.ndarray,
    level_variance: np.ndarray,
) -> Prior:
    """For (3, conditions) sparsities, couplings and slab variances, and a pilot's (voxels,) ψ."""
    memory, memory_log_prior = _memory_grid(model)
    return Prior(
        sparsity=activation[0],
        coupling=activation[1],
        slab_variance=activation[2],
        delays=delays,
        concentration=model.concentration,
        variance_shape=model.variance_shape,
        # The inverse gamma forbids small values much more firmly than large ones.
        variance_scale=given_or(model.variance_scale, float(np.quantile(variance, 0.1))),
        memory=memory,
        memory_log_prior=memory_log_prior,
        level_variance=level_variance,
        likelihood_weight=model.likelihood_weight,
    )


def _activation_prior(
    model: SpikeSlab, pilot: Pilot, condition: int, degree: float, on_grid: bool
) -> tuple[float, float, float]:
    """One condition's sparsity, coupling and slab variance."""
    given = None if model.slab_variance == "learn" else model.slab_variance

    def learn(estimate: np.ndarray, variance: np.ndarray) -> tuple[float, float]:
        return learn_slab(
            estimate[:, condition], variance[:, condition] / model.likelihood_weight, given
        )

    share, slab_variance = learn(pilot.estimate, pilot.error_variance)
    # A condition can also claim the responses that it shares with another, and so be far denser.
    reach = share
    if pilot.estimate.shape[1] > 1:
        reach = max(share, learn(pilot.lone_estimate, pilot.lone_error_variance)[0])
    coupling = given_or(
        model.coupling, learn_coupling(reach, degree) if on_grid else REGION_COUPLING
    )
    return (
        given_or(model.sparsity, learn_sparsity(share, coupling, degree)),
        coupling,
        slab_variance,
    )
