"""γ_B's intervals: their coverage, the two samplers, and an intensity made from the z maps."""

import dataclasses

import jax
import numpy as np

from boldjax.inference.interaction._chains import sample
from boldjax.models.interaction import simulator
from boldjax.models.interaction.levels import LEVELS, five_levels, levels_without_own, mean_positive
from boldjax.models.interaction.prior import Prior
from boldjax.models.interaction.process import EMPTY, Process, Terms
from boldjax.models.peaks.window import Window
from boldjax.results import effective_sample_size

from ._harness import print_table, run_parts

SIDE, SUBJECTS, REPLICATES = 60, 21, 50
MAP_REPLICATES = 8
PROCESS = Process.homogeneous(
    Window(np.ones((SIDE, SIDE), bool), np.ones(2, np.float32)), subjects=SUBJECTS
)
# The intensity that gives each γ_B about 110 points.
BETA = {1.0: 0.0016, 1.1: 0.0011, 1.3: 0.0005, 1.4: 0.00036}
# One layout for all replicates, so that they share a compiled program.
LAYOUT = simulator.Layout(side=2, slots=96, capacity=384)


def simulate(gamma: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    weights = Terms(np.log([BETA[gamma]]), np.log([gamma]))
    empty = simulator.init(np.zeros((0, 2)), np.zeros(0, int), PROCESS, LAYOUT.capacity)
    tiling = simulator.build_tiling(PROCESS, LAYOUT)
    pattern, info = simulator.run(jax.random.key(seed), empty, weights, PROCESS, tiling, 100)
    assert not info.filled
    used = np.asarray(pattern.subject) != EMPTY
    return np.asarray(pattern.position)[used], np.asarray(pattern.subject)[used]


def fit(
    pattern: tuple[np.ndarray, np.ndarray], process: Process = PROCESS, **options: object
) -> tuple[np.ndarray, int]:
    """(chains, draws) of γ_B, and the length of the inner simulations."""
    prior = Prior(log_beta_mean=float(np.log(len(pattern[1]) / SUBJECTS / SIDE**2)))
    chains, posterior = sample(
        *pattern, process, prior, chains=2, warmup=30, block=250, layout=LAYOUT, **options
    )
    return chains.trace["gamma"][..., 0], posterior.inner_sweeps


def coverage() -> None:
    def row(index: int, gamma: float) -> tuple:
        points, means, sds, covered = [], [], [], []
        for seed in range(1000 * index, 1000 * index + REPLICATES):
            pattern = simulate(gamma, seed)
            draws, _ = fit(pattern, seed=seed + 10**6, draws=500)
            lower, upper = np.quantile(draws, [0.025, 0.975])
            covered.append(lower <= gamma <= upper)
            points.append(len(pattern[1]))
            means.append(draws.mean())
            sds.append(draws.std())
        figures = (np.mean(points), np.mean(means), np.std(means), np.mean(sds))
        return gamma, f"{sum(covered)} of {REPLICATES}", *map(float, figures)

    header = ["γ_B", "Covered", "Points", "Mean estimate", "SD of estimates", "Mean posterior SD"]
    rows = (row(index, gamma) for index, gamma in enumerate(BETA))
    print_table("Coverage of 95% intervals", header, rows)


def agreement() -> None:
    def row(name: str, draws: np.ndarray, sweeps: int) -> tuple:
        size = effective_sample_size(draws)
        figures = (draws.mean(), draws.std() / np.sqrt(size), draws.std(), size / draws.size)
        return name, sweeps, *map(float, figures)

    pattern = simulate(1.3, seed=9000)
    draws, sweeps = fit(pattern, seed=0, draws=1500)
    rows = [
        row("exchange", draws, sweeps),
        row("exchange", *fit(pattern, seed=1, draws=1500, inner_sweeps=2 * sweeps)),
        row("auxiliary", *fit(pattern, seed=2, draws=5000, sampler="auxiliary")),
    ]
    header = ["Sampler", "Inner sweeps", "Mean", "Its Monte Carlo error", "SD", "ESS per step"]
    print_table(f"One pattern of {len(pattern[1])} points, γ_B = 1.3", header, rows)


def z_maps(position: np.ndarray, subject: np.ndarray, seed: int) -> np.ndarray:
    """(subjects, voxels) unit noise, and a bell of height 4 and SD 2.5 mm on each own peak."""
    squared = np.sum((np.argwhere(PROCESS.window.mask) - position[:, None]) ** 2, axis=-1)
    signal = np.eye(SUBJECTS)[:, subject] @ (4 * np.exp(-squared / (2 * 2.5**2)))
    return signal + np.random.default_rng(seed).normal(size=signal.shape)


def intensity() -> None:
    """The true intensity is constant; the fitted one follows maps that hold the peaks."""

    def row(gamma: float, leave_out: bool) -> tuple:
        means, covered = [], []
        for seed in range(5000, 5000 + MAP_REPLICATES):
            pattern = simulate(gamma, seed)
            maps = z_maps(*pattern, seed)
            level = np.tile(five_levels(mean_positive(maps)), (SUBJECTS, 1))
            if leave_out:
                level = levels_without_own(maps, [[own] for own in range(SUBJECTS)])
            level = level.reshape(-1, SIDE, SIDE)
            process = dataclasses.replace(PROCESS, level=level, levels=LEVELS)
            draws, _ = fit(pattern, process, seed=seed, draws=250)
            lower, upper = np.quantile(draws, [0.025, 0.975])
            means.append(draws.mean())
            covered.append(lower <= gamma <= upper)
        error = np.std(means, ddof=1) / np.sqrt(len(means))
        return gamma, leave_out, float(np.mean(means)), float(error), sum(covered)

    header = ["γ_B", "Own map left out", "Mean estimate", "Its standard error", "Covered"]
    rows = (row(gamma, leave_out) for gamma in (1.0, 1.3) for leave_out in (False, True))
    print_table(f"Intensity from the maps, {MAP_REPLICATES} replicates", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, coverage=coverage, agreement=agreement, intensity=intensity)
