"""Small problems for the many-subject model, and an exact posterior that shares no code with it."""

import functools
import itertools
from typing import NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import special, stats

from boldjax.inference.group.data import Data, Shared, Start, deal_blocks, stack_subjects
from boldjax.models.group.places import Places
from boldjax.models.group.prior import Prior, SparsityGrid, sparsity_grid
from boldjax.models.group.simulate import block_design, simulate_cohort
from boldjax.models.statistics import Statistics

ATOMS = COMPONENTS = 2
NEIGHBOURS, COLOURS = np.array([[1, 0]]), np.array([0, 1])
BLOCKS = deal_blocks(NEIGHBOURS, COLOURS)


class Tiny(NamedTuple):
    """Two subjects of unequal length, two adjacent voxels and two correlated conditions."""

    designs: list[np.ndarray]
    scales: list[np.ndarray]
    prior: Prior


def tiny_problem(share_places=False):
    generator = np.random.default_rng(0)
    scales = [np.repeat([0, 1, 2], counts) for counts in ([2, 2, 4], [1, 2, 3])]
    mixing = np.array([[1.0, 0.6], [0.0, 0.8]])
    designs = [0.5 * generator.normal(size=(3, len(scale), 2)) @ mixing for scale in scales]
    grid = sparsity_grid(None, 0.9, NEIGHBOURS)
    nodes = [480, 520, 560]
    prior = Prior(
        sparsity=SparsityGrid(
            grid.values[nodes], np.log([0.2, 0.3, 0.5]), grid.log_partition[nodes]
        ),
        coupling=0.9,
        slab_variance=np.array([1.5, 0.8]),
        smallest_effect=np.array([0.5, 0.0]),
        subject_concentration=0.7,
        group_concentration=1.6,
        variance_shape=4.0,
        variance_scale=3.0,
        delays=np.array([3.0, 5.0, 8.0]),
        memory=np.array([0.1, 0.9]),
        memory_log_prior=np.log([0.6, 0.4]),
    )
    if share_places:
        clipped = np.array([[0, 1, 2], [0, 1, 1], [1, 1, 2]])
        levels = [sparsity_grid(d, 0.9, NEIGHBOURS) for d in (-2.5, -0.5, 1.5)]
        values, _, log_partition = np.concatenate(levels, axis=1)[:, clipped]
        places = Places(np.array([1.2, 0.6, 0.9]), values, log_partition, np.log([0.5, 0.3, 0.2]))
        prior = prior._replace(places=places)
    return Tiny(designs, scales, prior)


def tiny_coefficients(problem):
    """Data in which some effects are likely and others doubtful."""
    generator = np.random.default_rng(1)
    effects = np.array([[[1.6, 0.9], [0.0, -1.0]], [[1.6, 0.0], [0.8, 0.0]]])
    return [
        design[1] @ effect + 0.7 * generator.normal(size=(design.shape[1], 2))
        for design, effect in zip(problem.designs, effects, strict=True)
    ]


def tiny_data(problem, coefficients, lost=0.0, weight=1.0):
    """Lay out float64 statistics; each level has ``lost`` fewer degrees of freedom than values."""
    subjects = []
    for design, scale, series in zip(problem.designs, problem.scales, coefficients, strict=True):
        level = np.eye(3)[scale]
        statistics = Statistics(
            energy=level.T @ series**2,
            cross=np.einsum("tl,gtp,tv->lpgv", level, design, series),
            gram=np.einsum("tl,gtp,gtq->lgpq", level, design, design),
            basis=np.eye(3),
            dof=level.sum(axis=0) - lost,
        )
        subjects.append(BLOCKS.arrange(statistics, weight))
    start = Start(np.array([[1.0, -1.0], [1.0, -1.0]]), np.ones(2) / 2, np.ones(2) / 3)
    return Data(
        stack_subjects(subjects), Shared(problem.prior, start, np.eye(3), BLOCKS.neighbours)
    )


