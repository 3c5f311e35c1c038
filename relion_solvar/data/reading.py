"""Either kind of input, single particles or tomography, as one description."""

import math
from dataclasses import replace
from pathlib import Path

from relion_solvar.data.defocus_hand import with_measured_hand
from relion_solvar.io.particles.reading import Input, read_particles
from relion_solvar.io.tomography import labels
from relion_solvar.io.tomography.formats import is_tomography
from relion_solvar.io.tomography.reading import read_tilted_particles
from relion_solvar.optics.tilts import TiltParticleSet


def read_input(
    path: Path,
    seed: int = 0,
    project_dir: Path | None = None,
    max_dose: float | None = None,
    max_tilts: int | None = None,
    tomograms: Path | None = None,
    trajectories: Path | None = None,
) -> Input:
    """See `read_particles`. Of tomographic particles, only the least damaged tilts within the limits are used."""
    if not is_tomography(path):
        return read_particles(path, seed=seed, project_dir=project_dir)
    named = {labels.TOMOGRAMS_FILE: tomograms, labels.TRAJECTORIES_FILE: trajectories}
    files = {label: file for label, file in named.items() if file}
    given = read_tilted_particles(path, seed=seed, project_dir=project_dir, files=files)
    tilted, notes = with_measured_hand(given.particles)
    particles = TiltParticleSet.of(tilted.least_damaged(max_dose or math.inf, max_tilts))
    return Input(particles, replace(given.table, optimisation_set=given.optimisation_set), given.warnings, notes)
