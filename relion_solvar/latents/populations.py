"""Each state's share of the particles, by maximum likelihood, with its standard error.

Counting labels is biased where states overlap. Here each particle counts by how well its own image tells them apart.
Particles whose views measure the latents alike form a group with shares of its own, so that views which show the
difference do not speak for views which hide it: a state may prefer either.
"""

from dataclasses import dataclass

import numpy as np

from relion_solvar.latents.gaps import Pair
from relion_solvar.latents.kmeans import kmeans
from relion_solvar.latents.likelihood import Likelihood, Posteriors, sample_rows
from relion_solvar.latents.mixture import Mixture
from relion_solvar.tuning import TUNING

MOST_PARTICLES = 200_000
MOST_VALUES = 20_000_000
MOST_GROUPS = 4
PARTICLES_PER_SHARE = 100  # for each state in each group
MOST_PAIRS = 40
LEAST_OVERLAP = 0.002  # of the smaller piece
NEWTON_STEPS = 12


@dataclass(frozen=True)
class Populations:
    share: np.ndarray  # (K,) summing to one
    error: np.ndarray  # (K,) one standard error


def estimate_populations(
    particles: Posteriors, mixture: Mixture, member: np.ndarray, log_sd: float, are_peaks: bool, seed: int
) -> Populations:
    """`member` (pieces, K) is how much of each piece of the mixture belongs to each state.

    `log_sd` is the prior's standard deviation of a log share, about the mixture's. If the pieces `are_peaks`, and not
    fixed places on a curve, the errors allow for not knowing exactly where they lie and how wide they are.
    """
    count = member.shape[1]
    if count == 1:
        return Populations(np.ones(1), np.zeros(1))
    most = min(MOST_PARTICLES, MOST_VALUES // (MOST_GROUPS * count + 4 * MOST_PAIRS * are_peaks))
    particles = particles.select(sample_rows(len(particles), most, seed))
    pairs = _overlapping(particles.sample(5000, seed), mixture) if are_peaks else []
    parts = []
    for chunk in particles.chunks(len(mixture)):
        blurred = chunk.likelihood(mixture.spread)
        shares = mixture.shares(blurred)
        parts.append((shares @ member + 1e-30, _shape_scores(blurred, shares, mixture, pairs)))
    first, shape = (np.concatenate(column) for column in zip(*parts, strict=True))

    groups = int(np.clip(len(particles) // (PARTICLES_PER_SHARE * count), 1, MOST_GROUPS))
    group = kmeans(np.log(particles.variances + 1e-9), groups, seed, restarts=1, iterations=10)
    fit = _Intensities(first, group, mixture.weights @ member + 1e-12, log_sd)
    for _ in range(NEWTON_STEPS):
        step, _ = fit.newton(np.zeros((len(first), 0)))
        fit.log_change += step.clip(-1, 1)
        if np.abs(step).max() < 1e-3:
            break

    shape *= (fit.memberships() / first)[:, member.argmax(axis=1)[np.array(pairs, int).reshape(-1, 2)], None]
    step, covariance = fit.newton(np.hstack([shape[:, :, 0, 0], shape[:, :, 1, 0], shape[..., 1].sum(axis=2)]))
    fit.log_change += step.clip(-1, 1)
    expected = fit.expected() / fit.expected().sum()
    share = expected.sum(axis=0)
    slopes = (expected[None] * (np.eye(count) - share[:, None])[:, None]).reshape(count, -1)
    return Populations(share, np.sqrt(np.sum(slopes @ covariance * slopes, axis=1).clip(0)))


class _Intensities:
    """The expected number of particles in each of G groups and K states, as rates of Poisson processes.

    Rates need not sum to one, which makes their likelihood simple, and their ratios have the shares' distribution.
    """

    def __init__(self, memberships: np.ndarray, group: np.ndarray, start: np.ndarray, log_sd: float) -> None:
        """`memberships` (n, K) are the particles' probabilities under the shares `start` (K,)."""
        self._first, self._group = memberships, group
        self._start = np.outer(np.bincount(group), start)
        self.log_change = np.zeros_like(self._start)  # (G, K)
        groups, count = self._start.shape
        between_groups = min(TUNING.view_preference_sd, log_sd / 2) ** 2 * np.eye(groups)
        self._prior = np.kron(np.linalg.inv(log_sd**2 + between_groups), np.eye(count))

    def expected(self) -> np.ndarray:
        return self._start * np.exp(self.log_change)

    def memberships(self) -> np.ndarray:
        weighted = self._first * np.exp(self.log_change)[self._group]
        return weighted / weighted.sum(axis=1, keepdims=True)

    def newton(self, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A step (G, K) in the log rates, and their covariance (G K, G K), with m `others` (n, m) also unknown.

        `others` holds each particle's derivative of its log-likelihood by each of those parameters.
        """
        (groups, count), size, memberships = self._start.shape, self._start.size, self.memberships()
        information, gradient = np.zeros((size + others.shape[1],) * 2), np.zeros(size + others.shape[1])
        for group in range(groups):
            scores = np.hstack([memberships[self._group == group], others[self._group == group]])
            index = np.concatenate([group * count + np.arange(count), size + np.arange(others.shape[1])])
            information[np.ix_(index, index)] += scores.T @ scores
            gradient[index] += scores.sum(axis=0)
        gradient[:size] -= self.expected().ravel()
        information[:size, :size] += self._prior + np.diag((-gradient[:size]).clip(0))
        information[size:, size:] += np.eye(others.shape[1])  # a peak is known to one standard deviation
        gradient[:size] -= self._prior @ self.log_change.ravel()
        covariance = np.linalg.inv(information)
        return (covariance @ gradient)[:size].reshape(groups, count), covariance[:size, :size]


def _overlapping(sample: Posteriors, mixture: Mixture) -> list[Pair]:
    shares = mixture.shares(sample.likelihood(mixture.spread)).astype(float)
    sizes = shares.sum(axis=0) + 1
    overlap = np.triu(shares.T @ shares / np.minimum.outer(sizes, sizes), 1)
    order = np.argsort(-overlap, axis=None, kind="stable")[:MOST_PAIRS]
    return [divmod(int(index), len(mixture)) for index in order if overlap.flat[index] > LEAST_OVERLAP]


def _shape_scores(blurred: Likelihood, shares: np.ndarray, mixture: Mixture, pairs: list[Pair]) -> np.ndarray:
    """(n, pairs, 2, 2): for each piece of each pair, the derivatives of each particle's log-likelihood by that piece's
    place and by its variance, along the line through the pair and in a typical particle's standard deviations.
    """
    scores = np.zeros((len(blurred), len(pairs), 2, 2), np.float32)
    for index, pair in enumerate(pairs):
        rows = np.flatnonzero(shares[:, pair].sum(axis=1) > 1e-4)
        if not len(rows):
            continue
        step = mixture.means[pair[1]] - mixture.means[pair[0]]
        length = np.sqrt(step @ blurred.typical @ step) + 1e-9
        line = blurred.within(rows, mixture.means[pair[0]], step[None] / length)
        slope = line.linear - line.precision[:, 0] * [0, length]
        derivatives = np.stack([slope, (slope**2 - line.precision[:, 0]) / 2], axis=2)
        scores[rows, index] = shares[rows][:, pair, None] * derivatives
    return scores
