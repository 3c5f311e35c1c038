"""The microscope: from a map to images. Slices come from FINUFFT, and share no code with the solver's kernels."""

from collections.abc import Iterator

import finufft
import numpy as np
import torch
from torch import Tensor

from relion_solvar.fourier.disc import disc_pixels, from_disc, to_disc
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.optics.ctf import magnifications
from relion_solvar.optics.poses import rotations_from_euler
from relion_solvar.optics.tilts import TiltOptics

_CHUNK_PIXELS = 1 << 24  # of real images, rendered at once
_ACCURACY = 1e-3
_THREADED_POINTS = 1 << 18  # below this, threads cost more than they save
_COLOUR_KNEE = 0.06  # cycles per pixel
_COLOUR_BOOST = 9.0  # noise power added at zero frequency, over that at high frequency


class Microscope:
    """Images of the rows of one particle set, from maps on the grid of its reference group."""

    def __init__(self, particles: ParticleSet) -> None:
        self.particles = particles
        self._bands = [(group.box - 1) // 2 for group in particles.groups]
        self._optics = [TiltOptics.of(particles, index, band) for index, band in enumerate(self._bands)]
        self._lenses = magnifications(particles)
        self._reference = particles.reference

    def chunks(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """`rows` in parts that fit in memory and lie within one optics group, as the other methods need them."""
        for index, group in enumerate(self.particles.groups):
            members, step = rows[self.particles.group[rows] == index], max(_CHUNK_PIXELS // group.box**2, 1)
            yield from (members[start : start + step] for start in range(0, len(members), step))

    def signal(self, volume: np.ndarray, rows: np.ndarray) -> Tensor:
        """(n, L, L) noise-free images of `volume` (b, b, b), at RELION's scale: sums along the line of sight."""
        return self._render(volume, rows, self._ctf(rows))

    def projection(self, volume: np.ndarray, rows: np.ndarray) -> Tensor:
        """(n, L, L) the same without a CTF."""
        return self._render(volume, rows, torch.ones(()))

    def through_optics(self, pictures: Tensor, rows: np.ndarray) -> Tensor:
        """(n, L, L) `pictures` under these rows' CTFs."""
        band = self._bands[self.particles.group[rows[0]]]
        return from_disc(to_disc(pictures, band) * self._ctf(rows), band, pictures.shape[-1])

    def noise(self, rows: np.ndarray, coloured: bool, generator: torch.Generator) -> Tensor:
        """(n, L, L) of unit variance, before any multiplication by the CTF."""
        index = self.particles.group[rows[0]]
        group, band = self.particles.groups[index], self._bands[index]
        noise = torch.randn((len(rows), group.box, group.box), generator=generator)
        if coloured:
            k = torch.fft.fftfreq(group.box)
            power = 1 + _COLOUR_BOOST / (1 + (k[:, None] ** 2 + k**2) / _COLOUR_KNEE**2)
            amplitude = (power / power.mean()).sqrt()[:, : group.box // 2 + 1]
            noise = torch.fft.irfft2(torch.fft.rfft2(noise) * amplitude, noise.shape[1:])
        if group.premultiplied:
            noise = from_disc(to_disc(noise, band) * self._optics[index].ctf(self.particles, rows), band, group.box)
        return noise

    def _ctf(self, rows: np.ndarray) -> Tensor:
        """(n, p) as the stored images have it."""
        return self._optics[self.particles.group[rows[0]]].stored_ctf(self.particles, rows)

    def _render(self, volume: np.ndarray, rows: np.ndarray, ctf: Tensor) -> Tensor:
        index = self.particles.group[rows[0]]
        optics, group = self._optics[index], self.particles.groups[index]
        scale = (self._reference.pixel_size_angstrom / group.pixel_size_angstrom) ** 2 / group.box
        phase = optics.phase(self.particles.origin_angstrom[rows])
        transfer = torch.complex(phase.cos(), phase.sin()).mul_(ctf * (scale * optics.envelope))
        return from_disc(transfer.mul_(self._slices(volume, rows)), self._bands[index], group.box)

    def _slices(self, volume: np.ndarray, rows: np.ndarray) -> Tensor:
        """(n, p) the volume's plain Fourier sums over each row's half disc; 0 from the volume's Nyquist on."""
        index = self.particles.group[rows[0]]
        radians = (2 * np.pi / len(volume) * self._lenses[index] @ disc_pixels(self._bands[index])).astype(np.float32)
        inside = np.hypot(*radians) < np.pi
        planes = rotations_from_euler(self.particles.euler_degrees[rows])[:, :, :2].astype(np.float32)
        x, y, z = ((planes[:, axis] @ (radians * inside)).ravel() for axis in range(3))
        threads = torch.get_num_threads() if len(x) > _THREADED_POINTS else 1
        values = finufft.nufft3d2(
            z, y, x, volume.astype(np.complex64), eps=_ACCURACY, isign=-1, upsampfac=2.0, nthreads=threads
        )
        return torch.from_numpy(values.reshape(len(rows), -1)).mul_(torch.from_numpy(inside))
