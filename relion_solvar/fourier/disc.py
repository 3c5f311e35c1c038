"""The half disc of Fourier pixels that carries all of a real image, in order of shell."""

import math
from functools import cache
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

Array = TypeVar("Array", Tensor, np.ndarray)


@cache
def disc_pixels(band: int) -> np.ndarray:
    """(2, p) kx and ky of shells 0 to `band`, sorted by shell and then by angle. A smaller band is a prefix."""
    ky, kx = np.mgrid[-band : band + 1, : band + 1]
    shell = np.rint(np.hypot(kx, ky))
    keep = (shell <= band) & ((kx > 0) | (ky >= 0))
    kx, ky, shell = kx[keep], ky[keep], shell[keep]
    order = np.lexsort((np.arctan2(ky, kx), shell))
    return np.stack([kx[order], ky[order]])


def pixel_count(band: int) -> int:
    return disc_pixels(band).shape[1]


def to_disc(images: Tensor, band: int) -> Tensor:
    """(n, L, L) images, centred on L // 2, to (n, p) orthonormal Fourier pixels. Zero from their Nyquist on."""
    index, factor = (torch.as_tensor(each, device=images.device) for each in _disc_in_spectrum(images.shape[-1], band))
    return torch.fft.rfft2(images).flatten(1).gather(1, index.expand(len(images), -1)) * factor


@cache
def _disc_in_spectrum(box: int, band: int) -> tuple[np.ndarray, np.ndarray]:
    """(p,) where each pixel lies in a flattened plain transform, and (p,) the factor that centres and scales it."""
    kx, ky = disc_pixels(band)
    factor = np.exp(2j * np.pi * ((kx + ky) * (box // 2) % box) / box) * inside_nyquist(kx, ky, box) / box
    return ky % box * (box // 2 + 1) + kx.clip(max=box // 2), factor.astype(np.complex64)


def from_disc(values: Tensor, band: int, box: int) -> Tensor:
    """The inverse of `to_disc`, for `band` < box / 2: (n, p) pixels to (n, box, box) images."""
    kx, ky = torch.as_tensor(disc_pixels(band), device=values.device)
    angle = ((kx + ky) * (box // 2) % box) * (-2 * torch.pi / box)
    width = box // 2 + 1
    spectrum = values.new_zeros((len(values), box * width))
    spectrum.index_copy_(1, ky % box * width + kx, values * torch.polar(torch.ones_like(angle), angle))
    spectrum = spectrum.reshape(-1, box, width)
    # The disc holds one side of column kx = 0. cuFFT's result is undefined unless the other side is its conjugate.
    column = spectrum[:, :, 0]
    column[:, box - band :] = column[:, 1 : band + 1].flip(1).conj()
    column[:, 0].imag.zero_()
    return torch.fft.irfft2(spectrum, s=(box, box), norm="ortho")


def inside_nyquist(kx: Array, ky: Array, box: int) -> Array:
    return kx**2 + ky**2 < ((box - 1) // 2 + 0.5) ** 2


def reoriented(values: Tensor, matrix: tuple[tuple[int, int], tuple[int, int]]) -> Tensor:
    """(n, p) pixels of whole shells, of the images under a quarter turn or a mirror: pixel k takes that at matrix k."""
    pixels = disc_pixels(math.isqrt(values.shape[1]))[:, : values.shape[1]]
    kx, ky = np.array(matrix) @ pixels
    sign, span = np.where((kx > 0) | ((kx == 0) & (ky >= 0)), 1, -1), 2 * pixels.max() + 1
    keys = pixels[0] * span + pixels[1]
    source = keys.argsort()[np.searchsorted(np.sort(keys), sign * (kx * span + ky))]
    taken = values.index_select(1, torch.from_numpy(source).to(values.device))
    return torch.complex(taken.real, taken.imag * torch.from_numpy(sign).to(values.device))
