"""Maps and masks (..., L, L, L) moved to another grid. The centre, index L // 2, stays the centre.

`zoom` is the width of the new box over that of the old one. What lies outside the old box is 0.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.volumes import crop_spectrum, from_spectrum, spectrum

_AXES = (-3, -2, -1)
_CENTRED = (0.0, 0.0, 0.0)
_ROUNDING = 1e-6
_SAME_GRID_PIXELS = 1e-3  # grids whose edges differ by less are the same


def on_grid(
    volume: np.ndarray,
    pixel_angstrom: float | None,
    box: int,
    width: float,
    is_mask: bool,
    offset_angstrom: Sequence[float] = _CENTRED,
) -> np.ndarray:
    """A user's map or mask in a box `width` angstroms wide, which one of unknown pixel size is taken to fill.

    A mask's centre comes to lie `offset_angstrom` (x, y, z) from the box's.
    """
    zoom = width / (pixel_angstrom * len(volume)) if pixel_angstrom else 1.0
    zoom = 1.0 if abs(zoom - 1) * len(volume) < _SAME_GRID_PIXELS else zoom
    if not is_mask:
        return resample_map(torch.tensor(volume).float(), box, zoom).numpy()
    offset = [distance * zoom / width for distance in offset_angstrom]
    mask = resample_mask(torch.tensor(volume).float().clamp_(0, 1), box, zoom, offset)
    return mask.masked_fill_(mask < _ROUNDING, 0).masked_fill_(mask > 1 - _ROUNDING, 1).numpy()


def resample_map(volumes: Tensor, box: int, zoom: float = 1.0) -> Tensor:
    """Fourier interpolation, which keeps the density's values and drops frequencies past the new Nyquist."""
    old = volumes.shape[-1]
    if zoom == 1:
        if box == old:
            return volumes
        if box % 2 == old % 2 == 0:  # the moves to the corner and back flip the same signs, and cancel
            return from_spectrum(crop_spectrum(spectrum(volumes), box))
        centred = spectrum(torch.fft.ifftshift(volumes, dim=_AXES))
        return torch.fft.fftshift(from_spectrum(crop_spectrum(centred, box)), dim=_AXES)
    distance, inside = _distances(volumes, box, zoom)
    shells = (k for k in range(-(old // 2), (old + 1) // 2) if abs(k) <= box / zoom / 2 + 1e-6)
    weights = inside * sum(torch.cos(2 * math.pi * k * distance) for k in shells) / old
    return _along_each_axis(volumes, [weights] * 3)


def resample_mask(mask: Tensor, box: int, zoom: float = 1.0, offset: Sequence[float] = _CENTRED) -> Tensor:
    """Linear interpolation of one (L, L, L) volume, averaged over a new voxel where that is larger: nothing rings.

    The volume is moved by `offset` (x, y, z), in old box widths.
    """
    if box == len(mask) and zoom == 1 and not any(offset):
        return mask

    def weights_for(shift: float) -> Tensor:
        distance, inside = _distances(mask, box, zoom, shift)
        weights = (1 - distance.abs() * min(len(mask), box / zoom)).clamp(min=0)
        return inside * weights / weights.sum(1, keepdim=True).clamp(min=1e-6)

    by_shift = {shift: weights_for(shift) for shift in set(offset)}
    return _along_each_axis(mask, [by_shift[shift] for shift in offset])


def _distances(volume: Tensor, box: int, zoom: float, shift: float = 0.0) -> tuple[Tensor, Tensor]:
    """(box, L) from each new sample to each old one, in old box widths; and (box, 1) whether any is a pixel away."""
    old = volume.shape[-1]
    source = (torch.arange(old, device=volume.device) - old // 2) / old + shift
    distance = ((torch.arange(box, device=volume.device) - box // 2) / box * zoom)[:, None] - source
    return distance, distance.abs().amin(1, keepdim=True) * old < 1 - 1e-4


def _along_each_axis(volumes: Tensor, weights_xyz: Sequence[Tensor]) -> Tensor:
    for weights in weights_xyz:
        volumes = (volumes @ weights.T).movedim(-1, -3)
    return volumes.contiguous()
