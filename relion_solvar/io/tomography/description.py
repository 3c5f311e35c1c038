"""The validated description of tomographic particles: n particles, whose N images come from F tilts.

These records hold what the files say. `optics/tilts.py` gives each image's pose and CTF.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from relion_solvar.io.particles.description import OpticsGroup, Stack


@dataclass(frozen=True)
class Tilts:
    """The rows of every series' table, one series after another."""

    series: np.ndarray  # (F,) rising, from 0
    number: np.ndarray  # (F,) the row in its series' table, from 0
    rotation: np.ndarray  # (F, 3, 3) takes a vector in the tomogram to the tilt's frame, where z is along the beam
    defocus_angstrom: np.ndarray  # (F, 2) U, V at the tomogram's centre
    defocus_angle_degrees: np.ndarray  # (F,)
    defocus_per_depth: np.ndarray  # (F,) the hand times the defocus slope
    phase_shift_degrees: np.ndarray  # (F,)
    ctf_bfactor_angstrom2: np.ndarray  # (F,)
    ctf_scale: np.ndarray  # (F,)
    dose: np.ndarray  # (F,) electrons per square angstrom before this tilt
    bfactor_per_dose: np.ndarray  # (F,) square angstroms for each unit of dose; 0 or less for the usual damage curve
    from_warp: np.ndarray  # (F,) bool: WarpTools wrote the series, with conventions of its own


@dataclass(frozen=True)
class TiltedParticles:
    """One entry for each row of the particle table, in the file's order. Each particle has at least one image."""

    groups: tuple[OpticsGroup, ...]  # only those that some row uses
    group: np.ndarray  # (n,) index into `groups`
    stacks: tuple[Stack, ...]
    stack: np.ndarray  # (n,) index into `stacks`
    euler_degrees: np.ndarray  # (n, 3) rot, tilt, psi: the part of the orientation that is refined
    origin_angstrom: np.ndarray  # (n, 3) x, y, z in the subtomogram's frame: refined too
    subtomogram_euler_degrees: np.ndarray  # (n, 3) fixed
    centre_angstrom: np.ndarray  # (n, 3) of the box, from the tomogram's centre: fixed
    half: np.ndarray  # (n,) 0 or 1
    tilts: Tilts
    particle: np.ndarray  # (N,) each image's particle: rising, so that a particle's images are consecutive
    tilt: np.ndarray  # (N,) index into `tilts`
    image: np.ndarray  # (N,) index within the particle's stack, from 0. Negative for the one blank of an unusable row

    def __len__(self) -> int:
        return len(self.group)

    @property
    def first_image(self) -> np.ndarray:
        """(n + 1,) such that particle i has the images from `first_image[i]` up to `first_image[i + 1]`."""
        return np.searchsorted(self.particle, np.arange(len(self) + 1))

    def least_damaged(self, max_dose: float = math.inf, max_tilts: int | None = None) -> "TiltedParticles":
        """With only the first `max_tilts` exposures of each particle, up to `max_dose`. The very first always stays."""
        dose = self.tilts.dose[self.tilt]
        earlier = np.empty(len(dose), np.int64)  # how many of the particle's images have less dose
        earlier[np.lexsort((dose, self.particle))] = np.arange(len(dose)) - self.first_image[self.particle]
        kept = (earlier == 0) | (dose <= max_dose) & (earlier < (math.inf if max_tilts is None else max_tilts))
        return replace(self, particle=self.particle[kept], tilt=self.tilt[kept], image=self.image[kept])
