"""Exact slices through the non-uniform FFT: FINUFFT on the CPU, cuFINUFFT on CUDA."""

import importlib
import math
from typing import Any

import torch
from torch import Tensor

from relion_solvar.errors import SolvarError
from relion_solvar.kernels.gridding import Grid
from relion_solvar.kernels.reference import TorchKernel

_TOLERANCE = 1e-4


def library(device: torch.device) -> Any:
    """The NUFFT library for a device."""
    if device.type == "cpu":
        name, remedy = "finufft", "Install it with 'pip install finufft', or use --projector trilinear."
    else:
        name = "cufinufft"
        remedy = (
            "Install relion_solvar's 'cuda' extra, and a PyTorch built for CUDA 12, whose libraries it loads. "
            "Or use --projector trilinear or --gpu no."
        )
    try:
        return importlib.import_module(name)
    except (ImportError, OSError) as error:
        raise SolvarError(f"--projector nufft needs {name}, which cannot be loaded ({error}). {remedy}") from error


class NufftKernel(TorchKernel):
    """Its grids hold the volumes themselves, as (c, b, b, b) complex numbers."""

    name = "nufft"

    def zeros(self, channels: int, box: int, device: torch.device, oversampling: float = 2) -> Grid:
        return self.to_grid(torch.zeros((channels, box, box, box), device=device))

    def to_grid(self, volumes: Tensor, oversampling: float = 2) -> Grid:
        channels, box = volumes.shape[:2]
        return Grid((volumes / box**3).to(torch.complex64).contiguous(), channels, box, 1)

    def from_grid(self, grid: Grid) -> Tensor:
        return grid.values.real / grid.box**3

    def sample(self, grid: Grid, points: Tensor) -> Tensor:
        values = _transform("nufft3d2", points, grid.box, grid.values, isign=-1)
        return values.reshape(grid.channels, *points.shape[:2]).permute(1, 2, 0)

    def slope(self, grid: Grid, points: Tensor, tangent: Tensor) -> Tensor:
        x = (torch.arange(grid.box, device=points.device) - grid.box // 2) * (-2j * math.pi / grid.box)
        slopes = [
            self.sample(Grid(grid.values * x.reshape(shape), grid.channels, grid.box, 1), points)
            for shape in ((1, 1, -1), (1, -1, 1), (-1, 1, 1))
        ]
        return torch.stack([(slope * tangent[:, None]).sum(2) for slope in slopes], -1)

    def deposit(self, out: Grid, points: Tensor, values: Tensor) -> None:
        strengths = values.flatten(0, 1).T.contiguous()
        out.values.add_(_transform("nufft3d1", points, out.box, strengths, (out.box,) * 3, isign=1))


def _transform(name: str, points: Tensor, box: int, data: Tensor, *arguments: Any, isign: int) -> Tensor:
    """Call the library at (n, p, 3) points, given in shells and (x, y, z) order."""
    zyx = (points.flatten(0, 1).T.flip(0) * (2 * math.pi / box)).contiguous()
    function = getattr(library(points.device), name)
    if points.device.type != "cpu":
        return function(*zyx, data, *arguments, isign=isign, eps=_TOLERANCE, gpu_device_id=points.device.index or 0)
    threads = torch.get_num_threads()
    result = function(*zyx.numpy(), data.numpy(), *arguments, isign=isign, eps=_TOLERANCE, nthreads=threads)
    return torch.from_numpy(result)
