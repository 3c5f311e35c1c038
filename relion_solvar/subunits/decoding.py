"""Which pattern of states each particle has, given the noise that its copies share and how common each pattern is.

Small groups weigh every pattern. Where there are too many, patterns are drawn by Gibbs sampling.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import gammaln, ndtr

from relion_solvar.latents.likelihood import CHUNK_VALUES, SAMPLE, Likelihood, Posteriors
from relion_solvar.latents.mixture import Mixture, improve
from relion_solvar.latents.points import sigmas

MOST_WEIGHED = 1024  # patterns, as of ten subunits with two states
MOST_WRONG = 1.0  # copies of a particle, for sampled patterns. With more, the counts' shares err by many errors
DRAWS = 64  # of each particle's pattern. They give a probability to about 0.06 at worst
LEAST_SEEN = 0.03  # singular value, over the largest, of a leak between copies. Rare patterns cannot fix weaker ones
_WARMING, _FITTING = 8, 150  # sweeps of the sampler: before any draw counts, and while it learns the counts' shares


@dataclass(frozen=True)
class Belief:
    """The M patterns that each of n particles may have."""

    patterns: np.ndarray  # (n, M, g) states from 0, or (1, M, g) if all have the same choice
    weights: np.ndarray  # (n, M) their probabilities

    def tally(self, kind: np.ndarray, count: int) -> np.ndarray:
        """(n, count) the probability of each kind, given that of each pattern: (n, M) or (1, M)."""
        rows = len(self.weights)
        cells = np.arange(rows)[:, None] * count + kind
        return np.bincount(cells.ravel(), self.weights.ravel(), rows * count).reshape(rows, count).astype(np.float32)

    def of_copies(self, states: int) -> np.ndarray:
        """(n, g, states) each copy's probabilities."""
        return np.stack([(self.weights[:, None] @ (self.patterns == state))[:, 0] for state in range(states)], axis=2)

    def likeliest(self) -> np.ndarray:
        """(n, g). Of draws, the first."""
        patterns = np.broadcast_to(self.patterns, (len(self.weights), *self.patterns.shape[1:]))
        return patterns[np.arange(len(patterns)), self.weights.argmax(axis=1)]


