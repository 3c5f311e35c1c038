"""The fused GPU kernel's host side: sizes the tiles and launches the Triton code. Nothing here waits for the device."""

import math
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from relion_solvar.kernels import triton_loops
from relion_solvar.kernels.gridding import LANES, Grid
from relion_solvar.kernels.interface import Batch, column_count
from relion_solvar.kernels.reference import TorchKernel

# For each width of tile: its pixels, and the warps that share it. None of these spills registers on sm_80 or sm_90.
TILES = {16: (16, 4), 32: (16, 8), 64: (16, 8)}
MAX_COLUMNS = max(TILES)
_OUT_WIDTHS = (16, 32)  # channels that one program back-projects; tl.dot needs at least 16
_PROGRAMS = 8192  # enough to fill the largest GPU several times over
_MIN_SPAN = 256  # pixels per program


class TritonKernel(TorchKernel):
    """More than `MAX_COLUMNS` columns do not fit in registers, and are left to the torch kernel."""

    name = "triton"

    def gram(self, grid: Grid, batch: Batch, tangent: Tensor | None = None) -> Tensor:
        columns = column_count(grid.channels, tangent)
        if columns > MAX_COLUMNS:
            return super().gram(grid, batch, tangent)
        parts = batch.plane.new_empty((len(batch), _ranges(batch)[0], columns, columns))
        self._launch(triton_loops.GRAM, grid, batch, tangent, None, parts)
        return parts.sum(1)

    def combine(self, grid: Grid, batch: Batch, mix: Tensor, tangent: Tensor | None = None) -> Tensor:
        if column_count(grid.channels, tangent) > MAX_COLUMNS:
            return super().combine(grid, batch, mix, tangent)
        sums = batch.plane.new_empty((len(batch), batch.pixel_count, 2))
        self._launch(triton_loops.COMBINE, grid, batch, tangent, mix, sums)
        return torch.view_as_complex(sums)

    def back_project(
        self, out: Grid, grid: Grid | None, batch: Batch, mix: Tensor, tangent: Tensor | None = None
    ) -> None:
        if mix.shape[1] > MAX_COLUMNS:
            super().back_project(out, grid, batch, mix, tangent)
        else:
            self._launch(triton_loops.SPREAD, grid, batch, tangent, mix, out)

    def _launch(
        self,
        operation: Any,
        grid: Grid | None,
        batch: Batch,
        tangent: Tensor | None,
        mix: Tensor | None,
        out: Tensor | Grid,
    ) -> None:
        if len(batch) == 0:
            return
        channels = 0 if grid is None else grid.channels
        columns = column_count(channels, tangent)
        width = min(width for width in TILES if width >= columns)
        (block, warps), (ranges, span) = TILES[width], _ranges(batch)
        target = out if isinstance(out, Grid) else None
        out_channels = 1 if target is None else target.channels
        out_width = next((each for each in _OUT_WIDTHS if each >= out_channels), _OUT_WIDTHS[-1])
        source = grid or target
        assert source is not None
        floats = torch.view_as_real(out.values) if isinstance(out, Grid) else out
        unused = batch.plane  # stands in for absent tensors, and is not read in their place
        fields = batch.data, batch.rows, batch.plane, batch.shift, batch.group, batch.gain, batch.pixels
        # Particles vary fastest, so programs that run together read the same shells of nearly the same plane.
        programs = len(batch), ranges, math.ceil(out_channels / out_width)
        with torch.cuda.device(floats.device) if floats.is_cuda else nullcontext():
            triton_loops.sweep[programs](
                *(field.contiguous() for field in fields),
                stride=batch.data.shape[2],
                pixel_count=batch.pixel_count,
                span=span,
                oversampling=source.oversampling,
                source=torch.view_as_real(source.values),
                size=source.values.shape[0],
                vectors=source.values.shape[3] // LANES,
                channels=channels,
                tangent=unused if tangent is None else tangent.contiguous(),
                mix=unused if mix is None else mix.contiguous(),
                columns=columns,
                out=floats,
                out_size=0 if target is None else target.values.shape[0],
                out_floats=0 if target is None else 2 * target.values.shape[3],
                out_channels=out_channels,
                OPERATION=operation.value,
                GRID=grid is not None,
                TANGENT=tangent is not None,
                NEAREST=self.nearest,
                BLOCK=block,
                WIDTH=width,
                OUT_WIDTH=out_width,
                num_warps=warps,
                num_stages=1,
                enable_fp_fusion=True,
            )


def _ranges(batch: Batch) -> tuple[int, int]:
    """Into how many ranges a particle's pixels are cut, and their length."""
    wanted = math.ceil(_PROGRAMS / max(len(batch), 1))
    span = _MIN_SPAN * max(math.ceil(batch.pixel_count / (wanted * _MIN_SPAN)), 1)
    return math.ceil(batch.pixel_count / span), span
