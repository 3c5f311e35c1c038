"""tomograms.star and the table of each series, in the layouts of RELION 4 and 5."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from relion_solvar.errors import SolvarError
from relion_solvar.io.particles import labels as particle_labels
from relion_solvar.io.particles.locating import Locator
from relion_solvar.io.particles.optics_table import OpticsLookup
from relion_solvar.io.star.parser import parse_star
from relion_solvar.io.star.table import Table, to_number
from relion_solvar.io.tomography import labels
from relion_solvar.io.tomography.description import Tilts

_SAME_OPTICS = 1e-3  # RELION's own tolerance, in each label's unit
_ORTHONORMAL = 1e-2  # largest error in an element of a tilt's matrix times its transpose
_FAILED_SHARE = 0.25  # of a series' tilts, for which a fit may have given no value
_INSIDE_SHARE = 0.9  # of the particles: a few picks may lie beyond a tomogram's edge


@dataclass(frozen=True)
class Series:
    """The tilt series that some particle refers to."""

    listing: Table  # data_global, with only their rows
    of_particle: np.ndarray  # (n,) index into `listing`
    tilts: Tilts
    failed: np.ndarray  # (tilts,) bool: the table says nan or inf, as after a failed fit

    def centre_from_corner(self, coordinate_pixels: np.ndarray, image_pixel_angstrom: np.ndarray) -> np.ndarray:
        """(n, 3) in angstroms from the tomogram's centre, for coordinates (n, 3) in pixels from its corner.

        RELION counts pixels of the tilt series. WarpTools counts those (n,) of the particles' images, unless
        coordinates so read would lie outside the tomogram.
        """
        _require_columns(self.listing, (*labels.SIZE, labels.SERIES_PIXEL_SIZE), "Reconstruct the tomograms")
        pixel = self.listing.numbers(labels.SERIES_PIXEL_SIZE)[self.of_particle, None]
        size = np.column_stack([self.listing.numbers(label) for label in labels.SIZE])[self.of_particle] * pixel
        from_warp = _from_warp(self.listing)[self.of_particle]
        inside = (coordinate_pixels * image_pixel_angstrom[:, None] <= size).all(axis=1)
        if inside[from_warp].sum() > _INSIDE_SHARE * from_warp.sum():
            pixel = np.where(from_warp[:, None], image_pixel_angstrom[:, None], pixel)
        return coordinate_pixels * pixel - size / 2


def read_series(path: Path, lookup: OpticsLookup, locator: Locator, warn: Callable[[str], None]) -> Series:
    """Series that no particle uses are neither opened nor checked."""
    blocks = {table.name: table for table in parse_star(path)}
    everything = blocks.get("global")
    if everything is None or labels.SERIES_NAME not in everything:
        raise SolvarError(
            f"{path}: has no data_global table with {labels.SERIES_NAME}. "
            f"Correct {labels.TOMOGRAMS_FILE} in the optimisation set."
        )
    used, of_particle = np.unique(_rows_of_particles(everything, lookup.particles), return_inverse=True)
    own_rows = {label: column[used] for label, column in everything.columns.items()}
    listing = _Rows(everything.path, everything.name, own_rows, everything.line_number[used], original=used)
    _check_optics(listing, of_particle, lookup)

    if labels.HAND not in listing:
        raise listing.error(0, f"the series has no {labels.HAND}. Add it, with the 1 or -1 used for extraction.")
    hand = listing.numbers(labels.HAND)
    listing.require(labels.HAND, np.abs(hand) == 1, "1 or -1")
    defocus_per_depth = hand * listing.numbers("rlnTomoDefocusSlope", 1)
    bfactor_per_dose = listing.numbers("rlnCtfBfactorPerElectronDose", 0)
    from_warp = _from_warp(listing)
    tables = _find_tables(listing, blocks, locator)
    parts = [
        _read_tilts(table, row, defocus_per_depth[row], bfactor_per_dose[row], from_warp[row])
        for row, table in enumerate(tables)
    ]
    columns = [np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Tilts)]
    failed = np.any([np.isnan(values).reshape(len(values), -1).any(axis=1) for values in columns], axis=0)
    stand_in = failed.argmin()  # a usable tilt, whose values replace each NaN
    tilts = Tilts(*(np.where(np.isnan(values), values[stand_in], values) for values in columns))
    for tilt in np.flatnonzero(failed)[:1]:
        cause = f"a value is NaN or infinite. Such tilts are left out of every particle: {failed.sum():,} in all."
        warn(str(tables[tilts.series[tilt]].error(tilts.number[tilt], cause)))
    return Series(listing, of_particle, tilts, failed)


@dataclass(frozen=True, kw_only=True)
class _Rows(Table):
    """Some rows of a table, whose errors count rows as the file does."""

    original: np.ndarray

    def error(self, row: int, message: str) -> SolvarError:
        place = f"data_{self.name} row {self.original[row] + 1} (line {self.line_number[row]})"
        return SolvarError(f"{self.path}, {place}: {message}")


def _from_warp(listing: Table) -> np.ndarray:
    """(series,) bool. WarpTools exports no tilt images, and names a dummy in their place."""
    if labels.SERIES_STACK not in listing:
        return np.zeros(len(listing), bool)
    return np.char.find(listing.raw(labels.SERIES_STACK), b"dummy_tiltseries") >= 0


def _rows_of_particles(listing: Table, particles: Table) -> np.ndarray:
    """(n,) each particle's row of data_global."""
    names = listing.text(labels.SERIES_NAME)
    row_of = {name: row for row, name in enumerate(names)}
    listing.require(labels.SERIES_NAME, np.array([row_of[name] == row for row, name in enumerate(names)]), "unique")
    wanted = particles.text(labels.SERIES_NAME)
    rows = np.array([row_of.get(name, -1) for name in wanted])
    for row in np.flatnonzero(rows < 0)[:1]:
        raise particles.error(
            row,
            f"the tilt series {wanted[row]!r} is not in {listing.path}. Name the tomograms file that these particles "
            "were extracted with, or remove this series' particles.",
        )
    return rows


