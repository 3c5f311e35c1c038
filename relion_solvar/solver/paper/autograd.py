"""Any kernel's Gram matrices as a function of the volumes that autograd can differentiate."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from relion_solvar.kernels.interface import Batch, Kernel

Sweep = Callable[[], Iterable[tuple[slice, Batch]]]


def gram(kernel: Kernel, volumes: Tensor, sweep: Sweep) -> Tensor:
    """(n, c + 2, c + 2) `Kernel.gram` of (c, b, b, b) volumes, for all views of `sweep()`.

    The backward pass sweeps again, so that neither slices nor images are held in between.
    """
    return _Gram.apply(volumes, kernel, sweep)


class _Gram(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, volumes: Tensor, kernel: Kernel, sweep: Sweep) -> Tensor:
        context.kernel, context.sweep, context.grid = kernel, sweep, kernel.to_grid(volumes.detach())
        return torch.cat([kernel.gram(context.grid, batch) for _, batch in sweep()])

    @staticmethod
    @once_differentiable
    def backward(context: Any, slope: Tensor) -> tuple[Tensor, None, None]:
        kernel, grid = context.kernel, context.grid
        mix = (slope + slope.mT)[:, :, : grid.channels].contiguous()
        out = kernel.zeros(grid.channels, grid.box, slope.device)
        for part, batch in context.sweep():
            kernel.back_project(out, grid, batch, mix[part])
        return kernel.from_grid(out), None, None
