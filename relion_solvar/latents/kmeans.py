"""scikit-learn's k-means, on a sample, and with no cluster left empty."""

import warnings

import numpy as np
from scipy.cluster.vq import vq

from relion_solvar.latents.likelihood import SAMPLE, sample_rows


def kmeans(points: np.ndarray, count: int, seed: int, restarts: int = 1) -> np.ndarray:
    """Labels (n,) that divide `points` (n, d) into exactly `count` <= n clusters."""
    from sklearn.cluster import KMeans
    from threadpoolctl import threadpool_limits

    sample = points[sample_rows(len(points), max(SAMPLE, count), seed)].astype(float)
    # Several threads would add up the clusters in an order that changes from run to run.
    with warnings.catch_warnings(), threadpool_limits(1, "openmp"):
        warnings.simplefilter("ignore")  # of empty clusters, which are filled below
        found = KMeans(count, n_init=restarts, max_iter=30, random_state=seed % 2**32).fit(sample)
    labels = nearest(points, found.cluster_centers_)
    for empty in np.flatnonzero(np.bincount(labels, minlength=count) == 0):
        largest = np.flatnonzero(labels == np.bincount(labels).argmax())
        labels[largest[np.argsort(points[largest, 0], kind="stable")[len(largest) // 2 :]]] = empty
    return labels


def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """For each of `points` (n, d), the index of the nearest of `centres` (K, d)."""
    return vq(points, centres)[0].astype(int)


def cluster_means(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The mean (K, d) of the `points` (n, d) with each label."""
    sums = np.column_stack([np.bincount(labels, column) for column in points.T])
    return sums / np.bincount(labels)[:, None]
