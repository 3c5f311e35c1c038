"""The distribution of the true latents as a mixture, fitted by EM through each particle's own noise.

Every model of the latents is such a mixture: a few points, the knots of a curve or sheet, or Gaussians that share a
spread. The solver understates the noise by a little, so each model also fits how much. See docs/method.md.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from relion_solvar.latents.kmeans import cluster_means, kmeans
from relion_solvar.latents.likelihood import Likelihood, Posteriors

INFLATION = (0.95, 1.5)  # of the noise's variance over the stated one. Simulations give 1.0 to 1.4, an experiment 1.4
MOST_WIDE = 0.25  # share of the images whose noise has three times that variance, as when a neighbour touches
MOST_STRAY = 0.05  # share of the images that are junk which was not rejected
PER_POINT = 25  # particles at least, which fix its place to a fifth of their noise


@dataclass(frozen=True)
class Mixture:
    """K pieces in d dimensions, and the noise through which they are seen."""

    weights: np.ndarray  # (K,) summing to one
    means: np.ndarray  # (K, d)
    spread: np.ndarray  # (d, d) covariance of the true latents within a piece. 0 for points
    inflation: float = 1.15
    wide: float = MOST_WIDE / 10
    stray: float = MOST_STRAY / 10
    stretch: float = 0.0  # relative standard deviation of a latent's length, as an error of the contrast causes it

    def __len__(self) -> int:
        return len(self.weights)

    @classmethod
    def of_clusters(cls, points: np.ndarray, labels: np.ndarray) -> "Mixture":
        """A point at the mean of the `points` (n, d) with each label."""
        return cls(np.bincount(labels) / len(labels), cluster_means(points, labels), np.zeros((points.shape[1],) * 2))

    def select(self, pieces: np.ndarray) -> "Mixture":
        return replace(self, weights=self.weights[pieces] / self.weights[pieces].sum(), means=self.means[pieces])

    def covariance(self) -> np.ndarray:
        """(d, d) of the whole mixture."""
        centred = self.means - self.weights @ self.means
        return (centred.T * self.weights) @ centred + self.spread

    def weigh(self, data: Likelihood) -> "Expectation":
        return Expectation(self, data.blurred(self.spread))


class Expectation:
    """The E step: how well each piece of a mixture explains each of n particles."""

    def __init__(self, mixture: Mixture, blurred: Likelihood) -> None:
        """`blurred` already holds the mixture's spread."""
        self.mixture, self.blurred, rank = mixture, blurred, mixture.means.shape[1]
        self._weights = mixture.weights.clip(min=1e-9).astype(np.float32)
        # Arrays are (K, n), and densities are relative to the nearest piece's under the wide noise.
        self._excess, lowered = blurred.squares(mixture.means, mixture.stretch)
        rate = -1 / (6 * mixture.inflation)
        self._least = self._excess.min(axis=0)
        self._excess -= self._least
        self._wide = self._excess * rate
        np.exp(np.maximum(self._wide, -16, out=self._wide), out=self._wide)  # smaller numbers are slow to multiply
        self._usual = np.square(self._wide)
        self._usual *= self._wide
        if lowered is not None:
            self._usual *= lowered
            self._wide *= lowered
        self._sums = np.stack([self._weights @ self._usual, self._weights @ self._wide])
        usual = (1 - mixture.wide) * self._sums[0] * np.exp(np.maximum(2 * rate * self._least, -60))
        wide = mixture.wide * 3 ** (-rank / 2) * self._sums[1]
        self._noises = np.stack([usual, wide]) / (usual + wide) + 1e-9  # (2, n) the probability of each
        as_state = np.log(usual + wide) + rate * self._least + blurred.log_height
        as_state += math.log(1 - mixture.stray) - rank / 2 * math.log(mixture.inflation)
        as_stray = blurred.as_stray + math.log(mixture.stray)
        odds = np.exp((as_stray - as_state).clip(-20, 20))
        self.log_likelihood = np.maximum(as_state, as_stray - 20) + np.log1p(odds)  # (n,)
        self.good = 1 / (1 + odds)  # (n,) the probability of being no stray

    def _combined(self, usual: np.ndarray, wide: np.ndarray) -> np.ndarray:
        total = self._usual * (usual / self._sums[0])
        total += self._wide * (wide / self._sums[1])
        total *= self._weights[:, None]
        return total

    def shares(self) -> np.ndarray:
        """The probability (n, K) that each particle belongs to each piece, if it is no stray."""
        return self._combined(*self._noises).T

    def _pull(self) -> np.ndarray:
        """(K, n) each particle's weight in each piece's mean, which is less for a stray or a wide noise."""
        return self._combined(self.good * self._noises[0], self.good * self._noises[1] / 3)

    def latents(self) -> np.ndarray:
        """Each particle's expected latent (n, d), with the mixture as the prior."""
        means = self.shares() @ self.mixture.means
        slope = np.einsum("nij,nj->ni", self.blurred.precision, self.blurred.measured - means)
        return means + slope @ self.mixture.spread

    def maximised(self) -> Mixture:
        """The M step, for all but the spread."""
        mixture, rank = self.mixture, self.mixture.means.shape[1]
        noises, pull = self._noises * self.good, self._pull()
        usual, wide = noises / self._sums
        counts = (self._usual @ usual + self._wide @ wide).astype(float) * self._weights
        precision, linear = self.blurred.summed(pull)
        # A unit precision ties a piece with few or uninformative particles to where it was.
        means = np.linalg.solve(precision + np.eye(rank), (linear + mixture.means)[..., None])[..., 0]
        squares = np.vdot(pull, self._excess) + (noises[0] + noises[1] / 3) @ self._least
        return replace(
            mixture,
            weights=counts / counts.sum(),
            means=means,
            inflation=float(np.clip(squares / (rank * noises.sum()), *INFLATION)),
            wide=float(np.clip(noises[1].sum() / noises.sum(), 1e-3, MOST_WIDE)),
            stray=float(np.clip(1 - self.good.mean(), 1e-4, MOST_STRAY)),
        )

    def next_spread(self) -> np.ndarray:
        """(d, d) after one step of Fisher scoring. EM would take hundreds to reach a spread near zero."""
        means, precision, pull = self.mixture.means.astype(np.float32), self.blurred.precision, self._pull().T
        total = pull.sum(axis=1)[:, None]
        centre = pull @ means / total
        squares = (pull @ (means[:, :, None] * means[:, None]).reshape(len(means), -1)).reshape(precision.shape)
        for sign, vector in ((-1, centre), (1, self.blurred.measured - centre)):
            squares += (sign * total * vector)[:, :, None] * vector[:, None]
        gradient = precision @ squares @ precision / self.mixture.inflation - self.good[:, None, None] * precision
        # In sigmas the step is the gradient, and dropping a negative variance does not disturb the strong axes.
        root, unwhiten = self.blurred.whitening, np.linalg.inv(self.blurred.whitening)
        step = unwhiten @ gradient.mean(axis=0) @ unwhiten.T
        change = precision @ (unwhiten.T @ step @ unwhiten).astype(np.float32)
        step *= np.square(step).sum() / max(float(np.einsum("nij,nji->", change, change)) / len(change), 1e-30)
        values, vectors = np.linalg.eigh(root.T @ self.mixture.spread @ root + step)
        return (unwhiten.T @ vectors * values.clip(0)) @ vectors.T @ unwhiten


