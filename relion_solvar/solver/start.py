"""Where the solver starts: each half's own consensus map, and random components."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.volumes import coordinates, from_shells, from_spectrum, fsc, spectrum
from relion_solvar.kernels.interface import Kernel
from relion_solvar.solver.collective import from_writer
from relion_solvar.solver.junk.micrographs import inherited
from relion_solvar.solver.model import HalfModel, Model, Prior, Quality
from relion_solvar.solver.posterior import stepped
from relion_solvar.solver.problem import Problem, Shared, SolverSettings
from relion_solvar.solver.reconstruction import backprojection, coarse_weight, divided_maps, image_power, map_mix
from relion_solvar.solver.sweeps import observe, posteriors_of
from relion_solvar.solver.views import Views
from relion_solvar.tuning import TUNING

_DIAMETERS = (0.2, 0.8)  # box widths. Boxes are cut so that a molecule lies between these


@dataclass(frozen=True)
class Consensus:
    """One look at the images, with the input's poses and at the working box."""

    half_maps: Tensor  # (2, b, b, b) unfiltered
    coverage: tuple[Tensor, Tensor]  # (b, b, b // 2 + 1) of each half's average view, over `power`
    power: Tensor  # (groups, shells) of the images

    def filtered(self, volumes: Tensor) -> Tensor:
        """(..., b, b, b) maps, each shell weighted by the half-maps' FSC."""
        return from_spectrum(spectrum(volumes) * from_shells(fsc(*self.half_maps).clamp(min=0), volumes.shape[-1]))


def reconstruct_consensus(kernel: Kernel, halves: tuple[Views, Views], box: int) -> Consensus:
    band, maps, coverage = box // 2 - 1, [], []
    power = image_power(kernel, halves, band)
    for views in halves:
        ones, weighting = views.rotation.new_ones(len(views)), views.weighting(power, band, first_shell=0)
        grid = backprojection(kernel, views, views.input_poses(), map_mix(ones[:, None], ones), weighting, box, 2)
        coverage.append(coarse_weight(grid) / views.count)
        maps.append(divided_maps(kernel, grid))
    return Consensus(torch.cat(maps), (coverage[0], coverage[1]), power)


def make_problem(
    kernel: Kernel,
    halves: tuple[Views, Views],
    settings: SolverSettings,
    consensus: Consensus,
    mask: Tensor,
    focus: Tensor | None,
    symmetry: np.ndarray | None = None,
) -> Problem:
    """`mask` and `focus` are (b, b, b)."""
    regions = (mask,) if focus is None else (focus, mask * (1 - focus))
    first, second = (
        replace(views, coverage=views.count * _as_felt(coverage, regions[0]))
        for views, coverage in zip(halves, consensus.coverage, strict=True)
    )
    diameter, symmetry = _diameter(consensus, mask), np.eye(3)[None] if symmetry is None else symmetry
    return Problem(kernel, settings, mask, regions, consensus.power, diameter, symmetry, (first, second))


def _diameter(consensus: Consensus, mask: Tensor) -> float:
    """In box widths: that of the ball, centred in the box, whose density lies as far out as the molecule's.

    The halves' product is free of noise on average, so a loose mask does no harm.
    """
    first, second = consensus.filtered(consensus.half_maps)
    energy, (x, y, z) = first * second * mask, coordinates(len(mask), mask.device)
    mean_square = (energy * (x**2 + y**2 + z**2)).sum() / energy.sum().clamp(min=1e-30)
    return float(from_writer((20 / 3 * mean_square).clamp(*(each**2 for each in _DIAMETERS)).sqrt()))


def _as_felt(coverage: Tensor, mask: Tensor) -> Tensor:
    """Coverage, raised to what a masked volume feels.

    A mask couples each frequency to its neighbours. Where these are far better covered, as around the
    CTF's minimum at the origin, a step scaled by the voxel's own coverage would overshoot and diverge.
    """
    overlap = from_spectrum(spectrum(mask).abs().square() + 0j)
    return torch.maximum(coverage, spectrum(from_spectrum(coverage + 0j) * overlap / overlap[0, 0, 0]).real)


def first_model(problem: Problem, means: Tensor) -> Model:
    """Rank 0, from each half's (2, b, b, b) starting mean."""
    one, settings = means.new_ones((1, 1)), problem.settings
    prior = Prior(
        group_scale=means.new_ones(len(problem.base_noise)),
        contrast=one * TUNING.contrast_sd * settings.refine_contrast,
        shift=torch.eye(problem.halves[0].shift_dimensions, device=means.device)
        * TUNING.first_shift_sd
        * settings.refine_poses,
        turn=torch.eye(3, device=means.device) * TUNING.first_turn_sd * settings.refine_poses,
    )

    def half(mean: Tensor, views: Views) -> HalfModel:
        contrast, poses = means.new_ones((len(views), 1)), views.input_poses()
        return HalfModel(mean[None], mean[None], one, contrast, poses, prior, poses, Quality.trusting(contrast))

    first, second = map(half, means.unbind(), problem.halves)
    return Model((first, second), (0,) * len(problem.regions), problem.base_noise, problem.full_band)


def with_input_rows(half: HalfModel, views: Views) -> HalfModel:
    """The half's volumes and priors, with these views as the input gives them."""
    coefficients, poses = half.coefficients.new_zeros((len(views), half.channels)), views.input_poses()
    coefficients[:, 0].copy_(half.prior.group_scale.index_select(0, views.group))
    return replace(half, coefficients=coefficients, poses=poses, anchor=poses, quality=Quality.trusting(coefficients))


def admitted(shared: Shared, views: Views, half: HalfModel, known: int, bands: list[int]) -> HalfModel:
    """The `half` of the first `known` particles, with all the `views`. New ones are aligned in each band."""
    old, new = views.first(known), np.flatnonzero(views.place >= known)
    whole = with_input_rows(half, views)
    quality = inherited(views.select(old), half.quality, views, whole.quality)
    whole = replace(whole, quality=quality, coefficients=whole.coefficients * quality.contrast[:, None])
    rows, newcomers, grid = whole.select(views.tensor(new)), views.select(new), shared.kernel.to_grid(half.volumes)
    for band in bands:
        rows = stepped(rows, posteriors_of(rows, observe(shared, newcomers, rows, grid, band)))
    return whole.with_rows(views.tensor(old), half).with_rows(views.tensor(new), rows.unseen())
