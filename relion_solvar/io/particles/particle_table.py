"""A particle STAR file that can be written back with new poses and otherwise the same text."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.atomic import atomic_path
from relion_solvar.io.particles import dialects, labels
from relion_solvar.io.particles.optics_table import OpticsLookup
from relion_solvar.io.star.files import write_block
from relion_solvar.io.star.parser import parse_star
from relion_solvar.io.star.table import FEW_ROWS, Table
from relion_solvar.io.text_columns import batches, format_numbers

POSE_FORMAT = b"%.6f"
_SAME_SHIFT = 0.01  # in the column's own unit


@dataclass(frozen=True)
class ParticleTable:
    """Every table of the file. Rows are those of the table of particles."""

    tables: tuple[Table, ...]
    position: int  # of the particles in `tables`
    ORIGIN_AXES: ClassVar[int] = 2

    def __len__(self) -> int:
        return len(self.particles)

    @property
    def particles(self) -> Table:
        return self.tables[self.position]

    @cached_property
    def lookup(self) -> OpticsLookup:
        return OpticsLookup(self.particles, dialects.find_optics(self.tables))

    def column(self, label: str) -> np.ndarray | None:
        """(n,) object array of str, or None where there is no such column."""
        return self.particles.text(label) if label in self.particles else None

    def measured(self, columns: Sequence[str], default: float | None = None) -> np.ndarray:
        """(n, columns) values that a program fitted for each particle. A few may be NaN."""
        return np.column_stack([self.particles.numbers(label, default, gaps=FEW_ROWS) for label in columns])

    def origin_angstrom(self) -> np.ndarray:
        """(n, 2) x, y: from the columns that RELION would read, else from the other pair, else 0. A few may be NaN."""
        for pair in self._origin_pairs():
            if all(label in self.particles for label in pair):
                return self.measured(pair) * self._unit_angstrom(pair)
        return np.zeros((len(self), 2))

    def with_poses(
        self, euler_degrees: np.ndarray, origin_angstrom: np.ndarray, changed: np.ndarray | None = None
    ) -> Self:
        """Put angles (n, 3) and origins (n, axes) into the rows where `changed` (n,) is true; by default into all."""
        count = len(self)
        changed = np.ones(count, bool) if changed is None else np.asarray(changed, bool)
        shapes = euler_degrees.shape, origin_angstrom.shape, changed.shape
        if shapes != ((count, 3), (count, self.ORIGIN_AXES), (count,)):
            raise ValueError(f"expected three angles and {self.ORIGIN_AXES} origins for {count} rows")
        invalid = changed & ~(np.isfinite(euler_degrees).all(axis=1) & np.isfinite(origin_angstrom).all(axis=1))
        if invalid.any():
            message = "the refined pose is not finite. Run again with --refine_poses no, and report this with run.out."
            raise self.particles.error(int(invalid.argmax()), message)
        return self.with_particles(self._posed(euler_degrees, origin_angstrom, changed))

    def _posed(self, euler_degrees: np.ndarray, origin_angstrom: np.ndarray, changed: np.ndarray) -> Table:
        """The origin columns that RELION reads are added if needed, and any in the other unit are kept in step."""
        table = self.particles
        for label, angles in zip(labels.ANGLES, euler_degrees.T, strict=True):
            table = _with_numbers(table, label, angles, changed)
        origin = np.where(changed[:, None], origin_angstrom, self.origin_angstrom())
        native, other = self._origin_pairs()
        for axis, label in enumerate(native):
            if label in table or changed.any() or origin.any():
                table = _with_numbers(table, label, (origin / self._unit_angstrom(native))[:, axis], changed)
        for axis, label in enumerate(other):
            if label in table:
                shifts = (origin / self._unit_angstrom(other))[:, axis]
                stale = np.abs(table.numbers(label, gaps=FEW_ROWS) - shifts) > _SAME_SHIFT
                table = _with_numbers(table, label, shifts, changed | stale)
        return table

    def with_halves(self, half: np.ndarray) -> Self:
        """Record each row's half (n,), 0 or 1, in rlnRandomSubset."""
        text = np.array([b"1", b"2"])[half]
        if labels.HALF not in self.particles:
            return self.with_particles(self.particles.with_column(labels.HALF, text))
        moved = self.particles.numbers(labels.HALF) != half + 1
        return self.with_particles(self.particles.with_column(labels.HALF, text[moved], moved))

    def with_classes(self, numbers: np.ndarray, label: str = labels.CLASS) -> Self:
        """Put whole numbers (n,) into a column by which RELION's own jobs can select."""
        return self.with_particles(self.particles.with_column(label, format_numbers(numbers, b"%d")))

    def with_phase_flip(self, flipped: bool) -> Self:
        """Say of all images whether they are phase-flipped, in the table from which that is read."""
        tables, source = list(self.tables), self.lookup.optics or self.particles
        for index, table in enumerate(tables):
            if table is source or (table is self.particles and labels.PHASE_FLIPPED in table):
                tables[index] = table.with_column(labels.PHASE_FLIPPED, np.full(len(table), b"1" if flipped else b"0"))
        return replace(self, tables=tuple(tables))

    def write(self, path: Path, rows: np.ndarray | None = None) -> None:
        """Write every table, whole or not at all. `rows` (indices in any order, or n booleans) selects particles.

        Side tables with a row for each particle, as after multi-body refinement, keep the same rows.
        A RELION 3.0 file stays one. It gets no version line, because RELION converts only files that have none.
        """
        has_optics = self.lookup.optics is not None
        with atomic_path(path) as partial, open(partial, "wb") as file:
            for table in self.tables:
                name, chosen = table.name, np.arange(len(table))
                if table is self.lookup.optics:
                    name = "optics"
                elif table is self.particles:
                    name = "particles" if has_optics else name
                if rows is not None and (table is self.particles or self._is_side_table(table)):
                    chosen = chosen[rows]
                text = ([column[chosen[batch]] for column in table.columns.values()] for batch in batches(len(chosen)))
                spelt = [labels.relion_spelling(label) for label in table.columns]
                is_loop = table.is_loop or table is self.particles
                write_block(file, name, spelt, text, is_loop=is_loop, versioned=has_optics)

    def _is_side_table(self, table: Table) -> bool:
        return table.is_loop and table is not self.lookup.optics and len(table) == len(self)

    def _origin_pairs(self) -> tuple[tuple[str, str], tuple[str, str]]:
        """The origin labels that RELION reads in this dialect, then the others."""
        if self.lookup.optics is None:
            return labels.ORIGIN_PIXELS, labels.ORIGIN_ANGSTROM
        return labels.ORIGIN_ANGSTROM, labels.ORIGIN_PIXELS

    def _unit_angstrom(self, pair: tuple[str, str]) -> np.ndarray | float:
        return self.lookup.pixel_size_angstrom[:, None] if pair == labels.ORIGIN_PIXELS else 1.0

    def with_particles(self, table: Table) -> Self:
        return replace(self, tables=(*self.tables[: self.position], table, *self.tables[self.position + 1 :]))


def read_table(path: Path) -> ParticleTable:
    """Read a particle STAR file as text. Its values and its stacks are not checked."""
    path = Path(path)
    if path.suffix.lower() in (".mrc", ".mrcs"):
        raise SolvarError(f"{path}: an MRC file, not a STAR file. Give the STAR file that lists these particles.")
    tables = parse_star(path)
    particles = dialects.find_particles(tables)
    return ParticleTable(tables, [table is particles for table in tables].index(True))


def _with_numbers(table: Table, label: str, values: np.ndarray, rows: np.ndarray) -> Table:
    """Write `values` (n,) where `rows` (n,) is true, or everywhere if the column is new."""
    if label not in table:
        return table.with_column(label, format_numbers(values, POSE_FORMAT))
    return table.with_column(label, format_numbers(values[rows], POSE_FORMAT), rows)