def improve(
    mixture: Mixture, data: Likelihood, steps: int, constrained: Callable[[Mixture], Mixture] = lambda free: free
) -> Mixture:
    """Up to `steps` of EM with the spread fixed. `constrained` takes each M step's free pieces to a model's own."""
    blurred, before = data.blurred(mixture.spread), -np.inf
    for _ in range(steps):
        expectation = Expectation(mixture, blurred)
        mixture, now = constrained(expectation.maximised()), expectation.log_likelihood.mean(dtype=float)
        if abs(now - before) < 1e-5:
            break
        before = now
    return mixture


def improve_with_spread(mixture: Mixture, data: Likelihood, rounds: int) -> Mixture:
    """One step in the spread and a few in all else, `rounds` times."""
    for _ in range(rounds):
        mixture = improve(replace(mixture, spread=mixture.weigh(data).next_spread()), data, 4)
    return mixture


def many_points(sample: Posteriors, data: Likelihood, most: int, seed: int) -> Mixture:
    """Up to `most` points that cover the `sample`, whose likelihood is `data`."""
    count, means = int(np.clip(len(sample) // PER_POINT, min(2, len(sample)), most)), sample.means
    metric = data.whitening @ data.whitening.T + np.eye(len(sample.axes))
    return Mixture.of_clusters(means, kmeans(means @ np.linalg.cholesky(metric), count, seed))
