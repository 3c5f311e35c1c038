"""The problem that the solver is given, and the state that it carries from pass to pass.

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
from relion_solvar.fourier.volumes import crop_spectrum, from_shells, mixed
from relion_solvar.kernels.interface import Kernel
from relion_solvar.solver.collective import from_writer
from relion_solvar.solver.views import Poses, Views
from relion_solvar.tuning import TUNING


@dataclass(frozen=True)
class SolverSettings:
    rank: int | None = None  # None: chosen from the evidence
    most_rank: int = 19  # of those that the evidence may choose
    objective: str = "ml"
    optimiser: str = "fisher"
    refine_poses: bool = True
    poses_were_fitted: bool = False  # to these images, and to no finer detail than the working box holds
    may_move_as_one: bool = False  # the poses are those of a larger body, from which all else was subtracted
    refine_contrast: bool = True
    reject_junk: bool = True
    search_poses: bool = True  # if they are refined
    highpass_shell: float = 0.0  # components hold nothing coarser
    shortcuts: bool = True
    epochs: int | None = None
    seed: int = 0


@dataclass(frozen=True)
class Problem:
    halves: tuple[Views, Views]
    kernel: Kernel
    settings: SolverSettings
    mask: Tensor  # (b, b, b) the molecule, at the working box
    regions: tuple[Tensor, ...]  # (b, b, b) where components may lie: the focus, then perhaps the rest
    coverage: tuple[Tensor, Tensor]  # (b, b, b // 2 + 1) each half's summed squared transfer, under `base_noise`
    base_noise: Tensor  # (groups, shells)
    diameter: float  # of the molecule, in box widths
    symmetry: np.ndarray  # (g, 3, 3) rotations of the point group

    @property
    def box(self) -> int:
        return self.mask.shape[-1]

    @property
    def full_band(self) -> int:
        return self.box // 2 - 1

    @property
    def least_noise(self) -> Tensor:
        """(groups, shells). Images without noise are fitted as if they had this much, which float32 can resolve."""
        return self.base_noise / 100

    def shell(self, cycles: float) -> int:
        """The shell, within the working box, at which so many waves fit across the molecule."""
        return min(max(round(cycles / self.diameter), 3), self.full_band)

    def thinned(self, stride: int) -> "Problem":
        """With every `stride`-th view of each half."""
        if stride == 1:
            return self
        halves = self.halves[0].thinned(stride), self.halves[1].thinned(stride)
        return replace(self, halves=halves, coverage=(self.coverage[0] / stride, self.coverage[1] / stride))

    def coverage_at(self, half: int, noise: Tensor, box: int) -> Tensor:
        """(box, box, box // 2 + 1) the half's coverage under another noise spectrum."""
        change = (self.base_noise / noise).mean(0)
        return crop_spectrum(self.coverage[half], box) * from_shells(change, box)


@dataclass(frozen=True)
class Prior:
    """What is believed of a particle before its image is seen."""

    group_scale: Tensor  # (groups,) expected contrast
    contrast: Tensor  # (1, 1) standard deviation; 0 where contrast is not refined
    shift: Tensor  # (d, d) factor of the covariance of the input's errors, in box widths
    turn: Tensor  # (3, 3) the same in radians


@dataclass(frozen=True)
class Standing:
    """How far each of n views is trusted."""

    weight: Tensor  # (n,) in the fit: the probability that it is sound, or 0 if that is negligible
    junk_odds: Tensor  # (n,) logarithm of the odds that it is not
    fault: Tensor  # (n,) int64: the history.Fault that it would have if so

    @classmethod
    def trusting(cls, like: Tensor) -> "Standing":
        """Of as many views as `like` (n, ...) has rows, before any is judged."""
        zeros = like.new_zeros(len(like))
        return cls(zeros + 1, zeros - 10, zeros.long())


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
    standing: Standing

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
        for name in ("poses", "anchor", "standing"):
            records = [getattr(half, name) for half in (self, *others)]
            fields[name] = type(records[0])(*map(change, *(vars(record).values() for record in records)))
        return replace(self, **fields)  # type: ignore[arg-type]

    def part(self, part: slice) -> "HalfModel":
        return self.per_view(lambda values: values[part])

    def select(self, index: Tensor) -> "HalfModel":
        """With the views at `index` alone."""
        return self.per_view(lambda values: values.index_select(0, index))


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
        return self.halves[0].volumes.shape[-1]

    def with_halves(self, halves: Iterable[HalfModel]) -> "Model":
        first, second = halves
        return replace(self, halves=(first, second))

    def as_the_writer_has_it(self) -> "Model":
        """With the writer's version of all that the processes each computed for themselves."""

        def shared(half: HalfModel) -> HalfModel:
            volumes, estimate, uncertainty = map(from_writer, (half.volumes, half.estimate, half.uncertainty))
            prior = Prior(*map(from_writer, vars(half.prior).values()))
            return replace(half, volumes=volumes, estimate=estimate, uncertainty=uncertainty, prior=prior)

        return replace(self.with_halves(map(shared, self.halves)), noise=from_writer(self.noise))

    def crossed(self, index: int) -> HalfModel:
        """Half `index` with the other half's components, which have not seen its noise. For tests, not for fitting."""
        half = self.halves[index]
        return replace(half, volumes=torch.cat([half.volumes[:1], self.halves[1 - index].volumes[1:]]))

    def thinned(self, problem: Problem, stride: int) -> "Model":
        """With the views that `problem.thinned(stride)` keeps."""
        pairs = zip(self.halves, problem.halves, strict=True)
        return self.with_halves((half.select(views.tensor(views.every(stride))) for half, views in pairs))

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