def _check_optics(listing: Table, of_particle: np.ndarray, lookup: OpticsLookup) -> None:
    for label in (*particle_labels.MICROSCOPE, labels.SERIES_PIXEL_SIZE):
        if label in listing and label in lookup:
            theirs, ours = listing.numbers(label)[of_particle], lookup.numbers(label)
            for row in np.flatnonzero(np.abs(theirs - ours) > _SAME_OPTICS)[:1]:
                raise listing.error(
                    of_particle[row],
                    f"{label} is {theirs[row]:g}, but {ours[row]:g} for the particle in row {row + 1} of "
                    f"{lookup.particles.path}. Name the tomograms file that the particles were extracted with.",
                )


def _find_tables(listing: Table, blocks: dict[str, Table], locator: Locator) -> list[Table]:
    """Each series' table: in a file of its own, or among the `blocks` that follow data_global."""
    files = listing.text(labels.SERIES_FILE) if labels.SERIES_FILE in listing else [None] * len(listing)
    tables = []
    for row, (name, file) in enumerate(zip(listing.text(labels.SERIES_NAME), files, strict=True)):
        path = listing.path if file is None else locator.find(file)
        if path is None:
            advice = "Run the job from the RELION project directory, or restore the file."
            raise listing.error(row, f"the tilt series file {file} was not found. {locator.tried(str(file))} {advice}")
        table = (blocks if file is None else {table.name: table for table in parse_star(path)}).get(name)
        if table is None or not len(table):
            raise listing.error(row, f"{path} has no table data_{name} with this series' tilts. Restore that file.")
        tables.append(table)
    return tables


def _read_tilts(table: Table, series: int, defocus_per_depth: float, bfactor_per_dose: float, from_warp: bool) -> Tilts:
    _require_columns(table, (*particle_labels.DEFOCUS, particle_labels.DEFOCUS_ANGLE), "Estimate the series' CTF")
    _require_columns(table, (labels.DOSE,), "Import the series with its dose")
    dose, count, fitted = table.numbers(labels.DOSE), len(table), partial(table.numbers, gaps=_FAILED_SHARE)
    table.require(labels.DOSE, dose >= 0, "0 or more")
    return Tilts(
        series=np.full(count, series),
        number=np.arange(count),
        rotation=_rotations(table),
        defocus_angstrom=np.column_stack([fitted(label) for label in particle_labels.DEFOCUS]),
        defocus_angle_degrees=fitted(particle_labels.DEFOCUS_ANGLE),
        defocus_per_depth=np.full(count, defocus_per_depth),
        phase_shift_degrees=fitted("rlnPhaseShift", 0),
        ctf_bfactor_angstrom2=fitted("rlnCtfBfactor", 0),
        ctf_scale=fitted("rlnCtfScalefactor", 1),
        dose=dose,
        bfactor_per_dose=np.full(count, bfactor_per_dose),
        from_warp=np.full(count, from_warp),
    )


def _rotations(table: Table) -> np.ndarray:
    """(f, 3, 3) from the tomogram to each tilt. As in RELION, matrices win over angles."""
    if not all(label in table for label in labels.TILT_MATRIX):
        _require_columns(table, labels.TILT_ANGLES[:2], "Align the series")
        angles = np.column_stack([table.numbers(label, 0, gaps=_FAILED_SHARE) for label in labels.TILT_ANGLES])
        rotations = Rotation.from_euler("ZYX", np.nan_to_num(angles), degrees=True).as_matrix()
        return np.where(np.isnan(angles).any(axis=1)[:, None, None], np.nan, rotations)

    matrices = np.empty((len(table), 3, 3))
    for axis, label in enumerate(labels.TILT_MATRIX):
        vectors = [[to_number(word) for word in text.strip(b"[]").split(b",")] for text in table.values(label)]
        valid = np.array([len(vector) == 4 and np.isfinite(vector).all() for vector in vectors])
        table.require(label, valid, "a list of four numbers, such as [1,0,0,250]")
        matrices[:, axis] = np.array(vectors)[:, :3]
    skew = np.abs(matrices @ matrices.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    for row in np.flatnonzero((skew > _ORTHONORMAL) | (np.linalg.det(matrices) < 0))[:1]:
        raise table.error(row, f"{', '.join(labels.TILT_MATRIX)} are not a rotation. Import the alignment again.")
    return Rotation.from_matrix(matrices).as_matrix()


def _require_columns(table: Table, wanted: tuple[str, ...], job: str) -> None:
    if missing := [label for label in wanted if label not in table]:
        raise SolvarError(
            f"{table.path}: data_{table.name} lacks {', '.join(missing)}. {job} in RELION, "
            "and name the later tomograms file in the optimisation set."
        )
