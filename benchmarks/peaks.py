"""Planted bells, false units in smooth noise, convergence at the paper's size, and real z maps."""

import time

import nibabel as nib
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import boldjax
from boldjax.models.peaks.bells import Bells
from boldjax.models.peaks.simulate import plant_bells, simulate_map
from boldjax.models.peaks.window import Window
from boldjax.results import r_hat

from ._harness import data_folder, print_table, run_parts

TOLERANCE = 2.0  # mm
# MNI coordinates of the left insula, the right insula and the middle cingulate.
PAIN_REGIONS = ((-38, 6, 2), (38, 6, 2), (0, 14, 38))


def ellipsoid(shape: tuple[int, ...], side: float) -> Window:
    radii = np.array(shape) / 2
    offsets = (np.moveaxis(np.indices(shape), 0, -1) + 0.5 - radii) / radii
    return Window(np.sum(offsets**2, axis=-1) < 1, np.full(len(shape), side, np.float32))


def fit(window: Window, maps: list[np.ndarray], **options: object) -> boldjax.Result:
    stack = np.stack([np.atleast_3d(one) for one in maps], axis=-1)
    affine = np.diag([*[float(window.spacing[0])] * 3, 1])
    return boldjax.find_peaks(nib.Nifti1Image(stack, affine), **options)


def recall_and_precision(result: boldjax.Result, truth: list[Bells]) -> tuple[float, float]:
    """Found and planted units are paired one to one."""
    units, hits = result.tables["units"], 0
    for subject, bells in zip(result.tables["counts"]["subject"], truth, strict=True):
        found = units.loc[units["subject"] == subject, list("xyz")[: bells.centre.shape[1]]]
        close = cdist(found, bells.centre) <= TOLERANCE
        hits += close[linear_sum_assignment(close, maximize=True)].sum()
    return float(hits / sum(len(bells.height) for bells in truth)), float(hits / len(units))


def recovery(window: Window, subjects: int, count: int) -> None:
    generator = np.random.default_rng(1)
    truth = [plant_bells(generator, window, count, separation=10) for _ in range(subjects)]
    result = fit(
        window,
        [simulate_map(generator, window, bells) for bells in truth],
        method=boldjax.MCMC(draws=100),
    )
    print_table(
        f"Bells of height 3 to 6, 10 mm or more apart, in unit noise: {window.mask.ndim}D",
        ["Voxel (mm)", "Bells", "Recall", "Precision"],
        [(float(window.spacing[0]), subjects * count, *recall_and_precision(result, truth))],
    )  # fmt: skip


def noise() -> None:
    window, slices = ellipsoid((70, 88), 2.0), 20

    def row(fwhm: float) -> tuple:
        generator = np.random.default_rng(2)
        nothing = plant_bells(generator, window, 0)
        maps = [simulate_map(generator, window, nothing, fwhm) for _ in range(slices)]
        result = fit(window, maps, method=boldjax.MCMC(draws=20))
        estimate = float(result.groups["subjects"]["smoothness"].mean())
        return fwhm, estimate, len(result.tables["units"]) / slices

    title = f"Pure noise: {slices} slices of {window.volume:,.0f} mm²"
    print_table(title, ["FWHM (mm)", "Estimated", "Units per slice"], map(row, (6.0, 10.0)))


def paper() -> None:
    """21 slices of 137 overlapping bells, with heights and sizes near the paper's Table 1."""
    window, generator = ellipsoid((140, 176), 1.0), np.random.default_rng(3)
    truth = [plant_bells(generator, window, 137, heights=(2, 5), sizes=(20, 60)) for _ in range(21)]
    start = time.process_time()
    result = fit(window, [simulate_map(generator, window, bells) for bells in truth])
    seconds = time.process_time() - start
    each = [
        r_hat(one) for one in result.groups["subjects"]["log_posterior"].values.transpose(2, 0, 1)
    ]
    total = result.diagnostics["quantities"]
    figures = {
        "Units per subject": len(result.tables["units"]) / 21,
        "Recall, precision": "{:.3f}, {:.3f}".format(*recall_and_precision(result, truth)),
        "Draws per chain": result.diagnostics["draws"],
        "R-hat of the log posterior": total["log_posterior"]["r_hat"],
        "Its effective sample size": total["log_posterior"]["ess_bulk"],
        "Subjects' own R-hat: median, largest": f"{np.median(each):.3f}, {max(each):.3f}",
        "R-hat of the number of units": total["units"]["r_hat"],
        "Its effective size": total["units"]["ess_bulk"],
        "CPU seconds": seconds,
    }
    print_table("The paper's size", ["Figure", "Value"], figures.items())