@dataclass(frozen=True)
class Weighed:
    """A mixture with a piece for every pattern, in which symmetry mates are equally common."""

    subunit: Mixture  # of one subunit's S states
    patterns: np.ndarray  # (P, g)
    mixture: Mixture

    @classmethod
    def fitted(cls, subunit: Mixture, particles: Posteriors, products: np.ndarray, seed: int) -> "Weighed":
        order, states = len(products), len(subunit)
        patterns = np.array(list(product(range(states), repeat=order)))
        mates = patterns[:, products.T] @ states ** np.arange(order)[::-1]  # (P, g) the number of each turned pattern
        is_in = np.eye(states)[patterns]

        def levels(free: Mixture) -> np.ndarray:
            weights = (free.weights[:, None, None] + 1e-12) * is_in
            sums = np.einsum("pcs,pcd->sd", weights, free.means.reshape(len(patterns), order, -1))
            return sums / weights.sum(axis=(0, 1))[:, None]

        def tied(free: Mixture) -> Mixture:
            means = levels(free)[patterns].reshape(free.means.shape)
            return replace(free, weights=free.weights[mates].mean(axis=1), means=means)

        def leaking(free: Mixture) -> Mixture:
            """Each copy's coordinates also follow the other copies' states, as they do where their changes overlap."""
            plain, others = tied(free), is_in[:, products.T].reshape(len(patterns) * order, -1)
            root = np.repeat(np.sqrt(free.weights), order)[:, None]
            excess = (free.means - plain.means).reshape(len(others), -1)
            leaks = np.linalg.lstsq(root * others, root * excess, LEAST_SEEN)[0]
            return replace(plain, means=plain.means + (others @ leaks).reshape(free.means.shape))

        means, spread = subunit.means[patterns].reshape(len(patterns), -1), np.kron(np.eye(order), subunit.spread)
        start = replace(subunit, weights=np.full(len(patterns), 1 / len(patterns)), means=means, spread=spread)
        data = particles.sample(min(SAMPLE, 2 * CHUNK_VALUES // len(patterns)), seed).likelihood()
        plain = improve(start, data, 200, tied)
        leaky = improve(plain, data, 50, leaking)
        gain = (leaky.weigh(data).log_likelihood - plain.weigh(data).log_likelihood).mean()
        mixture = leaky if gain > data.misfit + order * subunit.means.size / len(data) else plain
        return cls(replace(subunit, means=levels(mixture)), patterns, mixture)

    def places(self, patterns: np.ndarray) -> np.ndarray:
        """(K, g d) the coordinates of (K, g) `patterns`."""
        return self.mixture.means[np.ravel_multi_index(tuple(patterns.T), (len(self.subunit),) * patterns.shape[1])]

    def belief(self, particles: Posteriors) -> Belief:
        return Belief(self.patterns[None], self.mixture.weigh(particles.likelihood()).shares())


@dataclass(frozen=True)
class Sampled:
    """Patterns with the same count of subunits out of the commonest state are equally common."""

    subunit: Mixture
    counts: np.ndarray  # (g + 1,) their shares
    seed: int

    @classmethod
    def fitted(cls, subunit: Mixture, particles: Posteriors, products: np.ndarray, seed: int) -> "Sampled":
        """By stochastic EM from even shares, which favour neither independence nor cooperation."""
        order, sample = len(products), particles.sample(SAMPLE // 5, seed)
        chain, history = _Chain(subunit, sample, seed), [np.full(order + 1, 1 / (order + 1))]
        for _ in range(_FITTING):
            found = np.bincount((chain.sweep(history[-1]) > 0).sum(axis=1), minlength=order + 1)
            history.append((found + history[0]) / (len(sample) + 1))
        return cls(subunit, np.mean(history[_FITTING // 2 :], axis=0), seed)

    def places(self, patterns: np.ndarray) -> np.ndarray:
        return self.subunit.means[patterns].reshape(len(patterns), -1)

    def belief(self, particles: Posteriors) -> Belief:
        chain = _Chain(self.subunit, particles, self.seed)
        draws = np.stack([chain.sweep(self.counts) for _ in range(_WARMING + DRAWS)][_WARMING:], axis=1)
        return Belief(draws, np.full(draws.shape[:2], 1 / DRAWS, np.float32))


class _Chain:
    """The current pattern of each of n particles, and the slope of its log-likelihood in the coordinates there."""

    def __init__(self, subunit: Mixture, particles: Posteriors, seed: int) -> None:
        count, size = len(particles), subunit.means.shape[1]
        order = len(particles.axes) // size
        data = particles.likelihood().blurred(np.kron(np.eye(order), subunit.spread))
        self._levels, self._shares = subunit.means.astype(np.float32), subunit.weights[1:] / subunit.weights[1:].sum()
        self._random = np.random.default_rng([seed % 2**64, *particles.rows[:1]])
        self._states = np.square(particles.means.reshape(count, order, 1, size) - self._levels).sum(3).argmin(2)
        precision = data.precision / np.float32(subunit.inflation * (1 + subunit.wide))
        self._rows = np.ascontiguousarray(precision.reshape(count, order, size, -1).swapaxes(0, 1))  # (g, n, d, g d)
        self._slope = np.einsum("nij,nj->ni", precision, data.measured - self._levels[self._states].reshape(count, -1))

    def sweep(self, shares: np.ndarray) -> np.ndarray:
        """(n, g) the patterns once each copy has been drawn anew, given the `shares` (g + 1,) of the counts."""
        (count, order), size = self._states.shape, self._levels.shape[1]
        log_prior = np.log(shares) + gammaln(np.arange(order + 1) + 1) + gammaln(np.arange(order + 1)[::-1] + 1)
        out = (self._states > 0).sum(axis=1)
        for copy, rows in enumerate(self._rows):
            own, steps = slice(copy * size, (copy + 1) * size), self._levels - self._levels[self._states[:, copy], None]
            odds = (steps * (self._slope[:, None, own] - steps @ rows[:, :, own] / 2)).sum(axis=2)
            out -= self._states[:, copy] > 0
            odds[:, 1:] += np.diff(log_prior)[out, None] + np.log(self._shares + 1e-12)
            self._states[:, copy] = drawn = (odds + self._random.gumbel(size=odds.shape)).argmax(axis=1)
            out += drawn > 0
            self._slope -= np.einsum("ni,nij->nj", steps[np.arange(count), drawn], rows)
        return self._states.astype(np.int8)


def can_decode(subunit: Mixture, copies: Likelihood, order: int) -> bool:
    """Whether patterns can be trusted, given the likelihood of single `copies` and the `order` of the group."""
    wrong = order * ndtr(-sigmas(subunit, copies)[0, 1:].min() / 2)
    return len(subunit) ** order <= MOST_WEIGHED or bool(wrong < MOST_WRONG)


def fit_decoder(subunit: Mixture, particles: Posteriors, products: np.ndarray, seed: int) -> Weighed | Sampled:
    """`subunit` has one subunit's states, the commonest first. `products` (g, g) is the group's table."""
    kind = Weighed if len(subunit) ** len(products) <= MOST_WEIGHED else Sampled
    return kind.fitted(subunit, particles, products, seed)
