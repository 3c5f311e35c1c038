"""Stacks that show the domain alone and in the middle of the box, and their names."""

import os
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import mrcfile
import numpy as np
from torch import Tensor

from relion_solvar.data.images import ImageReader, file_order
from relion_solvar.data.streaming import Feeder
from relion_solvar.domain.sweeps import Sampling, predicted, small_batches
from relion_solvar.io.atomic import atomic_path
from relion_solvar.io.particles import labels
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.io.particles.particle_table import ParticleTable
from relion_solvar.io.particles.stacks import read_images
from relion_solvar.io.star.quoting import quoted
from relion_solvar.kernels.interface import Kernel
from relion_solvar.pipeline.domain.images import PlacedViews, half_images
from relion_solvar.results import domain_files
from relion_solvar.results.records import Halves
from relion_solvar.runner.context import Job


def stack_bytes(particles: ParticleSet, rows: np.ndarray) -> float:
    """For the (n,) bool `rows`."""
    return 4.0 * np.square(_boxes(particles)[rows]).sum()


def write_stacks(
    kernel: Kernel,
    particles: ParticleSet,
    halves: Halves,
    placed: list[PlacedViews],
    bodies: Tensor,
    sampling: Sampling,
    job: Job,
    shifts: np.ndarray,
) -> None:
    """Each image less its half's body (2, box, box, box), then moved by its row's (n, 2) `shifts` in whole pixels."""
    reader = ImageReader(particles, halves.deviations, sampling.band, bodies.device)
    feeder, boxes = Feeder(reader, bodies.device, read_ahead=True), _boxes(particles)
    chosen = [np.flatnonzero(half.views.primary) for half in placed]
    chosen = [own[file_order(particles, half.views.particle[own])] for half, own in zip(placed, chosen, strict=True)]
    both = [half.select(own) for half, own in zip(placed, chosen, strict=True)]
    written = np.isin(np.arange(len(particles)), np.concatenate([half.views.particle for half in both]))
    slots, done = _slots(particles, written), 0
    with ExitStack() as files:
        stacks = {}
        for box in np.unique(boxes[written]).tolist():
            path = files.enter_context(atomic_path(job.directory / domain_files.stack(box)))
            stack = files.enter_context(
                mrcfile.new_mmap(path, (int((boxes[written] == box).sum()), box, box), 2, overwrite=True)
            )
            stack.set_image_stack()
            stack.voxel_size = particles.groups[particles.group[boxes == box][0]].pixel_size_angstrom
            stack.reset_header_stats()
            stack.header.label[0] = b"relion_solvar"  # in place of mrcfile's label, which holds the time
            stacks[box] = stack.data
        for index, half in enumerate(half_images(halves, both, np.flatnonzero(written), feeder)):
            grid = kernel.to_grid(bodies[index, None], sampling.oversampling)
            placements = placed[index].body_placements[chosen[index]].to(bodies.device)
            weighting = half.views.weighting(half.noise, sampling.band, first_shell=0)
            for owner, batch in small_batches(half, replace(weighting, gain=(weighting.gain > 0).float())):
                body = predicted(
                    kernel, grid, batch, placements.index_select(0, owner), half.contrast.index_select(0, owner)
                )
                for rows, seen in reader.restored(body, half.views.particle[owner.cpu().numpy()]):
                    for row, image in zip(rows, read_images(particles, rows) - seen, strict=True):
                        stacks[len(image)][slots[row]] = np.roll(image, shifts[row, ::-1], (0, 1))
                done += len(batch)
                job.progress(done / written.sum())


def renamed(table: ParticleTable, particles: ParticleSet, written: np.ndarray, directory: Path) -> ParticleTable:
    """With the names that `write_stacks` gives the images of the (n,) bool rows `written`."""
    folder = os.path.relpath(directory)
    pairs = zip(_slots(particles, written).tolist(), _boxes(particles).tolist(), strict=True)
    names = (quoted(directory, f"{slot + 1:06d}@{folder}/{domain_files.stack(box)}") for slot, box in pairs)
    rows = table.particles.with_column(labels.ORIGINAL_NAME, table.particles.raw(labels.IMAGE_NAME))
    return table.with_particles(rows.with_column(labels.IMAGE_NAME, np.array(list(map(os.fsencode, names)))))


def _boxes(particles: ParticleSet) -> np.ndarray:
    return np.array([group.box for group in particles.groups])[particles.group]


def _slots(particles: ParticleSet, written: np.ndarray) -> np.ndarray:
    """(n,) each written row's place in the stack of its box."""
    boxes, slots = _boxes(particles), np.zeros(len(written), int)
    for box in np.unique(boxes):
        slots[written & (boxes == box)] = np.arange((written & (boxes == box)).sum())
    return slots
