"""The model that the solver carries from pass to pass.

An image is `transfer * slice(contrast * (mean + sum(latent[j] * component[j]))) + noise`, with unit normal
latents. Each half has its own mean, components, poses and priors.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.resampling import resample_map
from relion_solvar.fourier.volumes import mixed
from relion_solvar.solver.collective import from_writer
from relion_solvar.solver.views import Poses
from relion_solvar.tuning import TUNING

TRUSTED_ODDS = -10  # logarithm of the odds of junk, for a view that is not doubted


@dataclass(frozen=True)
class Prior:
    """What is believed of a particle before its image is seen."""

    group_scale: Tensor  # (groups,) expected contrast
    contrast: Tensor  # (1, 1) standard deviation; 0 where contrast is not refined
    shift: Tensor  # (d, d) factor of the covariance of the input's errors, in box widths
    turn: Tensor  # (3, 3) the same in radians


@dataclass(frozen=True)
class Quality:
    """How far each of n views is trusted."""

    weight: Tensor  # (n,) in the fit: the probability that it is good, or 0 if that is negligible
    junk_odds: Tensor  # (n,) logarithm of the odds that it is not
    fault: Tensor  # (n,) int64: the history.Fault that it would have if so
    contrast: Tensor  # (n,) that is expected on its micrograph, relative to its optics group's
    noise: Tensor  # (n,) the variance there, likewise

    @classmethod
    def trusting(cls, like: Tensor) -> "Quality":
        """Of as many views as `like` (n, ...) has rows, before any is classified."""
        zeros = like.new_zeros(len(like))
        return cls(zeros + 1, zeros + TRUSTED_ODDS, zeros.long(), zeros + 1, zeros + 1)


@dataclass(frozen=True)
class HalfModel:
    """c = 1 + rank channels: the mean, then the components. n: this process's views."""

    volumes: Tensor  # (c, b, b, b) regularised
    estimate: Tensor  # (c, b, b, b) before regularisation
    uncertainty: Tensor  # (c, c) covariance of the estimate's noise between channels, times the coverage
    coefficients: Tensor  # (n, c) contrast, then contrast * latents
    poses: Poses
    prior: Prior
    anchor: Poses  # where each view's pose prior is centred: 0, the input's pose, unless a search placed it anew
    quality: Quality

    @property
    def channels(self) -> int:
        return len(self.volumes)

    @property
    def box(self) -> int:
        return self.volumes.shape[-1]

    @property
    def measured(self) -> Tensor:
        """(c,) the share of each coefficient's variance that images measure. 0 for a channel that is yet untried."""
        noise = self.uncertainty.diagonal()
        return torch.where(noise > 0, noise[0] / noise.clamp(min=1e-30), 0).clamp(max=1)

    @property
    def tangent(self) -> Tensor:
        """(n, c) the coefficients of the map whose derivatives refine each view's pose.

        Components that images measure poorly count little. In a floppy part they are a small piece of what varies, and
        a pose would turn to make them fit.
        """
        return self.coefficients * self.measured**TUNING.tangent_power

    @property
    def relocated(self) -> Tensor:
        """(n,) bool: whether a search placed the view."""
        return (self.anchor.turn != 0).any(1)

    def unseen(self) -> "HalfModel":
        """With views that have not entered the volumes at these poses, and have no weight until classified."""
        return replace(self, quality=replace(self.quality, weight=0 * self.quality.weight))

    def transformed(self, matrix: Tensor, inverse: Tensor) -> "HalfModel":
        """With channels `volumes @ matrix` (c, d). `inverse` (d, c) carries the coefficients along."""
        return replace(
            self,
            volumes=mixed(self.volumes, matrix),
            estimate=mixed(self.estimate, matrix),
            uncertainty=matrix.T @ self.uncertainty @ matrix,
            coefficients=self.coefficients @ inverse.T,
        )

    def per_view(self, change: Callable[..., Tensor], *others: "HalfModel") -> "HalfModel":
        """With `change` applied to every tensor that has a row for each view, and to its likes in `others`."""
        fields = {"coefficients": change(*(half.coefficients for half in (self, *others)))}
        for name in ("poses", "anchor", "quality"):
            records = [getattr(half, name) for half in (self, *others)]
            fields[name] = type(records[0])(*map(change, *(vars(record).values() for record in records)))
        return replace(self, **fields)  # type: ignore[arg-type]

    def part(self, part: slice) -> "HalfModel":
        return self.per_view(lambda values: values[part])

    def select(self, index: Tensor) -> "HalfModel":
        """With the views at `index` alone."""
        return self.per_view(lambda values: values.index_select(0, index))

    def with_rows(self, index: Tensor, known: "HalfModel") -> "HalfModel":
        """With the views of `known` in place of those at `index`."""
        return self.per_view(lambda old, new: old.index_copy(0, index, new), known)


@dataclass(frozen=True)
class Model:
    halves: tuple[HalfModel, HalfModel]
    ranks: tuple[int, ...]  # components in each of the problem's regions
    noise: Tensor  # (groups, shells) expected squared size of a stored Fourier pixel's noise
    band: int  # last shell fitted
    searching: bool = False  # whether weak components are mere candidates, kept alive to find what is missing

    @property
    def rank(self) -> int:
        return sum(self.ranks)

    @property
    def box(self) -> int:
        return self.halves[0].box

    def with_halves(self, halves: Iterable[HalfModel]) -> "Model":
        first, second = halves
        return replace(self, halves=(first, second))

    def as_the_writer_has_it(self) -> "Model":
        """With the writer's version of all that the processes each computed for themselves."""

        def shared(half: HalfModel) -> HalfModel:
            volumes, estimate, uncertainty = map(from_writer, (half.volumes, half.estimate, half.uncertainty))
            prior = Prior(**{name: from_writer(value) for name, value in vars(half.prior).items()})
            return replace(half, volumes=volumes, estimate=estimate, uncertainty=uncertainty, prior=prior)

        return replace(self.with_halves(map(shared, self.halves)), noise=from_writer(self.noise))

    def crossed(self, index: int) -> HalfModel:
        """Half `index` with the other half's components, which have not seen its noise. For tests, not for fitting."""
        half = self.halves[index]
        return replace(half, volumes=torch.cat([half.volumes[:1], self.halves[1 - index].volumes[1:]]))

    def at_band(self, band: int, most: int) -> "Model":
        """On the smallest grid, up to box `most`, that holds this band."""
        box = box_for(band, most)
        first, second = (
            replace(h, volumes=resample_map(h.volumes, box), estimate=resample_map(h.estimate, box))
            for h in self.halves
        )
        return replace(self, halves=(first, second), band=band)

    def keep(self, kept: np.ndarray) -> "Model":
        """With the components that `kept` (rank,) marks."""
        device = self.noise.device
        matrix = torch.eye(1 + self.rank)[:, np.append(True, kept)].to(device)
        first, second = (half.transformed(matrix, matrix.T) for half in self.halves)
        ranks = tuple(int(kept[block.start - 1 : block.stop - 1].sum()) for block in blocks(self.ranks))
        return replace(self, halves=(first, second), ranks=ranks)


def box_for(band: int, most: int) -> int:
    return min(next(size for size in _boxes() if size >= 2 * band + 4), most)


def _boxes() -> Iterator[int]:
    """Sizes that transform quickly."""
    return (factor << power for power in count(2) for factor in (4, 5, 6, 7))


def blocks(ranks: tuple[int, ...]) -> list[slice]:
    """The channels of each region."""
    edges = np.cumsum([1, *ranks]).tolist()
    return [slice(start, start + rank) for start, rank in zip(edges, ranks, strict=False)]
