"""A tomographic particle file that can be written back with new poses and otherwise the same text."""

from dataclasses import dataclass, replace

import numpy as np

from relion_solvar.io.particles import labels as particle_labels
from relion_solvar.io.particles.particle_table import ParticleTable
from relion_solvar.io.text_columns import format_numbers
from relion_solvar.io.tomography import labels
from relion_solvar.io.tomography.optimisation_set import OptimisationSet

_POSE_LABELS = (*particle_labels.ANGLES, *labels.ORIGIN_ANGSTROM)


@dataclass(frozen=True)
class TiltTable(ParticleTable):
    """Origins have three coordinates. Subtomogram angles and coordinates are never changed."""

    optimisation_set: OptimisationSet | None = None  # that names its tilt series

    def origin_angstrom(self) -> np.ndarray:
        """(n, 3) x, y, z; 0 where a column is absent. A few may be NaN."""
        return self.measured(labels.ORIGIN_ANGSTROM, 0)

    def with_poses(
        self, euler_degrees: np.ndarray, origin_angstrom: np.ndarray, changed: np.ndarray | None = None
    ) -> "TiltTable":
        """Put angles (n, 3) and origins (n, 3) into the rows where `changed` (n,) is true; by default into all."""
        count, table = len(self), self.particles
        changed = np.ones(count, bool) if changed is None else np.asarray(changed, bool)
        if (euler_degrees.shape, origin_angstrom.shape, changed.shape) != ((count, 3), (count, 3), (count,)):
            raise ValueError(f"expected three angles and three origins for {count} rows")
        poses = np.hstack([euler_degrees, origin_angstrom])
        for row in np.flatnonzero(changed & ~np.isfinite(poses).all(axis=1))[:1]:
            raise table.error(row, "the refined pose is not finite. Run again with --refine_poses no, and report this.")
        if not changed.any():
            return self
        for label, values in zip(_POSE_LABELS, poses[changed].T, strict=True):
            if label not in table:
                table = table.with_column(label, np.full(count, b"0.000000"))
            table = table.with_column(label, format_numbers(values, b"%.6f"), changed)
        return replace(self, tables=tuple(table if other is self.particles else other for other in self.tables))
