"""The distribution of the true latents, as a Gaussian mixture deconvolved for each particle's uncertainty.

This is extreme deconvolution (Bovy, Hogg and Roweis, 2011) with one covariance for all pieces, which costs one small
inverse per particle however many pieces there are. That covariance also takes up what the stated uncertainties lack.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from relion_solvar.latents.kmeans import cluster_means, kmeans
from relion_solvar.latents.likelihood import Likelihood, Posteriors
from relion_solvar.tuning import TUNING

PARTICLES_PER_PIECE = 25
FIRST_PIECES = 16  # and PIECES_PER_AXIS more for each axis
PIECES_PER_AXIS = 6
SPREAD_SAMPLE = 2000


@dataclass(frozen=True)
class Mixture:
    """K Gaussian pieces in d dimensions."""

    weights: np.ndarray  # (K,) summing to one
    means: np.ndarray  # (K, d)
    spread: np.ndarray  # (d, d) covariance of the true latents within a piece; may be singular

    def __len__(self) -> int:
        return len(self.weights)

    def select(self, pieces: np.ndarray) -> "Mixture":
        return Mixture(self.weights[pieces] / self.weights[pieces].sum(), self.means[pieces], self.spread)

    def scores(self, blurred: Likelihood) -> np.ndarray:
        """Log-probabilities (n, K) of the pieces, up to a constant. `blurred` is the likelihood given this spread."""
        return blurred.at(self.means) + np.log(self.weights + 1e-30, dtype=np.float32)

    def shares(self, blurred: Likelihood) -> np.ndarray:
        """The probability (n, K) that each particle belongs to each piece."""
        scores = self.scores(blurred)
        scores -= scores.max(axis=1, keepdims=True)
        shares = np.exp(scores.clip(min=-30, out=scores), out=scores)  # smaller numbers are slow to multiply
        return shares / shares.sum(axis=1, keepdims=True)

    def expected(self, blurred: Likelihood, shares: np.ndarray) -> np.ndarray:
        """Each particle's expected latent (n, d), with this mixture as the prior."""
        means = shares @ self.means
        return means + blurred.slope(means) @ self.spread

    def covariance(self) -> np.ndarray:
        """(d, d) of the whole mixture."""
        centred = self.means - self.weights @ self.means
        return (centred.T * self.weights) @ centred + self.spread


def separations(means: np.ndarray, blurred: Likelihood) -> np.ndarray:
    """Distances (K, K) between `means` (K, d), in the standard deviations of a typical particle."""
    places = means @ np.linalg.cholesky(blurred.typical)
    return cdist(places, places)


