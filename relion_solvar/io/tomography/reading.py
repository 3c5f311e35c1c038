"""The one stage that reads and checks tomographic particles, their tilt series and their stacks' headers."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from relion_solvar.io.particles import labels as particle_labels
from relion_solvar.io.particles.description import Stack
from relion_solvar.io.particles.half_sets import assign_halves
from relion_solvar.io.particles.image_names import ImagePlaces, locate_images
from relion_solvar.io.particles.locating import Locator
from relion_solvar.io.particles.optics_groups import read_groups, stated_boxes
from relion_solvar.io.particles.unusable import UnusableRows
from relion_solvar.io.star.parser import parse_star
from relion_solvar.io.star.table import FEW_ROWS, Table
from relion_solvar.io.tomography import formats, labels
from relion_solvar.io.tomography.description import TiltedParticles
from relion_solvar.io.tomography.optimisation_set import OptimisationSet, find_set
from relion_solvar.io.tomography.tilt_series import Series, read_series
from relion_solvar.io.tomography.tilt_table import TiltTable

_VISIBLE = re.compile(rb"\[[01](?:,[01])*\]")
_SERIES_APART_ANGSTROM = 1e6  # as a fourth coordinate
_NOTE_BYTES = 1 << 16
_UNRECORDED = {  # options of extraction that change the images, and that no STAR file records
    "--no_ic": "Protein is then dark, so all maps will have the opposite sign.",
    "--whiten": "The signal is then filtered too, which the image model does not know.",
}


@dataclass(frozen=True)
class TiltInput:
    """Tomographic particles that passed every check."""

    particles: TiltedParticles
    table: TiltTable  # the particle file's text, with the halves of `particles`
    optimisation_set: OptimisationSet
    warnings: tuple[str, ...]


def read_tilted_particles(
    path: Path, *, seed: int = 0, project_dir: Path | None = None, files: Mapping[str, Path] | None = None
) -> TiltInput:
    """Read an optimisation set or a particle file. `files` replace those that a set has under these labels.

    The other keywords are those of `read_particles`.
    """
    tables, files = parse_star(Path(path)), files or {}
    optimisation_set, warnings = OptimisationSet.among(tables, project_dir), list[str]()
    if optimisation_set:
        tables = parse_star(optimisation_set.file(labels.PARTICLES_FILE))
    table = TiltTable(tables, formats.find_particles(tables))
    formats.check_format(table)
    rows, lookup = table.particles, table.lookup
    if not optimisation_set and labels.TOMOGRAMS_FILE in files:
        optimisation_set = OptimisationSet.empty(Path(path), project_dir)
    elif not optimisation_set:
        optimisation_set, warnings = find_set(Path(path), project_dir)
    optimisation_set = optimisation_set.naming(files)

    tomograms = optimisation_set.file(labels.TOMOGRAMS_FILE)
    locator = Locator(rows.path, project_dir)
    locator.directories = list(dict.fromkeys([*locator.directories, *optimisation_set.locator.directories]))
    series, unusable = read_series(tomograms, lookup, locator, warnings.append), UnusableRows(rows)
    poses = {
        "euler_degrees": unusable.filled(table.measured(particle_labels.ANGLES, 0), "angle", 0),
        "origin_angstrom": unusable.filled(table.origin_angstrom(), "origin", 0),
        "subtomogram_euler_degrees": unusable.filled(table.measured(labels.SUBTOMOGRAM_ANGLES, 0), "angle", 0),
        "centre_angstrom": unusable.filled(_centres(table, series), "coordinate", 0),
    }
    stated_box = stated_boxes(lookup)
    particle, tilt = _visible_tilts(rows, series)
    places = _locate_stacks(rows, stated_box, locator)
    image = _places_in_stacks(rows, series, places, particle, tilt, unusable)
    kept = ~series.failed[tilt]
    unusable.add(np.bincount(particle, kept, len(rows)) == 0, f"{labels.VISIBLE} marks none of their tilts.")
    if places.are_shared:
        spots = np.column_stack([poses["centre_angstrom"], series.of_particle * _SERIES_APART_ANGSTROM])
        unusable.add_misplaced(places.identity, spots, places.box * lookup.pixel_size_angstrom)
    first_image, places = unusable.images(places.image), places.without_faults()
    groups, group = read_groups(lookup, places.box if stated_box is None else stated_box, locator, warnings.append)
    half, half_warnings = assign_halves(rows, places.stack, first_image, seed)

    particles = TiltedParticles(
        groups=tuple(replace(optics, odd_zernike=()) for optics in groups),  # extraction has removed that phase
        group=group,
        stacks=places.stacks,
        stack=places.stack,
        half=half,
        tilts=series.tilts,
        **poses,
        **_with_blanks(series, first_image, particle[kept], tilt[kept], image[kept]),
    )
    warnings += unusable.warnings + half_warnings + _extraction_warnings(places.stacks[0])
    return TiltInput(particles, table.with_halves(half), optimisation_set, tuple(warnings))


def read_tilt_table(path: Path) -> TiltTable:
    """A particle file as text, with the optimisation set beside it. Its values and its stacks are not checked."""
    tables = parse_star(path)
    return TiltTable(tables, formats.find_particles(tables), find_set(path, None)[0])


def _centres(table: TiltTable, series: Series) -> np.ndarray:
    """(n, 3) in angstroms from the tomogram's centre."""
    if all(label in table.particles for label in labels.CENTRE_ANGSTROM):
        return table.measured(labels.CENTRE_ANGSTROM)
    return series.centre_from_corner(table.measured(labels.COORDINATE_PIXELS), table.lookup.pixel_size_angstrom)


