"""Each particle's optical constants: from its row of the optics table, or in RELION 3.0 from its own row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.particles import labels
from relion_solvar.io.star.table import Table

_PIXEL_SIZE_RANGE = (0.01, 1000)
_RANGES = {
    "rlnVoltage": (1, 5000, " kV"),
    "rlnSphericalAberration": (-100, 100, " mm"),
    "rlnAmplitudeContrast": (0, 1, ""),
    "rlnImagePixelSize": (*_PIXEL_SIZE_RANGE, " A"),
    "rlnPixelSize": (*_PIXEL_SIZE_RANGE, " A"),
    "rlnMicrographOriginalPixelSize": (*_PIXEL_SIZE_RANGE, " A"),
    "rlnDetectorPixelSize": (1e-3, 1e4, " micrometres"),
    "rlnMagnification": (1, 1e8, ""),
}
_TRUTH = {b"true": b"1", b"yes": b"1", b"false": b"0", b"no": b"0"}


@dataclass(frozen=True)
class OpticsLookup:
    """The two tables joined by the value of rlnOpticsGroup. As in RELION, the optics table wins."""

    particles: Table
    optics: Table | None

    @cached_property
    def optics_row(self) -> np.ndarray:
        """(n,) each particle's row of the optics table; 0 where there is no such table."""
        if self.optics is None:
            return np.zeros(len(self.particles), np.int64)
        for table in (self.optics, self.particles):
            if labels.OPTICS_GROUP not in table:
                if len(self.optics) == 1:
                    return np.zeros(len(self.particles), np.int64)
                raise SolvarError(
                    f"{table.path}: there are {len(self.optics)} optics groups, but data_{table.name} has no "
                    "rlnOpticsGroup column. Add it."
                )
        defined, first = np.unique(self.optics.integers(labels.OPTICS_GROUP), return_index=True)
        self.optics.require(labels.OPTICS_GROUP, np.isin(np.arange(len(self.optics)), first), "used by one row only")
        wanted = self.particles.integers(labels.OPTICS_GROUP)
        known = ", ".join(map(str, defined[:10])) + ", ..." * (len(defined) > 10)
        self.particles.require(labels.OPTICS_GROUP, np.isin(wanted, defined), f"a group in data_optics ({known})")
        return first[np.searchsorted(defined, wanted)]

    def __contains__(self, label: str) -> bool:
        return label in self.source(label)

    def source(self, label: str) -> Table:
        """The table from which `label` is taken."""
        return self.optics if self.optics is not None and label in self.optics else self.particles

    def row(self, label: str, particle: int) -> int:
        """The row of `source(label)` that applies to a particle."""
        return particle if self.source(label) is self.particles else int(self.optics_row[particle])

    def numbers(self, label: str, default: float | None = None) -> np.ndarray:
        """(n,) each particle's value, checked against the range that a microscope can have."""
        table = self.source(label)
        if default is not None and label not in table:
            return np.broadcast_to(np.float64(default), len(self.particles))
        if label in labels.CTF_FLAGS:
            words = [_TRUTH.get(value.lower(), value) for value in table.values(label)]
            values = table.with_column(label, np.array(words)).numbers(label)
            table.require(label, np.isin(values, (0, 1)), "0 or 1")
        else:
            values = table.numbers(label)
        if label in _RANGES:
            low, high, unit = _RANGES[label]
            table.require(label, (low <= values) & (values <= high), f"between {low:g} and {high:g}{unit}")
        return values if table is self.particles else values[self.optics_row]

    @cached_property
    def pixel_size_angstrom(self) -> np.ndarray:
        """(n,) of each particle's image."""
        for label in labels.PIXEL_SIZE:
            if label in self:
                return self.numbers(label)
        if not all(label in self for label in labels.MAGNIFICATION):
            raise SolvarError(f"{self.particles.path}: gives no pixel size. Add rlnImagePixelSize to data_optics.")
        detector_micrometres, magnification = map(self.numbers, labels.MAGNIFICATION)
        size = detector_micrometres * 1e4 / magnification
        low, high = _PIXEL_SIZE_RANGE
        if not ((low <= size) & (size <= high)).all():
            row = int(((size < low) | (size > high)).argmax())
            raise self.particles.error(
                row,
                f"rlnDetectorPixelSize and rlnMagnification give a pixel size of {size[row]:g} A, which must be "
                f"between {low} and {high} A. Correct them.",
            )
        return size
