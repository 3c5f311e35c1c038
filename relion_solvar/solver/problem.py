"""The problem that the solver is given, and the part of it that the code for one half may see."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.resampling import resample_mask
from relion_solvar.fourier.volumes import crop_spectrum, from_shells, inner_products, radius
from relion_solvar.kernels.interface import Kernel
from relion_solvar.solver.model import HalfModel, Model
from relion_solvar.solver.views import Views
from relion_solvar.tuning import TUNING

Result = TypeVar("Result")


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
class Setup:
    """What is fixed before the fit. It holds no image."""

    kernel: Kernel
    settings: SolverSettings
    mask: Tensor  # (b, b, b) the molecule, at the working box
    regions: tuple[Tensor, ...]  # (b, b, b) where components may lie: the focus, then perhaps the rest
    base_noise: Tensor  # (groups, shells) under which the views' coverage was summed
    diameter: float  # of the molecule, in box widths
    symmetry: np.ndarray  # (g, 3, 3) rotations of the point group

    @property
    def box(self) -> int:
        return self.mask.shape[-1]

    @property
    def full_band(self) -> int:
        return self.box // 2 - 1

    def shell(self, cycles: float) -> int:
        """The shell, within the working box, at which so many waves fit across the molecule."""
        return min(max(round(cycles / self.diameter), 3), self.full_band)

    def outline_band(self, band: int) -> int:
        """The shells, within `band`, in which any blob of the right size matches the molecule."""
        return min(self.shell(TUNING.outline_cycles), band // 2)

    def channel_masks(self, ranks: tuple[int, ...], box: int) -> Tensor:
        """(c, box, box, box) where each channel's power is measured, and where a component may lie."""
        masks = zip((self.mask, *self.regions), (1, *ranks), strict=True)
        return torch.cat([resample_mask(mask, box).expand(count, -1, -1, -1) for mask, count in masks])

    def coverage(self, views: Views, noise: Tensor, box: int) -> Tensor:
        """(box, box, box // 2 + 1) the views' summed squared transfer over this `noise` (groups, shells)."""
        assert views.coverage is not None
        return crop_spectrum(views.coverage, box) * from_shells((self.base_noise / noise).mean(0), box)


@dataclass(frozen=True)
class Problem(Setup):
    halves: tuple[Views, Views]

    def sample(self, particles: tuple[int, int]) -> "Problem":
        """With the first so many particles of each half."""
        return replace(self, halves=(self.halves[0].sample(particles[0]), self.halves[1].sample(particles[1])))

    def joint_coverage(self, model: Model) -> Tensor:
        """(b, b, b // 2 + 1) the halves' average coverage within the model's band."""
        first, second = (self.coverage(views, model.noise, model.box) for views in self.halves)
        k = radius(model.box, model.noise.device)
        return (first + second) / 2 * (k > 0) * (k < model.band + 0.5)


@dataclass(frozen=True)
class Shared(Setup):
    """All that the code for one half knows beside that half's views and model. Nothing here is a map of the other."""

    noise: Tensor  # (groups, shells)
    band: int
    ranks: tuple[int, ...]
    searching: bool
    detail_coverage: Tensor  # (b, b, b // 2 + 1) the joint coverage beyond the outline's shells
    own_noise_share: Tensor  # () of the power of the mean's detail: the part that the other half does not bear out

    @classmethod
    def of(cls, problem: Problem, model: Model, index: int) -> "Shared":
        own, other = model.halves[index], model.halves[1 - index]
        is_detail = radius(model.box, model.noise.device) > problem.outline_band(model.band) + 0.5
        coverage = problem.joint_coverage(model) * is_detail
        maps = torch.stack([own.volumes[0], own.estimate[0] - other.estimate[0]])
        power, unshared = inner_products(maps, coverage)[0]
        return cls(
            **{field.name: getattr(problem, field.name) for field in fields(Setup)},
            noise=model.noise,
            band=model.band,
            ranks=model.ranks,
            searching=model.searching,
            detail_coverage=coverage,
            own_noise_share=(unshared / power.clamp(min=1e-30)).clamp(0, 1),
        )


def each_half(step: Callable[[Shared, Views, HalfModel], Result], problem: Problem, model: Model) -> list[Result]:
    """The one way in which a half is worked on: the `step` cannot reach the other."""
    return [step(Shared.of(problem, model, index), problem.halves[index], model.halves[index]) for index in (0, 1)]


def updated(step: Callable[[Shared, Views, HalfModel], HalfModel], problem: Problem, model: Model) -> Model:
    return model.with_halves(each_half(step, problem, model))
