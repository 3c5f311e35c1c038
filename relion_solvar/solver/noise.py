"""The noise spectrum of each optics group.

It is measured on residuals under a window around the particle, because corners may be blanked and
solvent may be quieter, and each pixel counts by its squared transfer function, as it does in the fit.
"""

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from relion_solvar.fourier.disc import disc_pixels, from_disc, to_disc
from relion_solvar.kernels.interface import Batch
from relion_solvar.solver.collective import sum_over_processes
from relion_solvar.solver.views import Views
from relion_solvar.tuning import TUNING

_CHUNK = 256


def noise_sample(views: Views) -> np.ndarray:
    """Indices of the views that the spectrum is measured on. Many groups need more."""
    particles = max(TUNING.few_particles, TUNING.pooled_noise_views * len(views.magnification))
    return np.flatnonzero(views.primary & (views.place < particles))


def round_window(box: int, radius: float, device: torch.device) -> Tensor:
    """(box, box) that falls from 1 to 0 over the outer third of `radius`, in box widths. Corners are never inside."""
    x = (torch.arange(box, device=device) - box // 2) / box
    edge = 3 * (x[:, None] ** 2 + x**2).sqrt() / min(radius, TUNING.background_radius) - 2
    return 0.5 + 0.5 * torch.cos(torch.pi * edge.clamp(0, 1))


class NoiseMeter:
    """Sums the power of whitened residuals, against what unit noise would give."""

    def __init__(self, groups: int, band: int, device: torch.device, diameter: float = 1.0) -> None:
        """`band` is the last shell of the images that the residuals hold, and `diameter` is in box widths."""
        self.band, self.box = band, 2 * next_fast_len(band + 3, real=True)
        self.window = round_window(self.box, TUNING.noise_window * diameter, device)
        self.sums = self.window.new_zeros((2, groups, disc_pixels(band).shape[1]))  # observed power, squared transfer
        self.counts = self.window.new_zeros(groups)

    def add(self, residuals: Tensor, batch: Batch, weight: Tensor) -> None:
        """`residuals` is (n, p) complex, and `weight` (n,)."""
        for start in range(0, len(batch), _CHUNK):
            part = batch.part(slice(start, start + _CHUNK))
            transfer = part.data[:, 2, : part.pixel_count].index_select(0, part.rows).float()
            transfer = (
                transfer * (part.gain.index_select(0, part.group) > 0) * weight[start : start + _CHUNK, None].sqrt()
            )
            images = from_disc(residuals[start : start + _CHUNK] * transfer, self.band, self.box)
            windowed = to_disc(images * self.window, self.band)
            self.sums[0].index_add_(0, part.group, windowed.real**2 + windowed.imag**2)
            self.sums[1].index_add_(0, part.group, transfer**2)
            self.counts.index_add_(0, part.group, weight[start : start + _CHUNK])

    def corrected(self, noise: Tensor) -> Tensor:
        """`noise` (groups, shells), scaled so that the residuals would have had unit variance."""
        (observed, transfer), counts = sum_over_processes(self.sums), sum_over_processes(self.counts)[:, None]
        # The window spreads each pixel's power over its neighbours, which multiplies the autocorrelations.
        overlap = torch.fft.fftshift(torch.fft.irfft2(torch.fft.rfft2(self.window).abs() ** 2, s=self.window.shape))
        correlation = from_disc(torch.complex(transfer, 0 * transfer), self.band, self.box)
        expected = 2 * to_disc(correlation * overlap / self.box**2, self.band).real
        shell = torch.from_numpy(np.rint(np.hypot(*disc_pixels(self.band))).astype(np.int64)).to(noise.device)
        observed, expected, covered = (
            torch.zeros_like(noise).index_add_(1, shell, sums) for sums in (observed, expected, transfer)
        )
        ratio = observed / expected.clamp(min=1e-30)
        weight = counts * (covered > 0)
        pooled = (weight * ratio).sum(0) / weight.sum(0).clamp(min=1)
        ratio = (weight * ratio + TUNING.pooled_noise_views * pooled) / (weight + TUNING.pooled_noise_views)
        return torch.where(weight.sum(0) > 0, noise * ratio, noise)
