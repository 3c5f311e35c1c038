"""Each state's share of the particles, by maximum likelihood, with its standard error.

Counting labels is biased where states overlap. Here each particle counts by how well its own image tells them apart.
Particles whose views measure the latents alike form a group with shares of its own, so that views which show the
difference do not speak for views which hide it: a state may prefer either.
"""

from dataclasses import dataclass

import numpy as np

from relion_solvar.latents.kmeans import kmeans
from relion_solvar.latents.likelihood import CHUNK_VALUES, SAMPLE, Posteriors, sample_rows
from relion_solvar.latents.mixture import Expectation, Mixture

CLASS_SD = 3.0  # prior on a class's log share: so wide that only the particles decide
VIEW_GROUPS = 4  # at most, with 100 particles or more for each state in each
VIEW_PREFERENCE_SD = 0.7  # of a class's log share between those groups: a factor of two is usual
MOST_PAIRS = 40  # of overlapping peaks, whose places and widths count as unknown
LEAST_OVERLAP = 0.002  # share of the smaller peak's particles. Less changes no error
WIDTHS_DIFFER = 0.07  # prior on how two peaks' variances differ, relative to the noise's: they share one noise


@dataclass(frozen=True)
class Populations:
    share: np.ndarray  # (K,) summing to one
    error: np.ndarray  # (K,) one standard error

    def times(self, share: float, error: float) -> "Populations":
        """As shares of all particles, if these are the states of a group with this `share` and `error`."""
        return Populations(share * self.share, np.hypot(share * self.error, error * self.share))


def estimate_populations(
    particles: Posteriors,
    mixture: Mixture,
    member: np.ndarray,
    seed: int,
    log_sd: float = CLASS_SD,
    are_peaks: bool = True,
) -> Populations:
    """`member` (pieces, K) is how much of each piece of the mixture belongs to each state.

    `log_sd` is the prior's standard deviation of a log share, about the mixture's: by default so wide that only the
    particles decide. If the pieces `are_peaks`, and not fixed places on a curve, the errors allow for not knowing
    exactly where they lie and how wide they are.
    """
    count = member.shape[1]
    if count == 1:
        return Populations(np.ones(1), np.zeros(1))
    most = 5 * CHUNK_VALUES // (VIEW_GROUPS * (count + MOST_PAIRS))
    particles = particles.select(sample_rows(len(particles), most, seed))
    pairs = np.zeros((0, 2), int)
    if are_peaks:
        pairs = _overlapping(mixture.weigh(particles.sample(SAMPLE, seed).likelihood()), member.argmax(axis=1))

    def work(chunk: Posteriors) -> tuple[np.ndarray, np.ndarray]:
        weighed = mixture.weigh(chunk.likelihood())
        return weighed.shares() @ member + 1e-30, _shape_scores(weighed, pairs)

    first, shape = particles.in_chunks(work, len(mixture))
    groups = int(np.clip(len(particles) // (100 * count), 1, VIEW_GROUPS))
    group = kmeans(np.log(particles.variances + 1e-9), groups, seed)
    fit = _Intensities(first, group, mixture.weights @ member + 1e-12, log_sd)
    fit.converge()
    shape *= (fit.memberships() / first)[:, member.argmax(axis=1)[pairs], None]
    # The places of a pair of peaks, their common width, and how their widths differ.
    (first_place, first_width), (second_place, second_width) = shape.transpose(2, 3, 0, 1)
    widths = first_width + second_width, WIDTHS_DIFFER * (first_width - second_width)
    return fit.populations(np.hstack([first_place, second_place, *widths]))


def of_memberships(memberships: np.ndarray) -> Populations:
    """From the particles' probabilities (n, K), under shares that were fitted to them."""
    one_group = np.zeros(len(memberships), int)
    fit = _Intensities(memberships + 1e-30, one_group, memberships.mean(axis=0) + 1e-12, CLASS_SD)
    return fit.populations(np.zeros((len(memberships), 0)))


def for_clusters(memberships: np.ndarray, particle: np.ndarray) -> np.ndarray:
    """(K,) factors on the shares' errors, where the rows of `memberships` (n, K) are copies of a `particle` (n,)."""
    centred = memberships - memberships.mean(axis=0)
    together = np.array([np.square(np.bincount(particle, column)).sum() for column in centred.T])
    return np.sqrt((together + 1) / (np.square(centred).sum(axis=0) + 1))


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
        between_groups = min(VIEW_PREFERENCE_SD, log_sd / 2) ** 2 * np.eye(groups)
        self._prior = np.kron(np.linalg.inv(log_sd**2 + between_groups), np.eye(count))

    def expected(self) -> np.ndarray:
        return self._start * np.exp(self.log_change)

    def memberships(self) -> np.ndarray:
        weighted = self._first * np.exp(self.log_change)[self._group]
        return weighted / weighted.sum(axis=1, keepdims=True)

    def converge(self) -> None:
        for _ in range(12):
            step, _ = self.newton(np.zeros((len(self._first), 0)))
            self.log_change += step.clip(-1, 1)
            if np.abs(step).max() < 1e-3:
                break

    def populations(self, others: np.ndarray) -> Populations:
        """After one more step, with the `others` of `newton` unknown."""
        step, covariance = self.newton(others)
        self.log_change += step.clip(-1, 1)
        expected = self.expected() / self.expected().sum()
        share = expected.sum(axis=0)
        slopes = (expected[None] * (np.eye(len(share)) - share[:, None])[:, None]).reshape(len(share), -1)
        return Populations(share, np.sqrt(np.sum(slopes @ covariance * slopes, axis=1).clip(0)))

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


def _overlapping(weighed: Expectation, state: np.ndarray) -> np.ndarray:
    """(m, 2) the pieces of different states that share the most particles. `state` (pieces,) is each piece's."""
    shares = weighed.shares().astype(float)
    sizes = shares.sum(axis=0) + 1
    overlap = np.triu(shares.T @ shares / np.minimum.outer(sizes, sizes), 1) * (state[:, None] != state)
    order = np.argsort(-overlap, axis=None, kind="stable")[:MOST_PAIRS]
    return np.column_stack(np.divmod(order[overlap.flat[order] > LEAST_OVERLAP], len(sizes)))


def _shape_scores(weighed: Expectation, pairs: np.ndarray) -> np.ndarray:
    """(n, pairs, 2, 2): for each piece of each pair, the derivatives of each particle's log-likelihood by that piece's
    place and by its variance, along the line through the pair and in a typical particle's standard deviations.
    """
    data, means, shares = weighed.blurred, weighed.mixture.means, weighed.shares() * weighed.good[:, None]
    scores = np.zeros((len(data), len(pairs), 2, 2), np.float32)
    for index, pair in enumerate(pairs):
        rows, step = np.flatnonzero(shares[:, pair].sum(axis=1) > 1e-4), means[pair[1]] - means[pair[0]]
        step /= np.linalg.norm(step @ data.whitening) + 1e-9
        pull = data.precision[rows] @ step / weighed.mixture.inflation
        slope = (pull * data.measured[rows]).sum(axis=1)[:, None] - pull @ means[pair].T
        derivatives = np.stack([slope, (slope**2 - (pull @ step)[:, None]) / 2], axis=2)
        scores[rows, index] = shares[rows][:, pair, None] * derivatives
    return scores
