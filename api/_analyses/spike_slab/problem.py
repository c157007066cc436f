"""From a study and the model's settings to the posterior that the kernels work on."""

from typing import NamedTuple

import numpy as np

from ...inference.spike_slab.target import Target, build_target
from ...models._pilot import Pilot, fit_pilot
from ...models.noise import memory_grid
from ...models.spike_slab._learning import learn_coupling, learn_slab, learn_sparsity
from ...models.spike_slab.prior import Prior
from ...models.statistics import Statistics, delay_basis, delay_grid, reduce_runs, run_designs
from ...study import Graph, Study, VoxelSpace, require_memory
from .settings import SpikeSlab

_MEMORY_POINTS = 256
_REGION_COUPLING = 0.3  # the paper's; adjacent regions say less of each other than adjacent voxels


class Problem(NamedTuple):
    """The target, with the graph and each run's (delays, scans, conditions) regressors."""

    target: Target
    graph: Graph
    designs: list[np.ndarray]


def build_problem(study: Study, model: SpikeSlab, block_size: int | None = None) -> Problem:
    """Reduce the series, learn what the settings leave open, and lay it all out."""
    points = model.delay_points if model.max_delay > model.min_delay else 1
    delays = delay_grid(model.min_delay, model.max_delay, points)
    basis = delay_basis(model.hrf, delays)
    _require_room(study, basis)
    designs = run_designs(study.runs, len(study.conditions), model.hrf, delays)
    statistics = reduce_runs(study.runs, designs, basis, model.wavelet)
    graph = study.space.graph(model.neighbourhood)
    degree = np.count_nonzero(graph.neighbours < study.space.size) / study.space.size
    prior = _prior(model, statistics, delays, degree, isinstance(study.space, VoxelSpace))
    target = build_target(statistics, prior, graph.neighbours, graph.colours, block_size)
    return Problem(target, graph, designs)


def _require_room(study: Study, basis: np.ndarray) -> None:
    conditions, (delays, rank) = len(study.conditions), basis.shape
    levels = max(len(run.series) for run in study.runs).bit_length()
    # The statistics and the moments, each in a few copies, then the thinned draws.
    numbers = 3 * levels * conditions * rank + 12 * conditions**2 + 2 * delays * conditions
    require_memory(
        4 * study.space.size * (numbers + 300 * conditions),
        f"Fitting {conditions} conditions in {study.space.size} voxels",
        "Use fewer conditions or a smaller --mask.",
    )


def _prior(
    model: SpikeSlab, statistics: Statistics, delays: np.ndarray, degree: float, on_grid: bool
) -> Prior:
    is_white = model.noise == "white"
    memory, memory_log_prior = memory_grid(
        0.0,
        0.0 if is_white else model.max_memory,
        1 if is_white else _MEMORY_POINTS,
        model.memory_a,
        model.memory_b,
    )
    pilot = fit_pilot(statistics, memory, model.free_levels and not is_white)

    per_condition = [
        _activation_prior(model, pilot, condition, degree, on_grid)
        for condition in range(pilot.estimate.shape[1])
    ]
    sparsities, couplings, slab_variances = np.transpose(per_condition)

    # The inverse gamma forbids small values much more firmly than large ones.
    variance_scale = _given(model.variance_scale, float(np.quantile(pilot.variance, 0.1)))
    return Prior(
        sparsity=sparsities,
        coupling=couplings,
        slab_variance=slab_variances,
        delays=delays,
        concentration=model.concentration,
        variance_shape=model.variance_shape,
        variance_scale=variance_scale,
        memory=memory,
        memory_log_prior=memory_log_prior,
        level_variance=pilot.level_variance,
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
    coupling = _given(
        model.coupling, learn_coupling(reach, degree) if on_grid else _REGION_COUPLING
    )
    return _given(model.sparsity, learn_sparsity(share, coupling, degree)), coupling, slab_variance


def _given(setting: float | str, learnt: float) -> float:
    return learnt if isinstance(setting, str) else setting
