"""Optical constants, CTF values and origins that can be computed with, but that no experiment gives."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.particles import labels
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.io.particles.particle_table import ParticleTable
from relion_solvar.io.star.table import Table
from relion_solvar.io.tomography.description import TiltedParticles
from relion_solvar.io.tomography.labels import SERIES_NAME, TOMOGRAMS_FILE
from relion_solvar.io.tomography.tilt_table import TiltTable
from relion_solvar.optics.tilts import TiltParticleSet
from relion_solvar.runner.context import Job

Warn = Callable[[np.ndarray, str], None]  # of the images where a mask (N,) is true, with their problem

# What experiments have. Each range is wider than any in use, so that only a wrong unit or column falls outside.
_VOLTAGE_KV = (60, 1300)
_CS_MM = (-0.1, 10)  # a corrector can leave it just below 0
_AMPLITUDE_CONTRAST = (0, 0.5)  # negative stain reaches about 0.4
_PIXEL_SIZE_ANGSTROM = (0.2, 100)
_MOST_BEAM_TILT_MRAD = 20
_MOST_WIDTH_ANGSTROM = 2000  # only giant viruses need a wider box
_LEAST_MAGNIFICATION = 5000  # converters write 10,000, and microscopes more
_DEFOCUS_ANGSTROM = (20, 150_000)  # below it lie micrometres
_LEAST_USUAL_DEFOCUS_ANGSTROM = 2500  # of the median, without a phase plate. Below it lie nanometres
_MOST_ASTIGMATISM = 1.0  # U minus V, over their mean
_MOST_BFACTOR_ANGSTROM2 = 2000
_MOST_SCALE = 10
_TELLING_SHARE = 0.02  # of the rows. Fewer bad ones cannot make a component
_SAME_CONSTANT = 1e-3  # relative


def check_metadata(particles: ParticleSet, table: ParticleTable, job: Job) -> None:
    _check_constants(particles, table.particles, job)
    _check_width(particles, table, job)
    source, warn = table.particles.path, partial(warn_of_rows, table=table.particles, job=job)
    if isinstance(particles, TiltParticleSet) and isinstance(table, TiltTable) and table.optimisation_set:
        source = table.optimisation_set.file(TOMOGRAMS_FILE)
        warn = partial(_warn_of_tilts, particles=particles.tilted, table=table.particles, source=source, job=job)
        _check_tilt_angles(particles.tilted, source, job)
    _check_defocus(particles.images, source, warn, job)
    _check_other_ctf_terms(particles.images, source, warn, job)
    _check_origins(particles, table, job)
    _check_rows_against_optics(table, job)


def warn_of_rows(bad: np.ndarray, problem: str, table: Table, job: Job) -> None:
    """Name the first of the `bad` (n,) rows. Many of them bear on the verdict."""
    if bad.any():
        rows = "every row" if bad.all() else f"{bad.sum():,} of {len(bad):,} rows (the first is row {bad.argmax() + 1})"
        (job.caution if bad.mean() > _TELLING_SHARE else job.warn)(f"{table.path}: in {rows}, {problem}")


def _warn_of_tilts(
    bad: np.ndarray, problem: str, particles: TiltedParticles, table: Table, source: Path, job: Job
) -> None:
    """The same for the `bad` (N,) images of tomographic particles, whose values come from the tilt series."""
    if (bad := bad & (particles.image >= 0)).any():
        tilt, series = particles.tilt[bad.argmax()], table.text(SERIES_NAME)[particles.particle[bad.argmax()]]
        images = f"{bad.sum():,} of {len(bad):,} images (the first is tilt {particles.tilts.number[tilt] + 1}"
        (job.caution if bad.mean() > _TELLING_SHARE else job.warn)(f"{source}: in {images} of {series}), {problem}")


def _check_tilt_angles(particles: TiltedParticles, source: Path, job: Job) -> None:
    tilts = particles.tilts
    beam = tilts.rotation[:, 2]
    turn = np.linalg.norm(beam - beam[np.searchsorted(tilts.series, tilts.series)], axis=1)
    if tilts.number.max() > 1 and np.degrees(turn.max()) < np.pi:
        job.caution(f"{source}: no series is tilted by more than 3.1 degrees. rlnTomoYTilt must be in degrees.")


def looks_like_radians(angles: np.ndarray) -> bool:
    """Whether angles (n,) spread over much of a turn in radians, and never beyond it."""
    return bool(np.abs(angles).max() < 2 * np.pi + 0.01 and np.ptp(angles) > 1 and len(np.unique(angles)) >= 10)


def _check_constants(particles: ParticleSet, rows: Table, job: Job) -> None:
    groups = particles.groups
    tilts = [max(group.beam_tilt_mrad, key=abs) for group in groups]
    for label, values, (low, high), unit in (
        ("rlnVoltage", [group.voltage_kv for group in groups], _VOLTAGE_KV, " kV"),
        ("rlnSphericalAberration", [group.cs_mm for group in groups], _CS_MM, " mm"),
        ("rlnAmplitudeContrast", [group.amplitude_contrast for group in groups], _AMPLITUDE_CONTRAST, ""),
        ("the pixel size", [group.pixel_size_angstrom for group in groups], _PIXEL_SIZE_ANGSTROM, " A"),
        ("the beam tilt", tilts, (-_MOST_BEAM_TILT_MRAD, _MOST_BEAM_TILT_MRAD), " mrad"),
    ):
        for index in [index for index, value in enumerate(values) if not low <= value <= high][:1]:
            job.caution(
                f"{rows.path}: {label} of {groups[index].name} is {values[index]:g}{unit}, where experiments have "
                f"{low:g} to {high:g}{unit}. The CTF depends on it: check the value and its unit."
            )


def _check_width(particles: ParticleSet, table: ParticleTable, job: Job) -> None:
    widest, lookup = max(particles.groups, key=lambda group: group.width_angstrom), table.lookup
    source, magnification = labels.PIXEL_SIZE[0], np.inf
    if not any(label in lookup for label in labels.PIXEL_SIZE):
        magnification = lookup.numbers("rlnMagnification").min()
        source = f"rlnDetectorPixelSize and rlnMagnification, which is {magnification:g}"
    if widest.width_angstrom > _MOST_WIDTH_ANGSTROM or magnification < _LEAST_MAGNIFICATION:
        job.caution(
            f"{table.particles.path}: the box is {widest.width_angstrom:.0f} A wide, with a pixel size of "
            f"{widest.pixel_size_angstrom:g} A. That is unlikely, and a wrong pixel size makes every CTF wrong. "
            f"Check {source}."
        )


def _check_defocus(particles: ParticleSet, source: Path, warn: Warn, job: Job) -> None:
    has_ctf = ~np.array([group.ctf_corrected for group in particles.groups])[particles.group]
    if not has_ctf.any():
        return
    u, v = particles.defocus_angstrom.T
    mean, (least, most) = (u + v) / 2, _DEFOCUS_ANGSTROM
    tiny, usual = np.abs(mean) < least, np.median(mean[has_ctf])
    problems = {
        f"the defocus is under {least} A. Run CtfFind, or if rlnDefocusU and rlnDefocusV are in micrometres, "
        "multiply them by 10000.": tiny,
        "the defocus is negative, which RELION reads as overfocus. Check the sign of rlnDefocusU and rlnDefocusV.": (
            mean <= -least
        ),
        f"the defocus is over {most / 1e4:g} micrometres. rlnDefocusU and rlnDefocusV must be in angstroms.": (
            mean > most
        ),
        "the astigmatism exceeds the defocus. rlnDefocusU and rlnDefocusV must each be a whole defocus.": (
            ~tiny & (np.abs(u - v) > _MOST_ASTIGMATISM * np.abs(mean))
        ),
    }
    for problem, bad in problems.items():
        warn(bad & has_ctf, problem)
    if least <= usual < _LEAST_USUAL_DEFOCUS_ANGSTROM and not particles.phase_shift_degrees.any():
        job.caution(
            f"{source}: the median defocus is {usual:.0f} A, too close to focus without a phase plate. If there was "
            "one, restore rlnPhaseShift. If rlnDefocusU and rlnDefocusV are in nanometres, multiply them by 10."
        )


def _check_other_ctf_terms(particles: ParticleSet, source: Path, warn: Warn, job: Job) -> None:
    if all(group.ctf_corrected for group in particles.groups):
        return
    scale, shift = particles.ctf_scale, particles.phase_shift_degrees
    if not scale.any():
        raise SolvarError(f"{source}: rlnCtfScalefactor is 0 in every row, and so is the CTF. Remove that column.")
    problems = {
        f"rlnCtfScalefactor is not between 0 and {_MOST_SCALE}.": (scale <= 0) | (scale > _MOST_SCALE),
        f"rlnCtfBfactor is beyond {_MOST_BFACTOR_ANGSTROM2} A^2.": (
            np.abs(particles.ctf_bfactor_angstrom2) > _MOST_BFACTOR_ANGSTROM2
        ),
        "rlnPhaseShift is more than a whole turn.": np.abs(shift) > 360,
    }
    for problem, bad in problems.items():
        warn(bad, f"{problem} Correct or remove that column.")
    in_radians = {
        "rlnPhaseShift": np.abs(shift).max() < np.pi + 0.01 and np.quantile(shift, 0.1) > 0.1,
        labels.DEFOCUS_ANGLE: looks_like_radians(particles.defocus_angle_degrees),
    }
    for label in (label for label, suspect in in_radians.items() if suspect):
        job.caution(f"{source}: {label} seems to be in radians. If so, multiply it by 57.296.")


def _check_origins(particles: ParticleSet, table: ParticleTable, job: Job) -> None:
    rows, width = table.particles, np.array([group.width_angstrom for group in particles.groups])[particles.group]
    outside = np.abs(particles.origin_angstrom).max(axis=1) > width / 2
    problem = "the origin lies outside the image. Check the pixel size and the unit of the origin columns."
    warn_of_rows(outside, problem, rows, job)
    if table.lookup.optics is not None and labels.ORIGIN_PIXELS[0] in rows and labels.ORIGIN_ANGSTROM[0] not in rows:
        job.warn(
            "The origins are in pixels (rlnOriginX), which RELION ignores in a file with an optics table. "
            "They were used here, converted to angstroms."
        )


def _check_rows_against_optics(table: ParticleTable, job: Job) -> None:
    rows, lookup = table.particles, table.lookup
    for label in (*labels.MICROSCOPE, *labels.PIXEL_SIZE, *labels.BEAM_TILT, *labels.MAG_MATRIX, *labels.CTF_FLAGS):
        if label not in rows or lookup.source(label) is rows:
            continue
        own = rows.numbers_or_nan(label)
        used = lookup.numbers(label)
        differs = np.abs(own - used) > _SAME_CONSTANT * np.abs(used) + 1e-6
        problem = (
            f"{label} is {own[differs.argmax()]:g}, but data_optics says {used[differs.argmax()]:g}. This job and "
            "relion_refine take data_optics, and relion_reconstruct the row. Remove the column that is wrong."
        )
        warn_of_rows(differs, problem, rows, job)
