"""Divide the particles into states: distinct classes where there are some, and otherwise even parts of a continuum."""

from dataclasses import dataclass

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.latents.gaps import group_pieces
from relion_solvar.latents.kmeans import cluster_means, kmeans, nearest
from relion_solvar.latents.likelihood import LEAST_VARIANCE, best_measured, chunks, restrict, sample_rows
from relion_solvar.latents.mixture import Mixture, coarsen, fit_fine
from relion_solvar.tuning import TUNING

SAMPLE = 40_000


@dataclass(frozen=True)
class Partition:
    """Every particle in one of K states, none of them empty."""

    centres: np.ndarray  # (K, r) the expected true latent of each state's members
    labels: np.ndarray  # (n,) from 0
    distinct: bool  # each state is a class, with a gap between it and the others


def find_states(
    latents: np.ndarray, covariance: np.ndarray, count: int | None, seed: int, scale: np.ndarray | None = None
) -> Partition:
    """States from posterior means `latents` (n, r) and `covariance` (n, r, r) under a unit normal prior.

    `count` is the number of states, or None to choose it. `scale` (r,) is the norm of each component, the square root
    of its eigenvalue: with it, distances are those between maps. Rank 0 gives one state whatever the count.
    """
    total, rank = latents.shape
    if rank == 0:
        return Partition(np.zeros((1, 0)), np.zeros(total, int), False)
    if count is not None and count > total:
        raise SolvarError(f"{count} states were asked of only {total} particles. Lower --states.")
    scale = np.ones(rank) if scale is None else scale / max(scale.max(), np.finfo(float).tiny)

    axes = best_measured(covariance, TUNING.class_axes)
    sample = restrict(latents, covariance, sample_rows(total, SAMPLE, seed), axes)
    fine = fit_fine(sample, seed)
    coarse = coarsen(fine, sample)
    group = group_pieces(coarse, sample)
    has_classes = group.max() > 0
    expected = _expected_latents(coarse if has_classes else fine, latents, covariance, axes)

    classes = _classes(coarse, group, latents, covariance, axes, scale) if has_classes else np.zeros(total, int)
    found = int(classes.max()) + 1
    if count is None:
        count = found if found > 1 else min(total, automatic_count(total))
    # The mixture draws particles into lumps at its pieces. Some of the plain posterior lets states divide those evenly.
    points = (0.8 * expected + 0.2 * latents) * scale
    labels = _subdivide(points, classes, count, seed) if count >= found else kmeans(points, count, seed)

    distinct = found > 1 and count <= found
    centres = cluster_means(expected, labels)
    order = _order(centres * scale, follow_chain=not distinct)
    return Partition(centres[order], np.argsort(order)[labels], distinct)


def automatic_count(particles: int) -> int:
    """More particles support finer steps and better maps alike: 4 states for 1,000, 8 for 10,000, 17 for 100,000."""
    return int(np.clip(round((particles / 20) ** (1 / 3)), 2, TUNING.most_automatic_states))


def _expected_latents(prior: Mixture, latents: np.ndarray, covariance: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Posterior means (n, r) under `prior` on `axes`, and the unit normal on the other axes."""
    expected = latents.astype(float)
    for part in chunks(len(latents), latents.shape[1] * len(axes) + len(prior.weights)):
        change = prior.posterior(restrict(latents, covariance, part, axes))[1] - latents[part][:, axes]
        coupling = covariance[part][:, :, axes]
        own = coupling[:, axes] + LEAST_VARIANCE * np.eye(len(axes))
        expected[part] += (coupling @ np.linalg.solve(own, change[..., None]))[..., 0]
    return expected


def _classes(
    mixture: Mixture,
    group: np.ndarray,
    latents: np.ndarray,
    covariance: np.ndarray,
    axes: np.ndarray,
    scale: np.ndarray,
) -> np.ndarray:
    """Labels (n,): the class whose map is expected to lie nearest to that of the particle's true class."""
    member = (group[:, None] == np.arange(group.max() + 1)) * mixture.weights[:, None]
    centres = (member / member.sum(axis=0)).T @ mixture.means * scale[axes]
    places = np.where(group[:, None] >= 0, centres[group], mixture.means * scale[axes])
    labels = [
        nearest(mixture.shares(mixture.blur(restrict(latents, covariance, part, axes))) @ places, centres)
        for part in chunks(len(latents), len(axes) ** 2 + len(group))
    ]
    return np.unique(np.concatenate(labels), return_inverse=True)[1]


def _subdivide(points: np.ndarray, classes: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Labels (n,) of `count` states, none of which spans two `classes`. Extra states go where the spread is."""
    sizes = np.bincount(classes)
    error = np.bincount(classes, np.square(points - cluster_means(points, classes)[classes]).sum(axis=1))
    parts = np.ones(len(sizes), int)
    for _ in range(count - len(sizes)):
        parts[np.where(parts < sizes, error / (parts * (parts + 1)), -1).argmax()] += 1
    labels = (np.cumsum(parts) - parts)[classes]
    for divided in np.flatnonzero(parts > 1):
        labels[classes == divided] += kmeans(points[classes == divided], parts[divided], seed)
    return labels


def _order(centres: np.ndarray, follow_chain: bool) -> np.ndarray:
    """`centres` (K, r) by rising position on their main direction, or from end to end if they form a chain."""
    from scipy.sparse.csgraph import depth_first_order, minimum_spanning_tree

    direction = np.linalg.svd(centres - centres.mean(axis=0), full_matrices=False)[2][0]
    position = centres @ (direction * np.sign(direction[np.abs(direction).argmax()]))
    tree = minimum_spanning_tree(np.linalg.norm(centres[:, None] - centres, axis=2))
    degree = ((tree + tree.T).toarray() > 0).sum(axis=0)
    ends = np.flatnonzero(degree == 1)
    if follow_chain and len(ends) == 2 and degree.min() > 0:
        return depth_first_order(tree, ends[position[ends].argmin()], directed=False, return_predecessors=False)
    return np.argsort(position, kind="stable")
