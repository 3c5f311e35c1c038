"""What a job writes of a symmetric molecule's subunits."""

from pathlib import Path

import numpy as np
import pandas as pd

from relion_solvar.io.maps import write_map
from relion_solvar.io.particles.particle_table import ParticleTable
from relion_solvar.io.star.files import write_tables
from relion_solvar.results import names
from relion_solvar.results.nodes import Node, NodeKind
from relion_solvar.results.records import Fit
from relion_solvar.subunits.shapes import Subunits


def on_common_copy(
    table: ParticleTable, fit: Fit, subunits: Subunits | None, rows: np.ndarray
) -> tuple[ParticleTable, np.ndarray]:
    """Where states are patterns: poses that fit each row's map, and of the (n,) bool `rows` one for each particle."""
    if not (subunits and subunits.patterns and fit.copies):
        return table, rows
    from relion_solvar.optics.poses import euler_from_rotations, rotations_from_euler
    from relion_solvar.optics.symmetry import symmetry_operators

    turn = subunits.patterns.turn
    euler = euler_from_rotations(symmetry_operators(subunits.group)[turn] @ rotations_from_euler(fit.euler_degrees))
    return table.with_poses(euler, fit.origin_angstrom, fit.used & (turn > 0)), fit.copies.once(rows)


def write_subunits(directory: Path, table: ParticleTable, fit: Fit, subunits: Subunits) -> list[Node]:
    """subunits.star, and the consensus with copy 0 in each of the subunit's states."""
    import torch

    from relion_solvar.fourier.resampling import resample_map

    (count, order), images = subunits.labels.shape, table.column("rlnImageName")
    assert fit.copies and images is not None
    columns = {
        "rlnImageName": np.repeat(images, order),
        "solvarCopy": np.tile(np.arange(1, order + 1), count),
        "solvarSubunitState": subunits.labels.ravel().astype(int) + 1,
        "solvarProbability": subunits.probability.ravel(),
        **({} if subunits.coordinate is None else {"solvarCoordinate": subunits.coordinate.ravel()}),
    }
    write_tables(directory / names.SUBUNITS, {"subunits": columns})
    mean, nodes = resample_map(torch.from_numpy(fit.mean), fit.box), []
    for number, centre in enumerate(subunits.centres.astype(np.float32), 1):
        change = resample_map(torch.from_numpy(np.tensordot(centre, fit.copies.components, 1)), fit.box)
        nodes.append(Node(directory / names.subunit_map(number), NodeKind.MAP))
        write_map(nodes[-1].path, (mean + change).numpy(), fit.pixel_size_angstrom)
    return nodes


def subunit_tables(subunits: Subunits) -> dict[str, pd.DataFrame]:
    """Those of run_model.star."""
    numbers, counts = np.arange(1, len(subunits.centres) + 1), subunits.counts
    tables: dict[str, dict] = {
        "subunit_states": {
            "solvarSubunitState": numbers,
            "solvarMap": [names.subunit_map(number) for number in numbers.tolist()],
            "solvarPopulation": subunits.population,
            "solvarPopulationError": subunits.population_error,
        }
    }
    if counts:
        tables["subunit_counts"] = {
            "solvarSubunits": np.arange(len(counts.population)),
            "solvarPopulation": counts.population,
            "solvarPopulationError": counts.population_error,
            "solvarIndependentPopulation": counts.independent,
        }
    if subunits.neighbours:
        tables["subunit_couplings"] = {
            "solvarCopy": [each.copy + 1 for each in subunits.neighbours],
            "solvarDistance": [each.distance_angstrom for each in subunits.neighbours],
            "solvarCoupling": [each.coupling for each in subunits.neighbours],
            "solvarCouplingError": [each.error for each in subunits.neighbours],
        }
    return {name: pd.DataFrame(columns) for name, columns in tables.items()}