def _visible_tilts(rows: Table, series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Each image's particle (N,), and its index (N,) into the tilts."""
    lists = [text.replace(b" ", b"") for text in rows.values(labels.VISIBLE)]
    valid = np.array([_VISIBLE.fullmatch(text) is not None for text in lists])
    rows.require(labels.VISIBLE, valid, "a list such as [1,1,0]")
    listed = np.array([len(text) // 2 for text in lists])
    tilts_in_series = np.bincount(series.tilts.series)
    expected = tilts_in_series[series.of_particle]
    for row in np.flatnonzero(listed != expected)[:1]:
        raise rows.error(
            row,
            f"{labels.VISIBLE} has {listed[row]} entries, but {series.listing.path} gives the series "
            f"{rows.text(labels.SERIES_NAME)[row]} {expected[row]} tilts. Name the tomograms file that the particles "
            "were extracted with, or extract them again.",
        )
    entries = np.flatnonzero(np.frombuffer(b"".join(text[1::2] for text in lists), "S1") == b"1")
    first_entry, first_tilt = np.cumsum(listed) - listed, np.cumsum(tilts_in_series) - tilts_in_series
    particle = np.searchsorted(first_entry, entries, side="right") - 1
    return particle, entries + (first_tilt[series.of_particle] - first_entry)[particle]


def _locate_stacks(rows: Table, stated_box: np.ndarray | None, locator: Locator) -> ImagePlaces:
    """Where each particle's first image lies."""
    first_images = np.array([b"1@" + name for name in rows.values(particle_labels.IMAGE_NAME)])
    numbered = rows.with_column(particle_labels.IMAGE_NAME, first_images)
    return locate_images(numbered, stated_box, locator, lenient=True)


def _places_in_stacks(
    rows: Table, series: Series, places: ImagePlaces, particle: np.ndarray, tilt: np.ndarray, unusable: UnusableRows
) -> np.ndarray:
    """(N,) from 0. RELION's stacks hold only the tilts that are marked visible, and WarpTools' hold every tilt."""
    visible, listed = np.bincount(particle, minlength=len(rows)), np.bincount(series.tilts.series)[series.of_particle]
    held = np.array([stack.count for stack in places.stacks])[places.stack]
    bad = (visible > 0) & (held != visible) & (held != listed)
    for row in np.flatnonzero(bad)[:1]:
        stack = places.stacks[places.stack[row]]
        cause = stack.fault or (
            f"{labels.VISIBLE} marks {visible[row]} tilts of {listed[row]}, but {stack.path} holds {held[row]} images. "
            "Use the particle file that was written with these stacks, or extract them again."
        )
        if bad.mean() > FEW_ROWS:
            raise rows.error(row, cause)
        unusable.add(bad, f"their stacks cannot be used: {cause}")
    among_visible = np.arange(len(particle)) - (np.cumsum(visible) - visible)[particle]
    return np.where((held == listed)[particle], series.tilts.number[tilt], among_visible)


def _with_blanks(
    series: Series, first_image: np.ndarray, particle: np.ndarray, tilt: np.ndarray, image: np.ndarray
) -> dict[str, np.ndarray]:
    """The three (N,) arrays, with one blank image for each particle whose `first_image` (n,) is negative."""
    blank, kept = np.flatnonzero(first_image < 0), first_image[particle] >= 0
    first_tilt, slots = np.searchsorted(series.tilts.series, series.of_particle), np.searchsorted(particle[kept], blank)
    return {
        "particle": np.insert(particle[kept], slots, blank),
        "tilt": np.insert(tilt[kept], slots, first_tilt[blank]),
        "image": np.insert(image[kept], slots, first_image[blank]),
    }


def _extraction_warnings(stack: Stack) -> list[str]:
    """From the command in the note.txt of the job that wrote JOB/Subtomograms/SERIES/`stack`."""
    note = stack.path.parent.parent.parent / "note.txt"
    words = []
    with suppress(OSError):
        if note.is_file():
            with open(note, errors="replace") as file:
                words = file.read(_NOTE_BYTES).rpartition("relion_tomo_subtomo")[2].split()
    return [
        f"{note} shows an extraction with {option}. {effect} Extract without it."
        for option, effect in _UNRECORDED.items()
        if option in words
    ]
