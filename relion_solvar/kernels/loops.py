"""The compiled loops of the CPU kernel.

Work is cut into blocks of neighbouring shells. A block is done for many particles before the next one
starts, and particles come sorted by viewing direction, so the voxels in use stay in the cache.

A block's columns lie in `columns[pixel, 2 * K]` as (real, imaginary) pairs, with K padded:
the grid's lanes, then (image, transfer, shift x, shift y), then with a tangent (turn x, y, z, prediction).
Pixels that fall at x < 0 are held as their conjugates, which changes no inner product.
"""

import math
from typing import Any

import numba
import numpy as np
from numpy import float32, int32, ndarray

from relion_solvar.kernels.gridding import aligned_zeros
from relion_solvar.kernels.simd import WIDTH, load, prefetch, splat, splat_pair, store, sums, widen, zero

BLOCK = 128  # pixels whose columns stay in the first-level cache
AHEAD = 8  # pixels by which prefetching leads

# Rows of the scratch array `work[row, pixel]`. Rows 0 to 7 are the corner weights times the transfer function.
REAL, IMAG, TRANSFER, SIGN, FX, FY, FZ, QX, QY, QZ = range(8, 18)
WORK_ROWS = 18

Arrays = tuple[ndarray, ...]  # the fields of a Batch in order, or `new_scratch`
# A number given as the length of a tuple is part of its type. Loops over channels are thus compiled for
# each length and unrolled, which doubles their speed.
Count = tuple[int, ...]
# The grid as floats, its oversampling, nearest or not, the tangents, vectors in a voxel, 1 with a tangent.
Source = tuple[ndarray, int, bool, ndarray, Count, Count]

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nsz"}}
# Inner functions allocate nothing, so they need no reference counts.
_INLINED: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
_entry = numba.njit(**_OPTIONS, cache=True)
_inner = numba.njit(**_OPTIONS, **_INLINED)


@_inner
def _decode(batch: Arrays, i: int, start: int, count: int, work: ndarray) -> None:
    """Fill in the shifted image and the transfer function."""
    data, rows, _, shift, group, gain, pixels = batch
    real, imag, transfer = data[rows[i], 0, start:], data[rows[i], 1, start:], data[rows[i], 2, start:]
    factor, kx, ky = gain[group[i], start:], pixels[0, start:], pixels[1, start:]
    sx, sy = shift[i, 0], shift[i, 1]
    for p in range(count):
        turns = kx[p] * sx + ky[p] * sy
        x = (turns - np.floor(turns + float32(0.5))) * float32(-math.pi)  # half the angle, within +-pi/2
        xx = x * x
        s = float32(1 / 120) + xx * (float32(-1 / 5040) + xx * float32(1 / 362880))
        s = x * (float32(1) + xx * (float32(-1 / 6) + xx * s))
        c = float32(1 / 24) + xx * (float32(-1 / 720) + xx * (float32(1 / 40320) - xx * float32(1 / 3628800)))
        c = float32(1) + xx * (float32(-0.5) + xx * c)
        sine, cosine = float32(2) * s * c * factor[p], (c * c - s * s) * factor[p]
        a, b = widen(real[p]), widen(imag[p])
        work[REAL * BLOCK + p] = a * cosine - b * sine
        work[IMAG * BLOCK + p] = a * sine + b * cosine
        work[TRANSFER * BLOCK + p] = widen(transfer[p]) * factor[p]


@_inner
def _locate(batch: Arrays, i: int, start: int, count: int, oversampling: int, nearest: bool, work: ndarray) -> None:
    """Fill in each pixel's folded position in grid steps, its fractions and its corner weights."""
    plane, kx, ky = batch[2][i], batch[6][0, start:], batch[6][1, start:]
    xx, xy, yx, yy, zx, zy = plane[0, 0], plane[0, 1], plane[1, 0], plane[1, 1], plane[2, 0], plane[2, 1]
    one, scale = float32(1), float32(oversampling)
    for p in range(count):
        x = xx * kx[p] + xy * ky[p]
        sign = -one if x < 0 else one
        x, y, z = x * sign * scale, (yx * kx[p] + yy * ky[p]) * sign * scale, (zx * kx[p] + zy * ky[p]) * sign * scale
        if nearest:
            x, y, z = np.floor(x + float32(0.5)), np.floor(y + float32(0.5)), np.floor(z + float32(0.5))
        fx, fy, fz = x - np.floor(x), y - np.floor(y), z - np.floor(z)
        work[SIGN * BLOCK + p] = sign
        work[QX * BLOCK + p], work[QY * BLOCK + p], work[QZ * BLOCK + p] = x, y, z
        work[FX * BLOCK + p], work[FY * BLOCK + p], work[FZ * BLOCK + p] = fx, fy, fz
        low, high = work[TRANSFER * BLOCK + p] * (one - fz), work[TRANSFER * BLOCK + p] * fz
        a, b, c, d = low * (one - fy), low * fy, high * (one - fy), high * fy
        work[0 * BLOCK + p], work[1 * BLOCK + p] = a * (one - fx), a * fx
        work[2 * BLOCK + p], work[3 * BLOCK + p] = b * (one - fx), b * fx
        work[4 * BLOCK + p], work[5 * BLOCK + p] = c * (one - fx), c * fx
        work[6 * BLOCK + p], work[7 * BLOCK + p] = d * (one - fx), d * fx


