"""The fused GPU kernel, in Triton.

One program takes one particle over a range of pixels, BLOCK at a time. A block's columns are two
(BLOCK, WIDTH) tiles in registers, real and imaginary, in the interface's order and padded with zeros.
Pixels that fall at x < 0 are held as their conjugates, which changes no inner product.

Triton calls pointers, arrays and run-time numbers alike tensors; here they are all a `Tile`.
"""

import math
from typing import Any

import triton
import triton.language as tl
from triton.language import tensor as Tile

GRAM, COMBINE, SPREAD, COLUMNS = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2), tl.constexpr(3)
_TAU = tl.constexpr(2 * math.pi)
_PRECISION = tl.constexpr("ieee")


@triton.jit
def _decode(stored: Tile, stride: Tile, gain: Tile, turns: Tile, live: Tile) -> Any:
    """The shifted image and the transfer function. `stored` and `gain` point at the block's pixels."""
    factor = tl.load(gain, live, 0.0)
    real = tl.load(stored, live, 0.0).to(tl.float32) * factor
    imag = tl.load(stored + stride, live, 0.0).to(tl.float32) * factor
    transfer = tl.load(stored + 2 * stride, live, 0.0).to(tl.float32) * factor
    angle = (tl.floor(turns + 0.5) - turns) * _TAU
    cosine, sine = tl.cos(angle), tl.sin(angle)
    return real * cosine - imag * sine, real * sine + imag * cosine, transfer


@triton.jit
def _locate(plane: Tile, kx: Tile, ky: Tile, oversampling: Tile, NEAREST: tl.constexpr) -> Any:
    """Each pixel's folded position in grid steps, and -1 where it was folded."""
    x = tl.load(plane) * kx + tl.load(plane + 1) * ky
    y = tl.load(plane + 2) * kx + tl.load(plane + 3) * ky
    z = tl.load(plane + 4) * kx + tl.load(plane + 5) * ky
    sign = tl.where(x < 0, -1.0, 1.0)
    scale = sign * oversampling
    x, y, z = x * scale, y * scale, z * scale
    if NEAREST:
        x, y, z = tl.floor(x + 0.5), tl.floor(y + 0.5), tl.floor(z + 0.5)
    return x, y, z, sign


@triton.jit
def _first_voxel(x: Tile, y: Tile, z: Tile, size: Tile) -> Any:
    """The 64-bit index of each pixel's first corner. Clamped as integers, so that even NaN stays inside."""
    half = size // 2
    column = tl.minimum(tl.maximum(tl.floor(x).to(tl.int32), 0), half - 1)
    row = tl.minimum(tl.maximum(tl.floor(y).to(tl.int32), -half), half - 2) + half
    section = tl.minimum(tl.maximum(tl.floor(z).to(tl.int32), -half), half - 2) + half
    return (section * size + row).to(tl.int64) * (half + 1) + column


