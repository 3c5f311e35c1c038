"""Molecules made of pseudo-atoms. Positions are (x, y, z) in box widths from the centre."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

_RODS_PER_VOLUME = 7000  # in a cube of one box width
_ROD = np.linspace(-0.025, 0.025, 8)  # its atoms, along its axis


@dataclass(frozen=True)
class Part:
    """Something that varies, independently of the other parts."""

    forms: Sequence[np.ndarray]  # each (atoms, 3)
    values: np.ndarray  # (forms,) the true coordinate: degrees, or 0 for absent and 1 for present
    focus: bool = False  # whether it gets a mask of its own


@dataclass(frozen=True)
class Scene:
    """A state is one form of each part. There are K of them."""

    fixed: np.ndarray  # (atoms, 3)
    parts: Sequence[Part] = ()

    @property
    def coordinates(self) -> np.ndarray:
        """(K, parts) of each state."""
        return np.array(list(product(*(part.values for part in self.parts))), float)

    @property
    def all_atoms(self) -> np.ndarray:
        """(atoms, 3) wherever any state has one."""
        return np.vstack([self.fixed, *(form for part in self.parts for form in part.forms)])


def make_scene(name: str) -> Scene:
    return _BUILDERS[name](np.random.default_rng(1))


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


def _trimer(rng: np.random.Generator) -> Scene:
    lobes = ((0.11, 0, -0.09), (0.1, 0.09, 0.1)), ((0.19, 0.1, -0.14), (0.05, 0.05, 0.05))
    base = np.vstack([_domain(rng, *lobe) for lobe in lobes])
    arm = _swinging(_domain(rng, (0, 0, 0.14), (0.06, 0.07, 0.1)), "y", (0.15, 0, -0.01), np.linspace(0, 36, 5))
    turns = (0, 120, 240)
    parts = [Part([_turned(form, "z", turn) for form in arm.forms], arm.values, turn == 0) for turn in turns]
    return Scene(np.vstack([_turned(base, "z", turn) for turn in turns]), parts)


_BUILDERS: dict[str, Callable[[np.random.Generator], Scene]] = {
    "hinge": _hinge,
    "assembly": _assembly,
    "rigid": _rigid,
    "two_motions": _two_motions,
    "ring": _ring,
    "trimer": _trimer,
}
