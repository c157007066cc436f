"""From a cohort's files to the kernels' arrays, a subject or two at a time."""

import collections
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from scipy import special

from ..._job import Job
from ...inference._progress import progress_bar
from ...inference.group.data import (
    Blocks,
    Products,
    Shared,
    Start,
    _deal_strongest_first,
    _observed,
)
from ...inference.group.shards import Shards
from ...models._threads import in_order, side_by_side
from ...models.group._survey import (
    Survey,
    place_atoms,
    sign_of_response,
    survey_places,
    survey_subject,
    weigh_levels,
)
from ...models.group.places import place_prior
from ...models.group.prior import Prior, sparsity_grid
from ...models.noise import memory_grid
from ...models.statistics import Statistics, delay_basis, delay_grid, reduce_runs, run_designs
from ...results import design_group
from ...results._traces import traced_places
from ...study import Cohort, Graph, InputError, design_warnings, require_estimable
from ...study._tables.subjects import naming_subject
from ..question import scoring
from .scores import estimates_of, gather_scores, score_subject
from .settings import Group
from .spool import Subjects

_GAP = 2.0  # standard errors between zero and the nearest atom
_VAGUE_SCALE = 1e-3  # b₀, as a share of a typical voxel's ψ
_MOST_NAMED = 3
_NUMBER = re.compile(r"(?<![\w'])\d[\d,.]*(?![\w'])")  # but no part of a name


class Reduced(NamedTuple):
    """What remains of a cohort once its time series are read.

    Attributes:
        subjects: This process's. Unless they are on disk, each can be read only once.
        shared: What the kernels need of all subjects.
        blocks: Where each voxel stands.
        observed: (subjects, conditions, voxels) where there are data.
        design: This process's first subject's design, with the whole cohort's ``gram``.
        grams: (subjects, conditions, conditions) each subject's own part of that.
        scores: Each subject's unshrunk effects, and how sure they are.
        likelihood_weights: (subjects,) ω.
        traced: The voxels whose draws MCMC keeps.
        background: (voxels,) the first subject's mean image, if there is one.
        units: The effects' units.
        warnings: What the subjects' data gave rise to.
    """

    subjects: Subjects
    shared: Shared
    blocks: Blocks
    observed: np.ndarray
    design: xr.Dataset
    grams: np.ndarray
    scores: list[xr.Dataset]
    likelihood_weights: np.ndarray
    traced: np.ndarray
    background: np.ndarray | None
    units: str
    warnings: list[str]


class _Nodes(NamedTuple):
    """The values over which delay and memory are integrated."""

    delays: np.ndarray
    memory: np.ndarray
    memory_log_prior: np.ndarray


class _Digest(NamedTuple):
    """The little that other processes need to know of a subject."""

    survey: Survey
    observed: np.ndarray
    gram: np.ndarray
    levels: np.ndarray
    weight: np.ndarray


class _Read(NamedTuple):
    """All that is kept of one subject."""

    digest: _Digest
    scores: xr.Dataset
    statistics: Callable[[], Statistics]
    shown: Any  # of the first subject only, the design and the mean image
    notes: tuple[str, list[str]]  # the units, and warnings