@triton.jit
def _pairs(tile: Tile) -> Any:
    """The real and the imaginary parts of a tile in which they alternate."""
    return tl.split(tl.reshape(tile, (tile.shape[0], tile.shape[1] // 2, 2)))


@triton.jit
def _along_x(at: Tile, step: Tile, wanted: Tile, fx: Tile) -> Any:
    low = tl.load(at, wanted, 0.0)
    slope = tl.load(at + step, wanted, 0.0) - low
    return low + fx * slope, slope


@triton.jit
def _along_xy(at: Tile, step_x: Tile, step_y: Tile, wanted: Tile, fx: Tile, fy: Tile) -> Any:
    low, low_x = _along_x(at, step_x, wanted, fx)
    high, high_x = _along_x(at + step_y, step_x, wanted, fx)
    return low + fy * (high - low), low_x + fy * (high_x - low_x), high - low


@triton.jit
def _gather(
    source: Tile,
    size: Tile,
    floats: Tile,
    used_floats: Tile,
    x: Tile,
    y: Tile,
    z: Tile,
    live: Tile,
    WIDTH: tl.constexpr,
    NEAREST: tl.constexpr,
) -> Any:
    """The interpolated voxels (BLOCK, 2 * WIDTH), and their derivatives by a turn about x, y and z."""
    lane = tl.arange(0, 2 * WIDTH)[None, :]
    at = source + (_first_voxel(x, y, z, size) * floats)[:, None] + lane
    wanted = live[:, None] & (lane < used_floats)
    if NEAREST:
        value = tl.load(at, wanted, 0.0)
        by_x = tl.zeros_like(value)
        by_y, by_z = by_x, by_x
    else:
        fx, fy, fz = (x - tl.floor(x))[:, None], (y - tl.floor(y))[:, None], (z - tl.floor(z))[:, None]
        step_y = floats.to(tl.int64) * (size // 2 + 1)
        low, low_x, low_y = _along_xy(at, floats, step_y, wanted, fx, fy)
        high, high_x, high_y = _along_xy(at + step_y * size, floats, step_y, wanted, fx, fy)
        by_x, by_y, by_z = low_x + fz * (high_x - low_x), low_y + fz * (high_y - low_y), high - low
        value = low + fz * by_z
    x, y, z = x[:, None], y[:, None], z[:, None]
    return value, y * by_z - z * by_y, z * by_x - x * by_z, x * by_y - y * by_x


@triton.jit
def _weighted(real: Tile, imag: Tile, weights: Tile) -> Any:
    return tl.sum(real * weights[None, :], 1), tl.sum(imag * weights[None, :], 1)


@triton.jit
def _put(real: Tile, imag: Tile, index: Tile, new_real: Tile, new_imag: Tile) -> Any:
    """The tiles with one column replaced."""
    here = tl.arange(0, real.shape[1])[None, :] == index
    return tl.where(here, new_real[:, None], real), tl.where(here, new_imag[:, None], imag)


@triton.jit
def _put_turn(real: Tile, imag: Tile, index: Tile, turn: Tile, tangent: Tile, transfer: Tile) -> Any:
    turn_real, turn_imag = _pairs(turn)
    new_real, new_imag = _weighted(turn_real, turn_imag, tangent)
    return _put(real, imag, index, new_real * transfer, new_imag * transfer)


@triton.jit
def _scatter(
    out: Tile, size: Tile, floats: Tile, x: Tile, y: Tile, z: Tile, values: Tile, NEAREST: tl.constexpr
) -> None:
    """Add (BLOCK, lanes) floats around each pixel. Zeros are skipped, and with them all padding."""
    at = out + (_first_voxel(x, y, z, size) * floats)[:, None] + tl.arange(0, values.shape[1])[None, :]
    wanted = values != 0
    if NEAREST:
        tl.atomic_add(at, values, wanted, sem="relaxed")
    else:
        fx, fy, fz = x - tl.floor(x), y - tl.floor(y), z - tl.floor(z)
        step_y = floats.to(tl.int64) * (size // 2 + 1)
        for corner in tl.static_range(8):
            weight = (fx if corner % 2 else 1 - fx) * (fy if corner // 2 % 2 else 1 - fy)
            weight *= fz if corner // 4 else 1 - fz
            step = floats * (corner % 2) + step_y * (size * (corner // 4) + corner // 2 % 2)
            tl.atomic_add(at + step, values * weight[:, None], wanted, sem="relaxed")


# Triton would compile anew for each alignment of a pointer and for integers that are 1 or divisible by 16.
_GENERIC = (
    "data rows plane shift group gain pixels tangent mix out "
    "stride pixel_count span oversampling size vectors channels columns out_size out_floats out_channels"
)


@triton.jit(do_not_specialize=_GENERIC.split())
def sweep(
    data: Tile, rows: Tile, plane: Tile, shift: Tile, group: Tile, gain: Tile, pixels: Tile,  # the fields of a Batch
    stride: Tile, pixel_count: Tile, span: Tile, oversampling: Tile,  # stored pixels, used pixels, pixels per program
    source: Tile, size: Tile, vectors: Tile, channels: Tile,  # a voxel has `vectors` times 8 floats
    tangent: Tile, mix: Tile, columns: Tile,
    out: Tile, out_size: Tile, out_floats: Tile, out_channels: Tile,
    OPERATION: tl.constexpr, GRID: tl.constexpr, TANGENT: tl.constexpr, NEAREST: tl.constexpr,
    BLOCK: tl.constexpr, WIDTH: tl.constexpr, OUT_WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    """Programs are numbered by (particle, range of pixels, OUT_WIDTH output channels).

    `out` holds floats: (n, ranges, K, K) for GRAM, (n, p, 2) for COMBINE, and a grid for SPREAD. For COLUMNS it is
    (n, p, 2, out_floats), of which the first K are written.
    """
    particle, column = tl.program_id(0).to(tl.int64), tl.arange(0, WIDTH)
    start = tl.program_id(1) * span
    end = tl.minimum(start + span, pixel_count)
    data += tl.load(rows + particle) * 3 * stride
    gain += tl.load(group + particle) * pixel_count
    shift_x, shift_y = tl.load(shift + 2 * particle), tl.load(shift + 2 * particle + 1)
    if TANGENT:
        direction = tl.load(tangent + particle * channels + column, column < channels, 0.0)
    if OPERATION == GRAM:
        total = tl.zeros((WIDTH, WIDTH), tl.float32)
    elif OPERATION == COMBINE:
        weights = tl.load(mix + particle * columns + column, column < columns, 0.0)
    elif OPERATION == SPREAD:
        first_channel = tl.program_id(2) * OUT_WIDTH
        channel = first_channel + tl.arange(0, OUT_WIDTH)[None, :]
        used = (column[:, None] < columns) & (channel < out_channels)
        weights = tl.load(mix + (particle * columns + column[:, None]) * out_channels + channel, used, 0.0)
        end = tl.where(tl.max((weights != 0).to(tl.int32)) > 0, end, start)

    while start < end:
        pixel = start + tl.arange(0, BLOCK)
        live = pixel < end
        start += BLOCK
        kx, ky = tl.load(pixels + pixel, live, 0.0), tl.load(pixels + pixel_count + pixel, live, 0.0)
        image_real, image_imag, transfer = _decode(
            data + pixel, stride, gain + pixel, kx * shift_x + ky * shift_y, live
        )
        x, y, z, sign = _locate(plane + 6 * particle, kx, ky, oversampling, NEAREST)

        if GRID:
            used_floats = 8 * ((channels + 3) // 4)
            value, turn_x, turn_y, turn_z = _gather(
                source, size, 8 * vectors, used_floats, x, y, z, live, WIDTH, NEAREST
            )
            real, imag = _pairs(value * transfer[:, None])
        else:
            real = tl.zeros((BLOCK, WIDTH), tl.float32)
            imag = real
        if TANGENT:
            predicted_real, predicted_imag = _weighted(real, imag, direction)
            rate_real, rate_imag = -_TAU * sign * predicted_imag, _TAU * sign * predicted_real
            real, imag = _put(real, imag, channels + 2, kx * rate_real, kx * rate_imag)
            real, imag = _put(real, imag, channels + 3, ky * rate_real, ky * rate_imag)
            real, imag = _put_turn(real, imag, channels + 4, turn_x, direction, transfer)
            real, imag = _put_turn(real, imag, channels + 5, turn_y, direction, transfer)
            real, imag = _put_turn(real, imag, channels + 6, turn_z, direction, transfer)
        real, imag = _put(real, imag, channels, image_real, image_imag * sign)
        real, imag = _put(real, imag, channels + 1, transfer, tl.zeros_like(transfer))

        if OPERATION == GRAM:
            products = tl.dot(tl.trans(real), real, input_precision=_PRECISION)
            total += tl.dot(tl.trans(imag), imag, products, input_precision=_PRECISION)
        elif OPERATION == COMBINE:
            sum_real, sum_imag = _weighted(real, imag, weights)
            tl.store(out + 2 * (particle * pixel_count + pixel), sum_real, live)
            tl.store(out + 2 * (particle * pixel_count + pixel) + 1, sum_imag * sign, live)
        elif OPERATION == COLUMNS:
            at = out + (2 * out_floats * (particle * pixel_count + pixel))[:, None] + column[None, :]
            stored = live[:, None] & (column[None, :] < columns)
            tl.store(at, real, stored)
            tl.store(at + out_floats, imag, stored)
        else:
            mixed_real = tl.dot(real, weights, input_precision=_PRECISION)
            mixed_imag = tl.dot(imag, weights, input_precision=_PRECISION)
            mixed = tl.interleave(mixed_real, mixed_imag) * transfer[:, None]
            # A weight that is not finite must not turn padding into NaN, which would be written past the voxel.
            mixed = tl.where(2 * first_channel + tl.arange(0, 2 * OUT_WIDTH)[None, :] < 2 * out_channels, mixed, 0.0)
            _scatter(out + 2 * first_channel, out_size, out_floats, x, y, z, mixed, NEAREST)

    if OPERATION == GRAM:
        out += (particle * tl.num_programs(1) + tl.program_id(1)) * columns * columns
        used = (column[:, None] < columns) & (column[None, :] < columns)
        tl.store(out + column[:, None] * columns + column[None, :], total, used)
