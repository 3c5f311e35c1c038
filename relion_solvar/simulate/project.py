"""A whole simulated project on disk.

truth.npz holds, for each of the n rows of particles.star: `state` (n,), an index into states.npy; `coordinates`
(n, parts), where each moving part stands; `angle` (n,), the first of these; `contrast` (n,); `kind` (n,), which is 0
for a sound particle, 1 for junk and 2 for a wrong pose in perturbed.star; and `outlier` (n,), true for junk.
It also holds `cutoff` and the `settings` as text.
"""

import math
import os
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import mrcfile
import numpy as np
import torch

from relion_solvar.errors import SolvarError
from relion_solvar.io.maps import write_map
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.simulate import names, tables
from relion_solvar.simulate.content import JUNK, Content, draw_content
from relion_solvar.simulate.density import density, fill_states, soft_mask
from relion_solvar.simulate.flaws import Flaws
from relion_solvar.simulate.imaging import Microscope
from relion_solvar.simulate.scenes import Scene, intruder, make_scene
from relion_solvar.simulate.settings import SimulationSettings

_POWER_SAMPLE = 400  # images from which the signal's variance is measured


def write_project(
    directory: Path, settings: SimulationSettings, progress: Callable[[float], None] = lambda share: None
) -> None:
    """No existing file is replaced, and a run that fails leaves none behind."""
    scene, rng = make_scene(settings), np.random.default_rng(settings.seed)
    particles = tables.draw_particles(settings, rng)
    perturbed = tables.with_pose_errors(particles, settings, rng)
    content = draw_content(settings, scene, rng)
    focus = [np.vstack(part.forms) for part in scene.parts if part.focus]
    masks = {names.MASK: scene.all_atoms} | {names.focus(number): atoms for number, atoms in enumerate(focus, 1)}
    mtfs = [names.mtf(number) for number, group in enumerate(particles.groups, 1) if group.mtf is not None]
    stacks = [str(stack.path) for stack in particles.stacks]
    files = [names.PARTICLES, names.PERTURBED, *stacks, *masks, *mtfs, names.STATES, names.TRUTH]
    _refuse_overwriting(directory, files)

    with _workshop(directory) as temporary:
        work, grid = Path(temporary), particles.reference
        tables.write_particles(work / names.PARTICLES, particles)
        tables.write_particles(work / names.PERTURBED, tables.with_wrong_records(perturbed, settings, content.lost))
        tables.write_mtfs(work, particles.groups)
        for name, atoms in masks.items():
            write_map(work / name, soft_mask(atoms, grid.box), grid.pixel_size_angstrom)
        shape = (len(scene.coordinates), *[grid.box] * 3)
        states = np.lib.format.open_memmap(work / names.STATES, "w+", np.float32, shape)
        fill_states(states, scene, settings.cutoff)
        contrast = _write_stacks(work, settings, particles, content, states, scene.diameter, progress)
        states.flush()
        _write_truth(work / names.TRUTH, settings, scene, replace(content, contrast=contrast))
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


def _write_stacks(
    directory: Path,
    settings: SimulationSettings,
    particles: ParticleSet,
    content: Content,
    states: np.ndarray,
    diameter: float,
    progress: Callable[[float], None],
) -> np.ndarray:
    """Also scales `states` (K, b, b, b) to the signal in the images. Returns the contrast (n,) after normalisation."""
    particles = replace(particles, ctf_bfactor_angstrom2=particles.ctf_bfactor_angstrom2 + content.bfactor_angstrom2)
    microscope, generator = Microscope(particles), torch.Generator().manual_seed(settings.seed)
    scale = _signal_scale(microscope, states, content.state, settings.snr)
    states *= scale
    volumes = list(states)
    if content.foreign.any():
        volumes.append(scale * density(intruder() / settings.margin, states.shape[-1], settings.cutoff))
    shown, contrast = np.where(content.foreign, len(states), content.state), content.contrast.copy()
    strength = content.contrast * ~(content.blank | content.debris | content.damaged)
    flaws = Flaws(settings, microscope, content, volumes, diameter * particles.reference.width_angstrom)

    done = 0
    with ExitStack() as open_files:
        for index, stack in enumerate(particles.stacks):
            shape, first = (stack.count, stack.box, stack.box), particles.group[(particles.stack == index).argmax()]
            with mrcfile.new_mmap(directory / stack.path, shape, mrc_mode=2) as header:
                header.set_image_stack()
                header.voxel_size = particles.groups[first].pixel_size_angstrom
                header.header.label[0] = b"relion_solvar simulate"
        files = [open_files.enter_context(open(directory / stack.path, "r+b")) for stack in particles.stacks]
        for rows, images in _signals(microscope, volumes, shown, np.arange(len(particles))):
            images *= torch.from_numpy(strength[rows])[:, None, None]
            flaws.add_clutter(images, rows)
            if math.isfinite(settings.snr):
                level = settings.groups[particles.group[rows[0]]].noise
                noise = microscope.noise(rows, settings.coloured_noise, generator)
                images.add_(flaws.spoil_noise(noise, rows), alpha=level)
                contrast[rows] *= flaws.normalise(images, level)
            index = particles.stack[rows[0]]
            for position, image in zip(particles.image[rows].tolist(), images.numpy(), strict=True):
                files[index].seek(particles.stacks[index].offset_bytes + position * image.nbytes)
                files[index].write(image.tobytes())
            done += len(rows)
            progress(done / len(particles))
    return contrast


def _signal_scale(microscope: Microscope, states: np.ndarray, state: np.ndarray, snr: float) -> float:
    """The factor on the maps that gives the first group's images a variance of `snr`, or of 1 without noise."""
    sample = np.flatnonzero(microscope.particles.group == 0)[:_POWER_SAMPLE]
    variances = [images.var((1, 2)) for _, images in _signals(microscope, list(states), state, sample)]
    return math.sqrt((snr if math.isfinite(snr) else 1) / float(torch.cat(variances).mean()))


def _signals(
    microscope: Microscope, volumes: list[np.ndarray], shown: np.ndarray, rows: np.ndarray
) -> Iterator[tuple[np.ndarray, torch.Tensor]]:
    """Parts of `rows`, with their noise-free images. `shown` (n,) is each row's index into `volumes`."""
    for index, volume in enumerate(volumes):
        for chunk in microscope.chunks(rows[shown[rows] == index]):
            yield chunk, microscope.signal(volume, chunk)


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
