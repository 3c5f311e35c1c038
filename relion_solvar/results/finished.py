"""A finished main job, as the follow-up jobs and the Python interface see it."""

import hashlib
import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.particles.labels import ANGLES
from relion_solvar.io.particles.particle_table import ParticleTable, read_table
from relion_solvar.io.tomography.formats import is_tomography
from relion_solvar.io.tomography.reading import read_tilt_table
from relion_solvar.results import names, stored
from relion_solvar.results.nodes import NODES_FILE
from relion_solvar.results.records import Fit, States
from relion_solvar.subunits.shapes import Subunits

_WANTED = f"Give {names.DATA} of a finished relion_solvar job, or {names.SELECTED} of a select job."
_SAME_POSE = 1e-3  # degrees or angstroms


@dataclass(frozen=True)
class Origin:
    """What a select job stores, so that the next job finds the model."""

    job: str  # the main job's directory, from the select job's
    checksum: int  # of that job's results when the particles were selected
    rows: np.ndarray  # (m,) rising indices into its rows
    file_digest: str | None = None  # of the selection's STAR file. Release 0.2.0 stored none


@dataclass(frozen=True)
class FinishedJob:
    """`fit`, `states` and `table` always cover all rows of the main job. `rows` says which of them were asked for."""

    directory: Path  # of the main job
    fit: Fit
    states: States
    rows: np.ndarray  # (m,) rising indices: all rows, or those of a selection

    @cached_property
    def table(self) -> ParticleTable:
        """The main job's run_data.star."""
        path = self.directory / names.DATA
        table = read_tilt_table(path) if is_tomography(path) else read_table(path)
        check_rows(table, self.fit)
        return table

    @property
    def checksum(self) -> int:
        return zlib.crc32(np.column_stack([self.fit.latents, self.fit.euler_degrees]).astype("<f4").tobytes())

    def latent_points(self, points: Sequence[Sequence[float]] | np.ndarray) -> np.ndarray:
        """`points` as an array (m, r). Coordinates left off the end are 0."""
        padded = np.zeros((len(points), self.fit.rank))
        for row, point in zip(padded, points, strict=True):
            if len(point) > self.fit.rank:
                raise SolvarError(
                    f"A latent point has {len(point)} coordinates, but the model in {self.directory} has rank "
                    f"{self.fit.rank}. Give at most that many."
                )
            row[: len(point)] = point
        if not np.isfinite(padded).all():
            raise SolvarError("A latent point holds NaN or an infinite value. Give finite coordinates.")
        return padded

    def map_at(self, latent: Sequence[float] | np.ndarray) -> np.ndarray:
        """The linear model's map (box, box, box) [z, y, x] at `latent` (r,), on the input's grid."""
        import torch

        from relion_solvar.fourier.resampling import resample_map

        fit = self.fit
        weights = self.latent_points([np.atleast_1d(latent).tolist()])[0].astype(np.float32)
        return resample_map(torch.from_numpy(fit.mean + np.tensordot(weights, fit.components, 1)), fit.box).numpy()

    def check_states(self, flag: str, numbers: Sequence[int]) -> None:
        """Refuse a state's number, from 1, that the job does not have."""
        self._check_numbers(flag, numbers, "states", len(self.states.centres))

    def check_components(self, flag: str, numbers: Sequence[int]) -> None:
        self._check_numbers(flag, numbers, "components", self.fit.rank)

    def check_parts(self, flag: str, numbers: Sequence[int]) -> None:
        if numbers and self.states.finding is None and not self.states.parts:
            raise SolvarError(
                f"{self.directory} is of a release that sought no parts, which --{flag} needs. Continue that job: it "
                "keeps its model, and finds them."
            )
        self._check_numbers(flag, numbers, "parts", len(self.states.parts))

    def check_subunits(self, flag: str) -> Subunits:
        if self.states.subunits is None:
            is_older = self.fit.copies is None and self.fit.symmetry != "C1" and self.fit.supported.any()
            anew = ", or run a new main job if this one is of a release before 0.3" * bool(is_older)
            raise SolvarError(f"{self.directory} has no subunits that vary. Leave out --{flag}{anew}.")
        return self.states.subunits

    def _check_numbers(self, flag: str, numbers: Sequence[int], kind: str, count: int) -> None:
        if max(numbers, default=0) > count:
            has = f"{kind} 1 to {count}. Choose among those" if count else f"no {kind}. Leave out --{flag}"
            raise SolvarError(f"--{flag} asks for number {max(numbers)}, but {self.directory} has {has}.")


