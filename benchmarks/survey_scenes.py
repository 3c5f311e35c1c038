"""Random scenes whose right verdict is known. A seed fixes the molecule, what it does, the images and their flaws."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import mrcfile
import numpy as np
from numpy.random import Generator
from scipy import fft
from scipy.spatial.transform import Rotation

from relion_solvar.simulate import SimulationSettings
from relion_solvar.simulate.imaging import Microscope
from relion_solvar.simulate.project import write_project
from relion_solvar.simulate.scenes import Part, Scene
from relion_solvar.simulate.scoring import Truth
from relion_solvar.simulate.tables import draw_particles

FLAWS = ("neighbours", "ice", "scale", "envelope", "defocus", "junk", "lost", "views")  # each in 6 scenes of 10


@dataclass(frozen=True)
class Piece:
    """Atoms that vary together."""

    atoms: np.ndarray  # (n,) bool, of the molecule's
    forms: list[np.ndarray]  # each (m, 3) in angstroms

    def truth(self, width: float) -> dict[str, object]:
        """Its kind, its centre in boxes of this `width`, and its root mean square travel in angstroms."""
        first, last = self.forms[0], self.forms[-1]
        return {
            "kind": "moves" if len(last) else "comes_and_goes",
            "forms": len(self.forms),
            "centre": (first.mean(axis=0) / width).tolist(),
            "travel": float(np.sqrt(np.square(last - first).sum(axis=1).mean())) if len(last) else 0.0,
        }


@dataclass(frozen=True)
class Change:
    """What a molecule does. Its K states are the product of the pieces' forms, the last piece varying fastest."""

    pieces: list[Piece]
    populations: np.ndarray  # (K,) relative
    classes: Sequence[int]  # (K,) of each state
    freedom: int  # the most degrees of freedom in one class
    across: list[tuple[int, int]]  # a pair of states on the two sides of each change


