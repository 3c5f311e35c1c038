"""Which table holds the particles, and whether the file is of a kind that can be used at all."""

from collections.abc import Sequence

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.particles import labels
from relion_solvar.io.particles.optics_table import OpticsLookup
from relion_solvar.io.star.table import Table

_GIVE_PARTICLES = "Give the run_data.star of a Refine3D or Class3D job."
_WITHOUT_CTF = (
    f"To go on without a CTF, as for some negative stain, add the column {labels.CTF_CORRECTED} with the value 1 to "
    "data_optics, or to every row if there is no such table. Otherwise, run CtfFind and extract the particles again."
)
_OTHER_KINDS = {
    "rlnMicrographMovieName": "lists movies",
    labels.MICROGRAPH_NAME: "lists micrographs",
    "rlnCoordinateX": "lists picked coordinates",
    "rlnReferenceImage": "describes a model or class averages",
    "rlnExperimentalDataStarFile": "describes an optimiser",
}
_FEWEST_TILTS = 3  # rows in a group, from which they may be the tilts of one particle


def find_optics(tables: Sequence[Table]) -> Table | None:
    """The optics table; RELION 3.0 has none."""
    return next((table for table in tables if table.name.lower() == "optics" and len(table)), None)


def find_particles(tables: Sequence[Table]) -> Table:
    """The table `data_particles`, or else the only one that names images."""
    path = tables[0].path
    found = [table for table in tables if table.name.lower() == "particles"]
    found = found or [table for table in tables if labels.IMAGE_NAME in table]
    if len(found) > 1:
        names = ", ".join(f"data_{table.name}" for table in found)
        raise SolvarError(f"{path}: several tables name images ({names}). Call the one to use data_particles.")
    if found:
        return found[0]
    _refuse_tomography_labels(tables)
    for table in tables:
        if labels.ANGLES[0] in table:
            return table
    for label, kind in _OTHER_KINDS.items():
        if any(label in table for table in tables):
            raise SolvarError(f"{path}: {kind}, not particle images (it has no rlnImageName). {_GIVE_PARTICLES}")
    raise SolvarError(f"{path}: has no table of particles (none has rlnImageName). {_GIVE_PARTICLES}")


def check_kind(tables: Sequence[Table], lookup: OpticsLookup) -> None:
    """Refuse tomography, an empty table and missing columns."""
    particles = lookup.particles
    _refuse_tomography_labels(tables)
    if not len(particles):
        raise SolvarError(
            f"{particles.path}: data_{particles.name} is empty. Check the selection that made it. {_GIVE_PARTICLES}"
        )
    if "rlnCtfImage" in particles and labels.DEFOCUS[0] not in particles:
        raise tomography_error(particles, "rlnCtfImage in place of defocus values")
    if _has_one_row_per_tilt(particles):
        raise tomography_error(particles, "one row for each tilt of a particle, as Warp and M write")
    _refuse_missing_columns(lookup)


HOW_TO_EXTRACT = (
    "Run RELION 5's Extract subtomos job with 'Write output as 2D stacks' (relion_tomo_subtomo --stack2d), "
    "refine those particles, and give the refinement's run_optimisation_set.star."
)


def tomography_error(table: Table, sign: str) -> SolvarError:
    return SolvarError(
        f"{table.path}: holds tomography data ({sign}) in a form that is not supported. {HOW_TO_EXTRACT}"
    )


def _refuse_tomography_labels(tables: Sequence[Table]) -> None:
    for table in tables:
        stacks_2d, dimensions = "rlnTomoSubTomosAre2DStacks", "rlnImageDimensionality"
        if stacks_2d in table and table.numbers(stacks_2d).any():
            raise tomography_error(table, "a 2D stack of tilts for each particle")
        if dimensions in table and (table.numbers(dimensions) == 3).any():
            raise tomography_error(table, "3D images")
        for label in ("rlnTomoName", "rlnTomoParticleName", "rlnTomoTomogramsFile"):
            if label in table:
                raise tomography_error(table, f"it has {label}")


def _has_one_row_per_tilt(particles: Table) -> bool:
    """Warp makes each particle a group whose rows are in one half, on different micrographs and weighted by dose."""
    if not all(label in particles for label in ("rlnGroupName", labels.MICROGRAPH_NAME, "rlnCtfBfactor")):
        return False
    group = particles.codes("rlnGroupName")
    groups = int(group.max()) + 1

    def values_per_group(label: str) -> float:
        return len(np.unique(particles.codes(label) * groups + group)) / groups

    return (
        len(particles) >= _FEWEST_TILTS * groups
        and values_per_group("rlnCtfBfactor") >= _FEWEST_TILTS
        and values_per_group(labels.MICROGRAPH_NAME) == len(particles) / groups
        and (labels.HALF not in particles or values_per_group(labels.HALF) == 1)
    )


def _refuse_missing_columns(lookup: OpticsLookup) -> None:
    particles, optics = lookup.particles, lookup.optics

    def absent(wanted: Sequence[str], *tables: Table | None) -> list[str]:
        return [label for label in wanted if not any(table is not None and label in table for table in tables)]

    microscope = absent(labels.MICROSCOPE, particles, optics)
    if len(absent(labels.PIXEL_SIZE, particles, optics)) == 2 and absent(labels.MAGNIFICATION, particles, optics):
        microscope.append("rlnImagePixelSize or rlnDetectorPixelSize with rlnMagnification")
    poses = absent(labels.ANGLES, particles)
    for pair in (labels.ORIGIN_ANGSTROM, labels.ORIGIN_PIXELS):
        if len(absent(pair, particles)) == 1:
            poses += absent(pair, particles)
    defocus = absent([*labels.DEFOCUS, labels.DEFOCUS_ANGLE], particles)
    by_job = {
        "Extract": absent([labels.IMAGE_NAME], particles),
        "Refine3D or Class3D": poses,
        "CtfFind": [] if defocus and lookup.numbers(labels.CTF_CORRECTED, 0).all() else defocus,
        "Import and CtfFind": microscope,
    }
    missing = [f"{', '.join(names)} (from {job})" for job, names in by_job.items() if names]
    if missing:
        lost = " It also has no data_optics table." if optics is None and labels.OPTICS_GROUP in particles else ""
        advice = _GIVE_PARTICLES
        if len(by_job["CtfFind"]) == 3:
            advice = _WITHOUT_CTF if len(missing) == 1 else f"{advice} {_WITHOUT_CTF}"
        raise SolvarError(f"{particles.path}: missing columns: {'; '.join(missing)}.{lost} {advice}")
