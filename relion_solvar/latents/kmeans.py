"""scipy's k-means, on a sample, with restarts, and with no cluster left empty."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2, vq

from relion_solvar.latents.likelihood import sample_rows

SAMPLE = 20_000


def kmeans(points: np.ndarray, count: int, seed: int, restarts: int = 4, iterations: int = 25) -> np.ndarray:
    """Labels (n,) that divide `points` (n, d) into exactly `count` <= n clusters."""
    sample = points[sample_rows(len(points), max(SAMPLE, count), seed)].astype(float)
    rng = np.random.default_rng(seed)
    different = min(count, len(np.unique(sample, axis=0)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of empty clusters, which are filled below
        tries = [kmeans2(sample, different, iterations, minit="++", seed=rng) for _ in range(restarts)]
    centres, _ = min(tries, key=lambda found: np.square(sample - found[0][found[1]]).sum())
    labels = nearest(points, centres)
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
