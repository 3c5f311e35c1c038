"""Where the solver starts: each half's own consensus map, and random components."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.volumes import coordinates, from_shells, from_spectrum, fsc, inner_products, radius, spectrum
from relion_solvar.kernels.interface import Kernel
from relion_solvar.solver.collective import from_writer
from relion_solvar.solver.model import HalfModel, Model, Prior, Quality, blocks
from relion_solvar.solver.problem import Problem, SolverSettings
from relion_solvar.solver.reconstruction import backprojection, coarse_weight, divided, image_power, real_map
from relion_solvar.solver.views import Views
from relion_solvar.tuning import TUNING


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
        contrast, weighting = views.rotation.new_ones(len(views)), views.weighting(power, band, first_shell=0)
        data, weight = backprojection(kernel, views, views.input_poses(), contrast, weighting, box, 2)
        coverage.append(coarse_weight(weight) / views.count)
        maps.append(real_map(divided(data, weight), box))
    return Consensus(torch.stack(maps), (coverage[0], coverage[1]), power)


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
    return float(from_writer((20 / 3 * mean_square).clamp(0.2**2, 0.8**2).sqrt()))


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
        contrast=one * TUNING.first_contrast_sd * settings.refine_contrast,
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


def with_rows(half: HalfModel, index: Tensor, known: HalfModel) -> HalfModel:
    """The half with the views of `known` in place of those at `index`."""
    return half.per_view(lambda old, new: old.index_copy(0, index, new), known)


def with_more_components(problem: Problem, model: Model, ranks: tuple[int, ...]) -> Model:
    """Filled up to `ranks` with smooth random components: other ones in each half, so that none starts out shared."""
    device, channels = model.noise.device, 1 + sum(ranks)
    kept = [0] + [block.start + j for block, old in zip(blocks(ranks), model.ranks, strict=True) for j in range(old)]
    matrix = torch.eye(channels)[kept].to(device)
    grown = replace(model, ranks=ranks, searching=True)
    fresh = (1 - matrix.sum(0))[:, None, None, None] * problem.channel_masks(grown.ranks, grown.box)
    seed_cycles = max(TUNING.seed_cycles, problem.settings.highpass_shell * problem.diameter)
    envelope = torch.exp(-0.5 * (radius(model.box, device) * problem.diameter / seed_cycles) ** 2)
    halves = []
    for index, half in enumerate(model.halves):
        generator = torch.Generator().manual_seed((problem.settings.seed * 1009 + channels) * 2 + index)
        noise = from_spectrum(spectrum(torch.randn(fresh.shape, generator=generator).to(device)) * envelope) * fresh
        signal = inner_products(noise, problem.joint_coverage(model) / (2 * problem.halves[index].count)).diagonal()
        noise = noise * (0.5 / signal.clamp(min=1e-30)).sqrt()[:, None, None, None]
        half = half.transformed(matrix, matrix.T)
        halves.append(replace(half, volumes=half.volumes + noise, estimate=half.estimate + noise))
    return grown.with_halves(halves)
