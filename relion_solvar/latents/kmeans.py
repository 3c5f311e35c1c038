"""scipy's k-means, on a sample, with restarts, and with no cluster left empty."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2, vq

from relion_solvar.latents.likelihood import sample_rows

SAMPLE = 20_000
SEED_TRIALS = 4


def kmeans(points: np.ndarray, count: int, seed: int, restarts: int = 4, iterations: int = 25) -> np.ndarray:
    """Labels (n,) that divide `points` (n, d) into exactly `count` <= n clusters."""
    sample = points[sample_rows(len(points), max(SAMPLE, count), seed)].astype(float)
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of empty clusters, which are filled below
        tries = [kmeans2(sample, _seeds(sample, count, rng), iterations, minit="matrix") for _ in range(restarts)]
    centres, _ = min(tries, key=lambda found: np.square(sample - found[0][found[1]]).sum())
    labels = nearest(points, centres)
    for empty in np.flatnonzero(np.bincount(labels, minlength=count) == 0):
        largest = np.flatnonzero(labels == np.bincount(labels).argmax())
        labels[largest[np.argsort(points[largest, 0], kind="stable")[len(largest) // 2 :]]] = empty
    return labels


def _seeds(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Up to `count` different `points` (n, d), by greedy k-means++. scipy's takes time in the square of `count`."""
    chosen, lengths = [int(rng.integers(len(points)))], np.square(points).sum(axis=1)
    squared = np.square(points - points[chosen[0]]).sum(axis=1)
    while len(chosen) < count and squared.sum() > 1e-12 * lengths.sum():
        tried = rng.choice(len(points), SEED_TRIALS, p=squared / squared.sum())
        results = np.minimum(squared, (lengths[tried, None] + lengths - 2 * points[tried] @ points.T).clip(0))
        best = results.sum(axis=1).argmin()
        chosen.append(tried[best])
        squared = results[best]
    return points[chosen]


def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """For each of `points` (n, d), the index of the nearest of `centres` (K, d)."""
    return vq(points, centres)[0].astype(int)


def cluster_means(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The mean (K, d) of the `points` (n, d) with each label."""
    sums = np.column_stack([np.bincount(labels, column) for column in points.T])
    return sums / np.bincount(labels)[:, None]
