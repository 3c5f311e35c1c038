"""How many degrees of freedom a continuum has, however it bends through the components.

Knowing the distribution of the true latents removes the noise across a continuum, and leaves the noise along it. So
the degrees of freedom are the directions in which a noisy latent stays uncertain under that prior.
"""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from relion_solvar.latents.likelihood import Likelihood
from relion_solvar.latents.mixture import Mixture
from relion_solvar.tuning import TUNING

DRAWS = 4000


def degrees_of_freedom(mixture: Mixture, blurred: Likelihood, scale: np.ndarray) -> int:
    """Those that most particles have, and at least 1.

    `blurred` is the likelihood given the mixture's spread. `scale` (d,) is each axis's norm, at most 1.
    """
    # In these coordinates the noise is 1 in every direction and the spread is diagonal.
    whiten = _probing_metric(mixture, blurred, scale)
    spread, axes = np.linalg.eigh(whiten.T @ mixture.spread @ whiten)
    spread, means = spread.clip(0), mixture.means @ whiten @ axes
    total, rng = 1 + spread, np.random.default_rng(0)
    pieces = rng.choice(len(mixture), DRAWS, p=mixture.weights / mixture.weights.sum())
    noisy = means[pieces] + rng.normal(size=(DRAWS, len(total))) * np.sqrt(total)
    squared = cdist(noisy, means, "sqeuclidean", w=1 / total)
    shares = softmax(np.log(mixture.weights + 1e-30) - squared / 2, axis=1)
    errors = (means[pieces] - shares @ means) / total

    counts = []
    for piece, size in zip(*np.unique(pieces, return_counts=True), strict=True):
        near = shares[:, piece] + 1e-30
        uncertain = (errors.T * near) @ errors / near.sum() + np.diag(spread / total)
        counts += [np.sum(np.linalg.eigvalsh(uncertain) > TUNING.free_direction)] * size
    # Pieces far apart in a sparse tail coarsen the noise, but a wide spread within each piece is freedom all the same.
    whiten = _whitening(mixture, blurred, scale, TUNING.wide_variance)
    wide = np.linalg.eigvalsh(whiten.T @ mixture.spread @ whiten)
    return max(1, int(np.quantile(counts, 0.6, method="lower")), int(np.sum(wide / (1 + wide) > TUNING.free_direction)))


def resolved_variance(mixture: Mixture, blurred: Likelihood, scale: np.ndarray) -> float:
    """The variance of the map, given each axis's norm `scale` (d,), in directions where it exceeds a particle's noise.

    Along the others, particles cannot be sorted, and an error in the stated noise would pass for a motion.
    """
    noise, axes = np.linalg.eigh(np.linalg.inv(blurred.typical) - mixture.spread)
    root = axes * np.sqrt(noise.clip(min=1e-9))
    whiten = np.linalg.inv(root)
    variance, directions = np.linalg.eigh(whiten @ mixture.covariance() @ whiten.T)
    return float(np.sum((variance > 1) * variance * (scale**2 @ (root @ directions) ** 2)))


def _whitening(mixture: Mixture, blurred: Likelihood, scale: np.ndarray, least_variance: float) -> np.ndarray:
    """(d, d) whitens the particles' typical noise, lowered where it would hide a large change of the map.

    On a small and noisy component it stays as it is: there, a slight error in it would look like a wide spread.
    """
    noise, axes = np.linalg.eigh(np.linalg.inv(blurred.typical) - mixture.spread)
    most = np.maximum(TUNING.probing_variance[1], TUNING.large_change / (scale**2 @ axes**2 + 1e-30))
    return axes / np.sqrt(noise.clip(least_variance, most))


def _probing_metric(mixture: Mixture, blurred: Likelihood, scale: np.ndarray) -> np.ndarray:
    """(d, d) whitens a noise that is just coarse enough to join neighbouring pieces."""
    whiten = _whitening(mixture, blurred, scale, TUNING.probing_variance[0])
    if len(mixture) == 1:
        return whiten
    spacing = np.median(np.sort(cdist(mixture.means @ whiten, mixture.means @ whiten), axis=1)[:, 1])
    return whiten / max(1, spacing / TUNING.resolved_sigmas)
