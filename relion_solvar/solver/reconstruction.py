"""Direct Fourier reconstruction: back-projected images over back-projected weights, as RELION makes half-maps."""

import torch
from torch import Tensor

from relion_solvar.fourier.volumes import crop_spectrum, from_shells, shell_means
from relion_solvar.kernels import gridding
from relion_solvar.kernels.gridding import Grid
from relion_solvar.kernels.interface import IMAGE, TRANSFER, Kernel
from relion_solvar.solver.collective import sum_over_processes
from relion_solvar.solver.noise import NoiseMeter, noise_sample
from relion_solvar.solver.views import Poses, Views, Weighting, image_band
from relion_solvar.tuning import TUNING


def map_mix(weights: Tensor, contrast: Tensor) -> Tensor:
    """(n, 2, 2 * m) mix that fills channels 2j and 2j + 1 with the data and weight of map j, from `weights` (n, m)."""
    mix = weights.new_zeros((len(weights), 2, weights.shape[1], 2))
    mix[:, IMAGE, :, 0].copy_(weights * contrast[:, None])
    mix[:, TRANSFER, :, 1].copy_(weights.abs() * contrast[:, None] ** 2)
    return mix.flatten(2)


def sums_of(grid: Grid, index: int) -> tuple[Tensor, Tensor]:
    """The data and weight of map `index` over all processes, as spectra on the oversampled box."""
    data, weight = gridding.hermitian_channel(grid, 2 * index), gridding.hermitian_channel(grid, 2 * index + 1).real
    period = grid.oversampling * grid.box
    return sum_over_processes(crop_spectrum(data, period)), sum_over_processes(crop_spectrum(weight, period))


def divided(data: Tensor, weight: Tensor) -> Tensor:
    """The spectrum of a map. Overwrites `data`."""
    damping = from_shells(TUNING.map_damping * shell_means(weight), weight.shape[0])
    return data.div_(damping.add_(weight).clamp_(min=1e-20))


def real_map(spectrum: Tensor, box: int) -> Tensor:
    """(box, box, box) from an oversampled spectrum made by trilinear back-projection."""
    period, device = spectrum.shape[0], spectrum.device
    index = (torch.arange(box, device=device) - box // 2) % period
    for axis in (0, 1):
        spectrum = torch.fft.ifft(spectrum, dim=axis, norm="forward").index_select(axis, index)
    volume = torch.fft.irfft(spectrum, n=period, norm="forward").index_select(2, index)
    fall = gridding.apodisation(box, period // box, False, device) * period / box
    return volume / (fall[:, None, None] * fall[:, None] * fall)


def backprojection(
    kernel: Kernel, views: Views, poses: Poses, contrast: Tensor, weighting: Weighting, box: int, oversampling: int
) -> tuple[Tensor, Tensor]:
    """The data and weight of all views, with their `contrast` (n,)."""
    grid = kernel.zeros(2, box, views.device, oversampling)
    for part, batch in views.batches(poses, weighting):
        kernel.back_project(grid, None, batch, map_mix(torch.ones_like(contrast[part, None]), contrast[part]))
    return sums_of(grid, 0)


def coarse_weight(weight: Tensor) -> Tensor:
    """Twofold oversampled weights, summed onto the plain grid with the same trilinear kernel."""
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
