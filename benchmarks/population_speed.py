"""Time and memory of ``boldjax population`` beside nilearn's second level, on 2 mm whole brains.

python -m benchmarks.population_speed [thirty] [thousand]
"""

import tempfile
from pathlib import Path

import numpy as np

from boldjax.study import VoxelSpace

from ._harness import print_table, run_parts, run_python
from ._population import blobs, noise

PERMUTATIONS = 10  # timed, and scaled to 1,000

NILEARN = """
import glob, sys, time
import pandas as pd
from nilearn.glm import threshold_stats_img
from nilearn.glm.second_level import SecondLevelModel, non_parametric_inference
folder, permutations = sys.argv[1], int(sys.argv[2])
maps, mask = sorted(glob.glob(folder + "/*_cope.nii.gz")), folder + "/mask.nii.gz"
design = pd.DataFrame({"mean": [1] * len(maps)})
if permutations:
    for count in (1, 1 + permutations):
        start = time.perf_counter()
        non_parametric_inference(maps, design_matrix=design, mask=mask, n_perm=count, tfce=True)
        print(time.perf_counter() - start)
else:
    model = SecondLevelModel(mask_img=mask).fit(maps, design_matrix=design)
    found = model.compute_contrast(output_type="all")
    found["active"], _ = threshold_stats_img(found["z_score"], alpha=0.05, height_control="fdr")
    for name, image in found.items():
        image.to_filename(f"{folder}/{name}.nii.gz")
"""


def write_study(folder: Path, subjects: int, with_variances: bool) -> None:
    """Maps of 8 mm smoothness on an ellipsoid of a brain's size, with a few true effects."""
    grid = np.ogrid[-45:46, -54:55, -45:46]
    inside = sum((axis / radius) ** 2 for axis, radius in zip(grid, (36, 45, 35), strict=True)) < 1
    space, rng = VoxelSpace(inside, np.diag([2.0, 2, 2, 1])), np.random.default_rng(0)
    space.image(np.ones(space.size)).to_filename(folder / "mask.nii.gz")
    effect, ending = 0.8 * blobs(rng, space, 8, 14), "nii.gz" if subjects < 100 else "nii"
    fields = noise(rng, 30, space, 4.0)
    for number in range(subjects):
        # Beyond thirty subjects, mixtures of those fields are quicker to make than new ones.
        mixture = rng.standard_normal(30, np.float32) / np.float32(30**0.5)
        values = effect + (fields[number] if number < 30 else mixture @ fields)
        space.image(values).to_filename(folder / f"sub-{number:04}_cope.{ending}")
        if with_variances:
            variance = np.full(space.size, rng.uniform(0.2, 0.6))
            space.image(variance).to_filename(folder / f"sub-{number:04}_varcope.nii.gz")


def ours(folder: Path, *options: object) -> tuple[float, float]:
    files = "--maps", folder / "*_cope.nii*", "--mask", folder / "mask.nii.gz"
    output = "--out", folder / "out", "--overwrite", "--no-report"
    return run_python("-m", "boldjax", "population", *files, *output, *options)[:2]


def thirty() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_study(folder, 30, with_variances=False)
        usual = min(run_python("-c", NILEARN, folder, 0)[:2] for _ in range(2))
        one, more = map(float, run_python("-c", NILEARN, folder, PERMUTATIONS).output.split()[-2:])
        tfce = one + (more - one) * 999 / PERMUTATIONS
        vb, mcmc = (min(ours(folder, "--method", m) for _ in range(2)) for m in ("vb", "mcmc"))
    rows = [
        ["nilearn, FDR", *usual, ""],
        ["nilearn, TFCE, scaled to 1,000 permutations", tfce, "", ""],
        ["VB, beside nilearn's FDR", *vb, vb[0] / usual[0]],
        ["MCMC, beside TFCE", *mcmc, mcmc[0] / tfce],
    ]
    print_table("Thirty maps, whole processes, no report", ["", "Seconds", "GB", "Ratio"], rows)


def thousand() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_study(folder, 1000, with_variances=True)
        usage = ours(folder, "--variances", folder / "*_varcope.nii.gz")
    print_table("A thousand maps with variances, by MCMC", ["Seconds", "GB"], [usage])


if __name__ == "__main__":
    run_parts(__doc__, thirty=thirty, thousand=thousand)
