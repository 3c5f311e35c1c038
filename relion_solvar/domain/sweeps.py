"""Passes over one half's images, in which rigid parts are subtracted, reconstructed and placed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from relion_solvar.kernels.gridding import Grid
from relion_solvar.kernels.interface import IMAGE, Batch, Kernel
from relion_solvar.solver.collective import sum_over_processes
from relion_solvar.solver.reconstruction import damped_weight, divide, map_mix, real_maps
from relion_solvar.solver.views import ImageSource, Poses, Views, Weighting

_CPU_PIXELS, _GPU_PIXELS = 1 << 21, 1 << 25  # of the subtracted images that are held at once


@dataclass(frozen=True)
class HalfImages:
    """This process's n views of one half, with the poses and contrasts that the main job gave them."""

    views: Views
    poses: Poses
    contrast: Tensor  # (n,)
    noise: Tensor  # (groups, shells)

    def reading(self, images: ImageSource) -> "HalfImages":
        return replace(self, views=replace(self.views, images=images))

    def thinned(self, stride: int) -> "HalfImages":
        """With every `stride`-th view of the half. They keep their positions."""
        chosen = self.views.every(stride)
        fields = self.poses.shift, self.poses.turn, self.contrast
        shift, turn, contrast = (values.index_select(0, self.views.tensor(chosen)) for values in fields)
        return HalfImages(self.views.select(chosen), Poses(shift, turn), contrast, self.noise)


@dataclass(frozen=True)
class Sampling:
    box: int  # of the maps
    band: int  # last shell
    oversampling: float = 2


@dataclass(frozen=True)
class Part:
    volume: Tensor  # (b, b, b)
    placements: Tensor  # (count, 4, 4) in all processes' views of the half
    sampling: Sampling  # its band is as far as the part is subtracted


def held_still(plane: Tensor, placements: Tensor) -> tuple[Tensor, Tensor]:
    """The planes (n, 3, 2) that slice a part's own map, and what must be added to the shifts (n, 2). See `Batch`."""
    return placements[:, :3, :3].mT @ plane, -(plane * placements[:, :3, 3:]).sum(1)


def reconstruct(
    kernel: Kernel, half: HalfImages, frames: Sequence[tuple[Tensor, Sampling]], others: Sequence[Part]
) -> Iterator[Tensor]:
    """Unfiltered (box, box, box) maps of the images less the `others`, from one pass over all processes' views.

    Each of the `frames` holds still whatever lies at its (count, 4, 4) placements. They share one band.
    """
    outs = [kernel.zeros(2, each.box, half.views.device, each.oversampling) for _, each in frames]
    position = half.views.tensor(half.views.position)
    for owner, batch in residuals(kernel, half, others, frames[0][1].band, first_shell=0):
        contrast = half.contrast.index_select(0, owner)
        mix = map_mix(torch.ones_like(contrast[:, None]), contrast)
        for out, (placements, _) in zip(outs, frames, strict=True):
            kernel.back_project(
                out, None, held(batch, placements.index_select(0, position.index_select(0, owner))), mix
            )
    while outs:
        out = outs.pop(0)
        divide(out, 0, damped_weight(out, 1))
        yield sum_over_processes(real_maps(kernel, replace(out, channels=1))[0])


