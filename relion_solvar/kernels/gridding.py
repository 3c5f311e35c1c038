"""Real volumes to and from the oversampled half spectrum that the kernels interpolate in.

One normalisation holds everywhere: a spectrum is the *mean* of density times exp(-2 pi i k . x), with x
measured from voxel b // 2. Cropping or padding a spectrum therefore keeps the density values.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
import torch
from torch import Tensor

LANES = 4  # channels are padded to a multiple of this: 4 complex numbers fill one 256-bit vector


@dataclass(frozen=True)
class Grid:
    """Spectra with the channels innermost, so that one set of weights serves all of them.

    With m = oversampling * box (rounded up to even), `values` is (m, m, m // 2 + 1, padded channels)
    complex64, indexed [z, y, x, channel]. The origin is at [m // 2, m // 2, 0], and one shell is
    `oversampling` steps. Points with x < 0 are read from their conjugates.
    """

    values: Tensor
    channels: int
    box: int
    oversampling: Any  # 2, 1.5 or 1


def padded(channels: int) -> int:
    return -(-channels // LANES) * LANES


def grid_shape(channels: int, box: int, oversampling: float) -> tuple[int, int, int, int]:
    half = math.ceil(oversampling * box / 2)
    return 2 * half, 2 * half, half + 1, padded(channels)


def grid_bytes(channels: int, box: int, oversampling: float = 2) -> int:
    return 8 * math.prod(grid_shape(channels, box, oversampling))


def zeros(channels: int, box: int, oversampling: float, device: torch.device) -> Grid:
    shape = grid_shape(channels, box, oversampling)
    if device.type != "cpu":
        return Grid(torch.zeros(shape, dtype=torch.complex64, device=device), channels, box, oversampling)
    values = aligned_zeros(math.prod(shape), np.complex64).reshape(shape)
    return Grid(torch.from_numpy(values), channels, box, oversampling)


def aligned_zeros(size: int, dtype: type) -> np.ndarray:
    """Zeros that start on a cache line. numpy asks for huge pages, which spares the kernels address translations."""
    memory = np.zeros(size * np.dtype(dtype).itemsize + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + len(memory) - 64].view(dtype)


def apodisation(box: int, oversampling: float, nearest: bool, device: torch.device) -> Tensor:
    """(box,) fall-off in real space that interpolation causes along one axis."""
    x = (torch.arange(box, device=device) - box // 2) / (oversampling * box)
    return torch.sinc(x) ** (1 if nearest else 2)


def _factors(grid: Grid, nearest: bool) -> tuple[Tensor, Tensor]:
    """The transform along x as a real (b, 2 * (m // 2 + 1)) matrix, and the (b, b, 1, 1) factor on z and y.

    Both undo the apodisation. The factor's alternating signs move the origin to the grid's middle.
    """
    size, device = grid.values.shape[0], grid.values.device
    x = torch.arange(grid.box, device=device) - grid.box // 2
    weight = 1 / (grid.box * apodisation(grid.box, grid.oversampling, nearest, device))
    angle = (x[:, None] * torch.arange(size // 2 + 1, device=device) % size) * (-2 * math.pi / size)
    matrix = torch.stack([angle.cos(), angle.sin()], -1).flatten(1) * weight[:, None]
    signed = weight * (1 - 2 * (x % 2))
    return matrix, (signed[:, None] * signed)[..., None, None]


def _wrapped(grid: Grid) -> list[tuple[slice, slice]]:
    """Where the two halves of a volume's axis lie along the padded axis, whose origin is index 0."""
    size, middle = grid.values.shape[0], grid.box // 2
    return [(slice(0, middle), slice(size - middle, size)), (slice(middle, grid.box), slice(0, grid.box - middle))]


def _transform(values: Tensor, axis: int, inverse: bool) -> None:
    """An unnormalised FFT in place. On the CPU, scipy is several times faster than torch along outer axes."""
    norm = "forward" if inverse else "backward"
    if values.device.type == "cpu":
        function, array = scipy.fft.ifft if inverse else scipy.fft.fft, values.numpy()
        result = function(array, axis=axis, norm=norm, overwrite_x=True, workers=torch.get_num_threads())
        if not np.may_share_memory(result, array):
            array[...] = result
    else:
        for part in values.chunk(8, dim=1 - axis):
            part.copy_((torch.fft.ifft if inverse else torch.fft.fft)(part, dim=axis, norm=norm))


def to_grid(volumes: Tensor, oversampling: float, nearest: bool) -> Grid:
    """(c, b, b, b) real volumes to a grid; oversampling * b is even. Lines of mere padding are not transformed."""
    channels, box = volumes.shape[:2]
    grid = zeros(channels, box, oversampling, volumes.device)
    values = grid.values[..., :channels]
    matrix, factor = _factors(grid, nearest)
    for z, padded_z in _wrapped(grid):
        slab = values[padded_z]
        for y, padded_y in _wrapped(grid):
            along_x = torch.view_as_complex(((volumes[:, z, y] * factor[z, y, 0]) @ matrix).unflatten(-1, (-1, 2)))
            slab[:, padded_y].copy_(along_x.permute(1, 2, 3, 0))
        _transform(slab, 1, inverse=False)
    _transform(values, 0, inverse=False)
    return grid


def from_grid(grid: Grid, nearest: bool) -> Tensor:
    """The adjoint of `to_grid`: a grid to (c, b, b, b) real volumes. Overwrites the grid."""
    matrix, factor = _factors(grid, nearest)
    volumes = matrix.new_empty((grid.channels, grid.box, grid.box, grid.box))
    values = grid.values[..., : grid.channels]
    _transform(values, 0, inverse=True)
    for z, padded_z in _wrapped(grid):
        slab = values[padded_z]
        _transform(slab, 1, inverse=True)
        for y, padded_y in _wrapped(grid):
            along_x = torch.view_as_real(slab[:, padded_y].permute(3, 0, 1, 2).contiguous())
            volumes[:, z, y].copy_(along_x.flatten(-2) @ matrix.T * factor[z, y, 0])
    return volumes


def hermitian_channel(grid: Grid, channel: int) -> Tensor:
    """One back-projected channel with its conjugate half added: (m, m, m // 2 + 1) in FFT order."""
    values = torch.fft.ifftshift(grid.values[..., channel], dim=(0, 1))
    values[:, :, 0] += values[:, :, 0].flip(0, 1).roll((1, 1), (0, 1)).conj()
    return values
