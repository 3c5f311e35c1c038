"""A Wiener filter that varies in space: strong where a volume is expected to be empty, weak where it is not.

The signal's variance is modelled as `activity(x) * power(k)`. Activity comes from one half's own maps;
only the curve `power`, which is as little as an FSC curve, is measured between the halves.
"""

import math

import torch
from torch import Tensor

from relion_solvar.fourier.volumes import blur, from_spectrum, product, shell_means, spectrum
from relion_solvar.tuning import TUNING

_LEVELS = (0.03, 0.2, 1.3, 9.0)  # activities at which the filter is applied, and between which it is interpolated
_SMOOTHING = (1.2, 0.03)  # standard deviation in shells, and its growth for each shell: curves flatten further out


def shrink(spectra: Tensor, snr: Tensor, activity: Tensor) -> Tensor:
    """(c, b, b, b) filtered volumes. `snr` is per Fourier voxel at activity 1; `activity` is per real voxel."""
    place = (activity.clamp(_LEVELS[0], _LEVELS[-1]) / _LEVELS[0]).log_()
    place *= (len(_LEVELS) - 1) / math.log(_LEVELS[-1] / _LEVELS[0])
    result = from_spectrum(spectra * (snr / (snr + 1 / _LEVELS[0])))
    for level in _LEVELS[1:]:
        # `place` is counted from the level before, so a voxel takes all of each level that it has passed.
        result.lerp_(from_spectrum(spectra * (snr / (snr + 1 / level))), place.clamp(0, 1))
        place -= 1
    return result


def normalised_energy(volumes: Tensor, mask: Tensor) -> Tensor:
    """(c, b, b, b) smoothed squares, each scaled to average 1 inside the mask."""
    energy = blur(volumes**2, TUNING.activity_blur).clamp_(min=0)
    average = (energy * mask).mean((-3, -2, -1), keepdim=True) / mask.mean((-3, -2, -1), keepdim=True)
    return energy / average.clamp(min=1e-30)


def component_activity(components: Tensor, strength: Tensor, mask: Tensor) -> Tensor:
    """(r, b, b, b) where each component is expected to lie: partly where it does, partly where the others do."""
    energy = normalised_energy(components, mask)
    pooled = (energy * strength[:, None, None, None]).sum(0) / strength.sum().clamp(min=1e-30)
    return TUNING.own_activity * energy + (1 - TUNING.own_activity) * pooled + TUNING.least_activity


def shared_power(first: Tensor, second: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """(c, b // 2 + 1) signal and noise power per Fourier voxel of either, were the whole box like the mask's inside."""
    return masked_power(spectrum(first * mask), spectrum(second * mask), mask)


def masked_power(first: Tensor, second: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """`shared_power`, from the spectra of the masked volumes."""
    share, difference = mask.square().mean((-3, -2, -1))[..., None].clamp(min=1e-12), first - second
    return shell_means(product(first, second)) / share, shell_means(product(difference, difference)) / (2 * share)


def smoothed(curves: Tensor, band: int) -> Tensor:
    """Curves (..., shells) averaged over neighbours among shells 1 to `band`. Never negative.

    Shells count by their voxels: the first hold so few that two maps can agree there by chance.
    """
    shell = torch.arange(curves.shape[-1], device=curves.device).float()
    width = _SMOOTHING[0] + _SMOOTHING[1] * shell[:, None]
    weights = torch.exp(-0.5 * ((shell[:, None] - shell) / width) ** 2)
    weights = weights * shell**2 * (shell <= band)
    return (curves @ (weights / weights.sum(1, keepdim=True).clamp(min=1e-20)).T).clamp(min=0)
