"""A finished job's particles, for the follow-up jobs that read the images again."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from relion_solvar.data.reading import read_input
from relion_solvar.errors import SolvarError
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.io.particles.reading import Input
from relion_solvar.io.particles.stacks import stack_checksums
from relion_solvar.optics.symmetry import symmetry_operators
from relion_solvar.results.records import Fit, Halves


def fitted_input(path: Path, fit: Fit, halves: Halves) -> Input:
    """The main job's input, from its output. Stacks may be named from the project, or from the input's directory."""
    try:
        given = read_input(path, 0, None, halves.max_dose, halves.max_tilts)
    except SolvarError as error:
        try:
            given = read_input(path, 0, Path(halves.input_directory), halves.max_dose, halves.max_tilts)
        except SolvarError:
            raise error from None
    if not _is_as_fitted(given.particles, fit, halves):
        raise SolvarError(
            f"{path}: its rows, half-sets, stacks or optics groups are not those of the model beside it. "
            "The file was edited: Continue the main job to write it again."
        )
    if len(changed := np.flatnonzero(stack_checksums(given.particles) != halves.stack_checksums)):
        raise SolvarError(
            f"{given.particles.stacks[changed[0]].path}: holds other images than the main job fitted. "
            "Restore the stack, or run the main job again."
        )
    poses = halves.input_euler_degrees, halves.input_origin_angstrom
    return replace(given, particles=given.particles.with_poses(*poses))


def _is_as_fitted(particles: ParticleSet, fit: Fit, halves: Halves) -> bool:
    """The refined angles tell the rows apart, so that sorting is noticed too."""
    counts = len(particles), len(particles.groups), len(particles.stacks)
    if counts != (len(fit.used), len(halves.deviations), len(halves.stack_checksums)):
        return False
    views = np.bincount(particles.half[fit.used], minlength=2) * len(symmetry_operators(fit.symmetry))
    same_halves = views.tolist() == [len(half.contrast) for half in halves.halves]
    return same_halves and np.allclose(particles.euler_degrees, fit.euler_degrees, rtol=0, atol=1e-3)
