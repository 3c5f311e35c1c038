"""What each image says of its particle's latent, freed of the unit normal prior that the solver assumed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from relion_solvar.threads import numpy_in_threads

SAMPLE = 20_000  # particles that suffice for an average or a picture
CHUNK_VALUES = 4_000_000  # numbers in a working array
LEAST_PRECISION = 1e-3  # relative to the prior's. It keeps the noise finite where an image says nothing
MISFIT = 0.01  # log-likelihood for each particle, on up to three axes. See Likelihood.misfit
LEAST_NOISE = 0.05  # standard deviations of the latents. The components' own errors exceed this in any image


@dataclass(frozen=True)
class Likelihood:
    """Particle i measures its true latent as `measured[i]`, with a normal error of covariance `noise[i]`."""

    measured: np.ndarray  # (n, d) float32
    noise: np.ndarray  # (n, d, d) float32
    as_stray: np.ndarray  # (n,) the log-density of the measurement, were the image none of the molecule's states

    def __len__(self) -> int:
        return len(self.measured)

    def select(self, rows: np.ndarray | slice) -> "Likelihood":
        return Likelihood(self.measured[rows], self.noise[rows], self.as_stray[rows])

    def blurred(self, spread: np.ndarray) -> "Likelihood":
        """The likelihood of the centre of a Gaussian with covariance `spread` (d, d) that holds the latent."""
        return replace(self, noise=self.noise + spread.astype(np.float32)) if spread.any() else self

    @cached_property
    def _inverted(self) -> tuple[np.ndarray, np.ndarray]:
        import torch  # whose solver takes half the time of numpy's, which insists on double precision

        factor = torch.linalg.cholesky_ex(torch.from_numpy(self.noise))[0]
        return torch.cholesky_inverse(factor).numpy(), -factor.diagonal(dim1=1, dim2=2).log().sum(1).numpy()

    @property
    def precision(self) -> np.ndarray:
        """(n, d, d)"""
        return self._inverted[0]

    @property
    def log_height(self) -> np.ndarray:
        """(n,) of each particle's normal density at its peak, less a constant."""
        return self._inverted[1]

    @cached_property
    def whitening(self) -> np.ndarray:
        """(d, d): `latent @ whitening` is in sigmas, the standard deviations of a typical particle's noise."""
        return np.linalg.cholesky(self.precision.mean(axis=0, dtype=float))

    @cached_property
    def misfit(self) -> float:
        """The log-likelihood for each particle that a richer model could gain from flaws of the stated noise alone.

        Each entry of the noise's covariance errs a little, so this grows as the square of the well-measured axes.
        """
        information = np.linalg.eigvalsh(self.whitening @ self.whitening.T)
        return MISFIT * max(1.0, float(np.sum(information / (1 + information)) / 3) ** 2)

    @cached_property
    def _packed(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each particle's quadratic form in a row (upper triangle, linear term, constant); the triangle's indices."""
        first, second = np.triu_indices(self.measured.shape[1])
        linear = np.einsum("nij,nj->ni", self.precision, self.measured)
        constant = (linear * self.measured).sum(axis=1)
        return np.column_stack([self.precision[:, first, second], linear, constant]), first, second

    def squares(self, points: np.ndarray, stretch: float) -> tuple[np.ndarray, np.ndarray | None]:
        """(K, n) squared distances to `points` (K, d), each in that particle's own standard deviations.

        Each particle may also scale a point, by a factor with the standard deviation `stretch`. That lowers the peak
        of its density, by the factors (K, n) that come second.
        """
        forms, first, second = self._packed
        products = points[:, first] * points[:, second] * (1 + (first != second))
        squares = np.hstack([products, -2 * points, np.ones((len(points), 1))], dtype=np.float32) @ forms.T
        if not stretch:
            return squares, None
        length = products.astype(np.float32) @ forms[:, : len(first)].T
        along, widening = (forms[:, -1] - squares - length) / 2, 1 + stretch**2 * length
        return squares - (stretch * along) ** 2 / widening, widening**-0.5

    def summed(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of `weights` (K, n), the sums of precision (K, d, d) and of precision @ measured (K, d)."""
        (forms, first, second), rank = self._packed, self.measured.shape[1]
        sums, precision = (weights @ forms).astype(float), np.empty((len(weights), rank, rank))
        precision[:, first, second] = precision[:, second, first] = sums[:, : len(first)]
        return precision, sums[:, len(first) : -1]


@dataclass(frozen=True)
class Posteriors:
    """What the solver says of n of the particles, on d of the axes. The arrays are the fit's own, and may be huge."""

    all_means: np.ndarray  # (N, r)
    all_covariances: np.ndarray  # (N, r, r) under a unit normal prior
    rows: np.ndarray  # (n,) indices
    axes: np.ndarray  # (d,) rising indices. The other axes keep their prior

    @classmethod
    def of(
        cls, latents: np.ndarray, covariance: np.ndarray, rows: np.ndarray | None, scale: np.ndarray, most_axes: int
    ) -> "Posteriors":
        """Of these `rows`, or of all, on the best measured of the axes whose `scale` (r,) is not 0."""
        rows, axes = np.arange(len(latents)) if rows is None else rows, np.flatnonzero(scale)
        variance = cls(latents, covariance, rows, axes).sample(SAMPLE, seed=0).variances.mean(axis=0)
        return cls(latents, covariance, rows, np.sort(axes[np.argsort(variance, kind="stable")[:most_axes]]))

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
        affordable = max(SAMPLE // 2, CHUNK_VALUES // len(self.axes) ** 2)
        return self.select(sample_rows(len(self), min(most, affordable), seed))

    def chunks(self, values_per_row: int) -> Iterator["Posteriors"]:
        """All particles, in order and in small parts."""
        return map(self.select, chunks(len(self), values_per_row + self.all_means.shape[1] ** 2))

    def in_chunks(self, work: Callable[["Posteriors"], tuple], values_per_row: int) -> list[np.ndarray]:
        """Each of the arrays (n, ...) that `work` gives, for all particles. It is done on small parts of them."""
        parts = numpy_in_threads(work, [*self.chunks(values_per_row)])
        return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]

    def likelihood(self) -> Likelihood:
        import torch

        rank, identity = len(self.axes), torch.eye(len(self.axes))
        is_all = rank == self.all_means.shape[1]
        covariance = torch.from_numpy(
            self.all_covariances[self.rows if is_all else np.ix_(self.rows, self.axes, self.axes)]
        ).float()
        means = torch.from_numpy(self.means).float()
        # The prior shrinks a measurement to the posterior mean: mean = shrinking @ measured.
        shrinking = identity - (1 - LEAST_PRECISION) * covariance
        solved = torch.linalg.solve_ex(shrinking, torch.cat([covariance, means[..., None]], dim=2))[0]
        noise, measured = solved[..., :rank], solved[..., rank]
        # A stray is spread like all the particles together, but with the tails of Student's t of 2 degrees of freedom.
        squared = (measured * means).sum(1).clamp(min=0)
        as_stray = torch.slogdet(shrinking)[1] / 2 - (1 + rank / 2) * torch.log1p(squared / 2)
        as_stray += torch.lgamma(torch.tensor(1 + rank / 2))
        noise = (noise + noise.mT) / 2 + LEAST_NOISE**2 * identity
        return Likelihood(measured.contiguous().numpy(), noise.numpy(), as_stray.numpy())

    def on_all_axes(self, expected: np.ndarray) -> np.ndarray:
        """Latents (n, r) from better means `expected` (n, d): other axes follow as far as their errors are coupled."""
        if len(self.axes) == self.all_means.shape[1]:
            return expected
        coupling = self.all_covariances[self.rows][:, :, self.axes]
        change = np.linalg.solve(coupling[:, self.axes], (expected - self.means)[..., None])
        return self.all_means[self.rows] + (coupling @ change)[..., 0]


def sample_rows(count: int, most: int, seed: int) -> np.ndarray:
    """At most `most` of `count` rows, drawn at random, in rising order."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(seed).choice(count, most, replace=False))


def chunks(count: int, values_per_row: int) -> Iterator[slice]:
    """Slices of `count` rows that keep a working array small."""
    step = max(1, CHUNK_VALUES // max(1, values_per_row))
    return (slice(start, start + step) for start in range(0, count, step))
