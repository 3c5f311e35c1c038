"""From back-projected sums to maps. The grid is the largest thing in memory, so it is divided where it lies.

Weights here are (m, m, m // 2 + 1), laid out like one channel of a grid, and summed over all processes.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from relion_solvar.kernels.gridding import Grid
from relion_solvar.kernels.interface import Kernel
from relion_solvar.solver.collective import sum_over_processes
from relion_solvar.tuning import TUNING

COARSENING = 2  # shells in one step of the grid of shares. A share changes with direction, hardly between neighbours

_SLAB_VOXELS = 1 << 20
_TINY = 1e-15


def damped_weight(grid: Grid, channel: int) -> Tensor:
    """The channel's weight, plus a little of its shell's mean."""
    weight = _summed(grid, channel)
    sums, counts = torch.zeros((2, len(weight)), dtype=torch.float64, device=weight.device)
    for slab, shell in _slabs(weight):
        sums.index_add_(0, shell, slab.double())
        counts.index_add_(0, shell, counts.new_ones(1).expand(len(shell)))
    damping = (TUNING.map_damping * sums / counts.clamp(min=1)).float().clamp(min=_TINY)
    for slab, shell in _slabs(weight):
        slab += damping.index_select(0, shell)
    return weight


def coarse_box(box: int) -> int:
    """Of the grid of shares. It has a step to spare on each side."""
    return box // COARSENING + 2


def shares(coarse: Grid) -> Tensor:
    """(c - 1, k + 1, k + 1, k // 2 + 1) each channel's share of the first one's weight, from Nyquist to Nyquist.

    Where a map has next to no images, its share is held up, so that its noise is not amplified without bound.
    """
    weights = torch.stack([_summed(coarse, channel)[1:, 1:, :-1] for channel in range(coarse.channels)])
    weights, total = weights[1:], weights[0] + _TINY
    overall = (weights.sum((1, 2, 3), keepdim=True) / total.sum()).clamp(min=1e-6)
    return torch.maximum(weights.div_(total), 0.1 * overall)


def upsampled(share: Tensor, size: int) -> Tensor:
    """One channel of `shares` as a weight on a grid of this size."""
    shape = size + 1, size + 1, size // 2 + 1
    weight = torch.nn.functional.interpolate(share[None, None], shape, mode="trilinear", align_corners=True)
    return weight[0, 0, :-1, :-1]


def divide(grid: Grid, channel: int, weight: Tensor) -> None:
    torch.view_as_real(grid.values)[..., channel, :].div_(weight[..., None])


def real_maps(kernel: Kernel, grid: Grid) -> Tensor:
    """(c, b, b, b) from a grid of quotients, which is overwritten. The 2 stands for the conjugate half."""
    return kernel.from_grid(grid).mul_(2 * (grid.box / grid.oversampling) ** 3)


def _summed(grid: Grid, channel: int) -> Tensor:
    """The plane x = 0 also holds what its conjugates received."""
    weight = sum_over_processes(grid.values[..., channel].real.contiguous())
    weight[:, :, 0] += weight[:, :, 0].flip(0, 1).roll((1, 1), (0, 1))
    return weight


def _slabs(weight: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Flat views of a few sections at a time, with each voxel's distance from the origin in whole steps."""
    size = len(weight)
    squares = (torch.arange(size, device=weight.device).float() - size // 2) ** 2
    section = squares[:, None] + torch.arange(size // 2 + 1, device=weight.device) ** 2
    step = max(_SLAB_VOXELS // section.numel(), 1)
    for slab, heights in zip(weight.split(step), squares.split(step), strict=True):
        yield slab.view(-1), (heights[:, None, None] + section).sqrt_().round_().long().view(-1)