def distances_to_maxima(result: boldjax.Result) -> np.ndarray:
    """(maps,) mm from each map's highest voxel to its nearest unit."""
    units, group = result.tables["units"], result.groups["subjects"]
    maxima = result.space.coordinates[group["observed"].values.argmax(axis=1)]
    own = (units.loc[units["subject"] == name, list("xyz")] for name in group["subject"].values)
    return np.array([cdist(found, [at]).min() for found, at in zip(own, maxima, strict=True)])


def sizes() -> None:
    """Whether wider bells would stop the pain maps' units from sitting at the upper size."""
    maps, mask = data_folder() / "pain/zmaps.nii.gz", data_folder() / "pain/mask.nii.gz"

    def row(largest: float) -> tuple:
        model = boldjax.Peaks(size_low=20, size_high=largest)
        result = boldjax.find_peaks(maps, mask=mask, model=model, method=boldjax.MCMC(draws=50))
        at_bound = float(np.mean(result.tables["units"]["size"] > 0.9 * largest))
        return largest, at_bound, np.sum(distances_to_maxima(result) <= 8)

    header = ["size_high", "Units within a tenth of it", "Maps with a unit near the maximum"]
    print_table("Pain, with wider bells", header, map(row, (160.0, 320.0)))


def pain() -> None:
    """Both stages on real z maps, with spheres around parts of the pain network as regions."""
    maps, mask = data_folder() / "pain/zmaps.nii.gz", data_folder() / "pain/mask.nii.gz"
    start = time.process_time()
    result = boldjax.find_peaks(maps, mask=mask)
    seconds = time.process_time() - start
    units, space, distances = result.tables["units"], result.space, distances_to_maxima(result)
    figures = {
        "Maps": len(distances),
        "Units per map": len(units) / len(distances),
        "Maps with a unit within 8 mm of the maximum": np.sum(distances <= 8),
        "Median distance (mm)": float(np.median(distances)),
        "Draws per chain": result.diagnostics["draws"],
        "R-hat of the log posterior": result.diagnostics["quantities"]["log_posterior"]["r_hat"],
        "R-hat of the number of units": result.diagnostics["quantities"]["units"]["r_hat"],
        "Its effective size": result.diagnostics["quantities"]["units"]["ess_bulk"],
        "CPU seconds": seconds,
    }
    print_table("Pain, stage 1", ["Figure", "Value"], figures.items())

    labels = (cdist(space.coordinates, PAIN_REGIONS) <= 20) @ np.arange(1, len(PAIN_REGIONS) + 1)
    start = time.process_time()
    second = boldjax.fit_interaction(
        result,
        mask,
        regions=space.image(labels),
        intensity_from=maps,
        method=boldjax.MCMC(draws=500),
    )
    title = (
        f"Pain, stage 2: {time.process_time() - start:.0f} CPU seconds, "
        f"largest R-hat {second.diagnostics['max_r_hat']:.3f}"
    )
    table = second.tables["interaction"]
    print_table(title, list(table.columns), table.itertuples(index=False))


if __name__ == "__main__":
    run_parts(
        __doc__,
        slices=lambda: recovery(ellipsoid((70, 88), 2.0), subjects=6, count=50),
        volumes=lambda: recovery(ellipsoid((40, 48, 32), 2.0), subjects=4, count=50),
        noise=noise,
        paper=paper,
        pain=pain,
        sizes=sizes,
    )
