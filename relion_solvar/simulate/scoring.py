"""How close a result is to the truth of a simulated project. Maps are (L, L, L) [z, y, x]."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from relion_solvar.io.maps import read_map
from relion_solvar.io.particles import labels
from relion_solvar.io.particles.particle_table import read_table
from relion_solvar.io.tomography.labels import SERIES_NAME
from relion_solvar.io.tomography.tilt_table import TiltTable
from relion_solvar.optics.poses import rotations_from_euler
from relion_solvar.simulate import names
from relion_solvar.simulate.content import GOOD, JUNK, LOST

_SCORED_COMPONENTS = 3
_TRUE_SPAN = 0.99  # share of the true variance held by the components that count as true
_FALSE_BELOW = 0.15  # share of a component's variance inside their span
_RECOVERED_DEGREES, _WRONG_DEGREES = 5, 10
_MOVING_LEVEL = 0.15  # of the largest deviation between the true maps


@dataclass(frozen=True)
class Truth:
    """Of the n rows of one STAR file of a project. Junk and lost rows count only in `cleaning`."""

    states: np.ndarray  # (K, L, L, L)
    mask: np.ndarray  # (L, L, L)
    state: np.ndarray  # (n,) index into `states`
    contrast: np.ndarray  # (n,)
    kind: np.ndarray  # (n,) 0 for a good particle, 1 for junk, 2 for a wrong pose in perturbed.star
    euler_degrees: np.ndarray  # (n, 3)
    origin_angstrom: np.ndarray  # (n, 2), or (n, 3) with tilts

    @classmethod
    def load(cls, directory: Path, star: Path | None = None) -> "Truth":
        """`star` may list any of the project's images, in any order. By default it is particles.star."""
        true = directory / names.PARTICLES
        row_of = {name: row for row, name in enumerate(read_table(true).particles.text(labels.IMAGE_NAME))}
        rows = np.array([row_of[name] for name in read_table(star or true).particles.text(labels.IMAGE_NAME)])
        with np.load(directory / names.TRUTH) as stored:
            junk = stored.get("outlier", np.zeros(len(row_of), bool))
            columns = stored["state"], stored["contrast"], stored.get("kind", np.where(junk, JUNK, GOOD))
        states, mask = np.load(directory / names.STATES, mmap_mode="r"), read_map(directory / names.MASK)[0]
        return cls(states, mask, *columns, *read_poses(true)).select(rows)

    def select(self, rows: np.ndarray) -> "Truth":
        columns = self.state, self.contrast, self.kind, self.euler_degrees, self.origin_angstrom
        return Truth(self.states, self.mask, *(column[rows] for column in columns))

    @property
    def outlier(self) -> np.ndarray:
        """(n,) bool: junk."""
        return self.kind == JUNK

    @property
    def good(self) -> np.ndarray:
        """(n,) bool."""
        return self.kind == GOOD

    @cached_property
    def mean(self) -> np.ndarray:
        return np.tensordot(self._shares, self.states, 1)

    @cached_property
    def _shares(self) -> np.ndarray:
        """(K,) of the particles in each state."""
        counts = np.bincount(self.state[self.good], minlength=len(self.states))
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

    def false_components(self, components: np.ndarray) -> int:
        """How many of `components` (r, L, L, L) lie almost wholly outside the span of the true ones."""
        if np.count_nonzero(self._shares) == 1 or not len(components):
            return len(components)
        values, places = self._principal
        count = np.searchsorted(values.cumsum(), _TRUE_SPAN * values.sum()) + 1
        basis = (self._shares * places[:, :count].T).astype(np.float32) @ self._deviations
        basis /= np.linalg.norm(basis, axis=1, keepdims=True)
        flat = components.reshape(len(components), -1)
        return int((np.square(flat @ basis.T).sum(axis=1) < _FALSE_BELOW * np.square(flat).sum(axis=1)).sum())

    def latent_r2(self, latents: np.ndarray) -> float:
        """The share of the variance along the first three true components that `latents` (n, r) explain linearly."""
        places = self._principal[1][self.state, :_SCORED_COMPONENTS]
        return explained(places[self.good], latents[self.good])

    def contrast_r(self, contrast: np.ndarray) -> float:
        return float(np.corrcoef(contrast[self.good], self.contrast[self.good])[0, 1])

    def pose_errors(self, euler_degrees: np.ndarray, origin_angstrom: np.ndarray) -> dict[str, float]:
        """Mean `out_of_plane` and `in_plane` error in degrees, and `shift` error in angstroms."""
        turn = self._turns(euler_degrees)
        errors = {"out_of_plane": turn[:, :2], "in_plane": turn[:, 2:], "shift": origin_angstrom - self.origin_angstrom}
        return {name: float(np.linalg.norm(error[self.good], axis=1).mean()) for name, error in errors.items()}

    def cleaning(self, flagged: np.ndarray, given: np.ndarray, euler_degrees: np.ndarray) -> dict[str, float]:
        """What became of junk and wrong poses. `flagged` (n,) marks rejected rows, and `given` (n,) is their state.

        `good_flagged` and `junk_flagged` are shares of the good rows and of the junk. `lost_recovered` is the share
        of the lost that end near their true pose, and `lost_missed` of those that neither do nor are flagged. In each
        of the `phantom_states`, most unflagged rows are junk or still lost. A share of no rows is left out.
        """
        flagged, lost = flagged.astype(bool), self.kind == LOST
        degrees = np.linalg.norm(self._turns(euler_degrees), axis=1)
        recovered, bad = degrees < _RECOVERED_DEGREES, self.outlier | lost & (degrees >= _WRONG_DEGREES)
        shares = {
            "good_flagged": flagged[self.good],
            "junk_flagged": flagged[self.outlier],
            "lost_recovered": recovered[lost],
            "lost_missed": (~recovered & ~flagged)[lost],
        }
        phantoms = sum(bad[~flagged & (given == state)].mean() > 0.5 for state in np.unique(given[~flagged]))
        scores = {name: float(rows.mean()) for name, rows in shares.items() if len(rows)}
        return scores | {"phantom_states": int(phantoms)}

    def classes_found(self, given: np.ndarray) -> int:
        """How many true states are the majority of some reported state. `given` (n,) is each row's, from 0."""
        counts = self._confusion(given, given.max() + 1)
        return int((2 * counts > counts.sum(axis=0)).any(axis=1).sum())

    def population_error(self, given: np.ndarray, populations: np.ndarray | None = None) -> float:
        """Half the summed difference between the true shares and the reported ones.

        Each reported state counts towards its commonest true state. `populations` (states,) are by default their sizes.
        """
        sizes = np.bincount(given[given >= 0]) if populations is None else np.asarray(populations)
        counts = self._confusion(given, len(sizes))
        found = np.bincount(counts.argmax(axis=0), sizes / sizes.sum() * counts.any(axis=0), len(self.states))
        return float(np.abs(found - self._shares).sum() / 2)

    def state_auc(self, maps: Sequence[np.ndarray], given: np.ndarray) -> float:
        """Mean area, at most 0.5, under the masked FSC between a particle's true map and the one that it was given.

        `given` (n,) is each row's index into `maps`. A good row that has none, marked by -1, scores 0.
        """
        return self._auc(maps, given, self.mask)

    def moving_auc(self, maps: Sequence[np.ndarray], given: np.ndarray) -> float:
        """`state_auc` inside the region where the true maps differ."""
        unit = len(self.mask) / 64  # voxels
        spread = ndimage.gaussian_filter(np.std(self.states, axis=0), unit)
        distance = ndimage.distance_transform_edt(spread < _MOVING_LEVEL * spread.max()) / unit
        return self._auc(maps, given, np.cos(np.pi / 2 * np.clip(distance / 3, 0, 1)).astype(np.float32) ** 2)

    def _auc(self, maps: Sequence[np.ndarray], given: np.ndarray, mask: np.ndarray) -> float:
        spectra, total = [fft.rfftn(volume * mask) for volume in maps], 0.0
        for state, row in zip(self.states, self._confusion(given, len(maps)), strict=True):
            true = fft.rfftn(state * mask)
            total += sum(row[k] * _correlate_shells(true, spectra[k]).mean() / 2 for k in np.flatnonzero(row))
        return float(total / self.good.sum())

    def _confusion(self, given: np.ndarray, reported: int) -> np.ndarray:
        """(K, reported) how many good rows of each true state each reported state has."""
        counts, rows = np.zeros((len(self.states), reported)), self.good & (given >= 0)
        np.add.at(counts, (self.state[rows], given[rows]), 1)
        return counts

    def _turns(self, euler_degrees: np.ndarray) -> np.ndarray:
        """(n, 3) rotation vectors from the true poses, in degrees, in the frame of the image."""
        relative = rotations_from_euler(self.euler_degrees).transpose(0, 2, 1) @ rotations_from_euler(euler_degrees)
        return Rotation.from_matrix(relative).as_rotvec(degrees=True)


def read_poses(star: Path) -> tuple[np.ndarray, np.ndarray]:
    """Euler angles (n, 3) in degrees and origins (n, 2) in angstroms; (n, 3) for tomographic particles."""
    table = read_table(star)
    if SERIES_NAME in table.particles:
        table = TiltTable(table.tables, table.position)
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
