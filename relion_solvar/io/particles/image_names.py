"""From rlnImageName to a checked place in a stack."""

import os
import re
from dataclasses import dataclass

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.mrc_header import read_header
from relion_solvar.io.particles import labels
from relion_solvar.io.particles.description import Stack
from relion_solvar.io.particles.dialects import tomography_error
from relion_solvar.io.particles.locating import Locator
from relion_solvar.io.star.table import Table, decode

_FORMAT_SUFFIX = re.compile(r":mrcs?$")  # RELION's way to say how a file is to be read
_NO_NUMBER = -1
_MOST_DIGITS = 18


@dataclass(frozen=True)
class ImagePlaces:
    """Where each row's image lies."""

    stacks: tuple[Stack, ...]
    stack: np.ndarray  # (n,) index into `stacks`
    image: np.ndarray  # (n,) from 0

    @property
    def box(self) -> np.ndarray:
        """(n,) of each row's stack."""
        return np.array([stack.box for stack in self.stacks])[self.stack]

    @property
    def identity(self) -> np.ndarray:
        """(n,) numbers from 0, equal for rows that name one image."""
        counts = np.zeros(len(self.stacks), np.int64)
        np.maximum.at(counts, self.stack, self.image + 1)
        return (np.cumsum(counts) - counts)[self.stack] + self.image

    @property
    def are_shared(self) -> bool:
        """Whether some image is named by several rows."""
        return not np.diff(np.sort(self.identity, kind="stable")).all()

    def without_faults(self) -> "ImagePlaces":
        """The rows of a stack that cannot be read point to another, from which they must take no image."""
        index = np.maximum(np.cumsum([not stack.fault for stack in self.stacks]) - 1, 0)
        return ImagePlaces(tuple(stack for stack in self.stacks if not stack.fault), index[self.stack], self.image)


def locate_images(table: Table, stated_box: np.ndarray | None, locator: Locator, lenient: bool = False) -> ImagePlaces:
    """Find every stack and check each row against its header. `stated_box` (n,) is from the optics table.

    If `lenient`, a stack that cannot be read is described by its fault, and is not refused.
    """
    names, name_index, number = _split_names(table)
    first_row = np.unique(name_index, return_index=True)[1]
    stacks = []
    for name, row in zip(names, first_row.tolist(), strict=True):
        try:
            stacks.append(_open_stack(name, locator))
        except SolvarError as error:
            if not lenient:
                raise table.error(row, str(error)) from error
            stacks.append(Stack(locator.candidates(name)[0], 0, 0, np.dtype("<f4"), 0, fault=str(error)))
    _check_rows(table, stacks, name_index, number, stated_box)

    # One file under two names is one stack, so that copies of an image are recognised.
    _, kept, merged = np.unique(
        np.array([os.path.realpath(stack.path) for stack in stacks], object), return_index=True, return_inverse=True
    )
    order = np.argsort(kept)  # by name, not by where links lead
    stack_index = np.argsort(order)[merged][name_index]
    return ImagePlaces(tuple(stacks[index] for index in kept[order]), stack_index, np.maximum(number, 1) - 1)


def _split_names(table: Table) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The sorted file names, each row's index (n,) into them, and its image number (n,) from 1."""
    seen: dict[bytes, int] = {}
    files, numbers = [], []
    for value in table.values(labels.IMAGE_NAME):
        digits, at, name = value.partition(b"@")
        digits = digits.lstrip(b">")
        if at and digits.isdigit() and len(digits) <= _MOST_DIGITS and name:
            numbers.append(int(digits))
        else:  # a file of one image, unless what precedes the @ was meant as a number
            numbers.append(_NO_NUMBER if value and (not at or b"/" in digits) else 0)
            name = value
        files.append(seen.setdefault(name, len(seen)))
    number = np.array(numbers, np.int64)
    table.require(labels.IMAGE_NAME, number != 0, "like 1@stack.mrcs, with images counted from 1")
    cleaned = np.array([_FORMAT_SUFFIX.sub("", decode(name.lstrip(b">"))) for name in seen], object)
    names, index = np.unique(cleaned, return_inverse=True)
    return names.tolist(), index[files], number


def _open_stack(name: str, locator: Locator) -> Stack:
    path = locator.find(name)
    if path is None:
        raise SolvarError(
            f"the stack {name} was not found. {locator.tried(name)} Run the job from the RELION project "
            "directory, or link the stacks there."
        )
    header = read_header(path)
    count, height, width = header.shape
    if height != width or width < 2:
        raise SolvarError(
            f"{path} holds images of {width} x {height} pixels, not square particles. Extract them in RELION."
        )
    return Stack(path, width, count, header.dtype, header.offset_bytes)


def _check_rows(
    table: Table, stacks: list[Stack], index: np.ndarray, number: np.ndarray, stated_box: np.ndarray | None
) -> None:
    count, box = np.array([(stack.count, stack.box) for stack in stacks])[index].T
    for row in np.flatnonzero((number == _NO_NUMBER) & (count > 1))[:1]:
        stack = stacks[index[row]]
        if stack.count == stack.box:
            raise tomography_error(table, f"row {row + 1} names the 3D image {stack.path}")
        raise table.error(row, f"{stack.path} holds {stack.count} images. Say which is meant, as in 1@stack.mrcs.")
    for row in np.flatnonzero((number > count) & (count > 0))[:1]:
        raise table.error(
            row,
            f"image {number[row]} is past the end of {stacks[index[row]].path}, which holds {count[row]}. "
            "Use the STAR file that was written with this stack, or extract the particles again.",
        )
    if stated_box is not None:
        for row in np.flatnonzero((box != stated_box) & (count > 0))[:1]:
            raise table.error(
                row,
                f"{stacks[index[row]].path} has box {box[row]}, but rlnImageSize of the optics group is "
                f"{stated_box[row]}. If the stack was rescaled, correct rlnImageSize and rlnImagePixelSize.",
            )
