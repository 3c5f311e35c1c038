"""RELION's tomography: from a particle's one pose in 3D to the pose and the CTF of each of its images.

An image's `frame` F takes a vector in the subtomogram to the tilt, where z is along the beam. It is the tilt's rotation
times RELION's matrix of the subtomogram angles, and refinement leaves it alone. With the particle's rotation R (as in
`poses.py`) and origin o, the image has the rotation R F^T and the origin (F o)[:2]. So a turn about an axis fixed in
the map, `poses.turned`, is the same turn for each image.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.io.tomography.description import TiltedParticles
from relion_solvar.optics.ctf import GroupOptics
from relion_solvar.optics.poses import euler_from_rotations, rotations_from_euler
from relion_solvar.tuning import TUNING

# RELION's critical dose at frequency k in 1/A is SCALE k^POWER + FLOOR, in electrons per square angstrom.
_CRITICAL_SCALE, _CRITICAL_POWER, _CRITICAL_FLOOR = 0.245, -1.665, 2.81
_MASK_EDGE_PIXELS = 5  # of the circle to which RELION's extraction cuts each image
_CHUNK_IMAGES = 1 << 18


@dataclass(frozen=True)
class TiltImages(ParticleSet):
    """Tomographic particles as single particles: one row for each image. The rows of a particle are consecutive."""

    particle: np.ndarray  # (N,) the row of the particle table
    dose: np.ndarray  # (N,) electrons per square angstrom before this image
    bfactor_per_dose: np.ndarray  # (N,) as in `Tilts`


@dataclass(frozen=True)
class TiltOptics(GroupOptics):
    """The CTF of `TiltImages` includes their dose weight, as does the one by which extraction multiplies them."""

    def ctf(self, particles: ParticleSet, rows: np.ndarray) -> Tensor:
        ctf = super().ctf(particles, rows)
        if isinstance(particles, TiltImages):
            dose, per_dose = (torch.from_numpy(x[rows]).to(ctf) for x in (particles.dose, particles.bfactor_per_dose))
            ctf *= dose_weight(dose, per_dose, self.quadratic[0])
        return ctf


def dose_weight(dose: Tensor, bfactor_per_dose: Tensor, frequency_squared: Tensor) -> Tensor:
    """(n, p) the share of the amplitude that survives `dose` (n,), at squared frequencies (p,) in 1/A^2."""
    critical = _CRITICAL_SCALE * frequency_squared ** (_CRITICAL_POWER / 2) + _CRITICAL_FLOOR  # infinite at 0
    per_dose = bfactor_per_dose[:, None]
    return torch.exp(-dose[:, None] * torch.where(per_dose > 0, per_dose * frequency_squared / 4, 0.5 / critical))


def frames(particles: TiltedParticles, images: np.ndarray | slice = slice(None)) -> np.ndarray:
    """(m, 3, 3) of some images, by default of all."""
    owners, owner = np.unique(particles.particle[images], return_inverse=True)
    subtomogram = rotations_from_euler(particles.subtomogram_euler_degrees[owners]).transpose(0, 2, 1)
    return particles.tilts.rotation[particles.tilt[images]] @ subtomogram[owner]


def image_poses(rotations: np.ndarray, origins: np.ndarray, frame: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Images' rotations (m, 3, 3) and origins (m, 2), from their particles' (m, 3, 3) and (m, 3) and their frames."""
    return rotations @ frame.transpose(0, 2, 1), np.einsum("mij,mj->mi", frame[:, :2], origins)


def positions(particles: TiltedParticles) -> np.ndarray:
    """(n, 3) of the particles themselves, in angstroms from their tomogram's centre."""
    subtomogram = rotations_from_euler(particles.subtomogram_euler_degrees).transpose(0, 2, 1)
    return particles.centre_angstrom - np.einsum("nij,nj->ni", subtomogram, particles.origin_angstrom)


def defocus_offsets(particles: TiltedParticles) -> np.ndarray:
    """(N,) angstroms that a particle's depth along the beam adds to both defocus values of its tilt."""
    beam = particles.tilts.rotation[:, 2] * particles.tilts.defocus_per_depth[:, None]
    return np.einsum("mi,mi->m", beam[particles.tilt], positions(particles)[particles.particle])


