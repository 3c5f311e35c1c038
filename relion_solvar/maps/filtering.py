"""The filtered sum of two half-maps: for looking at. The half-maps themselves stay unfiltered."""

import torch
from torch import Tensor

from relion_solvar.fourier.shrinkage import masked_power, shrink, smoothed
from relion_solvar.fourier.volumes import blur, from_shells, from_spectrum, spectral_fsc, spectrum
from relion_solvar.tuning import TUNING

LEAST_ACTIVITY = 0.03  # of the mean local energy, added everywhere, so that no region is filtered away altogether
_LEAST_SHELL = 8  # taken as resolved in any map, so that the blur of its local energy stays local
_LEAST_SNR = 1e-3  # added in every shell, so that no filter is exactly 0


def filtered_sum(first: Tensor, second: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """(L, L, L) average under a Wiener filter that follows the local strength of the density inside the mask.

    What lies outside the mask is kept, under a filter of its own. The molecule's density is positive.
    The masked FSC (L // 2 + 1,) comes second, as it needs the same transforms.
    """
    box, (average, curves, fsc) = len(mask), _compare(first, second, mask)
    last_shell = max(int((curves[0, : box // 2] > TUNING.resolved_snr).nonzero().max()), _LEAST_SHELL)
    inner_filter, outer_filter = from_shells(curves / (1 + curves), box)

    density = from_spectrum(average * inner_filter).clamp_(min=0)
    energy = blur(density.square_(), TUNING.density_blur / last_shell).clamp_(min=0)
    activity = energy.div_(((energy * mask).mean() / mask.mean()).clamp(min=1e-30)).add_(LEAST_ACTIVITY)
    inside = shrink(average, from_shells(curves[0], box), activity)
    return from_spectrum(average * outer_filter).lerp_(inside, mask), fsc


def _compare(first: Tensor, second: Tensor, mask: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The average's spectrum, its signal over noise (2, L // 2 + 1) inside and outside the mask, and the masked FSC."""
    a, b = spectrum(first * mask), spectrum(second * mask)
    fsc, inside = spectral_fsc(a, b), _snr(a, b, mask)
    average = a + b
    a, b = spectrum(first).sub_(a), spectrum(second).sub_(b)
    return average.add_(a).add_(b).div_(2), torch.stack([inside, _snr(a, b, 1 - mask)]), fsc


def _snr(first: Tensor, second: Tensor, region: Tensor) -> Tensor:
    """(L // 2 + 1,) signal over noise of the average in each shell, from the halves' spectra within the region."""
    signal, noise = masked_power(first, second, region)
    curve = 2 * smoothed(signal / torch.maximum(noise, 1e-6 * signal.abs()).clamp(min=1e-37), (len(region) - 1) // 2)
    curve[0] = 1e6
    return curve + _LEAST_SNR
