"""The deformations for looking at: how far each place moves, and a map that is bent along with them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from relion_solvar.domain.masks import on_box
from relion_solvar.domain.rigid import from_twist, moved, values_at, voxel_points
from relion_solvar.flex.modes import Deformations
from relion_solvar.flex.patches import Patches
from relion_solvar.fourier.resampling import resample_mask
from relion_solvar.latents.paths import PERCENTILES

# Constants that shape the result
PLAYED_SHARE = 0.15  # of the mean squared motion. A mode with less is not played
FRAMES = 9  # of each mode
MOST_PLAYED = 3  # modes, as each frame is a map on disk


def travel(patches: Patches, halves: Sequence[Deformations], undone: Tensor) -> Tensor:
    """(b, b, b) root mean square distance from the mean place, in box widths. 0 in patches that are not `undone`."""
    points = voxel_points(torch.ones_like(patches.density, dtype=torch.bool))
    squares, windows = torch.zeros(len(points)), (patches.windows * undone[:, None, None, None]).flatten(1)
    for modes in (own.principal(patches.weighted_metrics)[0] for own in halves):
        for window, twists in zip(windows, modes.transpose(0, 1), strict=True):
            inside = window > 0
            steps = torch.linalg.cross(twists[:, None, :3], points[None, inside]) + twists[:, None, 3:]
            squares[inside] += window[inside] * steps.square().sum((0, 2)) / len(halves)
    return (squares / patches.windows.sum(0).flatten().clamp(min=1e-3)).sqrt().reshape(patches.density.shape)


def played(patches: Patches, own: Deformations, undone: Tensor) -> Tensor:
    """(frames, K, 6) twists along each of the main modes in turn. None of a patch that is not `undone`."""
    modes, places = own.principal(patches.weighted_metrics)
    sizes = torch.einsum("jka,kab,jkb->j", modes, patches.weighted_metrics * undone[:, None, None], modes)
    frames = []
    for index in range(MOST_PLAYED):
        if sizes[index] >= PLAYED_SHARE * sizes.sum() or index == 0:
            low, high = np.percentile(places[:, index].numpy(), PERCENTILES)
            frames.append(own.mean + torch.linspace(low, high, FRAMES)[:, None, None] * modes[index])
    return torch.cat(frames) * undone[:, None]


def deformed(volume: Tensor, windows: Tensor, twists: Tensor) -> Tensor:
    """The (L, L, L) `volume`, with what lies under each of the (K, b, b, b) `windows` moved by its twist (K, 6)."""
    size, shape = len(volume), windows.shape[1:]
    points = voxel_points(torch.ones(shape, dtype=torch.bool))
    sources = moved(from_twist(-twists), points)
    arrived = values_at(windows, sources)
    steps = ((sources - points) * arrived[..., None]).sum(0) / arrived.sum(0).clamp(min=1e-4)[:, None]
    grid = torch.stack([resample_mask(each.reshape(shape), size) for each in steps.T], -1)
    grid += voxel_points(torch.ones_like(volume, dtype=torch.bool)).reshape(grid.shape)
    cover = resample_mask(arrived.sum(0).clamp(max=1).reshape(shape), size)
    return torch.lerp(volume * (1 - on_box(windows.sum(0), size)), values_at(volume[None], grid[None])[0], cover)
