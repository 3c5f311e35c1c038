"""Telling tomography from single particles, and RELION 5's 2D stacks from the formats that cannot be used."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.particles import labels as particle_labels
from relion_solvar.io.particles.dialects import HOW_TO_EXTRACT
from relion_solvar.io.particles.particle_table import ParticleTable
from relion_solvar.io.star.table import Table
from relion_solvar.io.tomography import labels

_OPENING_BYTES = 1 << 22
_SIGNS = (labels.SERIES_NAME, labels.PARTICLE_NAME, labels.PARTICLES_FILE, labels.SERIES_PIXEL_SIZE)
_SIGN = re.compile(rf"_(?:{'|'.join(_SIGNS)})\s".encode(), re.IGNORECASE)


def is_tomography(path: Path) -> bool:
    """From the labels near the start of the file. One that cannot be read is left to the single-particle reader."""
    if not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as file:
            opening = file.read(_OPENING_BYTES)
    except OSError:
        return False
    return any(
        not opening[opening.rfind(b"\n", 0, at.start()) + 1 : at.start()].strip() for at in _SIGN.finditer(opening)
    )


def find_particles(tables: Sequence[Table]) -> int:
    """The position of the table of particles."""
    for position, table in enumerate(tables):
        if table.name.lower() == "particles" or particle_labels.IMAGE_NAME in table:
            return position
    series = any(labels.HAND in table or labels.SERIES_FILE in table or labels.DOSE in table for table in tables)
    raise unusable(tables[0], "describes tilt series, not particles" if series else "lists no particle images")


def check_format(table: ParticleTable) -> None:
    """Refuse all but refined particles in 2D stacks."""
    rows, lookup = table.particles, table.lookup
    if not len(rows):
        raise SolvarError(f"{rows.path}: data_{rows.name} is empty. Check the selection that made it.")
    if particle_labels.IMAGE_NAME not in rows:
        raise unusable(rows, "lists picks that have not been extracted (it has no rlnImageName)")
    if "rlnCtfImage" in rows and labels.VISIBLE not in rows or (lookup.numbers("rlnImageDimensionality", 2) == 3).any():
        raise unusable(rows, "holds 3D subtomograms or pseudo-subtomograms, which are not supported")
    if lookup.numbers(particle_labels.CTF_CORRECTED, 0).any():
        raise unusable(rows, "holds reprojections of a tomogram (--real_subtomo), which are not supported")
    if re.match(rb"\d+@", name := next(rows.values(particle_labels.IMAGE_NAME))):
        if particle_labels.ORIGINAL_NAME in rows or b"subtract" in name.lower():
            raise SolvarError(
                f"{rows.path}: these particles come from a subtraction, which kept one image of each and not its "
                "stack of tilts. Give the unsubtracted particles, with the subtraction's mask as --focus_mask."
            )
        raise unusable(rows, "has a row for each single image, as other programs write, which is not supported")
    flags = [other.numbers(labels.ARE_2D_STACKS) for other in table.tables if labels.ARE_2D_STACKS in other]
    if not flags or not np.concatenate(flags).all():
        raise unusable(rows, f"does not hold 2D stacks of tilts ({labels.ARE_2D_STACKS} is not 1 in data_general)")

    missing = [label for label in (labels.SERIES_NAME, labels.VISIBLE) if label not in rows]
    missing += [label for label in (*particle_labels.MICROSCOPE, "rlnImagePixelSize") if label not in lookup]
    if not all(label in rows for label in labels.COORDINATE_PIXELS):
        missing += [label for label in labels.CENTRE_ANGSTROM if label not in rows]
    if missing:
        raise unusable(rows, f"lacks the columns {', '.join(missing)}")
    if not any(label in rows for label in (*particle_labels.ANGLES, *labels.SUBTOMOGRAM_ANGLES)):
        raise SolvarError(
            f"{rows.path}: the particles have no angles. Refine them, and give that job's run_optimisation_set.star."
        )


def unusable(table: Table, cause: str) -> SolvarError:
    return SolvarError(f"{table.path}: {cause}. {HOW_TO_EXTRACT}")
