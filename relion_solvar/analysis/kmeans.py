"""Seeded k-means that never leaves a cluster empty."""

import warnings

import numpy as np

from relion_solvar.analysis.posterior import chunks, sample_rows

SAMPLE = 20_000


def kmeans(points: np.ndarray, count: int, seed: int, restarts: int = 4, iterations: int = 25) -> np.ndarray:
    """Labels (n,) that divide `points` (n, d) into exactly `count` <= n clusters."""
    from scipy.cluster.vq import kmeans2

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
    offset = 0.5 * np.square(centres).sum(axis=1)
    return np.concatenate([(points[part] @ centres.T - offset).argmax(1) for part in chunks(len(points), len(centres))])


def cluster_means(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The mean (K, d) of the `points` (n, d) with each label."""
    sums = np.column_stack([np.bincount(labels, column) for column in points.T])
    return sums / np.bincount(labels)[:, None]
