"""Soft masks from the voxels of the domain and of the body. Distances are in voxels of the search."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from relion_solvar.fourier.resampling import resample_mask
from relion_solvar.fourier.volumes import blur

# Constants that shape the result
MARGIN = 1.0  # voxels around the domain, for weak density at its surface
EDGE = 3.0  # voxels over which a mask falls to 0. A sharp edge would correlate the halves
SEAM = 2.0  # voxels over which the domain gives way to the body where they touch
_ROUNDING = 2e-3  # a blurred mask that is within this of 0 or 1 is set to that


def envelope(inside: Tensor) -> Tensor:
    """(b, b, b) soft mask around the voxels that `inside` marks."""
    return _falling((_distance(inside) - MARGIN) / EDGE)


def own_share(inside: Tensor, rest: Tensor) -> Tensor:
    """(b, b, b) the envelope, less what is nearer to the `rest`. The body's share is 1 minus this."""
    return envelope(inside) * _falling((_distance(inside) - _distance(rest)) / (2 * SEAM) + 0.5)


def windows(pieces: Tensor) -> Tensor:
    """(K, b, b, b) soft masks that share out the envelope of K disjoint pieces, each voxel to those nearest to it."""
    distances = torch.stack([_distance(piece) for piece in pieces])
    others = torch.stack([_distance(pieces.any(0) & ~piece) for piece in pieces])
    nearness = _falling((distances - others) / (2 * SEAM) + 0.5)
    return nearness / nearness.sum(0) * envelope(pieces.any(0))


def on_box(mask: Tensor, box: int) -> Tensor:
    """A mask on another box, without the creases that linear interpolation leaves on a finer one."""
    if box <= len(mask):
        return resample_mask(mask, box).clamp(0, 1)
    smooth = blur(resample_mask(mask, box), 0.4 / len(mask))
    return ((smooth - _ROUNDING) / (1 - 2 * _ROUNDING)).clamp(0, 1)


def _distance(chosen: Tensor) -> Tensor:
    if not chosen.any():
        return torch.full(chosen.shape, float(len(chosen)))
    return torch.from_numpy(ndimage.distance_transform_edt(~chosen.numpy()).astype(np.float32))


def _falling(place: Tensor) -> Tensor:
    """From 1 at place 0 to 0 at place 1."""
    return 0.5 + 0.5 * torch.cos(torch.pi * place.clamp(0, 1))