def check_rows(table: ParticleTable, fit: Fit) -> None:
    """Refuse a run_data.star whose rows are not the model's. The poses tell rows apart, so sorting is noticed too."""
    rows, cause = table.particles, ""
    if len(rows) != len(fit.used):
        cause = f"has {len(rows)} particles, but the model beside it has {len(fit.used)}"
    else:
        found = np.hstack([table.measured(ANGLES, np.nan), table.origin_angstrom()])
        if (np.abs(found - np.hstack([fit.euler_degrees, fit.origin_angstrom]))[fit.used] > _SAME_POSE).any():
            cause = "its rows or their poses are not those of the model beside it"
    if cause:
        raise SolvarError(f"{rows.path}: {cause}. The file was edited: Continue the main job to write it again.")


def open_job(path: Path | str, output: Path | None = None) -> FinishedJob:
    """Open a main job or a select job, given its directory or its STAR file of particles.

    `output` is where the caller means to write, and is refused if that would overwrite what is being read.
    """
    path = Path(path)
    if not path.exists():
        raise SolvarError(f"{path}: no such file or directory. {_WANTED}")
    path = path.resolve() if path.is_symlink() and path.is_file() else path
    directory = path if path.is_dir() else path.parent
    _refuse_overwriting(directory, output)
    is_selection = (directory / names.ORIGIN).is_file()
    particles = names.SELECTED if is_selection else names.DATA
    if path != directory and path.name not in (particles, names.optimisation_set(particles)):
        raise SolvarError(f"{path}: no model belongs to this file. {_WANTED}")
    if not is_selection:
        return _open_main(directory)

    _require_success(directory)
    origin = stored.load(directory / names.ORIGIN, Origin)
    main = Path(os.path.relpath(directory.resolve() / origin.job))
    if not main.is_dir():
        raise SolvarError(f"{path}: selected from {main}, which is gone. Put that job back, or run select again.")
    _refuse_overwriting(main, output)
    finished = _open_main(main)
    if finished.checksum != origin.checksum:
        raise SolvarError(f"{path}: the model in {main} has changed since this selection. Run select again.")
    if origin.file_digest not in (None, _digest(directory / names.SELECTED)):
        raise SolvarError(
            f"{directory / names.SELECTED}: was edited or removed, and this job could only use the particles that were "
            "selected at first. Run select again."
        )
    return replace(finished, rows=origin.rows)


def record_selection(directory: Path, finished: FinishedJob, rows: np.ndarray) -> None:
    """Store in a select job's `directory` that it holds these `rows` of the main job."""
    main = os.path.relpath(finished.directory.resolve(), directory.resolve())
    stored.save(directory / names.ORIGIN, Origin(main, finished.checksum, rows, _digest(directory / names.SELECTED)))


def _digest(path: Path) -> str:
    """Empty if the file cannot be read."""
    with suppress(OSError), open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return ""


def _open_main(directory: Path) -> FinishedJob:
    if not (directory / names.FIT).parent.is_dir():
        raise SolvarError(f"{directory}: holds no model of relion_solvar ({names.FIT}). {_WANTED}")
    _require_success(directory)
    fit, states = stored.load(directory / names.FIT, Fit), stored.load(directory / names.STATES, States)
    if states.labels.shape != fit.used.shape or states.centres.shape[1] != fit.rank:
        raise SolvarError(f"{directory}: {names.FIT} and {names.STATES} come from different runs. Continue that job.")
    return FinishedJob(directory, fit, states, np.arange(len(fit.used)))


def _require_success(directory: Path) -> None:
    """A later run that was refused has replaced the marker, but has left the results and the list of them."""
    was_refused = (directory / NODES_FILE).exists() and any(directory.glob("RELION_JOB_EXIT_*"))
    if not (was_refused or (directory / names.SUCCESS).exists()):
        raise SolvarError(
            f"{directory}: that job has not finished (it has no {names.SUCCESS}). Wait for it, or Continue it."
        )


def _refuse_overwriting(directory: Path, output: Path | None) -> None:
    if output is not None and directory.resolve() == output.resolve():
        raise SolvarError(f"{output}: holds this job's input. Give a new directory as --o.")
