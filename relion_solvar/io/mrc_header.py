"""MRC headers, checked against the size of their file.

The field layout is mrcfile's. The byte order is taken from the fields themselves: real stacks have wrong machine
stamps, on which mrcfile's permissive mode assumes little-endian data.
"""

import math
import os
import stat
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mrcfile.dtypes import HEADER_DTYPE

from relion_solvar.errors import SolvarError
from relion_solvar.io.limits import MAX_BOX

PLAIN_HEADER_BYTES: int = HEADER_DTYPE.itemsize

_DTYPES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
_IMOD_STAMP = 1146047817
_IMOD_FIELDS_OFFSET = 152
_OTHER_FORMATS = {
    b"\x1f\x8b": "compressed with gzip. Unpack it with gunzip",
    b"BZh9": "compressed with bzip2. Unpack it with bunzip2",
    b"\x89HDF": "an HDF file, not MRC. Convert it with e2proc2d.py or e2proc3d.py",
    b"II*\x00": "a TIFF file, not MRC. Convert it with relion_image_handler",
    b"MM\x00*": "a TIFF file, not MRC. Convert it with relion_image_handler",
}


@dataclass(frozen=True)
class Header:
    """How to read the data of an MRC file."""

    shape: tuple[int, int, int]  # sections, rows, columns
    dtype: np.dtype  # with byte order
    offset_bytes: int
    pixel_size_angstrom: tuple[float, ...] | None  # x, y, z
    axes: tuple[int, ...]  # the axis (0 is x) along which sections, rows and columns advance
    origin_angstrom: tuple[float, ...]  # x, y, z of the first voxel; 0 where the header does not say


def read_header(path: Path) -> Header:
    """Read the header of a file that holds all the data it claims, in a real-valued mode."""
    try:
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            raise SolvarError(f"{path}: not a file. Give the name of an MRC file.")
        with open(path, "rb", buffering=0) as file:
            raw = file.read(PLAIN_HEADER_BYTES)
    except OSError as error:
        raise SolvarError(f"{path}: cannot be read ({error.strerror}). Check its name and permissions.") from error
    for magic, advice in _OTHER_FORMATS.items():
        if raw.startswith(magic):
            raise SolvarError(f"{path}: {advice}.")
    if len(raw) < PLAIN_HEADER_BYTES:
        raise SolvarError(f"{path}: truncated, its {len(raw)} bytes are less than an MRC header. Copy it again.")

    order = _byte_order(raw)
    fields = np.frombuffer(raw, HEADER_DTYPE.newbyteorder(order))[0]
    nx, ny, nz, mode, extended = (int(fields[key]) for key in ("nx", "ny", "nz", "mode", "nsymbt"))
    if min(nx, ny, nz) < 1 or extended < 0 or not 0 <= mode < 256:
        raise SolvarError(
            f"{path}: not an MRC file, or its header is damaged (size {nx} x {ny} x {nz}, mode {mode}, "
            f"extended header of {extended} bytes). Write it again as MRC."
        )
    if mode not in _DTYPES:
        raise SolvarError(
            f"{path}: MRC mode {mode} is not supported (modes 0, 1, 2, 6 and 12 are). Write it again as 32-bit floats."
        )
    if max(nx, ny) > MAX_BOX:
        raise SolvarError(f"{path}: {nx} x {ny} pixels is past the limit of {MAX_BOX}. Rescale it to a smaller box.")

    dtype = np.dtype("u1" if mode == 0 and _imod_unsigned(raw, order) else order + _DTYPES[mode])
    offset = PLAIN_HEADER_BYTES + extended
    needed = offset + nx * ny * nz * dtype.itemsize
    if status.st_size < needed:
        raise SolvarError(
            f"{path}: truncated. Its header claims {nz} sections of {nx} x {ny} pixels ({needed} bytes), and the file "
            f"holds {status.st_size} bytes. Copy or write it again."
        )
    axes = tuple(int(fields[key]) - 1 for key in ("maps", "mapr", "mapc"))
    axes = axes if sorted(axes) == [0, 1, 2] else (2, 1, 0)
    sizes = _pixel_size(fields)
    return Header((nz, ny, nx), dtype, offset, sizes, axes, _origin(fields, axes, sizes))


def _origin(fields: np.void, axes: tuple[int, ...], sizes: tuple[float, ...] | None) -> tuple[float, ...]:
    """The origin field, as ChimeraX writes it; if that is 0, the first indices, as CCP4's programs write them."""
    origin = tuple(float(fields["origin"][axis]) for axis in "xyz")
    if sizes is None or not all(map(math.isfinite, origin)):
        return (0.0, 0.0, 0.0)
    starts = [int(fields[key]) for key in ("nzstart", "nystart", "nxstart")]
    return origin if any(origin) else tuple(starts[axes.index(axis)] * sizes[axis] for axis in range(3))


def _byte_order(raw: bytes) -> str:
    """The order in which width and height are the smaller numbers: swapped, 1 to 2048 become 65536 or more."""
    return "<" if np.frombuffer(raw, "<u4", 2).max() <= np.frombuffer(raw, ">u4", 2).max() else ">"


def _imod_unsigned(raw: bytes, order: str) -> bool:
    """MRC2014 bytes are signed; IMOD says in its own fields when they are not."""
    stamp, flags = np.frombuffer(raw, order + "i4", 2, _IMOD_FIELDS_OFFSET)
    return bool(stamp == _IMOD_STAMP and not flags & 1)


def _pixel_size(fields: np.void) -> tuple[float, ...] | None:
    sizes = []
    for axis in "xyz":
        length, samples = float(fields["cella"][axis]), int(fields["m" + axis])
        if samples < 1 or not math.isfinite(length) or length <= 0:
            return None
        sizes.append(float(f"{length / samples:.7g}"))  # the header has single precision
    return tuple(sizes)
