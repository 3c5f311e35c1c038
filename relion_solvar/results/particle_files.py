"""The STAR files of particles that a job writes: all rows, and subsets of them."""

import os
from pathlib import Path

import numpy as np

from relion_solvar.io.particles.labels import CLASS
from relion_solvar.io.particles.particle_table import ParticleTable
from relion_solvar.io.tomography.tilt_table import TiltTable
from relion_solvar.results import names
from relion_solvar.results.nodes import Node, NodeKind
from relion_solvar.results.records import Fit, States
from relion_solvar.results.subunit_files import on_common_copy

_SPARE_LABEL = "rlnParticleFigureOfMerit"  # Subset selection knows it, and no refinement reads it


def write_particles(directory: Path, table: ParticleTable, fit: Fit, states: States, refined: bool) -> list[Node]:
    """`refined` says that poses may have moved. If none did, as with subtracted particles, they keep their text."""
    moved = refined and bool(fit.angle_change_degrees.any() or fit.shift_change_angstrom.any())
    table = table.with_poses(fit.euler_degrees, fit.origin_angstrom, fit.used & moved)
    nodes = write_rows(directory / names.DATA, table) + write_rows(directory / names.CLEANED, table, ~fit.outlier)
    turned, kept = on_common_copy(table, fit, states.subunits, ~fit.outlier)
    nodes += write_rows(directory / names.CLASSES, turned.with_classes(states.labels + 1), kept)
    labels = np.where(fit.outlier, -1, states.labels)
    if not isinstance(table, TiltTable):
        # Subtract reads the class number as the map to subtract, and takes its groups' scales by their order.
        classed = table if CLASS in table.particles else table.with_classes(np.ones_like(labels))
        nodes += write_rows(directory / names.FOR_SUBTRACTION, classed.with_classes(labels + 1, _SPARE_LABEL))
    return nodes + write_state_particles(directory, turned, np.where(kept, labels, -1), len(states.centres))


def write_state_particles(directory: Path, table: ParticleTable, labels: np.ndarray, count: int) -> list[Node]:
    """The rows with each label (n,) from 0, if there are any."""
    nodes = []
    for state in np.unique(labels[(labels >= 0) & (labels < count)]):
        nodes += write_rows(directory / names.state_particles(state + 1), table, labels == state)
    return nodes


def write_rows(path: Path, table: ParticleTable, rows: np.ndarray | None = None) -> list[Node]:
    """Some or all of the particles. Tomographic ones get the optimisation set that RELION's jobs take."""
    table.write(path, rows)
    if not isinstance(table, TiltTable) or table.optimisation_set is None:
        return [Node(path, NodeKind.PARTICLES)]
    beside = path.with_name(names.optimisation_set(path.name))
    table.optimisation_set.write(beside, os.path.relpath(path))
    return [Node(path, NodeKind.PARTICLES), Node(beside, NodeKind.OPTIMISATION_SET)]
