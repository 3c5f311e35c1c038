"""The density of conformations: where the true latents lie, once each particle's uncertainty is taken out."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from relion_solvar.latents.likelihood import Posteriors
from relion_solvar.latents.mixture import fit_fine

SAMPLE = 20_000
PIECES = 64
AMPLE_PARTICLES = 10_000  # with fewer, more smoothing keeps chance from looking like classes
LEAST_WIDTH_SIGMAS = 0.5  # no deconvolution recovers detail much finer than the noise


@dataclass(frozen=True)
class Density:
    """A sum of K Gaussians of one shape, on d of the latent axes."""

    axes: np.ndarray  # (d,) which components
    weights: np.ndarray  # (K,)
    means: np.ndarray  # (K, d)
    covariance: np.ndarray  # (d, d)

    def at(self, points: np.ndarray) -> np.ndarray:
        """The probability density (m,) at `points` (m, d)."""
        whiten = np.linalg.inv(np.linalg.cholesky(self.covariance)).T
        exponent = -0.5 * cdist(points @ whiten, self.means @ whiten, "sqeuclidean")
        return np.exp(exponent) @ self.weights / np.sqrt(np.linalg.det(2 * np.pi * self.covariance))


def deconvolve(particles: Posteriors, seed: int) -> Density:
    """The density on the axes of `particles`, from a sample of them."""
    sample, axes = particles.sample(SAMPLE, seed), particles.axes
    mixture, _ = fit_fine(sample, seed, PIECES, rounds=8)
    metric = sample.likelihood().typical + np.eye(len(axes))
    places = mixture.means @ np.linalg.cholesky(metric)
    spacing = np.median(np.sort(cdist(places, places), axis=1)[:, min(1, len(places) - 1)])
    width = LEAST_WIDTH_SIGMAS * max(1, AMPLE_PARTICLES / len(sample)) ** 0.2
    smoothing = max(width, spacing / 2) ** 2 * np.linalg.inv(metric)
    return Density(axes, mixture.weights, mixture.means, mixture.spread + smoothing)
