"""What to simulate. Imports no numerical library."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

from relion_solvar.errors import SolvarError

SCENES = {
    "hinge": "an arm swings: one continuous motion",
    "assembly": "three subunits are each present or absent: eight classes, rank 3",
    "rigid": "nothing varies",
    "two_motions": "two arms swing independently, inside focus1.mrc and focus2.mrc",
    "ring": "a domain goes round a circle",
    "trimer": "C3, with each copy's arm at its own angle; focus1.mrc holds the first",
    "cooperative": "C3, with each arm shut or open; 0 to 3 are open in 40, 20, 15 and 25% of the particles",
    "ligand": "a piece with 0.5% of the mass is bound to one particle in ten",
    "helix": "a helix with 1.5% of the mass slides by its own width: nothing changes at low resolution",
    "ladder": "twelve steps of an assembly with seven parts, whose populations run from 25% to 1%",
    "floppy": "a lobe with a quarter of the mass, on a loose linker, has 128 random places and orientations",
    "missing_piece": "a ball with --piece of the mass is missing from half of the particles",
}
FLAWS = {
    "neighbours": "one to three other copies of the molecule touch the particle, or nearly do",
    "ice": "noise that passes through the CTF and is strongest at low frequency, and a ramp",
    "micrograph_noise": "the noise power at low frequency differs by 30% between micrographs",
    "scale": "contrast varies by 15% between micrographs, and by 15% between particles",
    "envelope": "each particle has a B-factor of its own, which the STAR files do not know",
    "defocus": "the defocus in perturbed.star errs by 400 A",
    "views": "seven particles in ten lie near three preferred orientations",
    "micelle": "a smooth belt surrounds the molecule, with another shape in each image",
    "junk": "some picks are bare ice, a frost ball, a carbon edge or a clump",
    "damaged": "some picks are particles of the right size, each scrambled or denatured in its own way",
    "lost": "some poses in perturbed.star are wrong: half by 10 to 25 degrees, half by 60 to 180",
}
USUAL_JUNK, USUAL_LOST = 0.15, 0.1  # shares of the rows, when the flaw is named and no share is given
OUTLIER_KINDS = ("both", "noise", "molecule")
RENDERERS = ("finufft", "relion")
WIDTH_ANGSTROM = 256.0  # of the default box

_RELION_RENDERS = ("box", "pixel_size_angstrom", "voltage_kv", "cs_mm", "amplitude_contrast", "noise")  # of a Group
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
    "junk": (0, 0.9),
    "lost": (0, 0.9),
    "margin": (1, 4),
    "piece": (0.002, 0.5),
    "tilts": (0, 200),
}


@dataclass(frozen=True, kw_only=True)
class Group:
    """One optics group. The first sets the grid of the true maps, and the molecule is sized to fit its box."""

    box: int | None = None  # by default that of the settings
    pixel_size_angstrom: float | None = None  # by default such that the box has the scene's width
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
    flaws: Sequence[str] | str = "none"  # of FLAWS, as a sequence or joined by commas. "all,-ice" is all but ice
    junk: float | None = None  # share of the rows, for `junk` and `damaged` together. Above 0, it implies the flaw
    lost: float | None = None  # share of the rows. Likewise
    margin: float = 1.0  # the molecule shrinks in its box by this factor
    piece: float = 0.05  # share of the mass that varies in the missing_piece scene
    tilts: int = 0  # images of each particle, as RELION 5's tomography stores them; 0 for single particles
    molecules: Sequence[str] = ()  # files of maps, or of atomic models, to use in place of the scene
    renderer: str = "finufft"  # or "relion", for relion_project

    def __post_init__(self) -> None:
        for name, choices in (("scene", SCENES), ("outlier_kind", OUTLIER_KINDS), ("renderer", RENDERERS)):
            if getattr(self, name) not in choices:
                raise SolvarError(f"--{name} takes one of {', '.join(choices)}, not {getattr(self, name)!r}.")
        for name, (low, high) in _RANGES.items():
            if getattr(self, name) is not None and not low <= getattr(self, name) <= high:
                raise SolvarError(f"--{name} takes a number from {low} to {high}, not {getattr(self, name)}.")
        if not 1 <= len(self.groups) <= self.particles:
            raise SolvarError(f"Give between 1 and {self.particles} optics groups, not {len(self.groups)}.")
        pixel_sizes = [group.pixel_size_angstrom for group in self.groups]
        if any(size is not None and not 0.1 <= size <= 100 for size in pixel_sizes):
            raise SolvarError("--pixel_size takes a number of angstroms from 0.1 to 100.")
        if self.molecules and self.scene != SimulationSettings.scene:
            raise SolvarError("--molecules takes the place of --scene. Give only one of them.")
        if self.renderer == "relion":
            self._check_relion_can_render()
        if self.tilts and self.particles * self.tilts > _RANGES["particles"][1]:
            raise SolvarError(f"--particles times --tilts is past the limit of {_RANGES['particles'][1]:,} images.")
        if self.outliers + self.junk_share + self.lost_share >= 1:
            raise SolvarError("--junk, --lost and --outliers leave no good particle. Give smaller shares.")

    def _check_relion_can_render(self) -> None:
        first = self.groups[0]
        plain = Group(**{name: getattr(first, name) for name in _RELION_RENDERS})
        if self.tilts or list(self.groups) != [plain] or (first.box or self.box) % 2:
            raise SolvarError(
                "--renderer relion makes single particles of one optics group, with an even box and a plain CTF. "
                "Leave it out for tilts, premultiplied images or aberrations."
            )

    @property
    def active_flaws(self) -> frozenset[str]:
        active: set[str] = set()
        for word in self.flaws.split(",") if isinstance(self.flaws, str) else self.flaws:
            name = word.strip().removeprefix("-")
            if name not in (*FLAWS, "all", "none"):
                raise SolvarError(f"--flaws takes all, none, or some of {','.join(FLAWS)}, not {word!r}.")
            named = {"all": set(FLAWS), "none": set()}.get(name, {name})
            active = active - named if word.strip().startswith("-") else active | named
        if self.junk and "damaged" not in active:
            active.add("junk")
        if self.lost:
            active.add("lost")
        return frozenset(active)

    @property
    def junk_share(self) -> float:
        return USUAL_JUNK * bool(self.active_flaws & {"junk", "damaged"}) if self.junk is None else self.junk

    @property
    def lost_share(self) -> float:
        return USUAL_LOST * ("lost" in self.active_flaws) if self.lost is None else self.lost

    def describe(self) -> str:
        """The text in truth.npz. Fields after `groups` appear only when set, so that older projects are recognised."""
        every = fields(self)
        always = [field.name for field in every].index("groups") + 1
        shown = [*every[:always], *(field for field in every[always:] if getattr(self, field.name) != field.default)]
        return f"Settings({', '.join(f'{field.name}={getattr(self, field.name)!r}' for field in shown)})"
