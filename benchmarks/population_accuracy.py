"""The population model's error rates and power, beside the t test under Benjamini and Hochberg.

python -m benchmarks.population_accuracy [PART ...]
"""

import numpy as np

import boldjax
from boldjax.models.hrf import regressors

from . import _population as common
from ._harness import print_table, run_parts
from ._population import blobs, box, fit, noise, reappraisal, score, t_test

REPEATS = 30
FLIPS = 100
TFCE_MAPS = 1  # each takes a minute
ADDED = ((2.5, 6, 14), (3.0, 4, 10), (3.5, 6, 14))  # standard errors, spheres, radius in mm
TFCE_MAPS = 1  # each takes a minute
ADDED_MAPS = 20


def null_maps(rng: np.random.Generator, kind: str, subjects: int) -> tuple:
    """Values, space, errors and covariate of a study in which nothing differs from zero."""
    space = common.regions(100) if kind == "regions" else box(14, 14, 10)
    values = rng.standard_normal((subjects, space.size))
    errors = groups = None
    if kind == "smooth":
        values = noise(rng, subjects, space, 3.0)
    elif kind == "heavy tails":
        values = rng.standard_t(3, values.shape)
    elif kind == "spread in a patch":
        errors = np.broadcast_to(rng.uniform(0.5, 2, (subjects, 1)), values.shape)
        values = values * errors + 3 * blobs(rng, space, 1, 14) * rng.standard_t(3, (subjects, 1))
    elif kind == "unequal groups":
        groups = np.where(np.arange(subjects) < max(3, subjects // 4), "few", "many")
        values = noise(rng, subjects, space, 2.0)
        values[groups == "few"] *= 3 * np.exp(0.4 * rng.standard_normal(space.size))
    return values, space, errors, groups


def nulls() -> None:
    rng, sizes, rows = np.random.default_rng(101), (6, 12, 20, 60), []
    kinds = ("Gaussian", "smooth", "heavy tails", "spread in a patch", "unequal groups", "regions")
    for kind in kinds:
        rows.append([kind])
        for subjects in sizes:
            ours = classical = 0
            for seed in range(REPEATS):
                values, space, errors, groups = null_maps(rng, kind, subjects)
                ours += fit(values, space, errors, covariate=groups, seed=seed)["sign"].any()
                classical += t_test(values, groups)[1].any()
            rows[-1].append(f"{ours} ({classical})")
    title = f"Null maps of {REPEATS} that select anything (the t test's in brackets)"
    print_table(title, ["Subjects", *map(str, sizes)], rows)


def flipped(rng: np.random.Generator, values: np.ndarray) -> np.ndarray:
    return values * rng.choice(np.float32([-1, 1]), (len(values), 1))


def flips() -> None:
    rng, (values, space, success), rows = np.random.default_rng(102), reappraisal(), []
    for kind in ("sign flips", "shuffled covariate"):
        found = []
        for seed in range(FLIPS):
            covariate = rng.permutation(success) if kind == "shuffled covariate" else None
            own = flipped(rng, values) if covariate is None else values
            ours = fit(own, space, covariate=covariate, seed=seed)["sign"].any()
            found.append((ours, t_test(own, covariate)[1].any()))
        rows.append([kind, *np.sum(found, axis=0)])
    print_table(f"Reappraisal: maps of {FLIPS} that select anything", ["", "Ours", "t test"], rows)


def weak() -> None:
    rng, space, rows = np.random.default_rng(103), box(20, 20, 12), []
    for method in (boldjax.MCMC(), boldjax.VB()):
        for fwhm in (0.0, 3.0):
            found = []
            for seed in range(8):
                truth = blobs(rng, space, 3, 14)
                values = truth + noise(rng, 20, space, fwhm)
                maps = fit(values, space, np.ones_like(values), method=method, seed=seed)
                covers = np.abs(maps["estimate"] - truth) < 1.96 * maps["estimate_se"]
                size = maps["effect"][truth].mean(), covers.mean()
                found.append([*score(maps["sign"], truth), *score(t_test(values)[1], truth), *size])
            rows.append([method.name, fwhm, *np.mean(found, axis=0).tolist()])
    header = ["Method", "FWHM", "Power", "FDP", "t: power", "t: FDP", "Effect", "Coverage"]
    print_table("Twenty subjects, each at one standard error; the true effect is 1", header, rows)


def equal() -> None:
    """From scans: a = b in one square, and a alone in another."""
    rng, times, (x, y) = np.random.default_rng(107), 2.0 * np.arange(120), np.mgrid[:20, :20]
    both, alone = ((abs(x - centre) < 4) & (abs(y - 10) < 6) for centre in (4, 14))
    onsets, fits = 8.0 + 28 * np.arange(8), []
    for _ in range(60):
        order = rng.permutation(np.arange(8) % 2)
        timing = boldjax.study.Events(onsets, np.full(8, 14.0), np.ones(8), order)
        shared = both * rng.normal(1, 0.3)
        effect = np.array([shared + alone * rng.normal(1, 0.3), shared]).reshape(2, -1)
        series = 100 + regressors(timing, times, 2, "spm") @ effect + rng.normal(size=(120, 400))
        events = {
            "onset": onsets,
            "duration": timing.duration,
            "trial_type": np.take(["a", "b"], order),
        }
        options = {"tr": 2.0, "method": boldjax.VB(), "contrasts": {"a - b": "a - b"}}
        fits.append(boldjax.fit(series.T.reshape(20, 20, 1, -1), events, **options))
    result = boldjax.fit_population(fits)
    result.contrast("a - b", "added later")
    rows = [
        [name, *score(active, alone.ravel()), float(active[both.ravel()].mean())]
        for name in ("a - b", "added later")
        for active in [result.values("active", name)]
    ]
    print_table("Sixty subjects", ["", "Power", "FDP", "Share of the equal area selected"], rows)


def with_spheres(rng: np.random.Generator, values: np.ndarray, space, setting: tuple) -> tuple:
    size, count, radius = setting
    truth = blobs(rng, space, count, radius)
    return flipped(rng, values) + truth * size * values.std(axis=0) / len(values) ** 0.5, truth


def added() -> None:
    """The t test under Benjamini and Hochberg's rule is what nilearn's second level computes."""
    (values, space, _), rows = reappraisal(), []
    for setting in ADDED:
        rng, found = np.random.default_rng(104), []
        for seed in range(ADDED_MAPS):
            own, truth = with_spheres(rng, values, space, setting)
            fits = [fit(own, space, method=m, seed=seed)["sign"] for m in (boldjax.MCMC(), None)]
            found.append([x for one in (*fits, t_test(own)[1]) for x in score(one, truth)])
        rows.append([*setting, *np.mean(found, axis=0).tolist()])
    header = ["SEs", "Spheres", "mm", "MCMC power", "FDP", "VB power", "FDP", "t: power", "FDP"]
    print_table("Effects added to sign-flipped reappraisal maps", header, rows)


def tfce() -> None:
    """The first maps of ``added``, by nilearn's permutation TFCE at a family-wise rate of 0.05."""
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    (values, space, _), rows = reappraisal(), []
    masker = NiftiMasker(space.image(np.ones(space.size))).fit()
    for setting in ADDED:
        rng, found = np.random.default_rng(104), []
        for seed in range(TFCE_MAPS):
            own, truth = with_spheres(rng, values, space, setting)
            test = permuted_ols(
                np.ones((len(own), 1)), own, n_perm=100, masker=masker, tfce=True, random_state=seed
            )
            theirs = test["logp_max_tfce"][0] >= -np.log10(common.FDR)
            found.append([*score(fit(own, space, seed=seed)["sign"], truth), *score(theirs, truth)])
        rows.append([*setting, *np.mean(found, axis=0).tolist()])
    header = ["SEs", "Spheres", "mm", "Power", "FDP", "TFCE power", "FDP"]
    print_table("Beside permutation TFCE, the first map of each, 100 permutations", header, rows)


def regions() -> None:
    rng, space, rows = np.random.default_rng(105), common.regions(100), []
    for subjects, size, count in ((25, 3, 30), (25, 2, 50), (12, 4, 10), (20, 4, 4), (11, 3, 80)):
        truth = np.arange(space.size) < count
        for shared in (0.0, 0.4):
            found = []
            for seed in range(REPEATS):
                values = (1 - shared) ** 0.5 * rng.standard_normal((subjects, space.size))
                values += shared**0.5 * rng.standard_normal((subjects, 1))
                values += truth * size / subjects**0.5 * rng.choice([1, 1, -1], space.size)
                ours = fit(values, space, seed=seed)["sign"]
                found.append([*score(ours, truth), *score(t_test(values)[1], truth)])
            rows.append([subjects, size, count, shared, *np.mean(found, axis=0).tolist()])
    header = ["Subjects", "SEs", "Of 100", "Correlation", "Power", "FDP", "t: power", "t: FDP"]
    print_table("Region tables", header, rows)


def outlier() -> None:
    rng, space, rows = np.random.default_rng(106), box(20, 20, 12), []
    for kind in ("none", "whole map × 20", "−10 SD on the effect", "+10 SD elsewhere"):
        found = []
        for seed in range(8):
            truth = blobs(rng, space, 2, 14)
            values = truth + noise(rng, 20, space, 2.0)
            values[0] *= 20 if kind.startswith("whole") else 1
            values[0] += {"−": -10 * truth, "+": 10 * blobs(rng, space, 2, 14)}.get(kind[0], 0)
            ours = fit(values, space, seed=seed)["sign"]
            found.append([*score(ours, truth), *score(t_test(values)[1], truth)])
        rows.append([kind, *np.mean(found, axis=0).tolist()])
    print_table("One outlier among twenty", ["", "Power", "FDP", "t: power", "t: FDP"], rows)


if __name__ == "__main__":
    parts = (nulls, flips, weak, equal, added, tfce, regions, outlier)
    run_parts(__doc__, **{part.__name__: part for part in parts})
