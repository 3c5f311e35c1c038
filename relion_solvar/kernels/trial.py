"""A small random problem on which a kernel is compared with the torch kernel."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from relion_solvar.fourier.disc import disc_pixels
from relion_solvar.kernels import gridding
from relion_solvar.kernels.gridding import Grid
from relion_solvar.kernels.interface import Batch, Kernel, column_count
from relion_solvar.kernels.reference import TorchKernel

TOLERANCE = 1e-4  # float32 rounding stays well below this, and TF32 rounding does not
_VIEWS, _IMAGES, _GROUPS = 3, 2, 2
_BAND, _BOX, _OUT_BOX = 7, 18, 20


@dataclass(frozen=True)
class Variant:
    """All that a kernel's code may be specialised for."""

    operation: Literal["gram", "combine", "back_project"]
    channels: int  # 0 without a grid
    tangent: bool
    out_channels: int = 0

    def __str__(self) -> str:
        into = f" into {self.out_channels}" if self.out_channels else ""
        return f"{self.operation} of {self.channels} volumes{into}{' with pose derivatives' if self.tangent else ''}"


def disagreement(kernel: Kernel, variant: Variant, device: torch.device) -> float:
    """The largest relative difference from the torch kernel; NaN if a result is not a number. Waits for the device."""
    expected, found = (_result(each, variant, device) for each in (TorchKernel(kernel.nearest), kernel))
    if found.shape != expected.shape:
        return float("inf")
    if variant.operation == "gram":
        length = expected.diagonal(dim1=1, dim2=2).sqrt()
        scale = length[:, :, None] * length[:, None]
    else:
        scale = expected.abs().max()
    return float(((found - expected).abs() / scale).max())


def _result(kernel: Kernel, variant: Variant, device: torch.device) -> Tensor:
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=dtype).to(device)

    def noise(channels: int, box: int) -> Grid:
        grid = gridding.zeros(channels, box, 2, device)
        grid.values[..., :channels] = normal(*grid.values.shape[:3], channels, dtype=torch.complex64)
        return grid

    batch = _batch(generator, device)
    # So small that the derivatives are about as large as the other columns, and cannot hide their errors.
    tangent = normal(_VIEWS, variant.channels) / (20 * variant.channels**0.5) if variant.tangent else None
    columns = column_count(variant.channels, tangent)
    if variant.operation == "gram":
        return kernel.gram(noise(variant.channels, _BOX), batch, tangent)
    if variant.operation == "combine":
        return kernel.combine(noise(variant.channels, _BOX), batch, normal(_VIEWS, columns), tangent)
    grid, out = noise(variant.channels, _BOX) if variant.channels else None, noise(variant.out_channels, _OUT_BOX)
    kernel.back_project(out, grid, batch, normal(_VIEWS, columns, variant.out_channels), tangent)
    return out.values


def _batch(generator: torch.Generator, device: torch.device) -> Batch:
    pixels = torch.tensor(disc_pixels(_BAND), dtype=torch.float32)
    count = pixels.shape[1]
    plane = torch.linalg.qr(torch.randn((_VIEWS, 3, 2), generator=generator)).Q
    fields = (
        torch.randn((_IMAGES, 3, count + 5), generator=generator).half(),
        torch.arange(1, _VIEWS + 1) % _IMAGES,
        (plane * 4096).round() / 4096,  # makes positions exact, so that rounding cannot choose another voxel
        torch.rand((_VIEWS, 2), generator=generator) - 0.5,
        torch.arange(_VIEWS) % _GROUPS,
        (2 * torch.rand((_GROUPS, count), generator=generator) - 0.2).relu(),
        pixels,
    )
    return Batch(*(field.contiguous().to(device) for field in fields))
