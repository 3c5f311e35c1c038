"""What an experiment does to images: clutter that passes through the CTF, ice, and noise that differs by micrograph."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from relion_solvar.optics.poses import rotations_from_euler
from relion_solvar.simulate import clutter
from relion_solvar.simulate.content import Content, stream
from relion_solvar.simulate.imaging import Microscope
from relion_solvar.simulate.settings import SimulationSettings

_FIELD = 1.5  # box widths: clutter lies in a wider field, so that it is cut by the box and does not wrap round
_BANK, _BANK_STATES = 128, 8  # projections from which neighbours and clumps are drawn, and the states among them
_MICELLE_MASS = 0.5  # relative to the molecule's
_ICE_FLOOR, _ICE_PEAK, _ICE_ANGSTROM = 0.3, 4.0, 30.0  # power over the white noise's: floor + peak exp(-k angstrom)
_RAMP_SD = 0.25  # noise levels across the box
_NOISE_KNEE_ANGSTROM = 28.0  # micrographs differ half as much here as at the lowest frequencies
_BACKGROUND_RADIUS = 0.375  # box widths: RELION's default for normalisation


class Flaws:
    """Each method takes rows of one optics group, and images (n, L, L)."""

    def __init__(
        self,
        settings: SimulationSettings,
        microscope: Microscope,
        content: Content,
        states: Sequence[np.ndarray],
        diameter_angstrom: float,
    ) -> None:
        self._active, self._content, self._states = settings.active_flaws, content, states
        self._microscope, self._particles = microscope, microscope.particles
        self._diameter_angstrom = diameter_angstrom
        self._rng = {name: stream(settings, f"{name} images") for name in ("neighbours", "junk", "micelle", "ice")}
        self._banks: dict[int, np.ndarray] = {}
        wide = [replace(group, box=2 * round(_FIELD * group.box / 2)) for group in self._particles.groups]
        self._wide = Microscope(replace(self._particles, groups=tuple(wide)))

    def add_clutter(self, images: Tensor, rows: np.ndarray) -> None:
        content = self._content
        everywhere = bool(self._active & {"neighbours", "micelle"})
        chosen = np.flatnonzero(content.debris[rows] | content.damaged[rows] | everywhere)
        if len(chosen):
            fields = torch.from_numpy(self._fields(rows[chosen]) * content.contrast[rows[chosen], None, None])
            box = images.shape[-1]
            crop = slice(fields.shape[-1] // 2 - box // 2, fields.shape[-1] // 2 - box // 2 + box)
            images[chosen] += self._wide.through_optics(fields, rows[chosen])[:, crop, crop]

    def spoil_noise(self, noise: Tensor, rows: np.ndarray) -> Tensor:
        """`noise` has unit variance."""
        group = self._particles.groups[self._particles.group[rows[0]]]
        k = torch.fft.fftfreq(group.box, group.pixel_size_angstrom)
        frequency = torch.hypot(k[:, None], k[: group.box // 2 + 1])
        if "ice" in self._active:
            rng = self._rng["ice"]
            white = torch.from_numpy(rng.standard_normal(noise.shape, np.float32))
            ice = _filtered(white, _ICE_FLOOR + _ICE_PEAK * torch.exp(-_ICE_ANGSTROM * frequency))
            slope_x, slope_y = _RAMP_SD * torch.from_numpy(rng.standard_normal((2, len(rows), 1, 1), np.float32))
            place = _places(group.box)
            noise = noise + self._microscope.through_optics(ice, rows) + slope_x * place + slope_y * place[:, None]
        if "micrograph_noise" in self._active:
            log_power = torch.from_numpy(self._content.log_noise_power[rows]).float()[:, None, None]
            noise = _filtered(noise, torch.exp(log_power / (1 + (frequency * _NOISE_KNEE_ANGSTROM) ** 2)))
        return noise

    def normalise(self, images: Tensor, level: float) -> np.ndarray:
        """Where a flaw changes the background, give it mean 0 and deviation `level`. Returns the factors (n,)."""
        if not level or not self._active & {"neighbours", "ice", "micrograph_noise"}:
            return np.ones(len(images), np.float32)
        place = _places(images.shape[-1])
        deviation, mean = torch.std_mean(images[:, torch.hypot(place[:, None], place) > _BACKGROUND_RADIUS], dim=1)
        factor = level / deviation
        images.sub_(mean[:, None, None]).mul_(factor[:, None, None])
        return factor.numpy()

    def _fields(self, rows: np.ndarray) -> np.ndarray:
        """(n, W, W) the clutter of these rows."""
        content, index = self._content, self._particles.group[rows[0]]
        group, width = self._particles.groups[index], self._wide.particles.groups[index].box
        diameter = self._diameter_angstrom / group.pixel_size_angstrom
        others = self._bank(index)
        peak, mass = float(np.quantile(others[:16], 0.995)), float(others.sum() / len(others))
        fields = np.zeros((len(rows), width, width), np.float32)

        for place in np.flatnonzero(content.debris[rows]):
            clutter.paste(fields[place], clutter.debris(others, peak, diameter, self._rng["junk"]))
        broken = np.flatnonzero(content.damaged[rows])
        for place, projection in zip(broken, self._projections(rows[broken]), strict=True):
            clutter.paste(fields[place], clutter.damaged(projection, diameter, self._rng["junk"]))
        if "neighbours" in self._active:
            for field in fields:
                clutter.add_neighbours(field, others, diameter, self._rng["neighbours"])
        if "micelle" in self._active:
            rotations = rotations_from_euler(self._particles.euler_degrees[rows])
            centres = -self._particles.origin_angstrom[rows] / group.pixel_size_angstrom
            for place in np.flatnonzero(~(content.debris[rows] | content.blank[rows])):
                belt = clutter.micelle(rotations[place], centres[place], width, diameter, self._rng["micelle"])
                fields[place] += _MICELLE_MASS * mass * belt
        return fields

    def _bank(self, index: int) -> np.ndarray:
        """(m, L, L) projections of some particles of one optics group."""
        if index not in self._banks:
            members = np.flatnonzero(self._particles.group == index)
            state = self._content.state[members]
            rows = members[np.isin(state, state[:_BANK_STATES])][:_BANK]
            self._banks[index] = self._projections(rows)
        return self._banks[index]

    def _projections(self, rows: np.ndarray) -> np.ndarray:
        """(n, L, L) without a CTF."""
        if not len(rows):
            return np.empty((0, 0, 0))
        box, state = self._particles.groups[self._particles.group[rows[0]]].box, self._content.state[rows]
        projections = np.empty((len(rows), box, box), np.float32)
        for index in np.unique(state):
            projections[state == index] = self._microscope.projection(self._states[index], rows[state == index]).numpy()
        return projections


def _filtered(images: Tensor, power: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(images) * power.sqrt(), images.shape[1:])


def _places(box: int) -> Tensor:
    """(L,) of the pixels along one axis, in box widths from the centre."""
    return (torch.arange(box) - box // 2) / box
