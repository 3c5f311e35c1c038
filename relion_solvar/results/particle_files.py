"""The STAR files of particles that a job writes: all rows, and subsets of them."""

from pathlib import Path

import numpy as np

from relion_solvar.io.particles.particle_table import ParticleTable
from relion_solvar.results import names
from relion_solvar.results.nodes import Node, NodeKind
from relion_solvar.results.records import Fit, States


def write_particles(directory: Path, table: ParticleTable, fit: Fit, states: States, refined: bool) -> list[Node]:
    """`refined` says that poses may have moved. If none did, as with subtracted particles, they keep their text."""
    moved = refined and bool(fit.angle_change_degrees.any() or fit.shift_change_angstrom.any())
    table = table.with_poses(fit.euler_degrees, fit.origin_angstrom, fit.used & moved)
    table.write(directory / names.DATA)
    table.write(directory / names.CLEANED, ~fit.outlier)
    table.with_classes(states.labels + 1).write(directory / names.CLASSES, ~fit.outlier)
    nodes = [Node(directory / name, NodeKind.PARTICLES) for name in (names.DATA, names.CLEANED, names.CLASSES)]
    return nodes + write_state_particles(
        directory, table, np.where(fit.outlier, -1, states.labels), len(states.centres)
    )


def write_state_particles(directory: Path, table: ParticleTable, labels: np.ndarray, count: int) -> list[Node]:
    """The rows with each label (n,) from 0, if there are any."""
    nodes = []
    for state in np.unique(labels[(labels >= 0) & (labels < count)]):
        nodes.append(Node(directory / names.state_particles(state + 1), NodeKind.PARTICLES))
        table.write(nodes[-1].path, labels == state)
    return nodes
