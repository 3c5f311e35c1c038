"""The compiled loops of the CPU kernel.

Work is cut into blocks of neighbouring shells. A block is done for many particles before the next one
starts, and particles come sorted by viewing direction, so the voxels in use stay in the cache.

A block's columns lie in `columns[pixel, 2 * K]` as (real, imaginary) pairs, with K padded:
the grid's lanes, then (image, transfer, shift x, shift y), then with a tangent (turn x, y, z, 0).
Pixels that fall at x < 0 are held as their conjugates, which changes no inner product.
"""

import math
from typing import Any

import numba
import numpy as np
from numpy import float32, int32, ndarray

from relion_solvar.kernels.gridding import aligned_zeros
from relion_solvar.kernels.simd import (
    NARROW,
    UNIT,
    WIDE,
    WIDTH,
    Count,
    folded,
    load,
    load_across,
    load_twice,
    prefetch,
    splat,
    splat_pair,
    store,
    store_across,
    sums,
    widen,
    zero,
)

BLOCK = 128  # pixels whose columns stay in the first-level cache
AHEAD = 8  # pixels by which prefetching leads

# Rows of the scratch array `work[row, pixel]`. Rows 0 to 7 are the corner weights times the transfer function.
REAL, IMAG, TRANSFER, SIGN, FX, FY, FZ, QX, QY, QZ, KX, KY = range(8, 20)
WORK_ROWS = 20
_DOUBLE, TRIPLE = 2 * WIDE, 3 * WIDE  # four sums of three registers leave room for their factors, even with AVX2
_LINE = 16  # floats in a cache line

