"""Tables 1 to 6 of Zhang et al. (2014), and the two samplers' effective samples per second.

python -m benchmarks.zhang2014 [table1] [table2] [sensitivity] [synthetic] [efficiency]
"""

import time
import warnings

import jax
import nibabel as nib
import numpy as np
from sklearn.metrics import normalized_mutual_info_score

import boldjax
from boldjax._analyses.spike_slab.problem import build_problem
from boldjax._analyses.spike_slab.sampling import sampler_for
from boldjax.inference.runner import run_chains
from boldjax.results import effective_sample_size, r_hat
from boldjax.study import load_study

from ._harness import print_table, run_parts
from ._paper_study import DESIGNS, Simulated, simulate, synthetic

RATES = ("Accuracy %", "Precision %", "FPR %", "FNR %")
THRESHOLD = 0.8


def rates(selected: np.ndarray, active: np.ndarray) -> list[float]:
    shares = (selected == active, active[selected], selected[~active], ~selected[active])
    return [100 * float(np.mean(share)) for share in shares]


def score(study: Simulated, seed: int, **changes: object) -> list[float]:
    """The paper's four rates, and the clusters' normalised mutual information."""
    model = boldjax.SpikeSlab.preset("paper", **changes)
    result = boldjax.fit(**study.inputs(), model=model, seed=seed)
    nmi = normalized_mutual_info_score(
        study.cluster, result.values("cluster").astype(int), average_method="geometric"
    )
    return [*rates(result.values("probability") > THRESHOLD, study.active), nmi]


def replicated(
    design: str, replicates: int, true_hrf: str | None = None, **changes: object
) -> list[float]:
    scores = [
        score(simulate(design, seed, true_hrf), seed, **changes) for seed in range(replicates)
    ]
    return np.mean(scores, axis=0).tolist()


def table1() -> None:
    noises = {
        "long memory, Beta(1, 1)": {},
        "long memory, Beta(2, 3)": {"memory_a": 2, "memory_b": 3},
        "white": {"noise": "white"},
    }
    rows = (
        [design, name, *replicated(design, 30, **noises[name])]
        for name in noises
        for design in DESIGNS
    )
    print_table("Table 1: mean of 30 replicates", ["Design", "Noise", *RATES, "NMI"], rows)


def table2() -> None:
    hrfs = ("poisson", "glover", "inverse-logit")
    rows = ([design, hrf, *replicated(design, 3, hrf)[:4]] for design in DESIGNS for hrf in hrfs)
    print_table("Table 2: mean of 3 replicates", ["Design", "True HRF", *RATES], rows)


def sensitivity() -> None:
    grids = {
        "slab_variance": (1, 5, 10),
        "sparsity": (-4, -1.5, -1.3),
        "coupling": (0.1, 0.5, 0.65),
    }
    rows = (
        [design, f"{key}={value}", *replicated(design, 3, **{key: value})[:4]]
        for design in DESIGNS
        for key, values in grids.items()
        for value in values
    )
    print_table("Tables 3 to 5: mean of 3 replicates", ["Design", "Setting", *RATES], rows)


def synthetic_data() -> None:
    from nilearn import datasets
    from nilearn.glm.first_level import FirstLevelModel
    from scipy import ndimage, stats

    anatomy = datasets.load_mni152_template(2).get_fdata()[:, :, 45]
    study = synthetic(100 + 900 * ndimage.zoom(anatomy, 64 / np.array(anatomy.shape), order=1), 0)
    rows = [["boldjax, probability > 0.8", *score(study, 0)[:4]]]
    images = [nib.Nifti1Image(a, np.eye(4)) for a in (study.bold, np.ones((64, 64, 1), np.uint8))]
    glm = FirstLevelModel(
        t_r=1.0, hrf_model="glover", mask_img=images[1], drift_model=None, signal_scaling=False
    )
    with warnings.catch_warnings(action="ignore"):
        z = glm.fit(images[0], study.events).compute_contrast("task").get_fdata().ravel()
    for p in (0.01, 0.001):
        rows.append(
            [f"nilearn AR(1), p < {p}", *rates(np.abs(z) > stats.norm.isf(p / 2), study.active)]
        )
    print_table("Table 6: synthetic data", ["Method", *RATES], rows)


def efficiency() -> None:
    """Compilation is left out, and each sampler starts its timed run from nothing."""
    model = boldjax.SpikeSlab.preset("paper")
    study = load_study(**simulate("block", 0).inputs(), scaling="none", high_pass=0.0)
    target = build_problem(study, model).target
    rows = []
    for name, warmup, draws in (("gibbs", 200, 2000), ("paper", 2000, 20000)):
        sampler = sampler_for(name, model.clusters)
        settings = {"seed": 0, "chains": 2, "memory_budget": 0, "block": 100}
        with jax.enable_x64(True):
            run_chains(sampler, target, warmup=0, draws=100, **settings)
            start = time.perf_counter()
            chains = run_chains(sampler, target, warmup=warmup, draws=draws, **settings)
        seconds = (time.perf_counter() - start) * draws / (warmup + draws)
        count = chains.trace["active_voxels"][..., 0]
        size = effective_sample_size(count)
        rows.append([name, draws, seconds, count.mean(), r_hat(count), size, size / seconds])
    header = ["Sampler", "Draws", "Seconds", "Mean count", "R-hat", "ESS", "ESS/s"]
    print_table("The number of active voxels, two chains", header, rows)
    print(f"\nRatio of effective samples per second: {rows[0][-1] / rows[1][-1]:.0f}")


if __name__ == "__main__":
    run_parts(
        __doc__,
        table1=table1,
        table2=table2,
        sensitivity=sensitivity,
        synthetic=synthetic_data,
        efficiency=efficiency,
    )