@dataclass(frozen=True)
class Molecule:
    """Draws changes at either `end`, 1 or -1, of its long axis. `size` scales them."""

    rng: Generator
    xyz: np.ndarray  # (n, 3) angstroms from the centre
    axis: np.ndarray  # (3,) of unit length
    size: float

    def swing(self, steps: int, end: int = 1, bends: bool = False, reach: float = 1.0) -> Piece:
        """An end turns through `reach` times 30 to 70 degrees, as one body or bending."""
        height = self.xyz @ (end * self.axis)
        cut = np.quantile(height, 0.5 if bends else self.rng.uniform(0.72, 0.88))
        moves = height > cut
        share = (height[moves] - cut) / (height.max() - cut) if bends else np.ones(moves.sum())
        pivot = self.xyz[np.argsort(np.abs(height - cut))[: len(height) // 20]].mean(axis=0)
        hinge = _unit(np.cross(end * self.axis, self.rng.normal(size=3)))
        degrees = np.linspace(-0.5, 0.5, steps) * self.rng.uniform(30, 70) * self.size * reach
        turns = (Rotation.from_rotvec(angle * share[:, None] * hinge, degrees=True) for angle in degrees)
        return Piece(moves, [turn.apply(self.xyz[moves] - pivot) + pivot for turn in turns])

    def loose(self, end: int = 1) -> Piece:
        """4 to 15% of the atoms are there, or not."""
        distance = np.linalg.norm(self.xyz - self.xyz[np.argmax(self.xyz @ (end * self.axis))], axis=1)
        atoms = distance < np.quantile(distance, self.rng.uniform(0.04, 0.15) * self.size)
        return Piece(atoms, [self.xyz[atoms], self.xyz[:0]])

    def spread(self, steps: int) -> np.ndarray:
        """Populations along a motion: even, or bell-shaped."""
        return np.exp(-0.5 * (np.linspace(-1, 1, steps) * self.rng.choice([0, 1.5, 2.2])) ** 2)

    def presence(self, low: float = 0.15, high: float = 0.85) -> np.ndarray:
        share = self.rng.uniform(low, high)
        return np.array([share, 1 - share])


def rigid(molecule: Molecule) -> Change:
    return Change([], np.ones(1), [0], 0, [])


def leaves(molecule: Molecule) -> Change:
    return Change([molecule.loose()], molecule.presence(), [0, 1], 0, [(0, 1)])


def jumps(molecule: Molecule) -> Change:
    return Change([molecule.swing(2, reach=0.5)], molecule.presence(), [0, 1], 0, [(0, 1)])


def two_leave(molecule: Molecule) -> Change:
    pieces = [molecule.loose(), molecule.loose(-1)]
    return Change(pieces, np.kron(molecule.presence(), molecule.presence()), range(4), 0, [(0, 1), (0, 2)])


def swings(molecule: Molecule) -> Change:
    return Change([molecule.swing(25)], molecule.spread(25), [0] * 25, 1, [(0, 24)])


def bends(molecule: Molecule) -> Change:
    return Change([molecule.swing(25, bends=True)], molecule.spread(25), [0] * 25, 1, [(0, 24)])


def two_swing(molecule: Molecule) -> Change:
    pieces = [molecule.swing(12), molecule.swing(12, -1)]
    return Change(pieces, np.kron(molecule.spread(12), molecule.spread(12)), [0] * 144, 2, [(0, 11), (0, 132)])


def swings_and_leaves(molecule: Molecule) -> Change:
    pieces = [molecule.loose(-1), molecule.swing(20)]
    populations = np.kron(molecule.presence(), molecule.spread(20))
    return Change(pieces, populations, [0] * 20 + [1] * 20, 1, [(0, 19), (0, 20)])


def rarely_leaves(molecule: Molecule) -> Change:
    return Change([molecule.loose()], molecule.presence(0.9, 0.96), [0, 1], 0, [(0, 1)])


def three_stops(molecule: Molecule) -> Change:
    """Classes in a row, which is how a motion would look."""
    return Change([molecule.swing(3, reach=1.5)], molecule.rng.uniform(1, 3, 3), range(3), 0, [(0, 1), (1, 2)])


def mostly_shut(molecule: Molecule) -> Change:
    """A motion whose particles crowd at one end, which is how a class would look."""
    return Change([molecule.swing(25)], np.exp(-np.linspace(0, molecule.rng.uniform(2, 4), 25)), [0] * 25, 1, [(0, 24)])


def swings_if_bound(molecule: Molecule) -> Change:
    """The smaller class has a motion inside, and the larger is rigid."""
    pieces, (bound, free) = [molecule.loose(-1), molecule.swing(20)], molecule.presence(0.25, 0.45)
    populations = np.concatenate([np.full(20, bound / 20), [free], np.zeros(19)])
    return Change(pieces, populations, [0] * 20 + [1] * 20, 1, [(0, 19), (0, 20)])


KINDS: dict[str, list[Callable[[Molecule], Change]]] = {
    "usual": [rigid, leaves, swings, jumps, two_swing, rigid, two_leave, bends, swings_and_leaves],
    "awkward": [rarely_leaves, three_stops, mostly_shut, swings_if_bound],
    "rigid": [rigid],
}


def make(directory: Path, seed: int, kinds: str, size: float, models: dict[str, np.ndarray]) -> dict[str, object]:
    """Simulate a project, and return its truth. `models` are atoms (n, 3) in angstroms. Without any, one is made up."""
    rng, kind = np.random.default_rng([seed, 77]), KINDS[kinds][seed % len(KINDS[kinds])]
    name = list(models)[rng.integers(len(models))] if models else "made up"
    xyz = models[name] if models else _made_up(rng)
    xyz = xyz - xyz.mean(axis=0)
    axis = _unit(np.linalg.svd(xyz, full_matrices=False)[2][0] + 0.5 * _unit(rng.normal(size=3)))
    change = kind(Molecule(rng, xyz, axis, size))
    width = 2 * np.linalg.norm(xyz, axis=1).max() * rng.uniform(1.35, 1.7)
    box, energy = int(rng.choice([40, 48])), np.exp(rng.uniform(np.log(250), np.log(1200)))
    flaws = [flaw for flaw in FLAWS if rng.random() < 0.6]
    settings = SimulationSettings(
        seed=seed,
        box=box,
        snr=energy / box**2,
        flaws=flaws,
        particles=int(rng.uniform(3000, 7000)),
        junk=rng.uniform(0.03, 0.25) * ("junk" in flaws),
        lost=rng.uniform(0.02, 0.1) * ("lost" in flaws),
        angle_error=rng.uniform(1, 2.5),
        shift_error=0.3 * width / 64,
    )
    still = ~np.any([np.zeros(len(xyz), bool), *(piece.atoms for piece in change.pieces)], axis=0)
    forms = ([(form / width).clip(-0.48, 0.48) for form in piece.forms] for piece in change.pieces)
    parts = [Part(each, np.arange(len(each))) for each in forms]
    write_project(directory, settings, scene=Scene(xyz[still] / width, parts, change.populations.tolist(), width))
    return {
        "kind": kind.__name__,
        "molecule": name,
        "flaws": flaws,
        "masked": bool(rng.random() < 0.5),
        "class_of_state": list(change.classes),
        "freedom": change.freedom,
        "pieces": [piece.truth(width) for piece in change.pieces],
        "separations": _separations(directory, settings, width, change.across),
    }


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector / np.linalg.norm(vector)


def _made_up(rng: Generator) -> np.ndarray:
    """(n, 3) angstroms: a crooked chain of domains, each packed with short rods."""
    count = rng.integers(4, 8)
    centres = np.cumsum(28 * np.array([_unit(rng.normal(size=3) + [0, 0, 0.8]) for _ in range(count)]), axis=0)
    outward, along = (Rotation.random(80 * count, rng).apply([0, 0, 1]) for _ in range(2))
    radii = np.repeat(rng.uniform(16, 28, (count, 3)), 80, axis=0) * np.cbrt(rng.random((80 * count, 1)))
    middles = np.repeat(centres, 80, axis=0) + outward * radii
    return (middles[:, None] + along[:, None] * np.linspace(-7, 7, 8)[:, None]).reshape(-1, 3)


def _separations(directory: Path, settings: SimulationSettings, width: float, pairs: list[tuple[int, int]]) -> list:
    """Between the true maps of each pair, in standard deviations of one image, less what pose or scale imitate."""
    truth, rows = Truth.load(directory), np.arange(200)
    particles = draw_particles(replace(settings, particles=len(rows)), width, np.random.default_rng(0))
    power = np.mean(np.abs(fft.rfft2(mrcfile.read(next(directory.rglob("*.mrcs")))[:1000])) ** 2, axis=0)

    def whitened(volume: np.ndarray, step: np.ndarray) -> np.ndarray:
        poses = particles.euler_degrees + step[:3], particles.origin_angstrom + step[3:]
        microscope = Microscope(replace(particles, euler_degrees=poses[0], origin_angstrom=poses[1]))
        spectra = fft.rfft2(microscope.signal(volume, rows).numpy()) * np.median(truth.contrast) * np.sqrt(2 / power)
        spectra = spectra[:, :, 1:].reshape(len(rows), -1)
        return np.hstack([spectra.real, spectra.imag])[:, :, None]

    basis = np.linalg.qr(np.dstack([whitened(truth.mean, step) for step in 0.3 * np.eye(6)[:, 1:]]))[0]
    changes = (whitened(truth.states[a] - truth.states[b], np.zeros(5)) for a, b in pairs)
    left = (np.linalg.norm(each - basis @ (basis.transpose(0, 2, 1) @ each), axis=1) for each in changes)
    return [round(float(np.median(each)), 1) for each in left]
