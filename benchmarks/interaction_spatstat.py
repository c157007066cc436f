"""The single-type Geyer simulator beside spatstat's ``rmh``: distribution and speed."""

import shutil
import subprocess
import sys
import time

import jax
import numpy as np

from boldjax.models.interaction import simulator
from boldjax.models.interaction.process import Process, Terms, statistics
from boldjax.models.peaks.window import Window
from boldjax.results import effective_sample_size

from ._harness import print_table

SIDE, RADIUS, SATURATION = 130, 5, 5
MODELS = ((0.04, 0.85), (0.015, 1.15), (0.007, 1.35))  # β per mm², γ
CHAINS, SWEEPS, DISCARDED = 8, 120, 30
R_PROPOSALS, R_SPACING = 3_000_000, 10_000

# Births and deaths only, in the window as it is: no expansion and no wrapping.
R_SCRIPT = """
suppressMessages({{library(spatstat.geom); library(spatstat.random)}})
set.seed(1)
model <- rmhmodel(cif = "geyer", w = square({side}),
                  par = list(beta = {beta}, gamma = {gamma}, r = {radius}, sat = {saturation}))
run <- function(proposals, ...) rmh(model, start = list(n.start = 400), verbose = FALSE,
    control = rmhcontrol(p = 0, expand = 1, periodic = FALSE, nrep = proposals, ...))
timing <- system.time(run(1e6))
cat(1e6 / timing[["elapsed"]], 1e6 / (timing[["user.self"]] + timing[["sys.self"]]), "\\n")
for (pattern in attr(run({proposals}, nsave = {spacing}, nburn = 2e5), "saved")) {{
    neighbours <- tabulate(closepairs(pattern, {radius}, what = "indices")$i, npoints(pattern))
    cat(npoints(pattern), sum(pmin(neighbours, {saturation})), "\\n")
}}
"""


def require_spatstat() -> None:
    check = ["Rscript", "-e", "library(spatstat.random)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        sys.exit("This benchmark needs R and spatstat (on Debian: apt install r-cran-spatstat).")


def theirs(beta: float, gamma: float) -> tuple[np.ndarray, np.ndarray]:
    """Proposals per second and per CPU second; (statistics, chains, draws)."""
    script = R_SCRIPT.format(
        side=SIDE, radius=RADIUS, saturation=SATURATION, beta=beta, gamma=gamma,
        proposals=R_PROPOSALS, spacing=R_SPACING,
    )  # fmt: skip
    done = subprocess.run(
        ["Rscript", "-"], input=script, capture_output=True, text=True, check=True
    )
    rows = np.loadtxt(done.stdout.splitlines())
    return rows[0], rows[1:].T[:, None]


def compile_ours():
    window = Window(np.ones((SIDE, SIDE), bool), np.ones(2, np.float32))
    process = Process.homogeneous(
        window,
        subjects=1,
        radius=RADIUS,
        hard_core=0,
        saturation=SATURATION,
        between_subjects=False,
    )
    layout = simulator.Layout(side=2, slots=64, capacity=768)
    tiling, kernel = simulator.build_tiling(process, layout), simulator.build_kernel()
    empty = simulator.init(np.zeros((0, 2)), np.zeros(0, int), process, layout.capacity)

    def chain(key, weights):
        def sweep(pattern, key):
            pattern, info = kernel(key, pattern, weights, process, tiling)
            return pattern, (statistics(pattern, process), info)

        return jax.lax.scan(sweep, empty, jax.random.split(key, SWEEPS))[1]

    keys = jax.random.split(jax.random.key(0), CHAINS)
    run = jax.jit(jax.vmap(chain, (0, None))).lower(keys, Terms(np.zeros(1), np.zeros(1))).compile()

    def ours(beta: float, gamma: float) -> tuple[np.ndarray, np.ndarray]:
        wall, cpu = time.perf_counter(), time.process_time()
        counts, info = jax.device_get(run(keys, Terms(np.log([beta]), np.log([gamma]))))
        seconds = np.array([time.perf_counter() - wall, time.process_time() - cpu])
        assert not info.filled.any()
        return info.proposals.sum() / seconds, np.array(counts)[:, :, DISCARDED:, 0]

    return ours


def main() -> None:
    require_spatstat()
    ours, agreement, speed = compile_ours(), [], []
    for beta, gamma in MODELS:
        (our_rates, our_draws), (their_rates, their_draws) = ours(beta, gamma), theirs(beta, gamma)
        for name, *both in zip(("Points", "Statistic"), our_draws, their_draws, strict=True):
            means = [float(draws.mean()) for draws in both]
            error = float(
                np.sqrt(sum(draws.var() / effective_sample_size(draws) for draws in both))
            )
            agreement.append((gamma, name, *means, (means[0] - means[1]) / error))
        millions = (float(rates[0]) / 1e6 for rates in (our_rates, their_rates))
        speed.append((gamma, *millions, *map(float, our_rates / their_rates)))
    print_table(
        "Means", ["γ", "Of", "boldjax", "spatstat", "Difference in standard errors"], agreement
    )
    header = ["γ", "boldjax", "spatstat", "Ratio", "Ratio per CPU second"]
    print_table(f"Million proposals per second, {CHAINS} chains batched", header, speed)


if __name__ == "__main__":
    main()