def fit_fine(sample: Posteriors, seed: int, most_pieces: int, rounds: int) -> tuple[Mixture, Likelihood]:
    """A mixture with more pieces than the data resolve, which follows any shape; and the likelihood of its pieces."""
    count = int(np.clip(len(sample) // PARTICLES_PER_PIECE, 1, most_pieces))
    latents, rank = sample.means, len(sample.axes)
    metric = sample.sample(SPREAD_SAMPLE, seed).likelihood().typical + np.eye(rank)
    labels = kmeans(latents @ np.linalg.cholesky(metric), count, seed, restarts=1, iterations=4)
    start = Mixture(np.bincount(labels) / len(labels), cluster_means(latents, labels), np.zeros((rank, rank)))
    return improve(start, sample, rounds)


def fit_peaks(sample: Posteriors, seed: int) -> tuple[Mixture, Likelihood]:
    """As many pieces as the particles resolve and need: one for each class, and a row of them along a motion."""
    count = min(FIRST_PIECES + PIECES_PER_AXIS * len(sample.axes), TUNING.most_pieces // 2)
    while True:
        mixture, blurred = _coarsen(*fit_fine(sample, seed, count, rounds=1), sample)
        # Where few pieces were spare, some of those that are left may each cover several classes.
        if len(mixture) <= count / 2 or count >= min(TUNING.most_pieces, len(sample) // PARTICLES_PER_PIECE):
            return mixture, blurred
        count = min(2 * count, TUNING.most_pieces)


def improve(mixture: Mixture, sample: Posteriors, rounds: int, steps: int = 4) -> tuple[Mixture, Likelihood]:
    """Raise the likelihood: some EM `steps` in the weights and means, then one in the spread, `rounds` times."""
    blurred = sample.likelihood(mixture.spread)
    for _ in range(rounds):
        mixture = with_next_spread(_moved(mixture, blurred, steps), blurred)
        blurred = sample.likelihood(mixture.spread)
    return mixture, blurred


def with_next_spread(mixture: Mixture, blurred: Likelihood) -> Mixture:
    """One step of Fisher scoring in the spread. EM would take hundreds to reach a spread near zero."""
    shares, typical = mixture.shares(blurred), blurred.typical
    means = shares @ mixture.means
    slope = blurred.slope(means)
    gradient = slope.T @ slope / len(blurred) - typical
    # Doubt about a particle's piece adds to the square of its slope. Matrix products are dear, so a sample serves.
    some = slice(None, None, max(1, len(blurred) * len(typical) // (20 * SPREAD_SAMPLE)))
    precision = blurred.precision[some]
    squares = (mixture.means[:, :, None] * mixture.means[:, None]).reshape(len(mixture), -1)
    doubt = (shares[some] @ squares).reshape(precision.shape) - means[some, :, None] * means[some, None]
    gradient += (precision @ doubt @ precision).mean(axis=0)

    step = np.linalg.solve(typical, np.linalg.solve(typical, gradient).T)
    change = precision @ step
    step *= np.sum(gradient * step) / max(np.einsum("nij,nji->", change, change) / len(change), 1e-300)

    # Negative variances are dropped in units of the noise, so that weak axes do not disturb strong ones.
    root = np.linalg.cholesky(typical)
    values, vectors = np.linalg.eigh(root.T @ (mixture.spread + step) @ root)
    axes = np.linalg.solve(root.T, vectors)
    return replace(mixture, spread=(axes * values.clip(0)) @ axes.T)


def _moved(mixture: Mixture, blurred: Likelihood, steps: int) -> Mixture:
    for _ in range(steps):
        shares = mixture.shares(blurred)
        pieces = blurred.summed(shares)
        # The unit prior keeps a piece with few or uninformative particles from flying off.
        means = np.linalg.solve(pieces.precision + np.eye(len(mixture.spread)), pieces.linear[..., None])[..., 0]
        mixture = Mixture(shares.mean(axis=0, dtype=float), means, mixture.spread)
    return mixture


def _coarsen(mixture: Mixture, blurred: Likelihood, sample: Posteriors) -> tuple[Mixture, Likelihood]:
    """Merge pieces that noise confuses or that explain little, until a refit leaves none such."""
    fewer = _simplified(mixture, blurred)
    while True:
        while len(fewer) < len(mixture):
            mixture = _moved(fewer, blurred, steps=3)
            fewer = _simplified(mixture, blurred)
        mixture, blurred = improve(mixture, sample, rounds=1, steps=6)
        fewer = _simplified(mixture, blurred)
        if len(fewer) == len(mixture):
            return _moved(mixture, blurred, steps=3), blurred


def _simplified(mixture: Mixture, blurred: Likelihood) -> Mixture:
    merged = _merge_close(mixture, blurred)
    return merged if len(merged) < len(mixture) else _merge_idle(mixture, blurred)


def _merge_close(mixture: Mixture, blurred: Likelihood) -> Mixture:
    """Merge the closest unresolved pairs, up to a third of the pieces at a time."""
    weights, means = mixture.weights + 1e-30, mixture.means.copy()
    root = np.linalg.cholesky(blurred.typical)
    for _ in range(max(1, len(weights) // 3)):
        squared = cdist(means @ root, means @ root, "sqeuclidean") + np.diag(np.full(len(weights), np.inf))
        cost = np.where(squared < TUNING.resolved_sigmas**2, squared / (1 / weights[:, None] + 1 / weights), np.inf)
        a, b = np.unravel_index(cost.argmin(), cost.shape)
        if np.isinf(cost[a, b]):
            break
        means[a] = np.average(means[[a, b]], axis=0, weights=weights[[a, b]])
        weights[a] += weights[b]
        weights, means = np.delete(weights, b), np.delete(means, b, axis=0)
    return Mixture(weights, means, mixture.spread)


def _merge_idle(mixture: Mixture, blurred: Likelihood) -> Mixture:
    """Merge neighbours that, as two, raise the likelihood no more than the extra parameters could by fitting noise."""
    count, rank = len(mixture), len(mixture.spread)
    if count == 1:
        return mixture
    weights, means = mixture.weights + 1e-30, mixture.means.copy()
    partner = (separations(means, blurred) + np.diag(np.full(count, np.inf))).argmin(axis=1)
    joint = weights + weights[partner]
    middles = (weights[:, None] * means + (weights[:, None] * means)[partner]) / joint[:, None]
    scores = mixture.scores(blurred).astype(float)
    total = logsumexp(scores, axis=1, keepdims=True)
    shares = np.exp((scores - total).clip(min=-30))
    rest = (1 - shares - shares[:, partner]).clip(min=1e-12)
    loss = -np.logaddexp(np.log(rest), Mixture(joint, middles, mixture.spread).scores(blurred) - total).sum(axis=0)

    kept, untouched = np.ones(count, bool), np.ones(count, bool)
    for a in np.argsort(loss, kind="stable"):
        b = partner[a]
        if loss[a] < TUNING.piece_cost * rank + np.log(len(blurred)) and untouched[a] and untouched[b]:
            weights[a], means[a] = joint[a], middles[a]
            kept[b] = untouched[a] = untouched[b] = False
    return Mixture(weights[kept], means[kept], mixture.spread)