def as_images(particles: TiltedParticles) -> TiltImages:
    """Each image with its own orientation, 2D origin and defocus, for everything that reads single particles."""
    tilts, tilt, owner = particles.tilts, particles.tilt, particles.particle
    rotations = rotations_from_euler(particles.euler_degrees)
    euler_degrees, origin_angstrom = np.empty((len(tilt), 3)), np.empty((len(tilt), 2))
    for start in range(0, len(tilt), _CHUNK_IMAGES):
        part = slice(start, start + _CHUNK_IMAGES)
        poses = rotations[owner[part]], particles.origin_angstrom[owner[part]]
        turned, origin_angstrom[part] = image_poses(*poses, frames(particles, part))
        euler_degrees[part] = euler_from_rotations(turned)
    return TiltImages(
        groups=particles.groups,
        group=particles.group[owner],
        stacks=particles.stacks,
        stack=particles.stack[owner],
        image=particles.image,
        euler_degrees=euler_degrees,
        origin_angstrom=origin_angstrom,
        defocus_angstrom=tilts.defocus_angstrom[tilt] + defocus_offsets(particles)[:, None],
        defocus_angle_degrees=tilts.defocus_angle_degrees[tilt],
        phase_shift_degrees=tilts.phase_shift_degrees[tilt],
        ctf_bfactor_angstrom2=tilts.ctf_bfactor_angstrom2[tilt],
        ctf_scale=tilts.ctf_scale[tilt],
        half=particles.half[owner],
        particle=owner,
        dose=tilts.dose[tilt],
        bfactor_per_dose=tilts.bfactor_per_dose[tilt],
    )


@dataclass(frozen=True)
class TiltParticleSet(ParticleSet):
    """One row for each particle, with its pose in 3D and the CTF of its first image.

    `groups` repeats each optics group for each class of exposure, because noise differs by dose and by tilt.
    """

    tilted: TiltedParticles
    tilt_images: TiltImages
    frame: np.ndarray  # (N, 3, 3) float32 of each image

    @classmethod
    def of(cls, tilted: TiltedParticles) -> "TiltParticleSet":
        images, first = as_images(tilted), tilted.first_image[:-1]
        exposure = _exposure_classes(tilted)
        groups = tuple(
            replace(group, name=f"{group.name}, exposures {number + 1}")
            for number in range(exposure.max() + 1)
            for group in tilted.groups
        )
        images = replace(images, groups=groups, group=images.group + len(tilted.groups) * exposure)
        own = {name: getattr(images, name) for name in ParticleSet.__dataclass_fields__}
        own |= {name: values[first] for name, values in own.items() if isinstance(values, np.ndarray)}
        own |= {"group": tilted.group, "euler_degrees": tilted.euler_degrees, "origin_angstrom": tilted.origin_angstrom}
        parts = (slice(start, start + _CHUNK_IMAGES) for start in range(0, len(images), _CHUNK_IMAGES))
        frame = np.concatenate([frames(tilted, part).astype(np.float32) for part in parts])
        return cls(**own, tilted=tilted, tilt_images=images, frame=frame)

    @property
    def images(self) -> TiltImages:
        return self.tilt_images

    @property
    def first_image(self) -> np.ndarray:
        return self.tilted.first_image

    @property
    def orientation_degrees(self) -> np.ndarray:
        own, fixed = map(rotations_from_euler, (self.euler_degrees, self.tilted.subtomogram_euler_degrees))
        return euler_from_rotations(own @ fixed)

    def with_halves(self, half: np.ndarray) -> "TiltParticleSet":
        return self.of(replace(self.tilted, half=half))

    def with_poses(self, euler_degrees: np.ndarray, origin_angstrom: np.ndarray) -> "TiltParticleSet":
        return self.of(replace(self.tilted, euler_degrees=euler_degrees, origin_angstrom=origin_angstrom))


def _exposure_classes(particles: TiltedParticles) -> np.ndarray:
    """(N,) from 0: images of like dose, and of like thickness of ice along the beam."""
    tilts = particles.tilts
    classes = np.zeros(len(particles.tilt), np.int64)
    for values, count in zip((tilts.dose, -np.abs(tilts.rotation[:, 2, 2])), TUNING.exposure_classes, strict=True):
        values = values[particles.tilt]
        classes = classes * count + np.searchsorted(np.quantile(values, np.arange(1, count) / count), values)
    return np.unique(classes, return_inverse=True)[1]


def extraction_mask(box: int) -> Tensor:
    """(L, L) by which extraction multiplies each image, after subtracting the mean of the pixels where it is 0."""
    offset = torch.arange(box) - box // 2
    inside = (box / 2 - torch.sqrt(offset[:, None] ** 2 + offset**2)) / _MASK_EDGE_PIXELS
    return torch.sin(torch.pi / 2 * inside.clamp(0, 1)) ** 2
