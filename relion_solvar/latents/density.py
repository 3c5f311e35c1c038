"""The density of conformations: where the true latents lie, once each particle's uncertainty is taken out."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from relion_solvar.latents.likelihood import SAMPLE, Posteriors
from relion_solvar.latents.mixture import improve_with_spread, many_points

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
    data = sample.likelihood()
    mixture = improve_with_spread(many_points(sample, data, 64, seed), data, rounds=8)
    metric = data.whitening @ data.whitening.T + np.eye(len(axes))
    places = mixture.means @ np.linalg.cholesky(metric)
    spacing = np.median(np.sort(cdist(places, places), axis=1)[:, min(1, len(places) - 1)])
    width = LEAST_WIDTH_SIGMAS * max(1, SAMPLE / 2 / len(sample)) ** 0.2  # so that chance does not look like classes
    smoothing = max(width, spacing / 2) ** 2 * np.linalg.inv(metric)
    return Density(axes, mixture.weights, mixture.means, mixture.spread + smoothing)