def exact_posterior(problem, coefficients):
    """P(γ = 1), E[β] and E[β²], each (subjects, conditions, voxels), by sums and quadrature."""
    values, priors = zip(*(_effect_prior(problem.prior, row) for row in range(2)), strict=True)
    likelihoods = [
        _likelihood(design, scale, series[:, voxel], *values, problem.prior)
        for design, scale, series in zip(problem.designs, problem.scales, coefficients, strict=True)
        for voxel in range(2)
    ]
    moments = np.empty((3, 2, 2, 2))
    for row in range(2):
        kernels = [one if row == 0 else one.T for one in likelihoods]
        other = np.einsum("efgh,ae,bf,cg,dh->abcd", priors[1 - row], *kernels, optimize=True)
        joint = priors[row] * other
        for place in range(4):
            marginal = np.moveaxis(joint, place, 0).sum(axis=(1, 2, 3)) / joint.sum()
            functions = np.stack([values[row] != 0, values[row], values[row] ** 2])
            moments[:, place // 2, row, place % 2] = functions @ marginal
    return moments


def _likelihood(design, scale, series, first, second, prior):
    """One voxel's likelihood at each pair of effects, with λ, α and ψ integrated out."""
    total = 0.0
    for x, (memory, log_prior) in itertools.product(
        design, zip(prior.memory, prior.memory_log_prior, strict=True)
    ):
        signal = first[:, None, None] * x[:, 0] + second[:, None] * x[:, 1]
        shape = np.diag(prior.variance_scale / prior.variance_shape * 2.0 ** (-memory * scale))
        student = stats.multivariate_t(series, shape, df=2 * prior.variance_shape)
        total += np.exp(log_prior) * student.pdf(signal)
    return total


def _effect_prior(prior, condition):
    """Quadrature nodes, the first 0, and the joint prior of the four voxels' effects on them."""
    gap, spread = prior.smallest_effect[condition], np.sqrt(prior.slab_variance[condition])
    nodes, weights = np.polynomial.legendre.leggauss(14)
    sizes = gap + (nodes + 1) * 2.5 * spread
    weights = np.tile(weights * stats.norm.pdf(sizes, scale=spread), 2)
    values, count = np.concatenate([[0], sizes, -sizes]), len(weights)
    first, second = np.indices((count, count)) + 1
    joint = np.zeros((count + 1,) * 4)
    for labels, probability in _label_prior(prior).items():
        index = tuple((0 * first, first, second)[label] for label in labels)
        np.add.at(joint, index, probability * np.outer(weights, weights))
    return values, joint


def _label_prior(prior):
    """The probability of each way to give four voxels no effect (0), atom 1 or atom 2."""

    def urn(choices, concentration):
        return special.beta(1 + choices.count(0), concentration + choices.count(1)) * concentration

    @functools.cache
    def ising(active):
        if prior.places is not None:
            return _shared_ising(np.reshape(active, (2, 2)), prior.places, prior.coupling)
        odds, bond = np.exp(prior.sparsity.values), np.exp(prior.coupling)
        pairs = active[0] * active[1] + active[2] * active[3]
        weight = odds ** sum(active) * bond**pairs / (1 + 2 * odds + odds**2 * bond) ** 2
        return np.exp(prior.sparsity.log_prior) @ weight

    probability = dict.fromkeys(itertools.product(range(3), repeat=4), 0.0)
    for active, component, atom in itertools.product(itertools.product((0, 1), repeat=4), repeat=3):
        labels = tuple(active[at] * (1 + atom[at // 2 * 2 + component[at]]) for at in range(4))
        probability[labels] += (
            ising(active)
            * urn(component[:2], prior.subject_concentration)
            * urn(component[2:], prior.subject_concentration)
            * urn(atom, prior.group_concentration)
        )
    return probability


def _shared_ising(active, places, coupling):
    """The weight of (subjects, voxels) indicators, summed over both levels and both ranges."""
    total, concentration = 0.0, places.concentration
    for *level, first, second in itertools.product(range(3), repeat=4):
        urn = concentration[level[0]] * (concentration[level[1]] + (level[0] == level[1]))
        own = np.ix_([first, second], level)
        energy = np.sum(places.sparsity[own] * active - places.log_partition[own])
        energy += coupling * active.prod(axis=1).sum()
        total += urn * np.exp(energy + places.range_log_prior[[first, second]].sum())
    return total


def subjects_table(series):
    """A subjects table whose cells hold simulated runs."""

    def events(run):
        design = block_design(run.shape[-1])
        return pd.DataFrame(
            {"onset": design.onset, "duration": design.duration, "trial_type": "task"}
        )

    return [
        {"subject": f"s{index}", "bold": run, "events": events(run)}
        for index, run in enumerate(series)
    ]


# Small grids and truncations, which compile quickly.
SETTINGS = {
    "scaling": "none",
    "hrf": "poisson",
    "min_delay": 2,
    "max_delay": 6,
    "delay_points": 10,
    "memory_points": 10,
    "atoms": 4,
    "components": 5,
}
PATTERNS = np.zeros((6, 12, 12, 1), bool)
PATTERNS[:3, :6, :6] = PATTERNS[3:, 4:10, 4:10] = True


def small_cohort():
    """Six subjects of two kinds, with effects of 1.5 and 3."""
    return list(simulate_cohort(0, PATTERNS, scans=128, atoms=np.array([1.5, 3.0]), delays=(2, 6)))


def write_subjects(folder, count=6):
    """Write some of the small cohort's runs, its events and ``subjects.tsv``."""
    rows = subjects_table(subject.series for subject in small_cohort()[:count])
    rows[0]["events"].to_csv(folder / "events.tsv", sep="\t", index=False)
    for row in rows:
        nib.Nifti1Image(row["bold"], np.eye(4)).to_filename(folder / f"{row['subject']}.nii")
        row.update(bold=f"{row['subject']}.nii", events="events.tsv")
    pd.DataFrame(rows).to_csv(folder / "subjects.tsv", sep="\t", index=False)
    return folder
