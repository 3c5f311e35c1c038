"""Particles with several images. These share a view's coefficients and its pose, so their Gram matrices add.

A view's columns are those of `interface.py`, except that its shift has as many dimensions d as its origin: 2 for a
single particle, which is its own image, and 3 in tomography.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from relion_solvar.kernels.gridding import Grid
from relion_solvar.kernels.interface import Batch, Kernel, Reordered

_SHIFT_FROM_END = 5  # an image's columns end with its shift (2) and the turn (3)


@dataclass(frozen=True)
class ViewBatch(Batch):
    """The m images of n views. The fields of a Batch have a row for each image."""

    view_group: Tensor  # (n,) int64 optics group
    owner: Tensor | None = None  # (m,) int64 each image's view. None where each view is one image
    to_image: Tensor | None = None  # (m, 2, 3) takes the view's shift to the image's

    @property
    def images(self) -> Batch:
        """Each as a view of its own."""
        return Batch(self.data, self.rows, self.plane, self.shift, self.group, self.gain, self.pixels)

    def per_image(self, values: Tensor) -> Tensor:
        """(n, ...) to (m, ...)."""
        return values if self.owner is None else values.index_select(0, self.owner)

    def per_view(self, values: Tensor) -> Tensor:
        """(m, ...) summed to (n, ...)."""
        if self.owner is None:
            return values
        return values.new_zeros((len(self.view_group), *values.shape[1:])).index_add_(0, self.owner, values)

    def image_mix(self, mix: Tensor, tangent: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Weights (n, K, ...) on the views' columns as weights on the images', and the tangent likewise."""
        mix = self.per_image(mix)
        if tangent is None or self.to_image is None:
            return mix, tangent
        before, shift, turn = mix.tensor_split([-_SHIFT_FROM_END - 1, -3], 1)
        shift = (self.to_image @ shift.reshape(len(mix), 3, -1)).reshape(len(mix), 2, *mix.shape[2:])
        return torch.cat([before, shift, turn], 1), self.per_image(tangent)

    def view_columns(self, values: Tensor, with_pose: bool) -> Tensor:
        """(m, a, K) values along the images' columns, as values along the views'."""
        if not with_pose or self.to_image is None:
            return values
        before, shift, turn = values.tensor_split([-_SHIFT_FROM_END, -3], 2)
        return torch.cat([before, shift @ self.to_image, turn], 2)


class ViewKernel(Kernel):
    """Any kernel, for a ViewBatch: Gram matrices and mixes are the views', and `combine` gives a row for each image."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__(kernel.nearest)
        self.kernel, self.name = kernel, kernel.name
        self.zeros, self.to_grid, self.from_grid = kernel.zeros, kernel.to_grid, kernel.from_grid  # type: ignore[method-assign]

    def gram(self, grid: Grid, batch: Batch, tangent: Tensor | None = None) -> Tensor:
        if not isinstance(batch, ViewBatch):
            return self.kernel.gram(grid, batch, tangent)
        gram = self.kernel.gram(grid, batch.images, None if tangent is None else batch.per_image(tangent))
        for _ in range(2):
            gram = batch.view_columns(gram, tangent is not None).mT
        return batch.per_view(gram)

    def products(self, grid: Grid, batch: Batch, images: Reordered, tangent: Tensor | None = None) -> Tensor:
        assert isinstance(batch, ViewBatch)
        rows = self.kernel.products(grid, batch.images, images, None if tangent is None else batch.per_image(tangent))
        return batch.per_view(batch.view_columns(rows, tangent is not None))

    def inverse(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        return self.kernel.inverse(matrices)

    def combine(self, grid: Grid, batch: Batch, mix: Tensor, tangent: Tensor | None = None) -> Tensor:
        return self.kernel.combine(grid, *_as_images(batch, mix, tangent))

    def back_project(
        self, out: Grid, grid: Grid | None, batch: Batch, mix: Tensor, tangent: Tensor | None = None
    ) -> None:
        self.kernel.back_project(out, grid, *_as_images(batch, mix, tangent))


def _as_images(batch: Batch, mix: Tensor, tangent: Tensor | None) -> tuple[Batch, Tensor, Tensor | None]:
    return (batch.images, *batch.image_mix(mix, tangent)) if isinstance(batch, ViewBatch) else (batch, mix, tangent)
