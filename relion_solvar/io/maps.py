"""Maps and masks as MRC files."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import mrcfile
import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.atomic import atomic_path
from relion_solvar.io.mrc_header import Header, read_header

_EMPTY_MASK_LEVEL = 1e-3  # a mask whose largest value is lower holds only rounding errors
_VOXEL_TOLERANCE = 1e-3  # relative difference between a voxel's sides that a header's rounding explains
_LONGEST_CUT = 8  # a cut-out's longest side over its shortest. Beyond it, the file is a stack of images


@dataclass(frozen=True)
class MaskFile:
    """A mask as its file has it."""

    path: Path
    values: np.ndarray  # [z, y, x] float32
    pixel_size_angstrom: float | None
    origin_angstrom: np.ndarray  # (3,) x, y, z of the first voxel


def read_map(path: Path) -> tuple[np.ndarray, float | None]:
    """A cubic map, (L, L, L) float32 [z, y, x], and its pixel size in angstroms if the header has one."""
    return _read_volume(path, read_header(path), may_be_cut_out=False)


def _read_volume(path: Path, header: Header, may_be_cut_out: bool) -> tuple[np.ndarray, float | None]:
    sections, rows, columns = header.shape
    is_cut_out = (
        may_be_cut_out and any(header.origin_angstrom) and max(header.shape) <= _LONGEST_CUT * min(header.shape)
    )
    if min(header.shape) < 2 or not (sections == rows == columns or is_cut_out):
        raise SolvarError(
            f"{path}: {columns} x {rows} x {sections} voxels is not a cube. "
            "Give a 3D map with equal sides, such as one from Refine3D or MaskCreate."
        )
    sizes = header.pixel_size_angstrom
    if sizes is not None and max(sizes) > min(sizes) * (1 + _VOXEL_TOLERANCE):
        raise SolvarError(
            f"{path}: its voxels of {sizes[0]:g} x {sizes[1]:g} x {sizes[2]:g} A are not cubes. Resample it, or if "
            "only the header is wrong, correct it with relion_image_handler --force_header_angpix."
        )
    try:
        stored = np.fromfile(path, header.dtype, sections * rows * columns, offset=header.offset_bytes)
        stored = stored.reshape(header.shape)
        volume = np.ascontiguousarray(stored.transpose([header.axes.index(axis) for axis in (2, 1, 0)]), np.float32)
    except MemoryError as error:
        raise SolvarError(
            f"{path}: a map of box {sections} needs {4 * sections**3 / 2**30:.1f} GiB, which is not available. "
            "Rescale it to a smaller box with relion_image_handler."
        ) from error
    except (OSError, ValueError) as error:
        raise SolvarError(f"{path}: cannot be read to its end ({error}). Copy it again.") from error
    if not _is_finite(volume):
        raise SolvarError(f"{path}: holds NaN or infinite values. Make the map again.")
    return volume, None if sizes is None else sizes[0]


def read_mask(path: Path) -> MaskFile:
    """A mask that encloses something. A cut-out with an origin need not be a cube."""
    header = read_header(path)
    mask, pixel_size_angstrom = _read_volume(path, header, may_be_cut_out=True)
    if mask.max() < _EMPTY_MASK_LEVEL:
        raise SolvarError(
            f"{path}: the mask is empty (its largest value is {mask.max():g}). "
            "Make it again in MaskCreate with a lower binarisation threshold. If this is a density map and not a "
            "mask, make one from it there."
        )
    return MaskFile(path, mask, pixel_size_angstrom, np.array(header.origin_angstrom))


def write_map(path: Path, array: np.ndarray, pixel_size_angstrom: float) -> None:
    """Write a (z, y, x) map as 32-bit floats, whole or not at all. Equal input gives equal bytes."""
    with np.errstate(over="ignore"):
        data = np.ascontiguousarray(array, dtype=np.float32)
    if not _is_finite(data):
        raise SolvarError(
            f"{path}: not written, because the map holds NaN or infinite values. "
            "Check the input images; if they look right, report this with run.out."
        )
    with atomic_path(path) as partial, mrcfile.new(partial, overwrite=True) as mrc:
        mrc.set_data(data)
        mrc.voxel_size = pixel_size_angstrom
        mrc.header.label[0] = b"relion_solvar"  # in place of mrcfile's label, which holds the time


@contextmanager
def writing_maps(pixel_size_angstrom: float) -> Iterator[Callable[[Path, np.ndarray], None]]:
    """A `write_map` that returns while the disk works on one map. The array must be left as it is."""
    pending: list[Future] = []

    def wait() -> None:
        while pending:
            pending.pop().result()

    def write(path: Path, array: np.ndarray) -> None:
        wait()
        pending.append(pool.submit(write_map, path, array, pixel_size_angstrom))

    with ThreadPoolExecutor(1) as pool:
        yield write
        wait()


def _is_finite(array: np.ndarray) -> bool:
    return bool(np.isfinite(array.min()) and np.isfinite(array.max()))
