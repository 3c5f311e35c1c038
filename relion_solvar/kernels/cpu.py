"""The fused CPU kernel: lays tensors out for the compiled loops, and shares the work between threads."""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from relion_solvar.kernels import loops, simd
from relion_solvar.kernels.gridding import Grid, padded
from relion_solvar.kernels.interface import Batch, Kernel, Reordered
from relion_solvar.threads import pool

_TASK_PARTICLES = 512
_MANY_PIXELS = 4096  # from which each thread gets more rings, to even out their work
_NO_GRID = np.zeros((2, 2, 2, 0), np.float32)
_NO_IMAGES = tuple(np.zeros((0, 0), kind) for kind in (np.complex64, np.int64, np.float32))


class NumbaKernel(Kernel):
    name = "numba"

    def gram(self, grid: Grid, batch: Batch, tangent: Tensor | None = None) -> Tensor:
        return self._gram(grid, batch, tangent, _NO_IMAGES)

    def products(self, grid: Grid, batch: Batch, images: Reordered, tangent: Tensor | None = None) -> Tensor:
        rows, values, count = [], images.values.numpy(), len(images.source)
        for pair in ([first, min(first + 1, count - 1)] for first in range(0, count, 2)):
            gram = self._gram(grid, batch, tangent, (values, images.source.numpy()[pair], images.sign.numpy()[pair]))
            rows.append(gram[:, grid.channels : grid.channels + 2])
        return torch.cat(rows, 1)[:, :count]

    def inverse(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        matrices, pivots = matrices.contiguous(), matrices.new_empty(matrices.shape[:2])
        threads = torch.get_num_threads()
        parts = (np.array_split(each.numpy(), threads) for each in (matrices, pivots))
        list(pool(threads).map(loops.invert, *parts))
        return matrices, pivots.log_().sum(1)

    def combine(self, grid: Grid, batch: Batch, mix: Tensor, tangent: Tensor | None = None) -> Tensor:
        used = _used_columns(grid.channels, tangent)
        weights = np.zeros((len(batch), padded(used[-1] + 1)), np.float32)
        weights[:, used] = mix.numpy()
        out = np.empty((len(batch), batch.pixel_count), np.complex64)
        self._run(loops.combine, grid, grid, batch, tangent, _particle_tasks(len(batch)), weights, out)
        return torch.from_numpy(out)

    def back_project(
        self, out: Grid, grid: Grid | None, batch: Batch, mix: Tensor, tangent: Tensor | None = None
    ) -> None:
        if len(batch) == 0:
            return
        channels = 0 if grid is None else grid.channels
        used, target = _used_columns(channels, tangent), _floats(out)
        weights = np.ascontiguousarray(torch.nn.functional.pad(mix, (0, padded(out.channels) - out.channels)))
        rings, units = _rings(batch, out.oversampling), _units(target)
        for apart in (rings[::2], rings[1::2]):
            arguments = used, weights, target, units, units[(len(units) - 1) // len(loops.TRIPLE) * len(loops.TRIPLE) :]
            self._run(loops.back_project, grid, out, batch, tangent, reversed(apart), *arguments)

    def _gram(self, grid: Grid, batch: Batch, tangent: Tensor | None, images: loops.Arrays) -> Tensor:
        used, tasks = _used_columns(grid.channels, tangent), _particle_tasks(len(batch))
        out = np.empty((len(batch), len(used), len(used)), np.float32)
        self._run(loops.gram, grid, grid, batch, tangent, tasks, _first_pixel(batch), used, images, out)
        return torch.from_numpy(out)

    def _run(
        self,
        loop: Callable[..., None],
        grid: Grid | None,
        target: Grid,
        batch: Batch,
        tangent: Tensor | None,
        tasks: Iterable[tuple[int, int]],
        *arguments: Any,
    ) -> None:
        values = _NO_GRID if grid is None else _floats(grid)
        tangents = np.zeros((len(batch), 0 if tangent is None else values.shape[3]), np.float32)
        if tangent is not None:
            tangents[:, : 2 * tangent.shape[1]] = tangent.numpy().repeat(2, axis=1)
        source = values, self.nearest, tangents, _units(values), () if tangent is None else (0,)
        plane = batch.plane * target.oversampling  # in steps of the grid
        fields = batch.data.view(torch.int16), batch.rows, plane, batch.shift, batch.group, batch.gain
        arrays = tuple(field.contiguous().numpy() for field in (*fields, batch.pixels))

        def work(task: tuple[int, int]) -> None:
            loop(source, arrays, *task, loops.new_scratch(source, 2 * padded(target.channels)), *arguments)

        list(pool(torch.get_num_threads()).map(work, tasks))


def _floats(grid: Grid) -> np.ndarray:
    return grid.values.numpy().view(np.float32)


def _units(floats: np.ndarray) -> simd.Count:
    return (0,) * (floats.shape[3] // simd.UNIT)


def _used_columns(channels: int, tangent: Tensor | None) -> np.ndarray:
    """Where the interface's columns lie among the padded ones."""
    return np.concatenate([np.arange(channels), padded(channels) + np.arange(2 if tangent is None else 7)])


def _first_pixel(batch: Batch) -> int:
    """That has any gain. A pass over outer shells alone need not visit the others."""
    return int(batch.gain.numpy().any(0).argmax()) if batch.pixel_count else 0


def _particle_tasks(count: int) -> list[tuple[int, int]]:
    threads = torch.get_num_threads()
    tasks = threads * math.ceil(count / (threads * _TASK_PARTICLES))
    return list(pairwise(np.linspace(0, count, tasks + 1).astype(int).tolist()))


def _rings(batch: Batch, oversampling: float) -> list[tuple[int, int]]:
    """Ranges of pixels so wide that a ring and the next but one share no voxel.

    Threads then write into one grid with no locks and no private copies, and in a fixed order.
    """
    threads, first, count = torch.get_num_threads(), _first_pixel(batch), batch.pixel_count
    if threads == 1:
        return [(first, count)]
    u, v = batch.plane.numpy().transpose(2, 1, 0)
    uu, vv, uv = (u * u).sum(0), (v * v).sum(0), (u * v).sum(0)
    middle, spread = (uu + vv) / 2, np.hypot((uu - vv) / 2, uv)
    least, most = np.sqrt(np.maximum(middle - spread, 0).min()), np.sqrt((middle + spread).max())
    radius = np.hypot(*batch.pixels.numpy())
    reach = most * np.maximum.accumulate(radius) + 2 * math.sqrt(3) / oversampling  # of pixels up to here
    floor = least * np.minimum.accumulate(radius[::-1])[::-1]  # of pixels from here on
    step = max(math.ceil((count - first) / (threads * (2 if count < _MANY_PIXELS else 4))), 1)
    edges = [first, min(first + step, count)]
    while edges[-1] < count:
        clear = int(np.searchsorted(floor, reach[edges[-1] - 1]))
        edges.append(min(max(edges[-1] + step, clear), count))
    return list(pairwise(edges))
