"""Each particle's evidence about its latent, freed of the unit normal prior that the solver assumed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

CHUNK_VALUES = 4_000_000
SAMPLE_VALUES = 8_000_000
LEAST_SAMPLE = 12_000
LEAST_PRECISION = 1e-3
LEAST_VARIANCE = 1e-6


@dataclass(frozen=True)
class Likelihood:
    """The log-likelihood of latent z is `linear @ z - z @ precision @ z / 2`, up to a constant."""

    precision: np.ndarray  # (n, d, d) positive definite
    linear: np.ndarray  # (n, d)

    def __len__(self) -> int:
        return len(self.linear)

    @cached_property
    def typical(self) -> np.ndarray:
        """The mean precision (d, d)."""
        mean = self.precision.mean(axis=0, dtype=float)
        return (mean + mean.T) / 2

    @cached_property
    def _packed(self) -> np.ndarray:
        """Each particle's upper triangle and linear term in one row. Products with this take most of the time."""
        rank = self.linear.shape[1]
        upper = np.flatnonzero(np.triu(np.ones((rank, rank))))
        return np.hstack([self.precision.reshape(len(self), -1).take(upper, axis=1), self.linear], dtype=np.float32)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Log-likelihoods (n, K) of `points` (K, d)."""
        first, second = _upper_triangle(points.shape[1])
        squares = points[:, first] * points[:, second] * np.where(first == second, -0.5, -1)
        return self._packed @ np.hstack([squares, points], dtype=np.float32).T

    def slope(self, points: np.ndarray) -> np.ndarray:
        """The gradient (n, d) of each particle's log-likelihood at its own one of `points` (n, d)."""
        return self.linear - np.einsum("nij,nj->ni", self.precision, points.astype(np.float32))

    def summed(self, shares: np.ndarray) -> "Likelihood":
        """The likelihood of each of K groups, in which the particles have these `shares` (n, K)."""
        sums, rank = (shares.T.astype(np.float32, copy=False) @ self._packed).astype(float), self.linear.shape[1]
        first, second = _upper_triangle(rank)
        precision = np.empty((len(sums), rank, rank))
        precision[:, first, second] = precision[:, second, first] = sums[:, :-rank]
        return Likelihood(precision, sums[:, -rank:])

    def within(self, rows: np.ndarray, origin: np.ndarray, directions: np.ndarray) -> "Likelihood":
        """For some `rows`, the likelihood of u (q,) at the latent `origin + u @ directions`, less that at u = 0."""
        rank = len(origin)
        pull = (self.precision[rows].reshape(-1, rank) @ directions.T.astype(np.float32)).reshape(len(rows), rank, -1)
        pull = pull.transpose(0, 2, 1)
        return Likelihood(pull @ directions.T, self.linear[rows] @ directions.T - pull @ origin)


@dataclass(frozen=True)
class Posteriors:
    """What the solver says of n of the particles, on d of the axes. The arrays are the fit's own, and may be huge."""

    all_means: np.ndarray  # (N, r)
    all_covariances: np.ndarray  # (N, r, r) under a unit normal prior
    rows: np.ndarray  # (n,) indices
    axes: np.ndarray  # (d,) rising indices. The other axes keep their prior

    @classmethod
    def of(cls, latents: np.ndarray, covariance: np.ndarray, rows: np.ndarray | None, most_axes: int) -> "Posteriors":
        """Of these `rows`, or of all, on the axes with the least posterior variance."""
        rows = np.arange(len(latents)) if rows is None else rows
        variance = np.einsum("nii->ni", covariance)[rows[sample_rows(len(rows), 10_000, seed=0)]].mean(axis=0)
        return cls(latents, covariance, rows, np.sort(np.argsort(variance, kind="stable")[:most_axes]))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def means(self) -> np.ndarray:
        """(n, d)"""
        return self.all_means[self.rows][:, self.axes].astype(float)

    @property
    def variances(self) -> np.ndarray:
        """(n, d)"""
        return np.einsum("nii->ni", self.all_covariances)[self.rows][:, self.axes].astype(float)

    def select(self, chosen: np.ndarray | slice) -> "Posteriors":
        return replace(self, rows=self.rows[chosen])

    def sample(self, most: int, seed: int) -> "Posteriors":
        """At most `most` particles, and no more than keep their matrices small."""
        affordable = max(LEAST_SAMPLE, SAMPLE_VALUES // len(self.axes) ** 2)
        return self.select(sample_rows(len(self), min(most, affordable), seed))

    def chunks(self, values_per_row: int) -> Iterator["Posteriors"]:
        """All particles, in order and in small parts."""
        return map(self.select, chunks(len(self), values_per_row + self.all_means.shape[1] ** 2))

    def likelihood(self, spread: np.ndarray | None = None) -> Likelihood:
        """Of the centre of a Gaussian with covariance `spread` (d, d) that holds the latent, or of the latent."""
        import torch  # whose solver takes half the time of numpy's, which insists on double precision

        rank = len(self.axes)
        identity = torch.eye(rank)
        precision, linear = np.empty((len(self), rank, rank), np.float32), np.empty((len(self), rank))
        for part in chunks(len(self), 8 * self.all_means.shape[1] ** 2):
            some = self.select(part)
            covariance = self.all_covariances[some.rows]
            if rank < covariance.shape[1]:
                covariance = covariance[:, self.axes[:, None], self.axes]
            matrix = torch.from_numpy(covariance).float() + LEAST_VARIANCE * identity
            # The posterior mean is `measured @ latent` plus noise. This form never inverts `measured`, which may be 0.
            measured = identity - (1 - LEAST_PRECISION) * matrix
            if spread is not None:
                matrix += measured @ torch.tensor(spread).float()
            right = torch.cat([measured, torch.from_numpy(some.means).float()[..., None]], dim=2)
            solved = torch.linalg.solve_ex(matrix, right)[0].numpy()
            precision[part], linear[part] = solved[..., :rank], solved[..., rank]
        return Likelihood(precision, linear)

    def on_all_axes(self, expected: np.ndarray) -> np.ndarray:
        """Latents (n, r) from better means `expected` (n, d): other axes follow as far as their errors are coupled."""
        if len(self.axes) == self.all_means.shape[1]:
            return expected
        coupling = self.all_covariances[self.rows][:, :, self.axes]
        own = coupling[:, self.axes] + LEAST_VARIANCE * np.eye(len(self.axes))
        return self.all_means[self.rows] + (coupling @ np.linalg.solve(own, (expected - self.means)[..., None]))[..., 0]


@cache
def _upper_triangle(rank: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(rank)


def sample_rows(count: int, most: int, seed: int) -> np.ndarray:
    """At most `most` of `count` rows, drawn at random, in rising order."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(seed).choice(count, most, replace=False))


def chunks(count: int, values_per_row: int) -> Iterator[slice]:
    """Slices of `count` rows that keep a working array small."""
    step = max(1, CHUNK_VALUES // max(1, values_per_row))
    return (slice(start, start + step) for start in range(0, count, step))
