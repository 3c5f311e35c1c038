"""RELION's image model: what one optics group does to the slice of a map."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.disc import disc_pixels, inside_nyquist
from relion_solvar.io.particles.description import OpticsGroup, ParticleSet
from relion_solvar.tuning import TUNING


def wavelength_angstrom(voltage_kv: float) -> float:
    volts = 1000 * voltage_kv
    return 12.2643247 / math.sqrt(volts * (1 + 0.978466e-6 * volts))


def magnifications(particles: ParticleSet) -> np.ndarray:
    """(groups, 2, 2) from each group's Fourier pixels to shells of the output maps."""
    width = particles.reference.width_angstrom
    return np.array([group.mag_matrix * width / group.width_angstrom for group in particles.groups])


def zernike_sum(coefficients: Sequence[float], odd: bool, k: np.ndarray) -> np.ndarray:
    """(p,) phase in radians at frequencies `k` (2, p) in 1/A."""
    radius, angle = np.hypot(*k), np.arctan2(k[1], k[0])
    total = np.zeros_like(radius)
    for coefficient, (n, m) in zip(coefficients, _zernike_indices(odd), strict=False):
        steps = (n - abs(m)) // 2
        radial = sum(
            (-1) ** s * math.comb(n - s, s) * math.comb(n - 2 * s, steps - s) * radius ** (n - 2 * s)
            for s in range(steps + 1)
        )
        total += coefficient * radial * (np.cos(m * angle) if m >= 0 else np.sin(-m * angle))
    return total


def _zernike_indices(odd: bool) -> Iterator[tuple[int, int]]:
    n = int(odd)
    while True:
        yield from ((n, m) for m in range(-n, n + 1, 2))
        n += 2


@dataclass(frozen=True)
class GroupOptics:
    """One optics group's fixed terms over the p pixels of a half disc."""

    group: OpticsGroup
    frequency: Tensor  # (2, p) in 1/A, before magnification
    quadratic: Tensor  # (3, p) k^2, k^2 cos(2 phi) and k^2 sin(2 phi) in 1/A^2, after magnification
    even_phase: Tensor  # (p,) radians, inside the CTF's sine
    odd_phase: Tensor  # (p,) radians
    envelope: Tensor  # (p,) the MTF relative to the groups' average; 0 from Nyquist on

    @classmethod
    def of(cls, particles: ParticleSet, index: int, band: int) -> "GroupOptics":
        group, pixels = particles.groups[index], disc_pixels(band)
        frequency = pixels / group.width_angstrom
        k = group.mag_matrix @ frequency
        squared, wavelength = (k**2).sum(0), wavelength_angstrom(group.voltage_kv)
        spherical = math.pi / 2 * group.cs_mm * 1e7 * wavelength**3 * squared**2
        even = math.asin(group.amplitude_contrast) - spherical - zernike_sum(group.even_zernike, False, k)
        tilt = -20000 * math.pi * group.cs_mm * wavelength**2 * squared * (np.array(group.beam_tilt_mrad) @ k)
        quadratic = np.stack([squared, k[0] ** 2 - k[1] ** 2, 2 * k[0] * k[1]])
        envelope = _relative_mtf(particles.groups, index, np.hypot(*frequency))
        kx, ky = torch.as_tensor(pixels)
        envelope = envelope * inside_nyquist(kx, ky, group.box).numpy()
        fields = frequency, quadratic, even, tilt + zernike_sum(group.odd_zernike, True, k), envelope
        return cls(group, *(torch.as_tensor(field, dtype=torch.float32) for field in fields))

    def ctf(self, particles: ParticleSet, rows: np.ndarray) -> Tensor:
        """(n, p) real CTF of these rows, positive at low frequency."""
        if self.group.ctf_corrected:
            return torch.ones((len(rows), len(self.even_phase)))
        u, v = particles.defocus_angstrom[rows].T
        angle = 2 * np.radians(particles.defocus_angle_degrees[rows])
        terms = np.stack([u + v, (u - v) * np.cos(angle), (u - v) * np.sin(angle)], 1)
        defocus = _floats(terms * math.pi / 2 * wavelength_angstrom(self.group.voltage_kv))
        phase = torch.addmm(self.even_phase, defocus, self.quadratic)
        ctf = phase.add_(_floats(np.radians(particles.phase_shift_degrees[rows]))[:, None]).sin_()
        if particles.ctf_bfactor_angstrom2[rows].any():
            ctf *= (_floats(particles.ctf_bfactor_angstrom2[rows] / -4)[:, None] * self.quadratic[0]).exp()
        return ctf.mul_(_floats(particles.ctf_scale[rows])[:, None])

    def stored_ctf(self, particles: ParticleSet, rows: np.ndarray) -> Tensor:
        """(n, p) the CTF as the stored images have it, after any multiplication or phase flip."""
        ctf = self.ctf(particles, rows)
        return ctf**2 if self.group.premultiplied else ctf.abs() if self.group.phase_flipped else ctf

    def phase(self, origin_angstrom: np.ndarray) -> Tensor:
        """(n, p) radians by which an image differs from the centred particle's slice times the CTF."""
        return torch.addmm(self.odd_phase, _floats(2 * math.pi * origin_angstrom), self.frequency)

    def correct(self, images: Tensor, particles: ParticleSet, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        """Bring (n, p) Fourier images to the form `transfer * slice + noise`. Returns them and the real transfer."""
        ctf, phase = self.ctf(particles, rows), self.phase(particles.origin_angstrom[rows])
        images = images * torch.complex(phase.cos(), phase.sin_().neg_())
        if self.group.premultiplied:
            divisor = (ctf**2 + TUNING.premultiplied_floor).sqrt()
            images, ctf = images / divisor, ctf**2 / divisor
        elif self.group.phase_flipped:
            ctf = ctf.abs()
        return images, ctf * self.envelope


def _floats(values: np.ndarray) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float32)


def _relative_mtf(groups: Sequence[OpticsGroup], index: int, frequency: np.ndarray) -> np.ndarray:
    """As in RELION, maps keep the groups' average MTF, which relion_postprocess then divides out."""
    if groups[index].mtf is None:
        return np.ones_like(frequency)
    curves = {i: np.interp(frequency, *group.mtf) for i, group in enumerate(groups) if group.mtf is not None}
    return curves[index] / np.maximum(np.mean(list(curves.values()), axis=0), 1e-10)
