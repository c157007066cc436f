"""One term, from its t statistics to the kernels' Bayes factors and prior, and back to maps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ...models.population._learning import USUAL_SLAB, learn_mixture
from ...models.population.evidence import Evidence, normal_score, tabulate
from ...models.population.prior import Slab
from ...models.population.statistics import Statistics
from ...models.spike_slab._learning import learn_coupling, learn_sparsity
from .calibration import Calibration, calibrate, classical_sparsity

__all__ = ["Moments", "Question", "moments", "pose"]

_HEADROOM = 1.0  # log odds above the learnt share, from which flips set d where voxels are apart
_MARGIN = 1.0  # log odds short of joining a region's edge, beyond which calibration skips a voxel
_ALWAYS_CANDIDATE = 2.5  # log Bayes factor
_NO_DATA = -100.0  # log Bayes factor where nothing can be estimated, so that nothing is selected


class Question(NamedTuple):
    """One term, ready for ``inference.question.target.build_target``.

    Attributes:
        log_factor: (voxels,) log Bayes factors of the slab against the spike.
        sparsity: d.
        coupling: e.
        slab: The learnt slab.
        share: The share of voxels with an effect, as learnt before calibration.
        score: (voxels,) normal scores.
        evidence: The slab's tables.
        calibration: What the flipped maps selected, if there are any.
    """

    log_factor: np.ndarray
    sparsity: float
    coupling: float
    slab: Slab
    share: float
    score: np.ndarray
    evidence: Evidence
    calibration: Calibration | None


class Moments(NamedTuple):
    """The effect's posterior ``mean`` and ``sd``, and P(effect > 0), each (voxels,)."""

    mean: np.ndarray
    sd: np.ndarray
    positive: np.ndarray


def pose(
    statistics: Statistics,
    term: int,
    neighbours: np.ndarray,
    sparsity: float | None = None,
    coupling: float | None = None,
) -> Question:
    """Learn one term's prior, and weigh each voxel's evidence.

    Args:
        statistics: From :func:`~boldjax.models.population.statistics.reduce_maps`.
        term: The design's column.
        neighbours: (degree, voxels) indices, padded with the number of voxels.
        sparsity: d, if it is not to be learnt and calibrated.
        coupling: e, if it is not to be learnt.
    """
    dof, usable = statistics.dof[term], np.isfinite(statistics.error[term])
    t = statistics.estimate[term] / statistics.error[term]
    score = normal_score(t, dof)
    parts = tabulate(USUAL_SLAB, float(np.median(dof[usable])) if usable.any() else 1.0)
    share, slab = learn_mixture(score[usable], parts)
    evidence = parts.mixed(slab.weight)
    log_factor = np.where(usable, np.interp(score, evidence.score, evidence.log_factor), _NO_DATA)

    degree = np.count_nonzero(neighbours < len(score)) / len(score)
    if coupling is None:
        coupling = learn_coupling(min(share, 0.5), degree) if degree else 0.0
    has_flips = statistics.flipped.size > 0
    if sparsity is not None:
        start = sparsity
    elif coupling * degree:
        start = learn_sparsity(share, coupling, degree)
    else:
        start = np.log(share / (1 - share)) + _HEADROOM * has_flips

    def flips_at(d: float, lower: bool) -> Calibration:
        least = min(-d - coupling * degree / 2 - _MARGIN, _ALWAYS_CANDIDATE)
        return calibrate(
            _candidates(statistics, term, score, evidence, least), d, coupling, neighbours, lower
        )

    calibration = flips_at(float(start), sparsity is None) if has_flips else None
    start = calibration.sparsity if calibration else start
    if sparsity is None and not coupling * degree:
        floor = classical_sparsity(log_factor, 2 * special.stdtr(dof, -np.abs(t)))
        if floor > start:
            start, calibration = floor, flips_at(floor, False) if has_flips else None
    return Question(log_factor, float(start), coupling, slab, share, score, evidence, calibration)


def moments(
    statistics: Statistics, term: int, question: Question, probability: np.ndarray
) -> Moments:
    """Combine the (voxels,) inclusion probabilities with what the slab says of each effect."""
    evidence, estimate = question.evidence, statistics.estimate[term]
    error = np.nan_to_num(statistics.error[term], posinf=0)
    kept, variance, positive = (
        np.interp(question.score, evidence.score, table)
        for table in (evidence.kept, evidence.variance, evidence.positive)
    )
    mean = estimate + error * kept
    spread = probability * (variance * error**2 + (1 - probability) * mean**2)
    return Moments(probability * mean, np.sqrt(spread), probability * np.minimum(positive, 1))


def _candidates(
    statistics: Statistics, term: int, score: np.ndarray, evidence: Evidence, least: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """In the real map and each flipped one, the voxels with a log Bayes factor over ``least``."""
    log_factor = np.interp(score, evidence.score, evidence.log_factor)
    voxels = np.flatnonzero((log_factor > least) & np.isfinite(statistics.error[term]))
    yield voxels, log_factor[voxels]

    # A correlation in half precision has so few values that each can be looked up by its bits.
    dof = len(statistics.spread) - len(statistics.estimate) - 1
    with np.errstate(invalid="ignore"):
        r = np.arange(2**16, dtype=np.uint16).view(np.float16).astype(float)
    r = np.clip(np.nan_to_num(r), -0.9999, 0.9999)
    null_score = normal_score(r * np.sqrt(dof / (1 - r**2)), dof)
    tables = [
        np.interp(sign * null_score, evidence.score, evidence.log_factor).astype(np.float32)
        for sign in (1, -1)
    ]
    step = -(-len(score) // 5000)
    for flipped in statistics.flipped[term].view(np.uint16):
        # The slab leans to the real map's side, so each null map shows its stronger side too.
        table = max(tables, key=lambda one: np.maximum(one[flipped[::step]], 1).sum())
        log_factor = table.take(flipped)
        voxels = np.flatnonzero(log_factor > least)
        yield voxels, log_factor[voxels]
