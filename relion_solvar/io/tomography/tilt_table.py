"""A tomographic particle file that can be written back with new poses and otherwise the same text."""

from dataclasses import dataclass

import numpy as np

from relion_solvar.io.particles import labels as particle_labels
from relion_solvar.io.particles.particle_table import POSE_FORMAT, ParticleTable
from relion_solvar.io.star.table import Table
from relion_solvar.io.text_columns import format_numbers
from relion_solvar.io.tomography import labels
from relion_solvar.io.tomography.optimisation_set import OptimisationSet

_POSE_LABELS = (*particle_labels.ANGLES, *labels.ORIGIN_ANGSTROM)


@dataclass(frozen=True)
class TiltTable(ParticleTable):
    """Origins have three coordinates. Subtomogram angles and coordinates are never changed."""

    optimisation_set: OptimisationSet | None = None  # that names its tilt series
    ORIGIN_AXES = 3

    def origin_angstrom(self) -> np.ndarray:
        """(n, 3) x, y, z; 0 where a column is absent. A few may be NaN."""
        return self.measured(labels.ORIGIN_ANGSTROM, 0)

    def _posed(self, euler_degrees: np.ndarray, origin_angstrom: np.ndarray, changed: np.ndarray) -> Table:
        table, poses = self.particles, np.hstack([euler_degrees, origin_angstrom])
        if not changed.any():
            return table
        for label, values in zip(_POSE_LABELS, poses[changed].T, strict=True):
            if label not in table:
                table = table.with_column(label, np.full(len(table), POSE_FORMAT % 0))
            table = table.with_column(label, format_numbers(values, POSE_FORMAT), changed)
        return table
