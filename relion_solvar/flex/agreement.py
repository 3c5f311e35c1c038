"""How well two half-maps agree from place to place, and whether undoing the motion made that better.

The maps are cut into bands of shells first and looked at locally afterwards, so no mask can make them agree.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from relion_solvar.domain.registration import blurred
from relion_solvar.fourier.resampling import resample_mask
from relion_solvar.fourier.volumes import from_spectrum, radius, spectrum

# Constants that shape the result
MOST_BANDS = 20  # at even steps up to Nyquist. A resolution is interpolated between them
BAND_REACH = 4  # shells to either side of a band's middle. A narrower band would ring across the molecule
LOCAL_BLUR = 0.035  # box widths: the standard deviation of the window in which a local resolution is measured
LOCAL_FSC = 0.5  # at which it is stated. So few voxels pass 0.143 by chance
LEAST_GAIN = 0.04  # of the information, in the best patch. Those that stand still gain or lose up to half of this


@dataclass(frozen=True)
class Agreement:
    shells: Tensor  # (B,) the middles of the bands
    products: Tensor  # (3, B, b, b, b) in each band: of the two halves, and of each with itself

    @classmethod
    def of(cls, half_maps: Tensor, box: int) -> "Agreement":
        """Of (2, L, L, L) maps, averaged onto a grid of this `box`. It lies on the host."""
        size, spectra = half_maps.shape[-1], spectrum(half_maps)
        shells = torch.linspace(2, size // 2 - 1, min(size // 4, MOST_BANDS))
        distance, bands = radius(size, half_maps.device), []
        for shell in shells.tolist():
            gain = ((distance - shell) / BAND_REACH).clamp_(-1, 1).mul_(torch.pi / 2).cos_()
            a, b = from_spectrum(spectra * gain)
            bands.append(torch.stack([resample_mask(each, box) for each in (a * b, a * a, b * b)]).cpu())
        return cls(shells, torch.stack(bands, 1))

    def resolved_shells(self) -> Tensor:
        """(b, b, b) where the local FSC first falls under LOCAL_FSC."""
        return self._crossing(_correlation(blurred(self.products, LOCAL_BLUR * self.products.shape[-1])))

    def information(self, windows: Tensor) -> Tensor:
        """(K,) in proportion to what one half tells of the other under (K, b, b, b) windows."""
        curves = _correlation(self.products.flatten(2) @ windows.flatten(1).T)
        return -(self.shells**2) @ torch.log1p(-curves.clamp(0, 0.999).square())

    def _crossing(self, curves: Tensor) -> Tensor:
        above = (curves >= LOCAL_FSC).cumprod(0)
        steps = (curves[:-1] - LOCAL_FSC) / (curves[:-1] - curves[1:]).clamp(min=1e-6)
        passed = above[:-1] * torch.where(above[1:] > 0, 1, steps)
        return self.shells[0] + torch.tensordot(self.shells.diff(), passed, 1)


def helped(after: Agreement, before: Agreement, windows: Tensor) -> Tensor:
    """(K,) bool: the patches that gain, with neighbours counted as far as they overlap. None if none gains clearly."""
    overlaps = windows.flatten(1) @ windows.flatten(1).T
    now, then = (overlaps @ each.information(windows) for each in (after, before))
    return (now > then) & (now > (1 + LEAST_GAIN) * then).any()


def _correlation(products: Tensor) -> Tensor:
    return products[0] / (products[1].clamp(min=0).sqrt() * products[2].clamp(min=0).sqrt()).clamp(min=1e-37)
