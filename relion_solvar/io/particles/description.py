"""The validated description of a particle set: all that later stages know about the input."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np


@dataclass(frozen=True)
class OpticsGroup:
    """What the images of one optics group share."""

    name: str
    box: int
    pixel_size_angstrom: float
    voltage_kv: float
    cs_mm: float
    amplitude_contrast: float
    mag_matrix: np.ndarray = field(default_factory=lambda: np.eye(2))  # (2, 2)
    beam_tilt_mrad: tuple[float, float] = (0.0, 0.0)
    odd_zernike: tuple[float, ...] = ()
    even_zernike: tuple[float, ...] = ()
    premultiplied: bool = False
    phase_flipped: bool = False
    ctf_corrected: bool = False  # the images have no CTF left in them
    mtf: np.ndarray | None = None  # (2, m): rising frequency in 1/A, and the MTF there

    @property
    def width_angstrom(self) -> float:
        return self.box * self.pixel_size_angstrom


@dataclass(frozen=True)
class Stack:
    """Where the images of one MRC file lie."""

    path: Path
    box: int
    count: int
    dtype: np.dtype  # with byte order
    offset_bytes: int
    fault: str = ""  # why the file cannot be read, while the input is being checked


@dataclass(frozen=True)
class ParticleSet:
    """One entry per row of the particle table, in the file's order."""

    groups: tuple[OpticsGroup, ...]  # only those that some row uses
    group: np.ndarray  # (n,) index into `groups`
    stacks: tuple[Stack, ...]
    stack: np.ndarray  # (n,) index into `stacks`
    image: np.ndarray  # (n,) index within the stack, from 0. Negative for a row that has no image
    euler_degrees: np.ndarray  # (n, 3) rot, tilt, psi
    origin_angstrom: np.ndarray  # (n, 2) x, y; in tomography (n, 3)
    defocus_angstrom: np.ndarray  # (n, 2) U, V
    defocus_angle_degrees: np.ndarray  # (n,)
    phase_shift_degrees: np.ndarray  # (n,)
    ctf_bfactor_angstrom2: np.ndarray  # (n,)
    ctf_scale: np.ndarray  # (n,)
    half: np.ndarray  # (n,) 0 or 1

    def __len__(self) -> int:
        return len(self.group)

    @property
    def images(self) -> "ParticleSet":
        """With a row for each image. A single particle is one image; tomography's have many."""
        return self

    @property
    def first_image(self) -> np.ndarray:
        """(n + 1,) such that particle i has the rows of `images` from `first_image[i]` up to `first_image[i + 1]`."""
        return np.arange(len(self) + 1)

    @property
    def orientation_degrees(self) -> np.ndarray:
        """(n, 3) Euler angles of each particle within its micrograph or tomogram."""
        return self.euler_degrees

    def select(self, rows: np.ndarray) -> Self:
        """Only these rows, of a set that has a row for each image."""
        columns: dict = {name: each[rows] for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        return replace(self, **columns)

    def with_halves(self, half: np.ndarray) -> "ParticleSet":
        return replace(self, half=half)

    def with_poses(self, euler_degrees: np.ndarray, origin_angstrom: np.ndarray) -> "ParticleSet":
        return replace(self, euler_degrees=euler_degrees, origin_angstrom=origin_angstrom)

    @property
    def reference(self) -> OpticsGroup:
        """The group with the most particles. Output maps have its box and pixel size."""
        return self.groups[int(np.bincount(self.group).argmax())]


def image_rows(first_image: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The images (m,) of the particles in `rows`, in order, and the place (m,) in `rows` of each one's particle."""
    counts = first_image[rows + 1] - first_image[rows]
    owner = np.repeat(np.arange(len(rows)), counts)
    return np.arange(len(owner)) + (first_image[rows] - (np.cumsum(counts) - counts))[owner], owner
