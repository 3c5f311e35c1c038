"""How close a result is to the truth of a simulated project. Maps are (L, L, L) [z, y, x]."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from relion_solvar.io.maps import read_map
from relion_solvar.io.particles import labels
from relion_solvar.io.particles.particle_table import read_table
from relion_solvar.optics.poses import rotations_from_euler
from relion_solvar.simulate import names

_SCORED_COMPONENTS = 3


@dataclass(frozen=True)
class Truth:
    """Of the n rows of one STAR file of a project. Outliers count in no score."""

    states: np.ndarray  # (K, L, L, L)
    mask: np.ndarray  # (L, L, L)
    state: np.ndarray  # (n,) index into `states`
    contrast: np.ndarray  # (n,)
    outlier: np.ndarray  # (n,) bool
    euler_degrees: np.ndarray  # (n, 3)
    origin_angstrom: np.ndarray  # (n, 2)

    @classmethod
    def load(cls, directory: Path, star: Path | None = None) -> "Truth":
        """`star` may list any of the project's images, in any order. By default it is particles.star."""
        true = directory / names.PARTICLES
        row_of = {name: row for row, name in enumerate(read_table(true).particles.text(labels.IMAGE_NAME))}
        rows = np.array([row_of[name] for name in read_table(star or true).particles.text(labels.IMAGE_NAME)])
        with np.load(directory / names.TRUTH) as stored:
            columns = stored["state"], stored["contrast"], stored.get("outlier", np.zeros(len(row_of), bool))
        states, mask = np.load(directory / names.STATES, mmap_mode="r"), read_map(directory / names.MASK)[0]
        return cls(states, mask, *columns, *read_poses(true)).select(rows)

    def select(self, rows: np.ndarray) -> "Truth":
        columns = self.state, self.contrast, self.outlier, self.euler_degrees, self.origin_angstrom
        return Truth(self.states, self.mask, *(column[rows] for column in columns))

    @cached_property
    def mean(self) -> np.ndarray:
        return np.tensordot(self._shares, self.states, 1)

    @cached_property
    def _shares(self) -> np.ndarray:
        """(K,) of the particles in each state."""
        counts = np.bincount(self.state[~self.outlier], minlength=len(self.states))
        return (counts / counts.sum()).astype(np.float32)

    @cached_property
    def _deviations(self) -> np.ndarray:
        """(K, L^3) from the mean."""
        return (self.states - self.mean).reshape(len(self.states), -1)

    @cached_property
    def _principal(self) -> tuple[np.ndarray, np.ndarray]:
        """The true covariance's eigenvalues (K,), falling, and each state's place (K, K) along its eigenvectors."""
        gram, root = (self._deviations @ self._deviations.T).astype(float), np.sqrt(self._shares)
        values, vectors = np.linalg.eigh(gram * np.outer(root, root))
        values, vectors = values[::-1].clip(0), vectors[:, ::-1]
        return values, gram @ (root[:, None] * vectors) / np.sqrt(values + 1e-6 * values[0])

    def captured(self, components: np.ndarray) -> float:
        """The true variance in the span of `components` (r, L, L, L), over the most that r maps could hold."""
        basis = np.linalg.qr(components.reshape(len(components), -1).T)[0]
        held = self._shares @ np.square(self._deviations @ basis).sum(axis=1)
        return float(held / self._principal[0][: len(components)].sum())

    def latent_r2(self, latents: np.ndarray) -> float:
        """The share of the variance along the first three true components that `latents` (n, r) explain linearly."""
        places = self._principal[1][self.state, :_SCORED_COMPONENTS]
        return explained(places[~self.outlier], latents[~self.outlier])

    def contrast_r(self, contrast: np.ndarray) -> float:
        return float(np.corrcoef(contrast[~self.outlier], self.contrast[~self.outlier])[0, 1])

    def pose_errors(self, euler_degrees: np.ndarray, origin_angstrom: np.ndarray) -> dict[str, float]:
        """Mean `out_of_plane` and `in_plane` error in degrees, and `shift` error in angstroms."""
        relative = rotations_from_euler(self.euler_degrees).transpose(0, 2, 1) @ rotations_from_euler(euler_degrees)
        turn = Rotation.from_matrix(relative).as_rotvec(degrees=True)
        errors = {"out_of_plane": turn[:, :2], "in_plane": turn[:, 2:], "shift": origin_angstrom - self.origin_angstrom}
        return {name: float(np.linalg.norm(error[~self.outlier], axis=1).mean()) for name, error in errors.items()}

    def state_auc(self, maps: Sequence[np.ndarray], given: np.ndarray) -> float:
        """Mean area, at most 0.5, under the masked FSC between a particle's true map and the one that it was given.

        `given` (n,) is each row's index into `maps`.
        """
        counts = np.zeros((len(self.states), len(maps)))
        np.add.at(counts, (self.state, given), ~self.outlier)
        spectra, total = [fft.rfftn(volume * self.mask) for volume in maps], 0.0
        for state, row in zip(self.states, counts, strict=True):
            true = fft.rfftn(state * self.mask)
            total += sum(row[k] * _correlate_shells(true, spectra[k]).mean() / 2 for k in np.flatnonzero(row))
        return float(total / counts.sum())


def read_poses(star: Path) -> tuple[np.ndarray, np.ndarray]:
    """Euler angles (n, 3) in degrees and origins (n, 2) in angstroms."""
    table = read_table(star)
    return np.column_stack([table.particles.numbers(label) for label in labels.ANGLES]), table.origin_angstrom()


def explained(targets: np.ndarray, latents: np.ndarray) -> float:
    """R squared of `targets`, (n,) or (n, t), regressed on `latents` (n, r)."""
    targets, latents = targets - targets.mean(axis=0), latents - latents.mean(axis=0, dtype=float)
    fitted = latents @ np.linalg.lstsq(latents, targets, rcond=None)[0]
    return float(np.square(fitted).sum() / np.square(targets).sum())


def fsc(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """(L // 2,) Fourier shell correlation of two maps."""
    return _correlate_shells(fft.rfftn(first), fft.rfftn(second))


def _correlate_shells(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    box = len(first)
    k = np.square(fft.fftfreq(box, 1 / box))
    shell = np.sqrt(k[:, None, None] + k[:, None] + k[: box // 2 + 1]).round().astype(int).ravel()
    pairs = (first, second), (first, first), (second, second)
    cross, *powers = (np.bincount(shell, (a * b.conj()).real.ravel())[: box // 2] for a, b in pairs)
    return cross / np.maximum(np.sqrt(powers[0] * powers[1]), np.finfo(float).tiny)
