"""From true maps and rows to the image stacks on disk."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import mrcfile
import numpy as np
import torch
from torch import Tensor

from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.optics.tilts import extraction_mask
from relion_solvar.simulate.content import Content
from relion_solvar.simulate.density import density
from relion_solvar.simulate.flaws import Flaws
from relion_solvar.simulate.imaging import Microscope
from relion_solvar.simulate.relion_project import relion_signal
from relion_solvar.simulate.scenes import intruder
from relion_solvar.simulate.settings import SimulationSettings

_POWER_SAMPLE = 400  # particles from which the signal's variance is measured


def write_stacks(
    directory: Path,
    settings: SimulationSettings,
    particles: ParticleSet,
    content: Content,
    states: np.ndarray,
    diameter: float,
    progress: Callable[[float], None],
) -> np.ndarray:
    """`particles` and `content` have a row for each of the N images, and `diameter` is in box widths.

    Also scales `states` (K, b, b, b) to the signal in the images. Returns the factors (N,) of their normalisation.
    """
    particles = replace(particles, ctf_bfactor_angstrom2=particles.ctf_bfactor_angstrom2 + content.bfactor_angstrom2)
    microscope, generator = Microscope(particles), torch.Generator().manual_seed(settings.seed)
    scale = _signal_scale(microscope, states, content.state, settings)
    states *= scale
    volumes = list(states)
    if content.foreign.any():
        volumes.append(scale * density(intruder() / settings.margin, states.shape[-1], settings.cutoff))
    shown = np.where(content.foreign, len(states), content.state)
    strength = content.contrast * ~(content.blank | content.debris | content.damaged)
    flaws = Flaws(settings, microscope, content, volumes, diameter * particles.reference.width_angstrom)

    _create_stacks(directory, particles)
    done, factors = 0, np.ones(len(particles), np.float32)
    for index, rows in _chunks(microscope, shown, np.arange(len(particles))):
        if settings.renderer == "relion":
            images = relion_signal(particles, volumes[index], rows, directory)
        else:
            images = microscope.signal(volumes[index], rows)
        images *= torch.from_numpy(strength[rows])[:, None, None]
        flaws.add_clutter(images, rows)
        level = settings.groups[particles.group[rows[0]]].noise if math.isfinite(settings.snr) else 0
        if math.isfinite(settings.snr):
            noise = microscope.noise(rows, settings.coloured_noise, generator)
            images.add_(flaws.spoil_noise(noise, rows), alpha=level)
        if settings.tilts:
            images = as_extracted(images)
        else:
            factors[rows] = flaws.normalise(images, level)
        _store(directory, particles, rows, images.numpy())
        done += len(rows)
        progress(done / len(particles))
    return factors


def as_extracted(images: Tensor) -> Tensor:
    """Tilt images (n, L, L) as RELION's extraction leaves them: cut to a circle, and not normalised."""
    mask = extraction_mask(images.shape[-1])
    return (images - images[:, mask == 0].mean(dim=1)[:, None, None]) * mask


def _create_stacks(directory: Path, particles: ParticleSet) -> None:
    first_rows = np.unique(particles.stack, return_index=True)[1]
    for stack, group in zip(particles.stacks, particles.group[first_rows], strict=True):
        (directory / stack.path).parent.mkdir(parents=True, exist_ok=True)
        with mrcfile.new_mmap(directory / stack.path, (stack.count, stack.box, stack.box), mrc_mode=2) as header:
            header.set_image_stack()
            header.voxel_size = particles.groups[group].pixel_size_angstrom
            header.header.label[0] = b"relion_solvar simulate"


def _store(directory: Path, particles: ParticleSet, rows: np.ndarray, images: np.ndarray) -> None:
    """With one file open at a time."""
    for run in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(particles.stack[rows])) + 1):
        stack = particles.stacks[particles.stack[rows[run[0]]]]
        with open(directory / stack.path, "r+b") as file:
            for slot, position in zip(run.tolist(), particles.image[rows[run]].tolist(), strict=True):
                file.seek(stack.offset_bytes + position * images[slot].nbytes)
                file.write(images[slot].tobytes())


def _signal_scale(microscope: Microscope, states: np.ndarray, state: np.ndarray, settings: SimulationSettings) -> float:
    """The factor on the maps that gives the first group's images a variance of `snr`, or of 1 without noise."""
    sample = np.flatnonzero(microscope.particles.group == 0)[: _POWER_SAMPLE * max(settings.tilts, 1)]
    variances = [
        microscope.signal(states[index], rows).var((1, 2)) for index, rows in _chunks(microscope, state, sample)
    ]
    return math.sqrt((settings.snr if math.isfinite(settings.snr) else 1) / float(torch.cat(variances).mean()))


def _chunks(microscope: Microscope, shown: np.ndarray, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Parts of `rows`, each after the index of the one map that it shows. `shown` (N,) has that for every row."""
    for index in np.unique(shown[rows]).tolist():
        for chunk in microscope.chunks(rows[shown[rows] == index]):
            yield index, chunk
