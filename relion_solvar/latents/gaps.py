"""Which pieces of a mixture are separated by a real gap, and which are parts of one continuum.

A mixture cuts a continuum into pieces too, so its pieces are not classes. Two pieces are apart only if the particles
refute a bridge of true latents between them. The test is made between neighbouring pieces, never between whole groups:
the two halves of a curved continuum can look well separated along a straight line.
"""

from itertools import combinations

import numpy as np
from scipy.special import softmax

from relion_solvar.latents.likelihood import Likelihood
from relion_solvar.latents.mixture import Mixture
from relion_solvar.tuning import TUNING

LEAST_PARTICLES = 10
GRID = np.linspace(-1, 2, 37)  # along the line from one piece (0) to the other (1)


def group_pieces(mixture: Mixture, likelihood: Likelihood) -> np.ndarray:
    """The class (K,) of each piece, from 0. Pieces too small to judge get -1."""
    blurred = mixture.blur(likelihood)
    labels = mixture.shares(blurred).argmax(axis=1)
    sizes = np.bincount(labels, minlength=len(mixture.weights))
    judged = np.flatnonzero(sizes >= max(LEAST_PARTICLES, TUNING.least_class_share * len(labels)))
    group = np.full(len(sizes), -1)
    group[judged] = judged
    estimates, noise = likelihood.estimates()

    for a, b in sorted(_neighbours(mixture, blurred, judged), key=lambda pair: -sizes[list(pair)].min()):
        peak = min(sizes[group == group[a]].max(), sizes[group == group[b]].max())
        if group[a] == group[b] or min(sizes[a], sizes[b]) < TUNING.thin_link * peak:
            continue
        rows = (labels == a) | (labels == b)
        step = mixture.means[b] - mixture.means[a]
        reader = blurred.precision[rows] @ step
        reader /= (reader @ step)[:, None]
        position = np.einsum("ni,ni->n", reader, estimates[rows] - mixture.means[a])
        variance = np.einsum("ni,nij,nj->n", reader, noise[rows], reader)
        if not _has_gap(position, variance, min(sizes[a], sizes[b])):
            group[group == group[b]] = group[a]
    group[judged] = np.unique(group[judged], return_inverse=True)[1]
    return group


def _neighbours(mixture: Mixture, blurred: Likelihood, pieces: np.ndarray) -> list[tuple[int, int]]:
    """Pairs of `pieces` with no third much nearer to both of them than they are to each other."""
    steps = mixture.means[pieces, None] - mixture.means[pieces]
    squared = np.einsum("abi,ij,abj->ab", steps, blurred.precision.mean(axis=0), steps)
    return [
        (int(pieces[a]), int(pieces[b]))
        for a, b in combinations(range(len(pieces)), 2)
        if np.maximum(squared[a], squared[b]).min() > 0.75 * squared[a, b]
    ]


def _has_gap(position: np.ndarray, variance: np.ndarray, smaller: int) -> bool:
    """Whether noisy `position`s (n,) of known `variance` (n,) refute a bridge from 0 to 1.

    The true positions may have any distribution. A bridge adds an even floor between the pieces, holding a fixed
    multiple of the `smaller` piece's particles.
    """
    spacing = GRID[1] - GRID[0]
    kernel = softmax(-0.5 * (position[:, None] - GRID) ** 2 / (variance[:, None] + spacing**2), axis=1)
    floor = np.clip(np.minimum(GRID, 1 - GRID) / spacing + 0.5, 0, 1)
    floor *= TUNING.bridge_density * smaller / len(position) / floor.sum()
    evidence = _best_likelihood(kernel, 0 * floor) - _best_likelihood(kernel, floor)
    return evidence > max(TUNING.gap_evidence, TUNING.gap_evidence_per_particle * smaller)


def _best_likelihood(kernel: np.ndarray, floor: np.ndarray) -> float:
    """The log-likelihood of the best weights on the grid that are nowhere below `floor`, by EM."""
    free = 1 - floor.sum()
    weights = np.full(len(floor), free / len(floor))
    for _ in range(150):
        weights *= (1 / (kernel @ (weights + floor))) @ kernel
        weights *= free / weights.sum()
    return float(np.log(kernel @ (weights + floor)).sum())
