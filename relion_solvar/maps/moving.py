"""The region in which states differ, and how far that difference is resolved.

A state's half-maps hold the consensus wherever its own particles say too little, so their FSC flatters it. Here each
half's consensus is taken out first.
"""

from functools import partial

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from relion_solvar.fourier.volumes import product, shell_sums, spectrum
from relion_solvar.maps.mask_correction import corrected_fsc
from relion_solvar.maps.masking import soft_edge
from relion_solvar.tuning import TUNING

_LEAST_EDGE_PIXELS = 2.5  # of the mask. A sharper edge would correlate the halves


def moving_mask(components: np.ndarray) -> np.ndarray:
    """(b, b, b) soft mask around where the `components` (r, b, b, b) change the map most."""
    box = components.shape[-1]
    deviation = np.sqrt(np.einsum("jzyx,jzyx->zyx", components, components))
    deviation = ndimage.gaussian_filter(deviation, TUNING.moving_blur * box)
    distance = ndimage.distance_transform_edt(deviation < TUNING.moving_level * deviation.max())
    return soft_edge(distance / max(TUNING.moving_edge * box, _LEAST_EDGE_PIXELS))


class Differences:
    """Compares states with the consensus inside a mask, half by half. All maps are (L, L, L)."""

    def __init__(self, consensus: tuple[Tensor, Tensor], mask: Tensor) -> None:
        self._consensus, self._mask = consensus, mask
        noise = spectrum((consensus[0] - consensus[1]) * mask)
        self._noise = shell_sums(product(noise, noise)) / 2

    def fsc(self, halves: tuple[Tensor, Tensor], share: float) -> Tensor:
        """(L // 2 + 1,) between the halves of a state less the consensus, corrected for the mask.

        The state has this `share` of the particles.
        """
        first, second = (half - whole for half, whole in zip(halves, self._consensus, strict=True))
        masked_fsc = partial(self._masked_fsc, share)
        return corrected_fsc(first, second, masked_fsc, masked_fsc(first, second))

    def _masked_fsc(self, share: float, *differences: Tensor) -> Tensor:
        """Where a difference was filtered away, the mask spreads coarser shells over what is left, and they correlate.

        So the halves can share no more in a shell than they held there without the mask, and that must stand above part
        of the noise which all particles together leave.
        """
        first, second = (spectrum(difference * self._mask) for difference in differences)
        power = _mean_power(first, second)
        shared = torch.minimum(shell_sums(product(first, second)), _mean_power(*map(spectrum, differences)))
        # The noise of a mean of this share of the particles, less that of all, is (1 - share) / share of the latter's.
        least_noise = TUNING.difference_noise * self._noise * min(1.0, max(1 - share, 1e-3) / max(share, 1e-3))
        return shared / torch.maximum(power, shared.abs() + least_noise).clamp(min=1e-30)


def _mean_power(first: Tensor, second: Tensor) -> Tensor:
    """The geometric mean of two spectra's power in each shell."""
    return shell_sums(product(first, first)).sqrt() * shell_sums(product(second, second)).sqrt()
