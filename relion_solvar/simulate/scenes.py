"""Molecules made of pseudo-atoms. Positions are (x, y, z) in box widths from the centre."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

from relion_solvar.simulate.settings import WIDTH_ANGSTROM, SimulationSettings

_RODS_PER_VOLUME = 7000  # in a cube of one box width
_ROD = np.linspace(-0.025, 0.025, 8)  # its atoms, along its axis


@dataclass(frozen=True)
class Part:
    """Something that varies, independently of the other parts."""

    forms: Sequence[np.ndarray]  # each (atoms, 3)
    values: np.ndarray  # (forms,) the true coordinate: an angle, a distance, 0 or 1 for absent or present, or a number
    focus: bool = False  # whether it gets a mask of its own


@dataclass(frozen=True)
class Scene:
    """A state is one form of each part. There are K of them."""

    fixed: np.ndarray  # (atoms, 3)
    parts: Sequence[Part] = ()
    populations: Sequence[float] | None = None  # (K,) relative. By default the states are equally common
    width_angstrom: float = WIDTH_ANGSTROM  # of the box, unless an optics group has a pixel size
    maps: Sequence[np.ndarray] = ()  # K of (b, b, b), if the states are given so. The atoms then only outline them

    @property
    def coordinates(self) -> np.ndarray:
        """(K, parts) of each state."""
        return np.array(list(product(*(part.values for part in self.parts))), float)

    @property
    def all_atoms(self) -> np.ndarray:
        """(atoms, 3) wherever any state has one."""
        return np.vstack([self.fixed, *(form for part in self.parts for form in part.forms)])

    @property
    def diameter(self) -> float:
        """In box widths, of the ball about the centre that holds nine atoms in ten."""
        return 2 * float(np.quantile(np.linalg.norm(self.all_atoms, axis=1), 0.9))


def make_scene(settings: SimulationSettings) -> Scene:
    rng, margin = np.random.default_rng(1), settings.margin
    scene = _missing_piece(rng, settings.piece) if settings.scene == "missing_piece" else _BUILDERS[settings.scene](rng)
    parts = [replace(part, forms=[form / margin for form in part.forms]) for part in scene.parts]
    return replace(scene, fixed=scene.fixed / margin, parts=parts)


def intruder() -> np.ndarray:
    """(atoms, 3) of another molecule of like mass: a bent chain of four domains."""
    rng = np.random.default_rng(2)
    centres = (-0.2, -0.06, 0.05), (-0.08, 0.14, -0.04), (0.1, 0.12, 0.06), (0.19, -0.08, -0.06)
    return np.vstack([_domain(rng, centre, (0.1, 0.1, 0.12)) for centre in centres])


def _domain(rng: np.random.Generator, centre: Sequence[float], radii: Sequence[float]) -> np.ndarray:
    """(atoms, 3) an ellipsoid packed with short rods, as a protein is with helices."""
    count = round(_RODS_PER_VOLUME * 4 / 3 * np.pi * float(np.prod(radii)))
    outward, along = (Rotation.random(count, rng).apply([0, 0, 1]) for _ in range(2))
    middles = outward * np.cbrt(rng.random((count, 1))) * radii + centre
    return (middles[:, None] + along[:, None] * _ROD[:, None]).reshape(-1, 3)


def _core(rng: np.random.Generator) -> np.ndarray:
    """Lopsided, so that no two views are alike."""
    lobes = ((0, 0, -0.1), (0.18, 0.14, 0.12)), ((-0.14, -0.13, 0.02), (0.08, 0.07, 0.08))
    return np.vstack([_domain(rng, *lobe) for lobe in lobes])


def _turned(atoms: np.ndarray, axis: str, degrees: float) -> np.ndarray:
    return Rotation.from_euler(axis, degrees, degrees=True).apply(atoms)


def _swinging(atoms: np.ndarray, axis: str, pivot: Sequence[float], degrees: np.ndarray, focus: bool = False) -> Part:
    """`atoms` are measured from the pivot."""
    return Part([_turned(atoms, axis, angle) + pivot for angle in degrees], degrees, focus)


def _hinge(rng: np.random.Generator) -> Scene:
    fixed, arm = _core(rng), _domain(rng, (0, 0, 0.17), (0.075, 0.08, 0.12))
    return Scene(fixed, [_swinging(arm, "y", (0.06, 0.03, 0), np.linspace(-20, 30, 32))])


def _assembly(rng: np.random.Generator) -> Scene:
    fixed = _core(rng)
    sites = ((0.09, 0.03, 0.13), 0.09), ((-0.08, 0.2, -0.02), 0.082), ((0.13, -0.19, -0.1), 0.075)
    subunits = [_domain(rng, centre, [radius] * 3) for centre, radius in sites]
    return Scene(fixed, [Part([atoms[:0], atoms], np.arange(2)) for atoms in subunits])


def _rigid(rng: np.random.Generator) -> Scene:
    return Scene(_core(rng))


def _two_motions(rng: np.random.Generator) -> Scene:
    lobes = ((0, 0, 0), (0.19, 0.15, 0.09)), ((-0.15, -0.16, 0.04), (0.07, 0.07, 0.07))
    fixed = np.vstack([_domain(rng, *lobe) for lobe in lobes])
    upper, lower = (_domain(rng, (0, 0, height), (0.08, 0.08, 0.09)) for height in (0.18, -0.18))
    degrees = np.linspace(-20, 20, 8)
    parts = _swinging(upper, "y", (0.04, 0, 0.03), degrees, True), _swinging(lower, "x", (0, 0, -0.03), degrees, True)
    return Scene(fixed, parts)


def _ring(rng: np.random.Generator) -> Scene:
    fixed, rider = _core(rng), _domain(rng, (0, 0, 0.15), (0.09, 0.09, 0.09))
    radians = np.linspace(0, 2 * np.pi, 36, endpoint=False)
    forms = [rider + 0.06 * np.array([np.cos(angle), np.sin(angle), 0]) for angle in radians]
    return Scene(fixed, [Part(forms, np.degrees(radians))])


def _trimer(rng: np.random.Generator, degrees: Sequence[float] = (0, 9, 18, 27, 36)) -> Scene:
    lobes = ((0.11, 0, -0.09), (0.1, 0.09, 0.1)), ((0.19, 0.1, -0.14), (0.05, 0.05, 0.05))
    base = np.vstack([_domain(rng, *lobe) for lobe in lobes])
    arm = _swinging(_domain(rng, (0, 0, 0.14), (0.06, 0.07, 0.1)), "y", (0.15, 0, -0.01), np.array(degrees, float))
    turns = (0, 120, 240)
    parts = [Part([_turned(form, "z", turn) for form in arm.forms], arm.values, turn == 0) for turn in turns]
    return Scene(np.vstack([_turned(base, "z", turn) for turn in turns]), parts)


def _cooperative(rng: np.random.Generator) -> Scene:
    by_count = 40, 20 / 3, 15 / 3, 25  # of each pattern with 0 to 3 arms open
    return replace(_trimer(rng, (0, 40)), populations=[by_count[state.bit_count()] for state in range(8)])


def _ligand(rng: np.random.Generator) -> Scene:
    fixed = _core(rng)
    ligand = rng.normal((0.08, 0.06, 0.03), 0.008, (round(0.005 * len(fixed)), 3))
    return Scene(fixed, [Part([ligand[:0], ligand], np.arange(2))], populations=(9, 1))


def _helix(rng: np.random.Generator) -> Scene:
    fixed, steps = _core(rng), np.linspace(-0.02, 0.02, 9)
    rod = np.linspace((0.08, 0.02, -0.14), (0.08, 0.02, -0.04), round(0.015 * len(fixed)))
    return Scene(fixed, [Part([rod + np.array([step, 0, 0]) for step in steps], steps)])


def _ladder(rng: np.random.Generator) -> Scene:
    fixed = _core(rng)
    sites = [(0.1, 0.02, 0.1), (-0.05, 0.14, 0.06), (0.12, -0.19, -0.06), (0.24, 0.06, -0.08), (-0.01, -0.05, 0.2)]
    sites += [(-0.03, 0.22, -0.12), (-0.24, 0.03, -0.06)]
    radii = np.linspace(0.08, 0.062, len(sites))
    subunits = [_domain(rng, site, [radius] * 3) for site, radius in zip(sites, radii, strict=True)]
    steps = "", "0", "01", "02", "012", "0123", "0124", "01234", "012345", "012346", "0123456", "0356"
    forms = [np.vstack([fixed[:0], *(subunits[int(digit)] for digit in step)]) for step in steps]
    return Scene(fixed, [Part(forms, np.arange(len(steps)))], populations=(12, 25, 8, 3, 15, 6, 2, 9, 4, 1, 13, 2))


def _floppy(rng: np.random.Generator) -> Scene:
    fixed, lobe, count = _core(rng), _domain(rng, (0, 0, 0), (0.09, 0.1, 0.13)), 128
    height, bearing = rng.uniform(0.55, 1, count), rng.uniform(0, 2 * np.pi, count)  # a cone of 57 degrees
    ring = np.sqrt(1 - height**2)
    outward = np.column_stack([ring * np.cos(bearing), ring * np.sin(bearing), height])
    places = outward * rng.uniform(0.17, 0.24, (count, 1)) + (0.03, 0.02, 0)
    turns = Rotation.random(count, rng).as_matrix()
    forms = [lobe @ turn.T + place for turn, place in zip(turns, places, strict=True)]
    return Scene(fixed, [Part(forms, np.arange(count))])


def _missing_piece(rng: np.random.Generator, share: float) -> Scene:
    atoms = _core(rng)
    nearest_first = atoms[np.argsort(np.linalg.norm(atoms - (0.08, 0.03, -0.08), axis=1))]
    piece, rest = np.split(nearest_first, [round(share * len(atoms))])
    return Scene(rest, [Part([piece[:0], piece], np.arange(2))])


_BUILDERS: dict[str, Callable[[np.random.Generator], Scene]] = {
    "hinge": _hinge,
    "assembly": _assembly,
    "rigid": _rigid,
    "two_motions": _two_motions,
    "ring": _ring,
    "trimer": _trimer,
    "cooperative": _cooperative,
    "ligand": _ligand,
    "helix": _helix,
    "ladder": _ladder,
    "floppy": _floppy,
}
