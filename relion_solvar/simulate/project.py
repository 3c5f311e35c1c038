"""A whole simulated project on disk.

truth.npz holds, for each of the n rows of particles.star: `state` (n,), an index into states.npy; `coordinates`
(n, parts), where each moving part stands; `angle` (n,), the first of these; `contrast` (n,); `kind` (n,), which is 0
for a good particle, 1 for junk and 2 for a wrong pose in perturbed.star; and `outlier` (n,), true for junk.
It also holds `cutoff` and the `settings` as text.
"""

import os
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.maps import write_map
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.optics.tilts import TiltImages, as_images
from relion_solvar.simulate import names, tables, tilt_series
from relion_solvar.simulate.content import JUNK, Content, draw_content
from relion_solvar.simulate.density import fill_states, soft_mask
from relion_solvar.simulate.molecules import read_molecules
from relion_solvar.simulate.scenes import Scene, make_scene
from relion_solvar.simulate.settings import SimulationSettings
from relion_solvar.simulate.stacks import write_stacks


def write_project(
    directory: Path,
    settings: SimulationSettings,
    progress: Callable[[float], None] = lambda share: None,
    scene: Scene | None = None,
) -> None:
    """No existing file is replaced, and a run that fails leaves none behind. A `scene` overrides the settings'."""
    scene = scene or (read_molecules(settings) if settings.molecules else make_scene(settings))
    rng = np.random.default_rng(settings.seed)
    particles = tables.draw_particles(settings, scene.width_angstrom, rng)
    perturbed = tables.with_pose_errors(particles, settings, rng)
    content = draw_content(settings, scene, rng)
    perturbed = tables.with_wrong_records(perturbed, settings, content.lost)
    focus = [np.vstack(part.forms) for part in scene.parts if part.focus]
    masks = {names.MASK: scene.all_atoms} | {names.focus(number): atoms for number, atoms in enumerate(focus, 1)}
    mtfs = [names.mtf(number) for number, group in enumerate(particles.groups, 1) if group.mtf is not None]
    stacks = names.TOMOGRAPHY if settings.tilts else [str(stack.path) for stack in particles.stacks]
    files = [names.PARTICLES, names.PERTURBED, *stacks, *masks, *mtfs, names.STATES, names.TRUTH]
    _refuse_overwriting(directory, files)

    with _workshop(directory) as temporary:
        work, grid = Path(temporary), particles.reference
        images, shown = particles, content  # with a row for each image
        if settings.tilts:
            tilt_images = _write_tilt_series(work, settings, particles, perturbed)
            images, shown = tilt_images, content.select(tilt_images.particle)
        else:
            tables.write_particles(work / names.PARTICLES, particles)
            tables.write_particles(work / names.PERTURBED, perturbed)
        tables.write_mtfs(work, particles.groups)
        for name, atoms in masks.items():
            write_map(work / name, soft_mask(atoms, grid.box), grid.pixel_size_angstrom)
        shape = (len(scene.coordinates), *[grid.box] * 3)
        states = np.lib.format.open_memmap(work / names.STATES, "w+", np.float32, shape)
        fill_states(states, scene, settings.cutoff)
        factors = write_stacks(work, settings, images, shown, states, scene.diameter, progress)
        states.flush()
        if not settings.tilts:
            content = replace(content, contrast=content.contrast * factors)
        _write_truth(work / names.TRUTH, settings, scene, content)
        for name in files:
            os.replace(work / name, directory / name)


def is_simulated(directory: Path, settings: SimulationSettings) -> bool:
    """Whether `write_project` has finished there, with these settings."""
    try:
        with np.load(directory / names.TRUTH) as truth:
            return str(truth["settings"]) == settings.describe()
    except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
        return False


def _refuse_overwriting(directory: Path, files: list[str]) -> None:
    for name in files:
        if os.path.lexists(directory / name):
            raise SolvarError(f"{directory / name} exists, and would be overwritten. Give a new directory.")


def _workshop(directory: Path) -> tempfile.TemporaryDirectory:
    try:
        directory.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryDirectory(prefix=".simulating-", dir=directory)
    except OSError as error:
        raise SolvarError(f"{directory}: cannot write there ({error.strerror}). Give another directory.") from None


def _write_tilt_series(
    directory: Path, settings: SimulationSettings, particles: ParticleSet, perturbed: ParticleSet
) -> TiltImages:
    """Writes the STAR files, and returns the rows to render."""
    tilted = tilt_series.draw_tilt_series(settings, particles)
    tilt_series.write_tomograms(directory, tilted)
    tilt_series.write_particles(directory, names.PARTICLES, names.TRUE_SET, tilted)
    rough = tilt_series.with_poses_of(tilted, perturbed, settings)
    tilt_series.write_particles(directory, names.PERTURBED, names.PERTURBED_SET, rough)
    # A particle has no defocus of its own in these files, so its error goes into the images.
    images, error = as_images(tilted), perturbed.defocus_angstrom - particles.defocus_angstrom
    return replace(images, defocus_angstrom=images.defocus_angstrom - error[images.particle])


def _write_truth(path: Path, settings: SimulationSettings, scene: Scene, content: Content) -> None:
    coordinates = scene.coordinates[content.state]
    np.savez(
        path,
        state=content.state,
        coordinates=coordinates,
        angle=coordinates[:, :1].sum(axis=1),
        contrast=content.contrast,
        kind=content.kind,
        outlier=content.kind == JUNK,
        cutoff=settings.cutoff,
        settings=settings.describe(),
    )
