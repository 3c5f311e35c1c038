"""The kernels in plain torch. They run on any device, and define what the fused kernels must give."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from relion_solvar.kernels.gridding import Grid
from relion_solvar.kernels.interface import Batch, Kernel, column_count

_ELEMENTS = {"cpu": 1 << 21}  # of one (particles, pixels, columns) tensor
_ELEMENTS_ELSEWHERE = 1 << 25


def _parts(batch: Batch, columns: int) -> Iterator[slice]:
    elements = _ELEMENTS.get(batch.rows.device.type, _ELEMENTS_ELSEWHERE)
    step = max(1, elements // (batch.pixel_count * columns))
    return (slice(start, start + step) for start in range(0, max(len(batch), 1), step))


class TorchKernel(Kernel):
    name = "torch"

    def gram(self, grid: Grid, batch: Batch, tangent: Tensor | None = None) -> Tensor:
        grams = []
        for part in _parts(batch, column_count(grid.channels, tangent)):
            columns, _, _ = self._columns(grid, batch, tangent, part)
            real = torch.view_as_real(columns).permute(0, 2, 1, 3).flatten(2)
            grams.append(real @ real.mT)
        return torch.cat(grams)

    def combine(self, grid: Grid, batch: Batch, mix: Tensor, tangent: Tensor | None = None) -> Tensor:
        parts = _parts(batch, mix.shape[1])
        return torch.cat([(self._columns(grid, batch, tangent, part)[0] * mix[part, None]).sum(2) for part in parts])

    def back_project(
        self, out: Grid, grid: Grid | None, batch: Batch, mix: Tensor, tangent: Tensor | None = None
    ) -> None:
        for part in _parts(batch, max(mix.shape[1:])):
            columns, transfer, points = self._columns(grid, batch, tangent, part)
            self.deposit(out, points, columns @ mix[part].to(columns.dtype) * transfer[..., None])

    def _columns(
        self, grid: Grid | None, batch: Batch, tangent: Tensor | None, part: slice
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The columns (n, p, K), the transfer function (n, p) and the points (n, p, 3) in shells."""
        batch = batch.part(part)
        data = batch.data[:, :, : batch.pixel_count].index_select(0, batch.rows).float()
        data = data * batch.gain.index_select(0, batch.group)[:, None]
        angle = -2 * math.pi * batch.shift @ batch.pixels
        image = torch.complex(data[:, 0], data[:, 1]) * torch.complex(angle.cos(), angle.sin())
        transfer = data[:, 2]
        points = (batch.plane @ batch.pixels).mT
        columns = [image[..., None], transfer[..., None].to(image.dtype)]
        if grid is not None:
            slices = self.sample(grid, points) * transfer[..., None]
            columns.insert(0, slices)
            if tangent is not None:
                prediction = (slices * tangent[part, None]).sum(2, keepdim=True)
                slope = self.slope(grid, points, tangent[part]) * transfer[..., None]
                columns.append(2j * math.pi * batch.pixels.T * prediction)
                columns.append(torch.linalg.cross(points.to(slope.dtype), slope))
        return torch.cat(columns, 2), transfer, points

    def sample(self, grid: Grid, points: Tensor) -> Tensor:
        """(n, p, c) values at (n, p, 3) points."""
        values = 0.0 * points[..., :1]
        for index, weights, _ in self._corners(grid, points):
            values = values + _read(grid, index) * weights.prod(-1, keepdim=True)
        return _unfold(values, points)

    def slope(self, grid: Grid, points: Tensor, tangent: Tensor) -> Tensor:
        """(n, p, 3) derivative of the tangent-weighted sum of channels by the point, per shell."""
        slope = 0.0 * points
        for index, weights, side in self._corners(grid, points):
            others = weights.roll(1, -1) * weights.roll(2, -1)
            slope = slope + (_read(grid, index) * tangent[:, None]).sum(2, keepdim=True) * others * side
        return _unfold(slope, points) * torch.where(points[..., :1] < 0, -grid.oversampling, grid.oversampling)

    def deposit(self, out: Grid, points: Tensor, values: Tensor) -> None:
        """The adjoint of `sample`: add (n, p, c) values at (n, p, 3) points."""
        lanes = out.values.shape[-1]
        real = torch.view_as_real(_unfold(values, points)).flatten(2)
        real = torch.nn.functional.pad(real, (0, 2 * (lanes - out.channels)))
        target = torch.view_as_real(out.values).view(-1, 2 * lanes)
        for index, weights, _ in self._corners(out, points):
            target.index_add_(0, index.flatten(), (real * weights.prod(-1, keepdim=True)).flatten(0, 1))

    def _corners(self, grid: Grid, points: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each neighbour: its voxel (n, p), its weight along each axis (n, p, 3) and its side (3,), -1 or 1."""
        size, _, width, _ = grid.values.shape
        folded = torch.where(points[..., :1] < 0, -points, points) * grid.oversampling
        floor = (folded + 0.5).floor() if self.nearest else folded.floor()
        fraction = torch.zeros_like(folded) if self.nearest else folded - floor
        x, y, z = floor.long().unbind(-1)
        row = (z + size // 2).clamp(0, size - 2) * size + (y + size // 2).clamp(0, size - 2)
        first = row * width + x.clamp(0, width - 2)
        axes = torch.arange(3, device=points.device)
        for corner in range(1 if self.nearest else 8):
            upper = (corner // 2**axes) % 2
            offset = (corner & 1) + ((corner >> 1 & 1) + (corner >> 2) * size) * width
            yield first + offset, torch.where(upper == 1, fraction, 1 - fraction), 2 * upper - 1


def _read(grid: Grid, index: Tensor) -> Tensor:
    rows = grid.values.flatten(0, 2).index_select(0, index.flatten())
    return rows.unflatten(0, index.shape)[..., : grid.channels]


def _unfold(values: Tensor, points: Tensor) -> Tensor:
    return torch.complex(values.real, torch.where(points[..., :1] < 0, -values.imag, values.imag))
