"""Random problems on which a kernel is compared with the torch kernel, or timed."""

import time
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from relion_solvar.fourier.disc import disc_pixels
from relion_solvar.kernels import gridding
from relion_solvar.kernels.gridding import Grid
from relion_solvar.kernels.interface import Batch, Kernel, column_count
from relion_solvar.kernels.reference import TorchKernel
from relion_solvar.optics.poses import viewing_order

TOLERANCE = 1e-4  # float32 rounding stays well below this, and TF32 rounding does not
_VIEWS, _IMAGES, _GROUPS = 3, 2, 2
_BAND, _BOX, _OUT_BOX = 7, 18, 20
_HALF_SET, _TIMED_VIEWS = 50_000, {"cpu": 1024, "cuda": 8192}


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


def disagreement(kernel: Kernel, variant: Variant, device: torch.device, other: torch.device | None = None) -> float:
    """The largest relative difference from the torch kernel, on the same device or the `other`.

    It is NaN if a result is not a number. Waits for the device.
    """
    expected = _result(TorchKernel(kernel.nearest), variant, other or device).to(device)
    found = _result(kernel, variant, device)
    if found.shape != expected.shape:
        return float("inf")
    if variant.operation == "gram":
        length = expected.diagonal(dim1=1, dim2=2).sqrt()
        scale = length[:, :, None] * length[:, None]
    else:
        scale = expected.abs().max()
    return float(((found - expected).abs() / scale).max())


def transform_disagreement(device: torch.device) -> float:
    """The same for the transforms to a grid and back, against the CPU's."""
    volumes = torch.randn((2, *(_BOX,) * 3), generator=torch.Generator().manual_seed(0))
    expected, found = (
        gridding.from_grid(gridding.to_grid(each, 2, False), False).cpu() for each in (volumes, volumes.to(device))
    )
    return float((found - expected).abs().max() / expected.abs().max())


def particles_per_second(kernel: Kernel, device: torch.device, box: int, channels: int) -> float:
    """In the inner products and the back-projection of one pass, with fixed poses."""
    count, generator = _TIMED_VIEWS[device.type], torch.Generator().manual_seed(0)
    rotations = torch.linalg.qr(torch.randn((_HALF_SET, 3, 3), generator=generator)).Q
    plane = rotations[viewing_order(rotations.numpy())[:count], :, :2]  # neighbours share voxels, as in a job
    pixels = torch.tensor(disc_pixels(box // 2 - 1), dtype=torch.float32)
    data, first = torch.ones((count, 3, pixels.shape[1]), dtype=torch.half), torch.zeros(count, dtype=torch.int64)
    fields = data, torch.arange(count), plane, torch.zeros((count, 2)), first, torch.ones_like(pixels[:1]), pixels
    batch = Batch(*(field.contiguous().to(device) for field in fields))
    grid, out = (kernel.zeros(channels, box, device) for _ in range(2))
    grid.values.fill_(1)
    mix, seconds = torch.ones((count, column_count(channels, None), channels), device=device), []
    for _ in range(3):  # the first also compiles
        started = time.perf_counter()
        kernel.back_project(out, grid, batch, mix)
        float(kernel.gram(grid, batch).sum())  # waits for both
        seconds.append(time.perf_counter() - started)
    return count / min(seconds)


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
