"""Direct Fourier reconstruction: back-projected images over back-projected weights, as RELION makes half-maps."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from relion_solvar.fourier.volumes import crop_spectrum
from relion_solvar.kernels import gridding
from relion_solvar.kernels.gridding import Grid
from relion_solvar.kernels.interface import IMAGE, TRANSFER, Kernel
from relion_solvar.solver.collective import sum_over_processes
from relion_solvar.solver.noise import NoiseMeter, noise_sample
from relion_solvar.solver.views import Poses, Views, Weighting, image_band
from relion_solvar.tuning import TUNING

TINY = 1e-15  # a weight that keeps a quotient finite
_SLAB_VOXELS = 1 << 20


def map_mix(weights: Tensor, contrast: Tensor) -> Tensor:
    """(n, 2, 2 * m) mix that fills channels 2j and 2j + 1 with the data and weight of map j, from `weights` (n, m)."""
    mix = weights.new_zeros((len(weights), 2, weights.shape[1], 2))
    mix[:, IMAGE, :, 0].copy_(weights * contrast[:, None])
    mix[:, TRANSFER, :, 1].copy_(weights.abs() * contrast[:, None] ** 2)
    return mix.flatten(2)


def damped_weight(grid: Grid, channel: int) -> Tensor:
    """The channel's weight, plus a little of its shell's mean."""
    weight = summed(grid, channel)
    sums, counts = torch.zeros((2, len(weight)), dtype=torch.float64, device=weight.device)
    for slab, shell in _slabs(weight):
        sums.index_add_(0, shell, slab.double())
        counts.index_add_(0, shell, counts.new_ones(1).expand(len(shell)))
    damping = (TUNING.map_damping * sums / counts.clamp(min=1)).float().clamp(min=TINY)
    for slab, shell in _slabs(weight):
        slab += damping.index_select(0, shell)
    return weight


def divide(grid: Grid, channel: int, weight: Tensor) -> None:
    torch.view_as_real(grid.values)[..., channel, :].div_(weight[..., None])


def real_maps(kernel: Kernel, grid: Grid) -> Tensor:
    """(c, b, b, b) from a grid of quotients, which is overwritten. The 2 stands for the conjugate half."""
    return kernel.from_grid(grid).mul_(2 * (grid.box / grid.oversampling) ** 3)


def summed(grid: Grid, channel: int) -> Tensor:
    """(m, m, m // 2 + 1) a channel of weights over all processes. The plane x = 0 gets its conjugates' too."""
    weight = sum_over_processes(grid.values[..., channel].real.contiguous())
    weight[:, :, 0] += weight[:, :, 0].flip(0, 1).roll((1, 1), (0, 1))
    return weight


def _slabs(weight: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Flat views of a few sections at a time, with each voxel's distance from the origin in whole steps."""
    size = len(weight)
    squares = (torch.arange(size, device=weight.device).float() - size // 2) ** 2
    section = squares[:, None] + torch.arange(size // 2 + 1, device=weight.device) ** 2
    step = max(_SLAB_VOXELS // section.numel(), 1)
    for slab, heights in zip(weight.split(step), squares.split(step), strict=True):
        yield slab.view(-1), (heights[:, None, None] + section).sqrt_().round_().long().view(-1)


def divided_maps(kernel: Kernel, grid: Grid) -> Tensor:
    """(m, b, b, b) over all processes, from a grid that `map_mix` has filled, which is overwritten."""
    for channel in range(0, grid.channels, 2):
        divide(grid, channel, damped_weight(grid, channel + 1))
    quotients = replace(grid, values=grid.values[..., ::2], channels=grid.channels // 2)
    return sum_over_processes(real_maps(kernel, quotients))


def backprojection(
    kernel: Kernel, views: Views, poses: Poses, mix: Tensor, weighting: Weighting, box: int, oversampling: int
) -> Grid:
    """The data and weights of this process's views, under their `map_mix`."""
    grid = kernel.zeros(mix.shape[2], box, views.device, oversampling)
    for part, batch in views.batches(poses, weighting):
        kernel.back_project(grid, None, batch, mix[part])
    return grid


def coarse_weight(grid: Grid) -> Tensor:
    """Twofold oversampled weights, summed onto the plain grid with the same trilinear kernel."""
    weight = sum_over_processes(crop_spectrum(gridding.hermitian_channel(grid, 1).real, 2 * grid.box))
    weight = torch.cat([weight[:, :, 1:2].flip(0, 1).roll((1, 1), (0, 1)), weight, 0 * weight[:, :, :1]], 2)
    weight = weight[:, :, 1::2] + (weight[:, :, :-1:2] + weight[:, :, 2::2]) / 2
    for _ in range(2):
        weight = (weight[::2] + (weight[1::2] + weight[1::2].roll(1, 0)) / 2).transpose(0, 1)
    return weight.contiguous()


def image_power(kernel: Kernel, halves: tuple[Views, Views], band: int) -> Tensor:
    """(groups, shells) power of the images themselves up to the map's `band`: an upper bound on the noise."""
    magnification, device = halves[0].magnification, halves[0].device
    last = image_band(magnification, band)
    power = torch.ones((len(magnification), last + 1), device=device)
    meter, nothing = NoiseMeter(len(magnification), last, device), kernel.zeros(1, 8, device)
    for whole in halves:
        views = whole.select(noise_sample(whole))
        for _, of_views in views.batches(views.input_poses(), views.weighting(power, band)):
            batch = of_views.images
            mix = torch.eye(3, device=device)[1 + IMAGE].expand(len(batch), -1).contiguous()
            meter.add(kernel.combine(nothing, batch, mix), batch, torch.ones_like(mix[:, 0]))
    power = meter.corrected(power)
    power[:, 0].copy_(power[:, 1])
    return torch.maximum(power, 1e-4 * power.mean(1, keepdim=True))
