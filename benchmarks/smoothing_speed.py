"""The smoothing models' speed on the paper's hot and warm design.

``python -m benchmarks.smoothing_speed [process] [nuts] [--models NAME...] [--preset paper]``
``[--fading SHARE] [--rounds N] [--side VOXELS]``
"""

import argparse
import json
import shutil
import tempfile
import time
from pathlib import Path

import jax
import nibabel as nib
import numpy as np
import pandas as pd
from numpyro.infer import MCMC, NUTS

from boldjax._analyses.smoothing.fitting import build_target
from boldjax._analyses.smoothing.problem import build_problem
from boldjax._analyses.smoothing.sampling import sampler_of
from boldjax._catalogue import MODELS
from boldjax.models.smoothing import program
from boldjax.models.smoothing.lattice import build_lattice
from boldjax.models.smoothing.simulate import simulate_hot_warm
from boldjax.models.smoothing.statistics import filter_matrix
from boldjax.results import effective_sample_size
from boldjax.study import load_study

from ._harness import print_table, run_python

NAMES = ("spatial", "temporal", "spatiotemporal", "nonadditive")
NILEARN = """
import sys, pandas
from nilearn.glm.first_level import FirstLevelModel
bold, events, out = sys.argv[1:]
model = FirstLevelModel(t_r=3.0, hrf_model="glover", mask_img=False)
model.fit(bold, pandas.read_table(events))
for index, contrast in enumerate(["hot", "warm", "hot - warm"]):
    for kind, image in model.compute_contrast(contrast, output_type="all").items():
        image.to_filename(f"{out}/{index}_{kind}.nii.gz")
"""


def whole_process(names, preset, fading, rounds):
    """From files to maps and report, against nilearn from files to maps."""
    simulation = simulate_hot_warm(fading=fading)
    with tempfile.TemporaryDirectory() as scratch:
        bold, events = Path(scratch, "bold.nii"), Path(scratch, "events.tsv")
        nib.Nifti1Image(simulation.bold, np.diag([2.3, 2.3, 7, 1])).to_filename(bold)
        pd.DataFrame(simulation.events).to_csv(events, sep="\t", index=False)

        def row(name):
            out, cache = Path(scratch, name), Path(scratch, f"{name}-cache")
            command = ["-m", "boldjax", "fit", "--bold", bold, "--events", events, "--tr", 3]
            command += ["--model", name, "--preset", preset, "--contrast", "pain=hot - warm"]
            command += ["--set", "hrf=glover"]  # as simulated, and as nilearn is told
            command += ["--out", out, "--overwrite"]

            def one_round():
                shutil.rmtree(cache, ignore_errors=True)
                peer = run_python("-c", NILEARN, bold, events, scratch)
                env = {"JAX_COMPILATION_CACHE_DIR": str(cache)}
                cold, warm = (run_python(*command, env=env) for _ in range(2))
                return peer.seconds, cold.seconds, warm.seconds, cold.gigabytes

            peer, cold, warm, memory = np.median([one_round() for _ in range(rounds)], axis=0)
            found = json.loads((out / "summary.json").read_text())["diagnostics"]
            figures = (found[key] for key in ("draws", "max_r_hat", "min_ess_bulk"))
            return name, peer, cold / peer, warm / peer, memory, *figures

        print_table(
            f"128 × 128 × 120, {preset} preset; times over nilearn's, medians of {rounds}",
            ["Model", "nilearn (s)", "Cold", "Warm", "GB", "Draws", "Largest R-hat", "Least ESS"],
            map(row, names),
        )


def timed(function, *arguments):
    """A compiled function's result and CPU seconds, without its compilation."""
    compiled = jax.jit(function).lower(*arguments).compile()
    start = time.process_time()
    return jax.block_until_ready(compiled(*arguments)), time.process_time() - start


def gibbs_draws(name, target, draws):
    sampler = sampler_of(name)

    keys = jax.random.split(jax.random.key(0), draws)

    def warm_up(target):
        def sweep(index, state):
            state, info = sampler.step(jax.random.fold_in(keys[0], index), state, target)
            return sampler.adapt(state, info, index, target) if sampler.adapt else state

        return jax.lax.fori_loop(0, 40, sweep, sampler.init(jax.random.key(1), target))

    def sample(state, target):
        def sweep(state, key):
            state, info = sampler.step(key, state, target)
            return state, sampler.record(state, info, target).trace["log_precision"]

        return jax.lax.scan(sweep, state, keys)[1]

    return timed(sample, jax.jit(warm_up)(target), target)


def nuts_draws(name, problem, lattice, draws):
    space = () if name == "temporal" else (lattice,)
    filtered = filter_matrix(problem.nuisance, problem.partials)
    arguments = (problem.design, problem.prior, *space, problem.series.astype(float), filtered)
    kernel = NUTS(getattr(program, name))
    warm = MCMC(kernel, num_warmup=200, num_samples=1, progress_bar=False)
    warm.warmup(jax.random.key(0), *arguments)

    def step(state, _):
        state = kernel.sample(state, arguments, {})
        return state, state.z["precision"]  # unconstrained: log λ

    return timed(lambda state: jax.lax.scan(step, state, length=draws)[1], warm.post_warmup_state)


def against_nuts(names, side):
    """The slowest precision's effective draws per CPU second, after warm-up and compilation."""
    simulation = simulate_hot_warm((side, side, 1), fading=0.8)
    events = pd.DataFrame(simulation.events)
    study = load_study(simulation.bold, events, tr=simulation.tr)
    lattice = build_lattice(study.space.graph().neighbours)

    def row(name):
        model = MODELS[name].settings(autoregression=0)
        problem = build_problem(study, model, simulation.regressors)
        with jax.enable_x64(True):
            runs = (
                gibbs_draws(name, build_target(study, model, problem)[0], 1000),
                nuts_draws(name, problem, lattice, 1000),
            )
        sizes = [min(effective_sample_size(x[None]) for x in np.array(run[0]).T) for run in runs]
        ours, theirs = (size / run[1] for size, run in zip(sizes, runs, strict=True))
        return name, *sizes, ours, theirs, ours / theirs

    print_table(
        f"{side} × {side} × 120, 1,000 draws",
        ["Model", "ESS", "NUTS's ESS", "ESS/s", "NUTS's ESS/s", "Ratio"],
        map(row, names),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["process", "nuts"])
    parser.add_argument("--models", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--preset", choices=("default", "paper"), default="default")
    parser.add_argument("--fading", type=float, default=0.0)
    parser.add_argument("--rounds", type=int, default=3, help="of the whole processes")
    parser.add_argument("--side", type=int, default=8, help="of the slice given to NUTS")
    options = parser.parse_args()
    if "process" in options.parts:
        whole_process(options.models, options.preset, options.fading, options.rounds)
    if "nuts" in options.parts:
        against_nuts(options.models, options.side)
