"""A two-dimensional picture of the latents, by UMAP."""

import warnings

import numpy as np

from relion_solvar.latents.likelihood import chunks, sample_rows
from relion_solvar.latents.umap_import import import_umap

NEIGHBOURS = 15  # UMAP's usual number
EPOCHS = 100  # enough from a start at the first two components: twice as many keep hardly more neighbours
PLACING_NEIGHBOURS = 4  # among which a particle outside the sample is put. More would blur thin lines
MOST_AXES = 20  # components, the largest. The search for neighbours slows with each


def umap_positions(latents: np.ndarray, seed: int) -> np.ndarray:
    """Positions (n, 2) for `latents` (n, r). UMAP lays out a sample, and the rest go among their neighbours in it.

    With fewer than two components, or too few particles for a neighbour graph, the latents themselves are returned.
    """
    count, rank = latents.shape
    rows = sample_rows(count, int(np.clip(count // 10, 3000, 20_000)), seed)
    sample = np.unique(latents[rows, :MOST_AXES].astype(np.float32), axis=0)
    positions = np.zeros((count, 2), np.float32)
    if rank < 2 or len(sample) <= 2 * NEIGHBOURS:
        positions[:, :rank] = latents[:, :2]
        return positions

    from scipy.spatial import cKDTree

    tree = cKDTree(sample)
    distance, nearest = tree.query(sample, NEIGHBOURS)
    layout = _lay_out(sample, distance, nearest, seed)
    for part in chunks(count, 50):
        # An exact search is as slow as brute force in many dimensions, and a picture does not need it.
        distance, nearest = tree.query(latents[part, :MOST_AXES], PLACING_NEIGHBOURS, eps=0 if rank <= 5 else 3)
        positions[part] = _among(layout[nearest], distance)
    return positions


def _lay_out(sample: np.ndarray, distance: np.ndarray, nearest: np.ndarray, seed: int) -> np.ndarray:
    """UMAP (m, 2) of `sample` (m, r), given each point's neighbours (m, k), itself first."""
    start = sample[:, :2] - sample[:, :2].mean(axis=0)
    start = start / max(np.abs(start).max(), 1e-12) + np.random.default_rng(seed).normal(0, 1e-3, start.shape)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = import_umap().UMAP(
            n_neighbors=NEIGHBOURS,
            n_epochs=EPOCHS,
            init=np.ascontiguousarray(10 * start, np.float32),
            precomputed_knn=(nearest.astype(np.int32), distance.astype(np.float32)),
            force_approximation_algorithm=True,
            random_state=seed % 2**32,
            n_jobs=1,
        )
        return np.asarray(model.fit_transform(sample))


def _among(neighbours: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Weighted means (n, 2) of `neighbours` (n, k, 2), but for those that the layout tore from the nearest one."""
    together = np.linalg.norm(neighbours - neighbours[:, :1], axis=2) < 1
    weights = together / (distance**2 + 1e-12)
    return np.einsum("nk,nkd->nd", weights / weights.sum(axis=1, keepdims=True), neighbours)
