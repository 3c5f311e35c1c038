"""The distribution of the true latents, as a Gaussian mixture deconvolved for each particle's uncertainty.

This is extreme deconvolution (Bovy, Hogg and Roweis, 2011) with one covariance for all pieces, which costs one small
inverse per particle however many pieces there are.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from relion_solvar.latents.kmeans import cluster_means, kmeans
from relion_solvar.latents.likelihood import Likelihood
from relion_solvar.tuning import TUNING

PARTICLES_PER_PIECE = 12


@dataclass(frozen=True)
class Mixture:
    """K Gaussian pieces in d dimensions."""

    weights: np.ndarray  # (K,) summing to one
    means: np.ndarray  # (K, d)
    spread: np.ndarray  # (d, d) covariance of the true latents within a piece; may be singular

    def blur(self, likelihood: Likelihood) -> Likelihood:
        """Each particle's likelihood of the mean of its piece."""
        gain = np.linalg.inv(np.eye(len(self.spread)) + likelihood.precision @ self.spread)
        return Likelihood(gain @ likelihood.precision, np.einsum("nij,nj->ni", gain, likelihood.linear))

    def shares(self, blurred: Likelihood) -> np.ndarray:
        """The probability (n, K) that each particle belongs to each piece."""
        return softmax(blurred.at(self.means) + np.log(self.weights + 1e-30), axis=1)

    def posterior(self, likelihood: Likelihood) -> tuple[np.ndarray, np.ndarray]:
        """With this mixture as the prior: each particle's shares (n, K) and expected latent (n, d)."""
        blurred = self.blur(likelihood)
        shares = self.shares(blurred)
        means = shares @ self.means
        return shares, means + (blurred.linear - np.einsum("nij,nj->ni", blurred.precision, means)) @ self.spread


def fit_fine(likelihood: Likelihood, seed: int, most_pieces: int = 32, rounds: int = 4) -> Mixture:
    """A mixture with more pieces than the data resolve, which follows any shape."""
    rank = likelihood.linear.shape[1]
    count = int(np.clip(len(likelihood) // PARTICLES_PER_PIECE, 1, most_pieces))
    precision = likelihood.precision + np.eye(rank)
    latents = np.linalg.solve(precision, likelihood.linear[..., None])[..., 0]
    labels = kmeans(latents @ np.linalg.cholesky(precision.mean(axis=0)), count, seed, restarts=1, iterations=5)
    start = Mixture(np.bincount(labels) / len(labels), cluster_means(latents, labels), np.zeros((rank, rank)))
    return _improve(start, likelihood, rounds)[0]


def coarsen(mixture: Mixture, likelihood: Likelihood) -> Mixture:
    """Merge pieces until the particles' noise and the pieces' own spread no longer confuse any two."""
    while True:
        mixture, blurred = _improve(mixture, likelihood, rounds=1)
        merged = _merge_close(mixture, blurred.precision.mean(axis=0))
        if len(merged.weights) == len(mixture.weights):
            mixture, blurred = _improve(mixture, likelihood, rounds=2)
            merged = _merge_close(mixture, blurred.precision.mean(axis=0))
            if len(merged.weights) == len(mixture.weights):
                return mixture
        mixture = merged


def _merge_close(mixture: Mixture, metric: np.ndarray) -> Mixture:
    """Merge the closest unresolved pairs, up to a quarter of the pieces at a time."""
    weights, means = mixture.weights.copy(), mixture.means.copy()
    for _ in range(max(1, len(weights) // 4)):
        steps = means[:, None] - means
        squared = np.einsum("abi,ij,abj->ab", steps, metric, steps) + np.diag(np.full(len(weights), np.inf))
        cost = np.where(squared < TUNING.resolved_sigmas**2, squared / (1 / weights[:, None] + 1 / weights), np.inf)
        a, b = np.unravel_index(cost.argmin(), cost.shape)
        if np.isinf(cost[a, b]):
            break
        means[a] = np.average(means[[a, b]], axis=0, weights=weights[[a, b]])
        weights[a] += weights[b]
        weights, means = np.delete(weights, b), np.delete(means, b, axis=0)
    return Mixture(weights, means, mixture.spread)


def _improve(mixture: Mixture, likelihood: Likelihood, rounds: int) -> tuple[Mixture, Likelihood]:
    """Raise the likelihood: a few EM steps in the weights and means, then one step in the spread, `rounds` times."""
    count, rank = likelihood.linear.shape
    for _ in range(rounds):
        blurred = mixture.blur(likelihood)
        flat = blurred.precision.reshape(count, -1)
        for _ in range(4):
            shares = mixture.shares(blurred)
            # The unit prior keeps a piece with few or uninformative particles from flying off.
            precision = (shares.T @ flat).reshape(-1, rank, rank) + np.eye(rank)
            means = np.linalg.solve(precision, (shares.T @ blurred.linear)[..., None])[..., 0]
            mixture = Mixture(shares.mean(axis=0), means, mixture.spread)
        mixture = Mixture(mixture.weights, mixture.means, _next_spread(mixture, blurred, shares))
    return mixture, blurred


def _next_spread(mixture: Mixture, blurred: Likelihood, shares: np.ndarray) -> np.ndarray:
    """One step of Fisher scoring. EM would take hundreds to reach a spread near zero."""
    count, rank = blurred.linear.shape
    precision, means = blurred.precision, shares @ mixture.means
    squares = (mixture.means[:, :, None] * mixture.means[:, None]).reshape(len(mixture.means), -1)
    doubt = (shares @ squares).reshape(count, rank, rank) - means[:, :, None] * means[:, None]
    residual = blurred.linear - np.einsum("nij,nj->ni", precision, means)
    gradient = residual.T @ residual + np.tensordot(precision @ doubt, precision, ((0, 2), (0, 1))) - precision.sum(0)
    flat = precision.reshape(count, -1)
    fisher = (flat.T @ flat).reshape((rank,) * 4).transpose(0, 2, 1, 3).reshape(rank**2, -1)
    step = np.linalg.solve(fisher + np.eye(rank**2), gradient.ravel()).reshape(rank, rank)

    # Negative variances are dropped in units of the noise, so that weak axes do not disturb strong ones.
    root = np.linalg.cholesky(precision.mean(axis=0))
    values, vectors = np.linalg.eigh(root.T @ (mixture.spread + step) @ root)
    axes = np.linalg.solve(root.T, vectors)
    return (axes * values.clip(0)) @ axes.T
