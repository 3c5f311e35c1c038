"""Passes over one half's images, in which one rigid part is subtracted and the other is looked at."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from relion_solvar.kernels.interface import IMAGE, Batch, Kernel
from relion_solvar.maps.division import damped_weight, divide, real_maps
from relion_solvar.solver.collective import sum_over_processes
from relion_solvar.solver.reconstruction import map_mix
from relion_solvar.solver.views import Poses, Views, Weighting

_PIXELS_AT_ONCE = {"cpu": 1 << 21}  # of the subtracted images
_PIXELS_AT_ONCE_ELSEWHERE = 1 << 25


@dataclass(frozen=True)
class HalfImages:
    """This process's n views of one half, with the poses and contrasts that the main job gave them."""

    views: Views
    poses: Poses
    contrast: Tensor  # (n,)
    noise: Tensor  # (groups, shells)

    def thinned(self, stride: int) -> "HalfImages":
        """With every `stride`-th view of the half. They keep their positions."""
        chosen = self.views.every(stride)
        fields = self.poses.shift, self.poses.turn, self.contrast
        shift, turn, contrast = (values.index_select(0, self.views.tensor(chosen)) for values in fields)
        return HalfImages(self.views.select(chosen), Poses(shift, turn), contrast, self.noise)


@dataclass(frozen=True)
class Part:
    volume: Tensor  # (b, b, b)
    placements: Tensor  # (count, 4, 4) in all processes' views of the half


@dataclass(frozen=True)
class Sampling:
    box: int  # of the maps
    band: int  # last shell
    oversampling: int = 2


def held_still(plane: Tensor, placements: Tensor) -> tuple[Tensor, Tensor]:
    """The planes (n, 3, 2) that slice a part's own map, and what must be added to the shifts (n, 2). See `Batch`."""
    return placements[:, :3, :3].mT @ plane, -(plane * placements[:, :3, 3:]).sum(1)


def reconstruct(kernel: Kernel, half: HalfImages, placements: Tensor, other: Part | None, sampling: Sampling) -> Tensor:
    """(box, box, box) unfiltered map of the part at these (count, 4, 4) placements, from all processes' views."""
    out = kernel.zeros(2, sampling.box, half.views.device, sampling.oversampling)
    for owner, batch in _subtracted(kernel, half, placements, other, sampling, first_shell=0):
        contrast = half.contrast.index_select(0, owner)
        kernel.back_project(out, None, batch, map_mix(torch.ones_like(contrast[:, None]), contrast))
    divide(out, 0, damped_weight(out, 1))
    return sum_over_processes(real_maps(kernel, replace(out, channels=1))[0])


def observe(kernel: Kernel, half: HalfImages, part: Part, other: Part, sampling: Sampling) -> tuple[Tensor, Tensor]:
    """The slope (n, 6) and curvature (n, 6, 6) of each view's log-likelihood, by a twist after the part's placement."""
    grid, count = kernel.to_grid(part.volume[None], sampling.oversampling), len(half.views)
    slope, curvature = half.contrast.new_zeros((count, 6)), half.contrast.new_zeros((count, 6, 6))
    for owner, batch in _subtracted(kernel, half, part.placements, other, sampling, first_shell=1):
        contrast = half.contrast.index_select(0, owner)[:, None]
        gram = kernel.gram(grid, batch, contrast)[:, -5:]  # the rows of the shift and the turn
        # Turning the part one way turns its slice the other, and likewise for moving it.
        chain = gram.new_zeros((len(batch), 5, 6))
        chain[:, :2, 3:].copy_(-batch.plane.mT)
        chain[:, 2:, :3].copy_(-torch.eye(3, device=gram.device))
        slope.index_add_(0, owner, (chain * (gram[:, :, 1 + IMAGE] - contrast * gram[:, :, 0])[..., None]).sum(1))
        curvature.index_add_(0, owner, chain.mT @ gram[:, :, -5:] @ chain)
    return slope, curvature


def _subtracted(
    kernel: Kernel, half: HalfImages, placements: Tensor, other: Part | None, sampling: Sampling, first_shell: int
) -> Iterator[tuple[Tensor, Batch]]:
    """Each image's view, and the images less the `other` part, posed so that the part at `placements` stands still."""
    weighting = half.views.weighting(half.noise, sampling.band, first_shell)
    unwhitened, every_position = (weighting.gain > 0).float(), half.views.tensor(half.views.position)
    grid = None if other is None else kernel.to_grid(other.volume[None], sampling.oversampling)
    for owner, batch in _small_batches(half, weighting):
        position = every_position.index_select(0, owner)
        plane, move = held_still(batch.plane, placements.index_select(0, position))
        if other is None or grid is None:
            yield owner, replace(batch, plane=plane, shift=batch.shift + move)
            continue
        other_plane, other_move = held_still(batch.plane, other.placements.index_select(0, position))
        seen = replace(batch, plane=other_plane, shift=batch.shift + other_move, gain=unwhitened)
        contrast = half.contrast.index_select(0, owner)
        rest = kernel.combine(grid, seen, torch.stack([-contrast, torch.ones_like(contrast), 0 * contrast], 1))
        data = batch.data[:, :, : batch.pixel_count].index_select(0, batch.rows)
        data[:, :2].copy_(torch.view_as_real(rest).clamp_(-6e4, 6e4).mT)
        # What is left is already shifted as the other part needed.
        order = torch.arange(len(batch), device=owner.device)
        yield owner, replace(batch, data=data, rows=order, plane=plane, shift=move - other_move)


def _small_batches(half: HalfImages, weighting: Weighting) -> Iterator[tuple[Tensor, Batch]]:
    """Each image's view (m,), and the m images. A tomographic view has several."""
    device = half.views.device
    size = max(_PIXELS_AT_ONCE.get(device.type, _PIXELS_AT_ONCE_ELSEWHERE) // weighting.pixels.shape[1], 16)
    for views, batch in half.views.batches(half.poses, weighting):
        owner = batch.per_image(views.start + torch.arange(len(batch.view_group), device=device))
        for start in range(0, len(batch), size):
            yield owner[start : start + size], batch.images.part(slice(start, start + size))
