"""The fused GPU kernel's host side: sizes the tiles and launches the Triton code. Nothing here waits for the device."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from relion_solvar.kernels import triton_loops
from relion_solvar.kernels.gridding import LANES, Grid
from relion_solvar.kernels.interface import IMAGE, TRANSFER, Batch, Kernel, column_count

# For each width of tile: its pixels, and the warps that share it. None of these spills registers on sm_80 or sm_90.
TILES = {16: (16, 4), 32: (16, 8), 64: (16, 8)}
MAX_COLUMNS = max(TILES)
_OUT_WIDTHS = (16, 32)  # channels that one program back-projects; tl.dot needs at least 16
_PROGRAMS = 8192  # enough to fill the largest GPU several times over
_MIN_SPAN = 256  # pixels per program
_BLOCK_CHANNELS = (MAX_COLUMNS - 7) // LANES * LANES  # whole vectors, with room for the other columns
_WRITTEN_FLOATS = 1 << 26  # of the columns that a wide Gram matrix holds at once


@dataclass(frozen=True)
class _Block:
    """Some of a grid's channels. Its k columns add to the whole's K: derivatives are sums over the blocks."""

    grid: Grid  # shares the whole's memory
    tangent: Tensor | None
    places: Tensor  # (k, K) 1 where a column adds to one of the whole's


def _blocks(grid: Grid, tangent: Tensor | None) -> list[_Block]:
    identity, blocks = torch.eye(column_count(grid.channels, tangent), device=grid.values.device), []
    for start in range(0, grid.channels, _BLOCK_CHANNELS):
        end = min(start + _BLOCK_CHANNELS, grid.channels)
        places = torch.cat([identity[start:end], identity[grid.channels :]])
        if start:  # the first block has given the image and the transfer function
            places[end - start + IMAGE].zero_()
            places[end - start + TRANSFER].zero_()
        part = replace(grid, values=grid.values[..., start:], channels=end - start)
        blocks.append(_Block(part, None if tangent is None else tangent[:, start:end], places))
    return blocks


class TritonKernel(Kernel):
    """More than `MAX_COLUMNS` columns do not fit in registers, and are then taken a block of channels at a time."""

    name = "triton"

    def gram(self, grid: Grid, batch: Batch, tangent: Tensor | None = None) -> Tensor:
        columns = column_count(grid.channels, tangent)
        if columns > MAX_COLUMNS:
            return self._wide_gram(_blocks(grid, tangent), batch)
        parts = batch.plane.new_empty((len(batch), _ranges(batch)[0], columns, columns))
        self._launch(triton_loops.GRAM, grid, batch, tangent, None, parts)
        return parts.sum(1)

    def combine(self, grid: Grid, batch: Batch, mix: Tensor, tangent: Tensor | None = None) -> Tensor:
        if mix.shape[1] > MAX_COLUMNS:
            first, *others = _blocks(grid, tangent)
            total = self.combine(first.grid, batch, mix @ first.places.T, first.tangent)
            for block in others:
                total += self.combine(block.grid, batch, mix @ block.places.T, block.tangent)
            return total
        sums = batch.plane.new_empty((len(batch), batch.pixel_count, 2))
        self._launch(triton_loops.COMBINE, grid, batch, tangent, mix, sums)
        return torch.view_as_complex(sums)

    def back_project(
        self, out: Grid, grid: Grid | None, batch: Batch, mix: Tensor, tangent: Tensor | None = None
    ) -> None:
        if grid is None or mix.shape[1] <= MAX_COLUMNS:
            self._launch(triton_loops.SPREAD, grid, batch, tangent, mix, out)
            return
        for block in _blocks(grid, tangent):
            self._launch(triton_loops.SPREAD, block.grid, batch, block.tangent, block.places @ mix, out)

    def _wide_gram(self, blocks: list[_Block], batch: Batch) -> Tensor:
        """Products reach across blocks, so a few particles' columns are written out side by side and multiplied."""
        places = torch.cat([block.places for block in blocks])
        step, grams = max(_WRITTEN_FLOATS // (2 * batch.pixel_count * len(places)), 1), []
        for start in range(0, max(len(batch), 1), step):
            part, first = slice(start, start + step), 0
            few = batch.part(part)
            columns = places.new_empty((len(few), 2 * batch.pixel_count, len(places)))
            for block in blocks:
                tangent = None if block.tangent is None else block.tangent[part]
                self._launch(triton_loops.COLUMNS, block.grid, few, tangent, None, columns[..., first:])
                first += len(block.places)
            grams.append(places.T @ (columns.mT @ columns) @ places)
        return torch.cat(grams)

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
                oversampling=float(source.oversampling),
                source=torch.view_as_real(source.values),
                size=source.values.shape[0],
                vectors=source.values.stride(2) // LANES,
                channels=channels,
                tangent=unused if tangent is None else tangent.contiguous(),
                mix=unused if mix is None else mix.contiguous(),
                columns=columns,
                out=floats,
                out_size=0 if target is None else target.values.shape[0],
                out_floats=floats.stride(1) if target is None else 2 * target.values.shape[3],
                out_channels=out_channels,
                OPERATION=operation.value,
                GRID=grid is not None,
                TANGENT=tangent is not None,
                NEAREST=self.nearest,
                BLOCK=block,
                WIDTH=width,
                OUT_WIDTH=out_width,
                num_warps=warps,
                maxnreg=255,  # left to itself, the assembler spills to stay within 128 registers
                num_stages=1,
                enable_fp_fusion=True,
            )


def _ranges(batch: Batch) -> tuple[int, int]:
    """Into how many ranges a particle's pixels are cut, and their length."""
    wanted = math.ceil(_PROGRAMS / max(len(batch), 1))
    span = _MIN_SPAN * max(math.ceil(batch.pixel_count / (wanted * _MIN_SPAN)), 1)
    return math.ceil(batch.pixel_count / span), span
