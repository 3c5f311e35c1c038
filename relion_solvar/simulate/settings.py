"""What to simulate. Imports no numerical library."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from relion_solvar.errors import SolvarError

SCENES = {
    "hinge": "an arm swings: one continuous motion",
    "assembly": "three subunits are each present or absent: eight classes, rank 3",
    "rigid": "nothing varies",
    "two_motions": "two arms swing independently, inside focus1.mrc and focus2.mrc",
    "ring": "a domain goes round a circle",
    "trimer": "C3, with each copy's arm at its own angle; focus1.mrc holds the first",
}
OUTLIER_KINDS = ("both", "noise", "molecule")
WIDTH_ANGSTROM = 256.0  # of the default box

_RANGES = {
    "particles": (2, 10_000_000),
    "box": (12, 512),
    "snr": (1e-6, math.inf),
    "seed": (0, 2**32 - 1),
    "contrast_sd": (0, 1),
    "angle_error": (0, 90),
    "shift_error": (0, 64),
    "outliers": (0, 0.9),
    "cutoff": (0.2, 1),
}


@dataclass(frozen=True, kw_only=True)
class Group:
    """One optics group. The first sets the grid of the true maps, and the molecule is sized to fit its box."""

    box: int | None = None  # by default that of the settings
    pixel_size_angstrom: float | None = None  # by default such that the box is WIDTH_ANGSTROM wide
    voltage_kv: float = 300.0
    cs_mm: float = 2.7
    amplitude_contrast: float = 0.1
    mag_matrix: Sequence[Sequence[float]] = ((1.0, 0.0), (0.0, 1.0))
    beam_tilt_mrad: tuple[float, float] = (0.0, 0.0)
    odd_zernike: tuple[float, ...] = ()
    even_zernike: tuple[float, ...] = ()
    phase_shift_degrees: float = 0.0
    ctf_bfactor_angstrom2: float = 0.0
    ctf_scale: float = 1.0
    mtf_at_nyquist: float = 1.0  # falls linearly from 1. As in RELION, the true maps include the groups' average MTF
    premultiplied: bool = False
    phase_flipped: bool = False
    noise: float = 1.0  # standard deviation of a pixel's noise


@dataclass(frozen=True, kw_only=True)
class SimulationSettings:
    """The molecule depends on the scene alone. The seed draws poses, states and noise."""

    scene: str = "hinge"
    particles: int = 5000
    box: int = 48
    snr: float = 0.1  # variance of the signal over a whole image, for noise of variance 1. Infinite for no noise
    seed: int = 0
    contrast_sd: float = 0.0
    coloured_noise: bool = False  # stronger at low frequency
    angle_error: float = 3.0  # degrees about each axis, as a standard deviation, in perturbed.star
    shift_error: float = 2.0  # angstroms along each axis, likewise
    outliers: float = 0.0  # share of the images
    outlier_kind: str = "both"  # noise alone, another molecule, or half of each
    cutoff: float = 1.0  # no signal beyond this share of Nyquist
    groups: Sequence[Group] = (Group(),)  # each gets an equal run of rows

    def __post_init__(self) -> None:
        for name, choices in (("scene", SCENES), ("outlier_kind", OUTLIER_KINDS)):
            if getattr(self, name) not in choices:
                raise SolvarError(f"--{name} takes one of {', '.join(choices)}, not {getattr(self, name)!r}.")
        for name, (low, high) in _RANGES.items():
            if not low <= getattr(self, name) <= high:
                raise SolvarError(f"--{name} takes a number from {low} to {high}, not {getattr(self, name)}.")
        if not 1 <= len(self.groups) <= self.particles:
            raise SolvarError(f"Give between 1 and {self.particles} optics groups, not {len(self.groups)}.")
