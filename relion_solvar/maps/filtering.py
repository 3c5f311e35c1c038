"""The filtered sum of two half-maps: for looking at. The half-maps themselves stay unfiltered."""

import torch
from torch import Tensor

from relion_solvar.fourier.shrinkage import shared_power, shrink, smoothed
from relion_solvar.fourier.volumes import blur, from_shells, from_spectrum, spectrum
from relion_solvar.tuning import TUNING

_LEAST_SHELL = 8
_LEAST_SNR = 1e-3
_LEAST_ACTIVITY = 0.03


def filtered_sum(first: Tensor, second: Tensor, mask: Tensor) -> Tensor:
    """(L, L, L) average under a Wiener filter that follows the local strength of the density inside the mask.

    What lies outside the mask is kept, under a filter of its own. The molecule's density is positive.
    """
    box, curve = len(mask), _snr(first, second, mask)
    last_shell = max(int((curve[: box // 2] > TUNING.resolved_snr).nonzero().max()), _LEAST_SHELL)
    inside, outside = from_shells(torch.stack([curve, _snr(first, second, 1 - mask)]), box)

    average = spectrum((first + second) / 2)
    density = from_spectrum(average * (inside / (1 + inside))).clamp_(min=0)
    energy = blur(density.square_(), TUNING.density_blur / last_shell).clamp_(min=0)
    activity = energy / ((energy * mask).mean() / mask.mean()).clamp(min=1e-30) + _LEAST_ACTIVITY
    return mask * shrink(average, inside, activity) + (1 - mask) * from_spectrum(average * (outside / (1 + outside)))


def _snr(first: Tensor, second: Tensor, region: Tensor) -> Tensor:
    """(L // 2 + 1,) signal over noise of the average, in each shell."""
    signal, noise = shared_power(first, second, region)
    curve = 2 * smoothed(signal / torch.maximum(noise, 1e-6 * signal.abs()).clamp(min=1e-37), (len(region) - 1) // 2)
    curve[0] = 1e6
    return curve + _LEAST_SNR
