"""The one stage that reads and checks a particle STAR file and its stacks' headers."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from relion_solvar.io.particles import dialects, labels
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.io.particles.half_sets import assign_halves
from relion_solvar.io.particles.image_names import locate_images
from relion_solvar.io.particles.locating import Locator
from relion_solvar.io.particles.optics_groups import read_groups, stated_boxes
from relion_solvar.io.particles.particle_table import ParticleTable, read_table
from relion_solvar.io.particles.unusable import UnusableRows
from relion_solvar.io.star.table import FEW_ROWS


@dataclass(frozen=True)
class Input:
    """A particle set that passed every check."""

    particles: ParticleSet
    table: ParticleTable  # the file's text, with the halves of `particles`
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()  # for the log: what was settled and needs nothing of the user
    unit: np.ndarray | None = None  # (n,) the `image_units`, if particles that were picked twice have joined some

    def with_halves(self, half: np.ndarray) -> "Input":
        """With each row in this half (n,), 0 or 1."""
        return replace(self, particles=self.particles.with_halves(half), table=self.table.with_halves(half))

    def with_phase_flip(self, flipped: bool) -> "Input":
        """The table says so too, so that whatever is written from it reads back the same."""
        groups = tuple(replace(group, phase_flipped=flipped) for group in self.particles.groups)
        particles = replace(self.particles, groups=groups)
        return replace(self, particles=particles, table=self.table.with_phase_flip(flipped))


def read_particles(path: Path, *, seed: int = 0, project_dir: Path | None = None) -> Input:
    """Describe the particles of a STAR file, or refuse it with the row, the cause and the remedy.

    `seed` fixes the half-sets where the file has none. `project_dir` (by default the working directory) is where
    relative names are looked for first. Whether its values are plausible is left to `checks/`.
    """
    table = read_table(path)
    rows, lookup = table.particles, table.lookup
    dialects.check_kind(table.tables, lookup)
    unusable = UnusableRows(rows)

    def ctf_column(label: str, default: float) -> np.ndarray:
        if label in rows:
            return unusable.filled(rows.numbers(label, gaps=FEW_ROWS), label)
        return lookup.numbers(label, default).copy()

    values = {
        "euler_degrees": unusable.filled(table.measured(labels.ANGLES), "angle", 0),
        "origin_angstrom": unusable.filled(table.origin_angstrom(), "origin", 0),
        "defocus_angstrom": unusable.filled(table.measured(labels.DEFOCUS, 0), "defocus"),
        "defocus_angle_degrees": ctf_column(labels.DEFOCUS_ANGLE, 0.0),
        "phase_shift_degrees": ctf_column("rlnPhaseShift", 0.0),
        "ctf_bfactor_angstrom2": ctf_column("rlnCtfBfactor", 0.0),
        "ctf_scale": ctf_column("rlnCtfScalefactor", 1.0),
    }
    locator = Locator(Path(path), project_dir)
    stated_box = stated_boxes(lookup)
    places = locate_images(rows, stated_box, locator)
    if all(label in rows for label in labels.COORDINATES) and places.are_shared:
        picks = np.column_stack([rows.numbers_or_nan(label) for label in labels.COORDINATES])
        unusable.add_misplaced(places.identity, picks, places.box)
    image = unusable.images(places.image)
    half, warnings = assign_halves(rows, places.stack, image, seed)
    groups, group = read_groups(lookup, places.box if stated_box is None else stated_box, locator, warnings.append)

    particles = ParticleSet(groups, group, places.stacks, places.stack, image, half=half, **values)
    return Input(particles, table.with_halves(half), (*unusable.warnings, *warnings))
