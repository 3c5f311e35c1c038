"""Each particle's evidence about its latent, freed of the unit normal prior that the solver assumed."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

CHUNK_VALUES = 4_000_000
LEAST_PRECISION = 1e-3
LEAST_VARIANCE = 1e-6


@dataclass(frozen=True)
class Likelihood:
    """The log-likelihood of latent z is `linear @ z - z @ precision @ z / 2`, up to a constant."""

    precision: np.ndarray  # (n, d, d) positive definite
    linear: np.ndarray  # (n, d)

    @classmethod
    def from_posterior(cls, latents: np.ndarray, covariance: np.ndarray) -> "Likelihood":
        """From posterior means (n, d) and covariances (n, d, d). Axes that are left out keep their prior."""
        inverse = np.linalg.inv(covariance + LEAST_VARIANCE * np.eye(latents.shape[1]))
        precision = inverse - (1 - LEAST_PRECISION) * np.eye(latents.shape[1])
        return cls(precision, np.einsum("nij,nj->ni", inverse, latents))

    def __len__(self) -> int:
        return len(self.linear)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Log-likelihoods (n, K) of `points` (K, d)."""
        squares = (points[:, :, None] * points[:, None, :]).reshape(len(points), -1)
        return self.linear @ points.T - 0.5 * self.precision.reshape(len(self), -1) @ squares.T

    def estimates(self) -> tuple[np.ndarray, np.ndarray]:
        """Unbiased estimates of the latents (n, d), and the covariances of their errors (n, d, d)."""
        noise = np.linalg.inv(self.precision)
        return np.einsum("nij,nj->ni", noise, self.linear), noise


def sample_rows(count: int, most: int, seed: int) -> np.ndarray:
    """At most `most` of `count` rows, drawn at random, in rising order."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(seed).choice(count, most, replace=False))


def best_measured(covariance: np.ndarray, most: int) -> np.ndarray:
    """The `most` axes with the least posterior variance in `covariance` (n, r, r), in rising order."""
    variance = np.einsum("nii->i", covariance)
    return np.sort(np.argsort(variance, kind="stable")[:most])


def restrict(latents: np.ndarray, covariance: np.ndarray, rows: np.ndarray | slice, axes: np.ndarray) -> Likelihood:
    """The likelihood on some `axes` of some `rows` of `latents` (n, r) and `covariance` (n, r, r)."""
    index = rows if isinstance(rows, np.ndarray) else np.arange(*rows.indices(len(latents)))
    return Likelihood.from_posterior(latents[np.ix_(index, axes)], covariance[np.ix_(index, axes, axes)])


def chunks(count: int, values_per_row: int) -> Iterator[slice]:
    """Slices of `count` rows that keep a working array small."""
    step = max(1, CHUNK_VALUES // max(1, values_per_row))
    return (slice(start, start + step) for start in range(0, count, step))