def observe(kernel: Kernel, half: HalfImages, parts: Sequence[Part], others: Sequence[Part]) -> tuple[Tensor, Tensor]:
    """The slope (n, K, 6) and curvature (n, K, 6, 6) of each view's log-likelihood, by a twist after each of K `parts`.

    The images are taken to show those and the `others`.
    """
    every, position = [*parts, *others], half.views.tensor(half.views.position)
    grids, shape = _grids(kernel, every), (len(half.views), len(parts), 6)
    slope, curvature = half.contrast.new_zeros(shape), half.contrast.new_zeros((*shape, 6))
    for owner, images in residuals(kernel, half, every, parts[0].sampling.band, first_shell=1, grids=grids):
        contrast = half.contrast.index_select(0, owner)[:, None]
        for index, part in enumerate(parts):
            batch = held(images, part.placements.index_select(0, position.index_select(0, owner)))
            gram = kernel.gram(grids[index], batch, contrast)[:, -5:]  # the rows of the shift and the turn
            # Turning the part one way turns its slice the other, and likewise for moving it.
            chain = gram.new_zeros((len(batch), 5, 6))
            chain[:, :2, 3:].copy_(-batch.plane.mT)
            chain[:, 2:, :3].copy_(-torch.eye(3, device=gram.device))
            slope[:, index].index_add_(0, owner, (chain * gram[:, :, 1 + IMAGE, None]).sum(1))
            curvature[:, index].index_add_(0, owner, chain.mT @ gram[:, :, -5:] @ chain)
    return slope, curvature


def predicted(kernel: Kernel, grid: Grid, batch: Batch, placements: Tensor, contrast: Tensor) -> Tensor:
    """(m, p) complex: a part as the stored images show it, at (m, 4, 4) placements, under the batch's gain."""
    plane, move = held_still(batch.plane, placements)
    slices = kernel.combine(grid, replace(batch, plane=plane), torch.nn.functional.pad(contrast[:, None], (0, 2)))
    angle = (2 * torch.pi * (batch.shift + move)) @ batch.pixels
    return slices.mul_(torch.complex(angle.cos(), angle.sin()))


def _grids(kernel: Kernel, parts: Sequence[Part]) -> list[Grid]:
    return [kernel.to_grid(part.volume[None], part.sampling.oversampling) for part in parts]


def held(batch: Batch, placements: Tensor) -> Batch:
    """The m images, posed so that a part at (m, 4, 4) `placements` stands still."""
    plane, move = held_still(batch.plane, placements)
    return replace(batch, plane=plane, shift=batch.shift + move)


def residuals(
    kernel: Kernel, half: HalfImages, parts: Sequence[Part], band: int, first_shell: int, grids: Sequence[Grid] = ()
) -> Iterator[tuple[Tensor, Batch]]:
    """Each image's view, and the images less the `parts`, which share one band. Their `grids` may be at hand."""
    grids = grids or _grids(kernel, parts)
    batches = small_batches(half, half.views.weighting(half.noise, band, first_shell))
    if not parts:
        yield from batches
        return
    reach = half.views.weighting(half.noise, min(parts[0].sampling.band, band), first_shell)
    unwhitened, every_position = (reach.gain > 0).float(), half.views.tensor(half.views.position)
    for owner, batch in batches:
        position, contrast = every_position.index_select(0, owner), half.contrast.index_select(0, owner)
        seen = batch.weighted(unwhitened, reach.pixels)
        data = batch.data[:, :, : batch.pixel_count].index_select(0, batch.rows)
        rest = torch.complex(data[:, 0, : seen.pixel_count].float(), data[:, 1, : seen.pixel_count].float())
        for part, grid in zip(parts, grids, strict=True):
            rest -= predicted(kernel, grid, seen, part.placements.index_select(0, position), contrast)
        data[:, :2, : seen.pixel_count].copy_(torch.view_as_real(rest).clamp_(-6e4, 6e4).mT)
        yield owner, replace(batch, data=data, rows=torch.arange(len(batch), device=owner.device))


def small_batches(half: HalfImages, weighting: Weighting) -> Iterator[tuple[Tensor, Batch]]:
    """Each image's view (m,), and the m images. A tomographic view has several."""
    device = half.views.device
    size = max((_CPU_PIXELS if device.type == "cpu" else _GPU_PIXELS) // weighting.pixels.shape[1], 16)
    for views, batch in half.views.batches(half.poses, weighting):
        owner = batch.per_image(views.start + torch.arange(len(batch.view_group), device=device))
        for start in range(0, len(batch), size):
            yield owner[start : start + size], batch.images.part(slice(start, start + size))
