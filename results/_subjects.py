"""Summaries over many subjects' maps: selections, means and clusters of subjects."""

import numpy as np

from ._selection import select_fdr

_MOST_CLUSTERS = 8
_LEAST_SILHOUETTE = 0.25  # below it, Kaufman and Rousseeuw see no substantial structure


def select_within_subjects(probability: np.ndarray, fdr: float) -> np.ndarray:
    """(subjects, conditions, voxels) selections, each at its own FDR (equation 3.3)."""
    return np.array([[select_fdr(row, fdr) for row in own] for own in probability])


def posterior_sd(mean: np.ndarray, mean_square: np.ndarray) -> np.ndarray:
    """The SD from the first two moments, which rounding may have left inconsistent."""
    return np.sqrt(np.maximum(mean_square - mean**2, 0))


def average(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The mean over the first axis, of the subjects who have data; 0 where none has."""
    return np.sum(values, axis=0, where=observed, dtype=float) / np.maximum(observed.sum(axis=0), 1)


def mean_effect(
    effect: np.ndarray, mean_square: np.ndarray, observed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of (subjects, voxels) posterior means, and its SD by the Bayesian bootstrap.

    That is a flat Dirichlet weighting of the subjects (Rubin 1981), so the spread between them
    counts as well as each one's uncertainty.
    """
    mean = average(effect, observed)
    spread = average((effect - mean) ** 2 + 2 * posterior_sd(effect, mean_square) ** 2, observed)
    return mean, np.sqrt(spread / (observed.sum(axis=0) + 1))


def mean_estimate(estimate: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (voxels,) mean of these very subjects' estimates, and its standard error.

    Both arguments are (subjects, voxels), with NaN where there is no estimate; so is the result.
    """
    observed = np.isfinite(estimate)
    count = np.where(observed.any(axis=0), observed.sum(axis=0), np.nan)
    return average(estimate, observed) + 0 * count, np.sqrt(average(error**2, observed) / count)


def cluster_subjects(effects: np.ndarray, count: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Cluster subjects by Ward's method on the Euclidean distances between their maps.

    Args:
        effects: (subjects, ...) their selected effects.
        count: Number of clusters; ``None`` takes that with the best mean silhouette, or one if
            none is good.

    Returns:
        (subjects,) labels from 1, the largest cluster first, and SciPy's linkage matrix.
    """
    from scipy.cluster import hierarchy
    from scipy.spatial.distance import pdist, squareform

    if len(effects) == 1:
        return np.ones(1, int), np.zeros((0, 4))
    rows = effects.reshape(len(effects), -1)
    distances = pdist(rows[:, rows.any(axis=0)])
    linkage = hierarchy.linkage(distances, "ward")

    def cut(clusters: int) -> np.ndarray:
        return hierarchy.cut_tree(linkage, clusters).ravel()

    if count is None:
        scores = {1: _LEAST_SILHOUETTE}
        for clusters in range(2, min(_MOST_CLUSTERS + 1, len(effects))):
            scores[clusters] = _silhouette(squareform(distances), cut(clusters))
        count = max(scores, key=scores.__getitem__)
    labels = cut(count)
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels] + 1, linkage


def _silhouette(distances: np.ndarray, labels: np.ndarray) -> float:
    """Rousseeuw's (1987) mean silhouette; a subject alone in a cluster scores 0."""
    member = labels[:, None] == np.unique(labels)
    sizes = member.sum(axis=0)
    mean = distances @ member / np.maximum(sizes - member, 1)
    within, nearest = mean[member], np.min(mean, axis=1, where=~member, initial=np.inf)
    score = (nearest - within) / np.maximum(np.maximum(within, nearest), np.finfo(float).tiny)
    return float(np.mean(score * (sizes[labels] > 1)))
