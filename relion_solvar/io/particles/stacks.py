"""Particle images, read from their stacks.

Plain reads are used in place of mrcfile's memory maps: mapped pages count towards the job's memory, and a mapped file
that shrinks kills the process with SIGBUS. Each call has one file open at a time and shares nothing with other calls.
"""

import zlib
from io import FileIO
from pathlib import Path

import mrcfile
import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.atomic import atomic_path
from relion_solvar.io.particles.description import ParticleSet, Stack

_BUFFER_BYTES = 1 << 23


def read_images(particles: ParticleSet, rows: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """The images of `rows` (m,), which have one box and may be in any order, as (m, box, box) float32 [y, x].

    A row that has no image gives zeros. If `out` is given, the images are read into it, and get its type.
    """
    stack, image = particles.stack[rows], particles.image[rows]
    boxes = {particles.groups[index].box for index in np.unique(particles.group[rows])} or {particles.reference.box}
    if len(boxes) > 1:
        raise ValueError(f"the rows have different boxes: {sorted(boxes)}")
    box = boxes.pop()
    images = np.empty((len(stack), box, box), np.float32) if out is None else out
    images[image < 0] = 0
    order = np.lexsort((image, stack))
    order = order[image[order] >= 0]
    for slots in _split(order, np.diff(stack[order]) != 0):
        _read_stack(particles.stacks[stack[slots[0]]], image[slots], images, slots)
    return images


def stack_checksums(particles: ParticleSet) -> np.ndarray:
    """(stacks,) of the first and the last image that the rows take from each. A copy of a stack keeps its checksum."""
    order = np.argsort(particles.stack, kind="stable")
    order = order[particles.image[order] >= 0]
    checksums = np.zeros(len(particles.stacks), np.uint32)
    for rows in _split(order, np.diff(particles.stack[order]) != 0):
        checksums[particles.stack[rows[0]]] = zlib.crc32(read_images(particles, rows[[0, -1]]).tobytes())
    return checksums


def copy_as_float16(source: Path, target: Path) -> None:
    """A stack as RELION's extraction writes it by default. For timing: `target` may be the `source`."""
    with mrcfile.mmap(source) as given, atomic_path(target) as partial:  # noqa: SIM117
        with mrcfile.new_mmap(partial, given.data.shape, mrc_mode=12) as copy:
            copy.set_image_stack()
            copy.voxel_size, copy.data[...] = given.voxel_size, given.data


def _split(values: np.ndarray, gap: np.ndarray) -> list[np.ndarray]:
    """Cut `values` (m,) wherever `gap` (m - 1,) is true."""
    return np.split(values, np.flatnonzero(gap) + 1) if len(values) else []


def _read_stack(stack: Stack, image: np.ndarray, images: np.ndarray, slots: np.ndarray) -> None:
    """Read the rising `image` (k,) numbers into `images[slots]`, neighbours with one call."""
    image_bytes = stack.box**2 * stack.dtype.itemsize
    longest_run = max(1, _BUFFER_BYTES // image_bytes)
    position = np.arange(len(image))
    try:
        with FileIO(stack.path) as file:
            for run in _split(position, (np.diff(image) != 1) | (position[1:] % longest_run == 0)):
                file.seek(stack.offset_bytes + int(image[run[0]]) * image_bytes)
                target = slots[run]
                if stack.dtype == images.dtype and (len(run) == 1 or (np.diff(target) == 1).all()):
                    _fill(file, images[target[0] : target[-1] + 1])
                else:
                    images[target] = _fill(file, np.empty((len(run), stack.box, stack.box), stack.dtype))
    except (OSError, EOFError) as error:
        cause = error.strerror if isinstance(error, OSError) else "it has become shorter"
        raise SolvarError(
            f"{stack.path}: this stack can no longer be read ({cause}). Restore it, then continue the job."
        ) from error


def _fill(file: FileIO, array: np.ndarray) -> np.ndarray:
    remaining = array.reshape(-1).view(np.uint8).data
    while len(remaining):
        count = file.readinto(remaining)
        if not count:
            raise EOFError
        remaining = remaining[count:]
    return array