Arrays = tuple[ndarray, ...]  # the fields of a Batch in order, or `new_scratch`
# The grid as floats, nearest or not, the tangents, units in a voxel, 1 with a tangent.
# Loops over channels are compiled for each Count and unrolled, which doubles their speed.
Source = tuple[ndarray, bool, ndarray, Count, Count]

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
    sx, sy, later = shift[i, 0], shift[i, 1], data[rows[min(i + 1, len(rows) - 1)]]
    for line in range(BLOCK // (2 * _LINE) + 1):  # images lie too far apart for the processor to foresee the next
        for part in range(3):
            prefetch(later[part], start + 2 * _LINE * line)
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
def _locate(batch: Arrays, i: int, start: int, count: int, nearest: bool, work: ndarray) -> None:
    """Fill in each pixel's folded position in grid steps, its fractions and its corner weights."""
    plane, kx, ky = batch[2][i], batch[6][0, start:], batch[6][1, start:]
    xx, xy, yx, yy, zx, zy = plane[0, 0], plane[0, 1], plane[1, 0], plane[1, 1], plane[2, 0], plane[2, 1]
    one = float32(1)
    for p in range(count):
        x = xx * kx[p] + xy * ky[p]
        sign = -one if x < 0 else one
        x, y, z = x * sign, (yx * kx[p] + yy * ky[p]) * sign, (zx * kx[p] + zy * ky[p]) * sign
        if nearest:
            x, y, z = np.floor(x + float32(0.5)), np.floor(y + float32(0.5)), np.floor(z + float32(0.5))
        fx, fy, fz = x - np.floor(x), y - np.floor(y), z - np.floor(z)
        work[SIGN * BLOCK + p], rate = sign, sign * float32(2 * math.pi)
        work[KX * BLOCK + p], work[KY * BLOCK + p] = rate * kx[p], rate * ky[p]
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
def _fetch(grid: ndarray, at: int, dy: int, dz: int) -> None:
    prefetch(grid, at)
    prefetch(grid, at + dy)
    prefetch(grid, at + dz)
    prefetch(grid, at + dz + dy)


@_inner
def _fetch_cell(grid: ndarray, at: int, dx: int, dy: int, dz: int) -> None:
    for line in range(2 * dx // _LINE):
        _fetch(grid, at + _LINE * line, dy, dz)
    if dx % _LINE:
        _fetch(grid, at + 2 * dx - 1, dy, dz)


@_inner
def _fetch_all(values: ndarray) -> None:
    for line in range(values.size // _LINE):
        prefetch(values, _LINE * line)


@_inner
def _weights(work: ndarray, p: int, size: Count) -> tuple[Any, ...]:
    return (
        splat(work, p, size), splat(work, BLOCK + p, size),
        splat(work, 2 * BLOCK + p, size), splat(work, 3 * BLOCK + p, size),
        splat(work, 4 * BLOCK + p, size), splat(work, 5 * BLOCK + p, size),
        splat(work, 6 * BLOCK + p, size), splat(work, 7 * BLOCK + p, size),
    )  # fmt: skip


@_inner
def _corners(grid: ndarray, at: int, dx: int, dy: int, dz: int, size: Count) -> tuple[Any, ...]:
    return (
        load(grid, at, size), load(grid, at + dx, size),
        load(grid, at + dy, size), load(grid, at + dy + dx, size),
        load(grid, at + dz, size), load(grid, at + dz + dx, size),
        load(grid, at + dz + dy, size), load(grid, at + dz + dy + dx, size),
    )  # fmt: skip


@_inner
def _blend(w: tuple[Any, ...], v: tuple[Any, ...]) -> Any:
    return (w[0] * v[0] + w[1] * v[1] + w[2] * v[2] + w[3] * v[3]) + (
        w[4] * v[4] + w[5] * v[5] + w[6] * v[6] + w[7] * v[7]
    )


@_inner
def _added(u: tuple[Any, ...], t: Any, v: tuple[Any, ...]) -> tuple[Any, ...]:
    return (
        u[0] + t * v[0], u[1] + t * v[1], u[2] + t * v[2], u[3] + t * v[3],
        u[4] + t * v[4], u[5] + t * v[5], u[6] + t * v[6], u[7] + t * v[7],
    )  # fmt: skip


@_inner
def _gather(grid: ndarray, dx: int, stride: int, count: int, scratch: Arrays) -> None:
    """Interpolate the slices. `dx` is the number of floats in a voxel."""
    work, offsets, columns, _ = scratch
    dy, wide = dx * grid.shape[2], dx - dx % WIDTH
    dz = dy * grid.shape[1]
    for p in range(count):
        _fetch_cell(grid, offsets[p + AHEAD], dx, dy, dz)
        w, at = _weights(work, p, WIDE), offsets[p]
        for vector in range(wide // WIDTH):
            lane = vector * WIDTH
            store(columns, p * stride + lane, _blend(w, _corners(grid, at + lane, dx, dy, dz, WIDE)))
        if wide < dx:
            rest = _corners(grid, at + wide, dx, dy, dz, NARROW)
            store(columns, p * stride + wide, _blend(_weights(work, p, NARROW), rest))


@_inner
def _gather_slopes(grid: ndarray, dx: int, stride: int, tangent: ndarray, count: int, scratch: Arrays) -> None:
    """As `_gather`. In the last four columns it leaves the prediction's slopes along x, y and z, and the prediction."""
    work, offsets, columns, _ = scratch
    dy, wide = dx * grid.shape[2], dx - dx % WIDTH
    dz = dy * grid.shape[1]
    for p in range(count):
        _fetch_cell(grid, offsets[p + AHEAD], dx, dy, dz)
        at, none = offsets[p], zero(WIDE)
        s = none, none, none, none
        for vector in range(wide // WIDTH):
            lane = vector * WIDTH
            value, s = _sloped(_corners(grid, at + lane, dx, dy, dz, WIDE), load(tangent, lane, WIDE), s, work, p, WIDE)
            store(columns, p * stride + lane, value)
        u = folded(s[0]), folded(s[1]), folded(s[2]), folded(s[3])
        if wide < dx:
            rest = _corners(grid, at + wide, dx, dy, dz, NARROW)
            last, u = _sloped(rest, load(tangent, wide, NARROW), u, work, p, NARROW)
            store(columns, p * stride + wide, last)
        store(columns, p * stride + dx + UNIT, sums(u[0], u[1], u[2], u[3]))


@_inner
def _sloped(v: tuple[Any, ...], t: Any, s: tuple[Any, ...], work: ndarray, p: int, size: Count) -> tuple[Any, Any]:
    """The slices between the corners `v`; and the sums `s`, plus their three slopes and themselves times `t`."""
    fx, fy = splat(work, FX * BLOCK + p, size), splat(work, FY * BLOCK + p, size)
    fz, transfer = splat(work, FZ * BLOCK + p, size), splat(work, TRANSFER * BLOCK + p, size)
    z0, z1, z2, z3 = v[4] - v[0], v[5] - v[1], v[6] - v[2], v[7] - v[3]
    u0, u1, u2, u3 = v[0] + fz * z0, v[1] + fz * z1, v[2] + fz * z2, v[3] + fz * z3
    y0, y1 = u2 - u0, u3 - u1
    u0, z0, z1 = u0 + fy * y0, z0 + fy * (z2 - z0), z1 + fy * (z3 - z1)
    gx, gy, gz = u1 + fy * y1 - u0, y0 + fx * (y1 - y0), z0 + fx * (z1 - z0)
    value, t = u0 + fx * gx, t * transfer
    return value * transfer, (s[0] + t * gx, s[1] + t * gy, s[2] + t * gz, s[3] + t * value)


@_inner
def _row(work: ndarray, row: int, p: int) -> Any:
    return load(work, row * BLOCK + p, NARROW)


@_inner
def _other_columns(floats: int, stride: int, turning: Count, count: int, scratch: Arrays) -> None:
    """Fill in the columns after the slices, for a vector of pixels at a time."""
    work, _, columns, _ = scratch
    none = zero(NARROW)
    for vector in range((count + UNIT - 1) // UNIT):
        p, rates = vector * UNIT, (none, none, none, none)
        at = p * stride + floats
        if len(turning):
            xr, xi, yr, yi, zr, zi, real, imag = load_across(columns, at + UNIT, stride)
            x, y, z = _row(work, QX, p), _row(work, QY, p), _row(work, QZ, p)
            turns = y * zr - z * yr, y * zi - z * yi, z * xr - x * zr, z * xi - x * zi, x * yr - y * xr, x * yi - y * xi
            store_across(columns, at + UNIT, stride, turns + (none, none))
            kx, ky, imag = _row(work, KX, p), _row(work, KY, p), none - imag
            rates = kx * imag, kx * real, ky * imag, ky * real
        image = _row(work, REAL, p), _row(work, IMAG, p) * _row(work, SIGN, p), _row(work, TRANSFER, p), none
        store_across(columns, at, stride, image + rates)


@_inner
def _fill(source: Source, batch: Arrays, i: int, start: int, count: int, scratch: Arrays) -> None:
    """Fill in the columns of particle i over one block of pixels."""
    grid, nearest, tangents, units, turning = source
    work, offsets, _, _ = scratch
    floats, stride = UNIT * len(units), _stride(source)
    _decode(batch, i, start, count, work)
    _locate(batch, i, start, count, nearest, work)
    if floats:
        _address(grid, count, work, offsets)
    if len(turning):
        _gather_slopes(grid, floats, stride, tangents[i], count, scratch)
    elif floats:
        _gather(grid, floats, stride, count, scratch)
    _other_columns(floats, stride, turning, count, scratch)


@_inner
def _floats(source: Source) -> int:
    """In one pixel's columns."""
    return UNIT * (len(source[3]) + 1 + len(source[4]))


@_inner
def _stride(source: Source) -> int:
    """From one pixel's columns to the next one's."""
    return (_floats(source) + WIDTH - 1) // WIDTH * WIDTH


@_inner
def _times_four(s: tuple[Any, ...], u: Any, columns: ndarray, at: int, size: Count) -> tuple[Any, ...]:
    """The sums `s`, plus `u` times each of the four columns from `at` on."""
    return (
        s[0] + u * splat_pair(columns, at, size), s[1] + u * splat_pair(columns, at + 2, size),
        s[2] + u * splat_pair(columns, at + 4, size), s[3] + u * splat_pair(columns, at + 6, size),
    )  # fmt: skip


@_inner
def _tile(columns: ndarray, row: int, lane: int, size: Count, stride: int, count: int, gram: ndarray) -> None:
    """Add the products of four columns with a vector of columns."""
    none, ways = zero(size), 2 if len(size) == len(WIDE) else 1  # with fewer than eight sums, each waits for its last
    even = odd = none, none, none, none
    for step in range((count + ways - 1) // ways):
        at = step * ways * stride
        even = _times_four(even, load(columns, at + lane, size), columns, at + row, size)
        if ways == 2:
            odd = _times_four(odd, load(columns, at + stride + lane, size), columns, at + stride + row, size)
    for k in range(4):
        at = (row // 2 + k) * stride + lane
        store(gram, at, load(gram, at, size) + (even[k] + odd[k]))


@_inner
def _accumulate(columns: ndarray, first_unit: int, floats: int, stride: int, count: int, gram: ndarray) -> None:
    """Add the block's products to `gram[K, 2 * K]`, on and below the diagonal, in the rows from `first_unit` on."""
    if count % 2:
        columns[count] = 0
    for unit in range(first_unit, floats // UNIT):
        row = unit * UNIT
        for triple in range(row // (3 * WIDTH) + 1):
            lane = triple * 3 * WIDTH
            if row - lane >= 2 * WIDTH:
                _tile(columns, row, lane, TRIPLE, stride, count, gram)
            elif row - lane >= WIDTH:
                _tile(columns, row, lane, _DOUBLE, stride, count, gram)
            else:
                _tile(columns, row, lane, WIDE, stride, count, gram)


@_inner
def _mix(
    mix: ndarray, used: ndarray, dx: int, lane: int, size: Count, stride: int, count: int, scratch: Arrays
) -> None:
    """Fill in one vector of each pixel's weighted sum of columns."""
    _, _, columns, mixed = scratch
    for four in range((count + 3) // 4):
        a = b = c = d = zero(size)
        for k in range(len(used)):
            m, at = load(mix, k * dx + lane, size), 4 * four * stride + 2 * used[k]
            a, b = a + m * splat_pair(columns, at, size), b + m * splat_pair(columns, at + stride, size)
            c = c + m * splat_pair(columns, at + 2 * stride, size)
            d = d + m * splat_pair(columns, at + 3 * stride, size)
        at = 4 * four * dx + lane
        for total in (a, b, c, d):
            store(mixed, at, total)
            at += dx


@_inner
def _spread(out: ndarray, at: int, dx: int, dy: int, dz: int, value: Any, w: tuple[Any, ...], size: Count) -> None:
    v = _added(_corners(out, at, dx, dy, dz, size), value, w)
    store(out, at, v[0])
    store(out, at + dx, v[1])
    store(out, at + dy, v[2])
    store(out, at + dy + dx, v[3])
    store(out, at + dz, v[4])
    store(out, at + dz + dx, v[5])
    store(out, at + dz + dy, v[6])
    store(out, at + dz + dy + dx, v[7])


@_inner
def _scatter(out: ndarray, dx: int, active: ndarray, count: int, scratch: Arrays) -> None:
    """Back-project the mixed columns into the `active` vectors of `out`."""
    work, offsets, _, mixed = scratch
    dy, wide = dx * out.shape[2], dx - dx % WIDTH
    dz = dy * out.shape[1]
    for p in range(count):
        if dx % _LINE:
            _fetch_cell(out, offsets[p + AHEAD], dx, dy, dz)
        else:
            for number in range(dx // _LINE):
                line = number * _LINE
                if active[line] | active[line + _LINE - WIDTH]:
                    _fetch(out, offsets[p + AHEAD] + line, dy, dz)
                    _fetch(out, offsets[p + AHEAD] + line + dx, dy, dz)
        if work[TRANSFER * BLOCK + p] == 0:  # may be clamped onto voxels that another thread owns
            continue
        w, at = _weights(work, p, WIDE), offsets[p]
        for vector in range(wide // WIDTH):
            lane = vector * WIDTH
            if active[lane]:
                _spread(out, at + lane, dx, dy, dz, load(mixed, p * dx + lane, WIDE), w, WIDE)
        if wide < dx and active[wide]:
            _spread(out, at + wide, dx, dy, dz, load(mixed, p * dx + wide, NARROW), _weights(work, p, NARROW), NARROW)


@_inner
def _any(mix: ndarray, first: int, last: int) -> bool:
    for k in range(len(mix)):
        for j in range(first, last):
            if mix[k, j] != 0:
                return True
    return False


@_inner
def _put_images(images: Arrays, i: int, start: int, count: int, floats: int, scratch: Arrays) -> None:
    """Put two versions of an image in place of the columns of the image and the transfer function."""
    work, _, columns, _ = scratch
    image, source, sign = images[0][i], images[1], images[2]
    for line in range(2 * BLOCK // _LINE):
        prefetch(image, len(image) + start + line * _LINE // 2)  # the next particle's
    for k in range(2):
        for p in range(count):
            value = image[source[k, start + p]]
            columns[p, floats + 2 * k] = value.real
            columns[p, floats + 2 * k + 1] = value.imag * sign[k, start + p] * work[SIGN * BLOCK + p]


@_entry
def gram(
    source: Source,
    batch: Arrays,
    first: int,
    last: int,
    scratch: Arrays,
    inner: int,
    used: ndarray,
    images: Arrays,
    out: ndarray,
) -> None:
    """Write the inner products of the padded columns `used`, from pixel `inner` on, into `out[first:last]`.

    `images` are the fields of a Reordered. Unless they are empty, its two versions stand for the image and the transfer
    function, and the slices' products with each other are left out.
    """
    skipped = len(source[3]) if len(images[0]) else 0
    floats, stride, pixels = _floats(source), _stride(source), batch[6].shape[1]
    totals = np.zeros((last - first, floats // 2, stride), float32)
    for start in range(inner, pixels, BLOCK):
        count = min(BLOCK, pixels - start)
        for i in range(first, last):
            _fetch_all(totals[i - first])
            _fill(source, batch, i, start, count, scratch)
            if len(images[0]):
                _put_images(images, i, start, count, UNIT * skipped, scratch)
            _accumulate(scratch[2], skipped, floats, stride, count, totals[i - first])
    for i in range(first, last):
        total = totals[i - first]
        for j in range(len(used)):
            for k in range(j + 1):
                out[i, j, k] = out[i, k, j] = total[used[j], 2 * used[k]] + total[used[j], 2 * used[k] + 1]


@_entry
def combine(source: Source, batch: Arrays, first: int, last: int, scratch: Arrays, mix: ndarray, out: ndarray) -> None:
    """Write the columns, weighted by `mix[particle, K]`, into the complex `out[first:last, pixel]`."""
    work, _, columns, mixed = scratch
    floats, stride = _floats(source), _stride(source)
    for start in range(0, out.shape[1], BLOCK):
        count = min(BLOCK, out.shape[1] - start)
        for i in range(first, last):
            _fill(source, batch, i, start, count, scratch)
            for p in range(count):
                total = zero(NARROW)
                for lane in range(0, floats, UNIT):
                    total = total + load_twice(mix[i], lane >> 1, NARROW) * load(columns, p * stride + lane, NARROW)
                store(mixed, p * UNIT, sums(total, total, total, total))
            for p in range(count):
                out[i, start + p] = complex(mixed[p * UNIT], mixed[p * UNIT + 1] * work[SIGN * BLOCK + p])


@_entry
def back_project(
    source: Source,
    batch: Arrays,
    inner: int,
    outer: int,
    scratch: Arrays,
    used: ndarray,
    mix: ndarray,
    out: ndarray,
    units: Count,
    rest: Count,
) -> None:
    """Back-project pixels `inner` to `outer` of all particles, with the weights `mix[particle, used, channel]`.

    A voxel of `out` has so many `units`. The `rest` of them, at most TRIPLE, are left after whole triples.
    """
    dx, stride = UNIT * len(units), _stride(source)
    active, wanted = np.zeros((len(mix), dx), np.bool_), np.zeros(len(mix), np.bool_)
    paired, last = np.empty(len(used) * dx, float32), dx - UNIT * len(rest)
    for i in range(len(mix)):
        for lane in range(0, dx, WIDTH):
            active[i, lane] = _any(mix[i], lane // 2, min(lane + WIDTH, dx) // 2)
            wanted[i] |= active[i, lane]
    for start in range(inner, outer, BLOCK):
        count = min(BLOCK, outer - start)
        for i in range(len(mix)):
            if not wanted[i]:
                continue
            _fetch_all(mix[i])
            _fill(source, batch, i, start, count, scratch)
            for at in range(0, len(paired), UNIT):
                store(paired, at, load_twice(mix[i], at >> 1, NARROW))
            for lane in range(0, last, 3 * WIDTH):
                _mix(paired, used, dx, lane, TRIPLE, stride, count, scratch)
            _mix(paired, used, dx, last, rest, stride, count, scratch)
            _address(out, count, scratch[0], scratch[1])
            _scatter(out, dx, active[i], count, scratch)


@_inner
def _dot(values: ndarray, at: int, step: int, other: int, other_step: int, count: int) -> Any:
    """Of two runs of vectors. Places and steps are counted in vectors."""
    total = zero(WIDE)
    for k in range(count):
        total = total + load(values, (at + k * step) * WIDTH, WIDE) * load(
            values, (other + k * other_step) * WIDTH, WIDE
        )
    return total


@_entry
def invert(matrices: ndarray, pivots: ndarray) -> None:
    """Replace each (v, v) matrix, which is at least the identity, by its inverse, and write its (v,) Cholesky `pivots`.

    Each lane of a vector holds another matrix. Its lower triangle becomes the factor, its inverse, then the result.
    """
    v = matrices.shape[1]
    a = np.ones((v, v, WIDTH), float32)
    for first in range(0, len(matrices), WIDTH):
        lanes = min(WIDTH, len(matrices) - first)
        for i in range(v):
            for j in range(i + 1):
                for lane in range(lanes):
                    a[i, j, lane] = matrices[first + lane, i, j]
                at = (i * v + j) * WIDTH
                rest = load(a, at, WIDE) - _dot(a, i * v, 1, j * v, 1, j)
                store(a, at, rest * load(a, (j * v + j) * WIDTH, WIDE) if j < i else rest)
            for lane in range(lanes):
                pivots[first + lane, i] = pivot = float32(1) if a[i, i, lane] < 1 else a[i, i, lane]
                a[i, i, lane] = float32(1) / np.sqrt(pivot)
        for i in range(v):
            scale = zero(WIDE) - load(a, (i * v + i) * WIDTH, WIDE)
            for j in range(i):
                store(a, (i * v + j) * WIDTH, scale * _dot(a, i * v + j, 1, j * v + j, v, i - j))
        for i in range(v):
            for j in range(i + 1):
                store(a, (i * v + j) * WIDTH, _dot(a, i * v + i, v, i * v + j, v, v - i))
                for lane in range(lanes):
                    matrices[first + lane, i, j] = matrices[first + lane, j, i] = a[i, j, lane]


def new_scratch(source: Source, out_floats: int) -> Arrays:
    """One thread's working arrays: work, offsets, columns and mixed columns."""
    stride = math.ceil(UNIT * (len(source[3]) + 1 + len(source[4])) / WIDTH) * WIDTH
    work, columns, mixed = (aligned_zeros(BLOCK * size, float32) for size in (WORK_ROWS, stride, out_floats))
    return work, np.zeros(BLOCK + AHEAD, np.intp), columns.reshape(BLOCK, stride), mixed