@_inner
def _address(grid: ndarray, count: int, work: ndarray, offsets: ndarray) -> None:
    """Fill in the index of each pixel's first corner. Clamped as integers, so that even NaN stays inside."""
    size, width, floats = int32(grid.shape[0]), int32(grid.shape[2]), grid.shape[3]
    half, last = int32(size // 2), int32(size - 2)
    for p in range(count):
        x = min(max(int32(np.floor(work[QX * BLOCK + p])), int32(0)), int32(width - 2))
        y = min(max(int32(int32(np.floor(work[QY * BLOCK + p])) + half), int32(0)), last)
        z = min(max(int32(int32(np.floor(work[QZ * BLOCK + p])) + half), int32(0)), last)
        offsets[p] = (int32(z * size + y) * width + x) * floats
    for p in range(count, count + AHEAD):
        offsets[p] = 0


@_inner
def _fetch(grid: ndarray, at: int, dx: int, dy: int, dz: int) -> None:
    for line in range(at, at + 2 * dx, 16):
        prefetch(grid, line)
        prefetch(grid, line + dy)
        prefetch(grid, line + dz)
        prefetch(grid, line + dz + dy)


@_inner
def _weights(work: ndarray, p: int) -> tuple[Any, ...]:
    return (
        splat(work, p), splat(work, BLOCK + p), splat(work, 2 * BLOCK + p), splat(work, 3 * BLOCK + p),
        splat(work, 4 * BLOCK + p), splat(work, 5 * BLOCK + p), splat(work, 6 * BLOCK + p), splat(work, 7 * BLOCK + p),
    )  # fmt: skip


@_inner
def _corners(grid: ndarray, at: int, dx: int, dy: int, dz: int) -> tuple[Any, ...]:
    return (
        load(grid, at), load(grid, at + dx), load(grid, at + dy), load(grid, at + dy + dx),
        load(grid, at + dz), load(grid, at + dz + dx), load(grid, at + dz + dy), load(grid, at + dz + dy + dx),
    )  # fmt: skip


@_inner
def _blend(w: tuple[Any, ...], v: tuple[Any, ...]) -> Any:
    return (w[0] * v[0] + w[1] * v[1] + w[2] * v[2] + w[3] * v[3]) + (
        w[4] * v[4] + w[5] * v[5] + w[6] * v[6] + w[7] * v[7]
    )


@_inner
def _gather(grid: ndarray, dx: int, count: int, scratch: Arrays) -> None:
    """Interpolate the slices. `dx` is the number of floats in a voxel."""
    work, offsets, columns, _ = scratch
    stride, dy = dx + WIDTH, dx * grid.shape[2]
    dz = dy * grid.shape[1]
    for p in range(count):
        _fetch(grid, offsets[p + AHEAD], dx, dy, dz)
        w, at = _weights(work, p), offsets[p]
        for lane in range(0, dx, WIDTH):
            store(columns, p * stride + lane, _blend(w, _corners(grid, at + lane, dx, dy, dz)))


@_inner
def _gather_turns(grid: ndarray, dx: int, tangent: ndarray, count: int, scratch: Arrays) -> None:
    """As `_gather`, and from the same corners the prediction and its derivatives by the three turns."""
    work, offsets, columns, _ = scratch
    stride, dy = dx + 2 * WIDTH, dx * grid.shape[2]
    dz = dy * grid.shape[1]
    for p in range(count):
        _fetch(grid, offsets[p + AHEAD], dx, dy, dz)
        w, at = _weights(work, p), offsets[p]
        u0 = u1 = u2 = u3 = u4 = u5 = u6 = u7 = zero()
        for lane in range(0, dx, WIDTH):
            v, t = _corners(grid, at + lane, dx, dy, dz), load(tangent, lane)
            store(columns, p * stride + lane, _blend(w, v))
            u0, u1, u2, u3 = u0 + t * v[0], u1 + t * v[1], u2 + t * v[2], u3 + t * v[3]
            u4, u5, u6, u7 = u4 + t * v[4], u5 + t * v[5], u6 + t * v[6], u7 + t * v[7]
        fx, fy, fz = splat(work, FX * BLOCK + p), splat(work, FY * BLOCK + p), splat(work, FZ * BLOCK + p)
        z0, z1, z2, z3 = u4 - u0, u5 - u1, u6 - u2, u7 - u3
        u0, u1, u2, u3 = u0 + fz * z0, u1 + fz * z1, u2 + fz * z2, u3 + fz * z3
        y0, y1 = u2 - u0, u3 - u1
        u0, z0, z1 = u0 + fy * y0, z0 + fy * (z2 - z0), z1 + fy * (z3 - z1)
        gx, gy, gz = u1 + fy * y1 - u0, y0 + fx * (y1 - y0), z0 + fx * (z1 - z0)
        x, y, z = splat(work, QX * BLOCK + p), splat(work, QY * BLOCK + p), splat(work, QZ * BLOCK + p)
        turns = sums(y * gz - z * gy, z * gx - x * gz, x * gy - y * gx, u0 + fx * gx)
        store(columns, p * stride + dx + WIDTH, turns * splat(work, TRANSFER * BLOCK + p))


@_inner
def _fill(source: Source, batch: Arrays, i: int, start: int, count: int, scratch: Arrays) -> None:
    """Fill in the columns of particle i over one block of pixels, and zeros up to a multiple of 4 pixels."""
    grid, oversampling, nearest, tangents, vectors, turning = source
    work, offsets, columns, _ = scratch
    floats, stride = WIDTH * len(vectors), _stride(source)
    _decode(batch, i, start, count, work)
    _locate(batch, i, start, count, oversampling, nearest, work)
    if floats:
        _address(grid, count, work, offsets)
    if len(turning):
        _gather_turns(grid, floats, tangents[i], count, scratch)
        kx, ky = batch[6][0, start:], batch[6][1, start:]
        for p in range(count):
            row, scale = columns[p], float32(2 * math.pi) * work[SIGN * BLOCK + p]
            real, imag = -scale * row[floats + 15], scale * row[floats + 14]
            row[floats + 4], row[floats + 5] = kx[p] * real, kx[p] * imag
            row[floats + 6], row[floats + 7] = ky[p] * real, ky[p] * imag
    elif floats:
        _gather(grid, floats, count, scratch)
    for p in range(count):
        row = columns[p]
        row[floats], row[floats + 1] = work[REAL * BLOCK + p], work[IMAG * BLOCK + p] * work[SIGN * BLOCK + p]
        row[floats + 2] = work[TRANSFER * BLOCK + p]
    for at in range(count * stride, (count + 3) // 4 * 4 * stride, WIDTH):
        store(columns, at, zero())


@_inner
def _stride(source: Source) -> int:
    """Floats in one pixel's columns."""
    return WIDTH * (len(source[4]) + 1 + len(source[5]))


@_inner
def _accumulate(columns: ndarray, stride: int, count: int, gram: ndarray) -> None:
    """Add the block's products to `gram[K, 2 * K]`, in 4 x 4 tiles on and below the diagonal."""
    for row in range(0, stride, WIDTH):
        for lane in range(0, row + 1, WIDTH):
            a = b = c = d = e = f = g = h = zero()
            for pair in range((count + 1) // 2):
                at = 2 * pair * stride
                u, v = load(columns, at + lane), load(columns, at + stride + lane)
                first, second = at + row, at + row + stride
                a, b = a + u * splat_pair(columns, first), b + u * splat_pair(columns, first + 2)
                c, d = c + u * splat_pair(columns, first + 4), d + u * splat_pair(columns, first + 6)
                e, f = e + v * splat_pair(columns, second), f + v * splat_pair(columns, second + 2)
                g, h = g + v * splat_pair(columns, second + 4), h + v * splat_pair(columns, second + 6)
            at = row // 2 * stride + lane
            for total in (a + e, b + f, c + g, d + h):
                store(gram, at, load(gram, at) + total)
                at += stride


@_inner
def _mix(mix: ndarray, dx: int, lane: int, stride: int, count: int, scratch: Arrays) -> None:
    """Fill in one vector of each pixel's weighted sum of columns."""
    _, _, columns, mixed = scratch
    for four in range((count + 3) // 4):
        a = b = c = d = zero()
        for k in range(stride // 2):
            m, at = load(mix, k * dx + lane), 4 * four * stride + 2 * k
            a, b = a + m * splat_pair(columns, at), b + m * splat_pair(columns, at + stride)
            c, d = c + m * splat_pair(columns, at + 2 * stride), d + m * splat_pair(columns, at + 3 * stride)
        at = 4 * four * dx + lane
        for total in (a, b, c, d):
            store(mixed, at, total)
            at += dx


@_inner
def _scatter(out: ndarray, dx: int, active: ndarray, count: int, scratch: Arrays) -> None:
    """Back-project the mixed columns into the `active` vectors of `out`."""
    work, offsets, _, mixed = scratch
    dy = dx * out.shape[2]
    dz = dy * out.shape[1]
    for p in range(count):
        _fetch(out, offsets[p + AHEAD], dx, dy, dz)
        if work[TRANSFER * BLOCK + p] == 0:  # may be clamped onto voxels that another thread owns
            continue
        w, first = _weights(work, p), offsets[p]
        for lane in range(0, dx, WIDTH):
            if active[lane]:
                value, at = load(mixed, p * dx + lane), first + lane
                v = _corners(out, at, dx, dy, dz)
                store(out, at, v[0] + w[0] * value)
                store(out, at + dx, v[1] + w[1] * value)
                store(out, at + dy, v[2] + w[2] * value)
                store(out, at + dy + dx, v[3] + w[3] * value)
                store(out, at + dz, v[4] + w[4] * value)
                store(out, at + dz + dx, v[5] + w[5] * value)
                store(out, at + dz + dy, v[6] + w[6] * value)
                store(out, at + dz + dy + dx, v[7] + w[7] * value)


@_inner
def _any(mix: ndarray, lane: int) -> bool:
    for k in range(len(mix)):
        for j in range(lane, lane + WIDTH, 2):
            if mix[k, j] != 0:
                return True
    return False


@_entry
def gram(source: Source, batch: Arrays, first: int, last: int, scratch: Arrays, used: ndarray, out: ndarray) -> None:
    """Write the inner products of the padded columns `used` into `out[first:last]`."""
    stride, pixels = _stride(source), batch[6].shape[1]
    totals = np.zeros((last - first, stride // 2, stride), float32)
    for start in range(0, pixels, BLOCK):
        count = min(BLOCK, pixels - start)
        for i in range(first, last):
            _fill(source, batch, i, start, count, scratch)
            _accumulate(scratch[2], stride, count, totals[i - first])
    for i in range(first, last):
        total = totals[i - first]
        for j in range(len(used)):
            for k in range(j + 1):
                out[i, j, k] = out[i, k, j] = total[used[j], 2 * used[k]] + total[used[j], 2 * used[k] + 1]


@_entry
def combine(source: Source, batch: Arrays, first: int, last: int, scratch: Arrays, mix: ndarray, out: ndarray) -> None:
    """Write the columns, weighted by `mix[particle, K]`, into the complex `out[first:last, pixel]`."""
    work, _, columns, _ = scratch
    for i in range(first, last):
        for start in range(0, out.shape[1], BLOCK):
            count = min(BLOCK, out.shape[1] - start)
            _fill(source, batch, i, start, count, scratch)
            for p in range(count):
                real = imag = float32(0)
                for k in range(_stride(source) // 2):
                    real, imag = real + mix[i, k] * columns[p, 2 * k], imag + mix[i, k] * columns[p, 2 * k + 1]
                out[i, start + p] = complex(real, imag * work[SIGN * BLOCK + p])


@_entry
def back_project(
    source: Source, batch: Arrays, inner: int, outer: int, scratch: Arrays, mix: ndarray, out: ndarray, vectors: Count
) -> None:
    """Back-project pixels `inner` to `outer` of all particles. `mix[particle, K, floats]` repeats each weight."""
    dx = WIDTH * len(vectors)
    active = np.zeros(dx, np.bool_)
    for start in range(inner, outer, BLOCK):
        count = min(BLOCK, outer - start)
        for i in range(len(mix)):
            wanted = False
            for lane in range(0, dx, WIDTH):
                active[lane] = _any(mix[i], lane)
                wanted |= active[lane]
            if wanted:
                _fill(source, batch, i, start, count, scratch)
                for lane in range(0, dx, WIDTH):
                    if active[lane]:
                        _mix(mix[i], dx, lane, _stride(source), count, scratch)
                _address(out, count, scratch[0], scratch[1])
                _scatter(out, dx, active, count, scratch)


def new_scratch(source: Source, out_floats: int) -> Arrays:
    """One thread's working arrays: work, offsets, columns and mixed columns."""
    stride = WIDTH * (len(source[4]) + 1 + len(source[5]))
    work, columns, mixed = (aligned_zeros(BLOCK * size, float32) for size in (WORK_ROWS, stride, out_floats))
    return work, np.zeros(BLOCK + AHEAD, np.intp), columns.reshape(BLOCK, stride), mixed
