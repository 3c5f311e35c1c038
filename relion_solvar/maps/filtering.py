"""The filtered sum of two half-maps: for looking at. The half-maps themselves stay unfiltered."""

import torch
from torch import Tensor

from relion_solvar.fourier.shrinkage import normalised_energy, shared_power, shrink, smoothed
from relion_solvar.fourier.volumes import from_shells, from_spectrum, spectrum

_LEAST_SNR = 1e-3
_LEAST_ACTIVITY = 0.03


def filtered_sum(first: Tensor, second: Tensor, mask: Tensor) -> Tensor:
    """(L, L, L) average under a Wiener filter that follows the local strength of the density inside the mask.

    What lies outside the mask is kept, under a filter of its own.
    """
    box, average = len(mask), spectrum((first + second) / 2)

    def snr(region: Tensor) -> Tensor:
        signal, noise = shared_power(first, second, region)
        curve = 2 * smoothed(signal / torch.maximum(noise, 1e-6 * signal.abs()).clamp(min=1e-37), (box - 1) // 2)
        curve[0] = 1e6
        return from_shells(curve + _LEAST_SNR, box)

    inside, outside = snr(mask), snr(1 - mask)
    activity = normalised_energy(from_spectrum(average * (inside / (1 + inside))), mask) + _LEAST_ACTIVITY
    return mask * shrink(average, inside, activity) + (1 - mask) * from_spectrum(average * (outside / (1 + outside)))