def reduce_cohort(
    cohort: Cohort,
    model: Group,
    job: Job,
    shards: Shards,
    keep: Callable[[Statistics], Callable[[], Statistics]],
) -> Reduced:
    """Read and ``keep`` this process's subjects, and agree on the prior with the others."""
    graph = cohort.space.graph(model.neighbourhood)
    nodes = _integration_nodes(model, job.seed)
    basis = delay_basis(model.hrf, nodes.delays)

    def read(index: int) -> _Read:
        study = cohort.load(index)
        designs = run_designs(study.runs, len(cohort.conditions), model.hrf, nodes.delays)
        typical = [design[len(design) // 2] for design in designs]
        with naming_subject(cohort.subjects[index]):
            require_estimable(study, typical, {})
        statistics = reduce_runs(study.runs, designs, basis, model.wavelet)
        survey, level_variance = survey_subject(statistics, nodes.memory, model.free_levels)
        # The statistics' own gram is float32, too coarse to show what cannot be estimated.
        design = design_group(study, typical)
        gram = design["gram"].values.copy()
        own = scoring.Reduced(statistics, nodes.delays, designs, model.hrf, model.wavelet)
        scores = score_subject(study, own, gram, graph, model)
        # Regions share noise, neighbours or not, and no condition's map has it taken out.
        is_measured = cohort.space.is_lattice
        weight = float(scores["likelihood_weight"]) if is_measured else model.likelihood_weight
        statistics = _weighted(statistics, level_variance, weight)
        levels = np.array(len(statistics.dof))
        digest = _Digest(survey, _observed(statistics), gram, levels, np.array(weight))
        notes = study.units, [*study.warnings, *design_warnings(study, typical)]
        shown = (design, study.mean) if index == shards.own[0] else None
        return _Read(digest, scores, keep(statistics), shown, notes)

    # Much of a subject's work takes one core, so another's is done beside it.
    at_once = 2 if cohort._has_room_for(2) else 1
    reading = in_order(read, shards.own.tolist(), at_once)
    own = list(
        progress_bar(
            reading, "Reading", total=len(shards.own), unit="subject", disable=not job.progress
        )
    )
    digest = shards.gather(_stack([one.digest for one in own]))
    notes = [note for part in shards.share([one.notes for one in own]) for note in part]
    design, background = own[0].shown
    design["gram"].values[:] = digest.gram.sum(axis=0)
    prior, start = _choose_prior(model, digest.survey, nodes, graph.neighbours)
    scores = gather_scores([one.scores for one in own], shards)
    blocks, start, summed = _lay_out(scores, graph, prior, start, digest.weight)
    readers = [one.statistics for one in own]
    return Reduced(
        Subjects(readers, blocks, int(digest.levels.max())),
        Shared(
            prior, start, basis.astype(np.float32), blocks.neighbours, products=Products.SQUARES
        ),
        blocks,
        digest.observed,
        design,
        digest.gram,
        scores,
        digest.weight,
        traced_places(cohort.space, summed, ()),
        background,
        _common_units(cohort, [units for units, _ in notes]),
        _merge_warnings(cohort, [warnings for _, warnings in notes]),
    )


def _lay_out(
    scores: list[xr.Dataset], graph: Graph, prior: Prior, start: Start, weight: np.ndarray
) -> tuple[Blocks, Start, np.ndarray]:
    """Put the voxels with signs of a response first; also return (voxels,) summed z scores."""

    def look(weights: np.ndarray) -> tuple[Any, ...]:
        z, levels = np.divide(*estimates_of(scores, weights)), None
        if prior.places is not None:
            evidence = survey_places(z, prior.places, weight)
            levels = evidence, *weigh_levels(evidence, prior.places)
        return np.abs(np.nansum(z, axis=0)), sign_of_response(z), levels

    summed, signs, levels = zip(*side_by_side(look, np.eye(len(start.atoms))), strict=True)
    blocks, leading = _deal_strongest_first(graph.neighbours, graph.colours, np.max(signs, axis=0))
    start = start._replace(leading_blocks=leading)
    if prior.places is not None:
        evidence, level_weights, shares = zip(*levels, strict=True)
        is_other = blocks.position >= blocks.members[:leading].size
        start = start._replace(
            levels=np.take(evidence, blocks.members.ravel(), axis=-1),
            level_weights=np.array(level_weights),
            other_share=max(float(np.average(is_other, weights=own)) for own in shares),
        )
    return blocks, start, np.max(summed, axis=0)


def _stack(items: list[Any]) -> Any:
    """Stack the arrays of nested named tuples on a new first axis."""
    return jax.tree.map(lambda *arrays: np.stack(arrays), *items)


def _integration_nodes(model: Group, seed: int) -> _Nodes:
    delay_range = (model.min_delay, model.max_delay)
    if model.importance_samples is None:
        memory = memory_grid(
            0, model.max_memory, model.memory_points, model.memory_a, model.memory_b
        )
        return _Nodes(delay_grid(*delay_range, model.delay_points), *memory)
    # The proposal is uniform, so a sample's prior weight is the prior's density.
    generator = np.random.default_rng(seed)
    delays = np.sort(generator.uniform(*delay_range, model.importance_samples))
    position = generator.uniform(size=model.importance_samples)
    log_prior = (model.memory_a - 1) * np.log(position) + (model.memory_b - 1) * np.log1p(-position)
    return _Nodes(delays, model.max_memory * position, special.log_softmax(log_prior))


def _weighted(statistics: Statistics, level_variance: np.ndarray, weight: float) -> Statistics:
    """Raise the likelihood to a power, and divide each level by its departure from the power law.

    The voxels' sums are changed in place.
    """
    statistics = statistics._replace(gram=statistics.gram.copy(), dof=weight * statistics.dof)
    for sums in statistics[:3]:
        sums *= np.expand_dims(weight / level_variance, (*range(1, sums.ndim),)).astype(sums.dtype)
    return statistics


def _choose_prior(
    model: Group, surveys: Survey, nodes: _Nodes, neighbours: np.ndarray
) -> tuple[Prior, Start]:
    """Fill in what the settings leave to the data."""
    # Any scale will do for a condition that nobody has.
    error = np.ma.median(np.ma.masked_invalid(surveys.standard_error), axis=0).filled(1.0)
    share = np.ma.masked_invalid(surveys.clear_share).mean(axis=0).filled(0.0)
    smallest = _setting(model.smallest_effect, _GAP * error)
    atoms = np.stack(
        [
            place_atoms(surveys.clear_effects[:, at], surveys.clear_share[:, at], unit, model.atoms)
            for at, unit in enumerate(np.maximum(smallest, _GAP * error))
        ]
    )
    sparsity = None if isinstance(model.sparsity, str) else model.sparsity
    prior = Prior(
        sparsity=sparsity_grid(sparsity, model.coupling, neighbours),
        coupling=model.coupling,
        slab_variance=_setting(model.slab_variance, np.mean(atoms**2, axis=1)),
        smallest_effect=smallest,
        subject_concentration=model.subject_concentration,
        group_concentration=model.group_concentration,
        variance_shape=model.variance_shape,
        variance_scale=_setting(model.variance_scale, _VAGUE_SCALE * np.median(surveys.variance)),
        places=place_prior(sparsity, model.coupling, neighbours) if model.share_places else None,
        **nodes._asdict(),
    )
    return prior, Start(atoms, error, np.clip(share, 1e-3, 0.9))


def _setting(value: float | str, learnt: Any) -> np.ndarray:
    return np.full(np.shape(learnt), learnt if value == "learn" else value, float)


def _common_units(cohort: Cohort, units: list[str]) -> str:
    """The cohort checks this as it loads, but only among the subjects of one process."""
    for name, own in zip(cohort.subjects, units, strict=True):
        if own != units[0]:
            raise InputError(
                f"The data of subject {name!r} are in {own}, but those of {cohort.subjects[0]!r} "
                f"in {units[0]}. Preprocess all subjects alike, or give --set scaling=none."
            )
    return units[0]


def _merge_warnings(cohort: Cohort, warnings: list[list[str]]) -> list[str]:
    """Each kind of warning once, with the subjects that it concerns."""
    kinds: dict[str, dict[str, str]] = collections.defaultdict(dict)
    for name, own in zip(cohort.subjects, warnings, strict=True):
        for warning in own:
            kinds[_NUMBER.sub("", warning)].setdefault(repr(name), warning)

    def merged(texts: dict[str, str]) -> str:
        names = list(texts)
        rest = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        who = f"Subject{'s' * (len(names) > 1)} {', '.join(names[:_MOST_NAMED])}{rest}"
        who = "All subjects" if len(names) == len(cohort) else who
        figures = f" (figures for {names[0]})" if len(set(texts.values())) > 1 else ""
        return f"{who}{figures}: {texts[names[0]]}"

    return [merged(texts) for texts in kinds.values()]
