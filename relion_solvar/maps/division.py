"""Each map's share of the back-projected weights, on a coarse grid. Weights are laid out like a channel of a grid."""

import torch
from torch import Tensor

from relion_solvar.kernels.gridding import Grid
from relion_solvar.solver.reconstruction import TINY, summed

COARSENING = 2  # shells in one step of the grid of shares. A share changes with direction, hardly between neighbours
LEAST_SHARE = 0.1  # of a map's overall share of the images, which bounds the noise where it has next to none


def coarse_box(box: int) -> int:
    """Of the grid of shares. It has a step to spare on each side."""
    return box // COARSENING + 2


def shares(coarse: Grid) -> Tensor:
    """(c - 1, k + 1, k + 1, k // 2 + 1) each channel's share of the first one's weight, from Nyquist to Nyquist.

    Where a map has next to no images, its share is held up, so that its noise is not amplified without bound.
    """
    weights = torch.stack([summed(coarse, channel)[1:, 1:, :-1] for channel in range(coarse.channels)])
    weights, total = weights[1:], weights[0] + TINY
    overall = (weights.sum((1, 2, 3), keepdim=True) / total.sum()).clamp(min=1e-6)
    return torch.maximum(weights.div_(total), LEAST_SHARE * overall)


def upsampled(share: Tensor, size: int) -> Tensor:
    """One channel of `shares` as a weight on a grid of this size."""
    shape = size + 1, size + 1, size // 2 + 1
    weight = torch.nn.functional.interpolate(share[None, None], shape, mode="trilinear", align_corners=True)
    return weight[0, 0, :-1, :-1]
