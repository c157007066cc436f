"""From subjects' posterior moments to their maps, the group's maps and clusters of subjects."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ...inference.group._voxels import Moments
from ...results import Map, select_fdr

_MOST_CLUSTERS = 8
_LEAST_SILHOUETTE = 0.25  # below it, Kaufman and Rousseeuw see no substantial structure


def select_voxels(probability: np.ndarray, fdr: float) -> np.ndarray:
    """(subjects, conditions, voxels) selections at a within-subject FDR (equation 3.3)."""
    return np.array([[select_fdr(row, fdr) for row in own] for own in probability])


def subject_maps(
    subjects: Sequence[str],
    conditions: Sequence[str],
    moments: Moments,
    selected: np.ndarray,
    observed: np.ndarray,
) -> Iterator[Map]:
    """Every subject's own maps, 0 where the subject has no data."""
    for index, subject in enumerate(subjects):
        own = Moments(*(part[index] for part in moments))
        for row, name in enumerate(conditions):
            variance = np.maximum(own.product[row, row] - own.effect[row] ** 2, 0)
            yield Map("probability", own.probability[row], name, subject)
            yield Map("active", selected[index, row], name, subject)
            yield Map("effect", own.effect[row], name, subject)
            yield Map("effect_sd", np.sqrt(variance), name, subject)
        has_data = observed[index].any(axis=0)
        for stat in ("delay", "variance", "memory"):
            yield Map(stat, np.where(has_data, getattr(own, stat), 0), None, subject)


def average(values: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The mean over the first axis, of the subjects who have data; 0 where none has."""
    return np.sum(values, axis=0, where=observed, dtype=float) / np.maximum(observed.sum(axis=0), 1)


def group_covariance(moments: Moments, observed: np.ndarray) -> np.ndarray:
    """(conditions, conditions, voxels) covariance of the population's mean effect.

    The population is described by the Bayesian bootstrap (Rubin 1981), a flat Dirichlet weighting
    of the subjects. So the spread between subjects counts, as well as each one's uncertainty.
    """
    mean = average(moments.effect, observed)
    total = np.zeros(moments.product.shape[1:])
    for effect, product, seen in zip(moments.effect, moments.product, observed, strict=True):
        deviation = effect - mean
        own = (product + product.swapaxes(0, 1)) / 2 - effect * effect[:, None]
        total += (seen & seen[:, None]) * (deviation * deviation[:, None] + 2 * own)
    count = np.maximum(observed.sum(axis=0), 1)
    scale = np.sqrt(count * (count + 1.0))
    return total / (scale * scale[:, None])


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


def atom_table(atoms: xr.Dataset) -> pd.DataFrame:
    """The atoms of the last sample, by condition and effect."""
    last = atoms[["effect", "weight", "voxels"]].isel(sample=-1).to_dataframe().reset_index()
    return last.drop(columns="atom").sort_values(["condition", "effect"], ignore_index=True)
