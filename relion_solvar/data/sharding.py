"""Which process holds which particles, and the views that the solver gets of them."""

from functools import partial

import numpy as np
import torch

from relion_solvar.io.particles.description import ParticleSet, image_rows
from relion_solvar.optics.ctf import magnifications
from relion_solvar.optics.poses import rotations_from_euler, viewing_order
from relion_solvar.optics.tilts import TiltParticleSet
from relion_solvar.solver.views import ImageSource, Tilts, Views


def own_rows(particles: ParticleSet, process: int, processes: int) -> np.ndarray:
    """This process's rows: one range of viewing directions from each half, in the order of the passes."""
    order = viewing_order(rotations_from_euler(particles.euler_degrees))
    halves = (order[particles.half[order] == half] for half in (0, 1))
    return np.concatenate([np.array_split(rows, processes)[process] for rows in halves])


def images_of(particles: ParticleSet, rows: np.ndarray) -> np.ndarray:
    """The rows of `particles.images` that belong to these rows."""
    return image_rows(particles.first_image, rows)[0]


def _tilts(particles: ParticleSet) -> Tilts | None:
    if not isinstance(particles, TiltParticleSet):
        return None
    first = particles.first_image
    return Tilts(partial(image_rows, first), int(np.diff(first).max()), particles.frame, particles.images.group)


def make_views(
    particles: ParticleSet,
    used: np.ndarray,
    own: np.ndarray,
    operators: np.ndarray,
    images: ImageSource,
    device: torch.device,
    unit: np.ndarray | None = None,
    micrograph: np.ndarray | None = None,
) -> tuple[Views, Views]:
    """One view for each of the (g, 3, 3) symmetry `operators` and each row that is `used` (n,) and among the `own`.

    Rows with the same `unit` (n,) share their noise, and count as one particle. By default each is alone.
    `micrograph` (n,) numbers the rows' micrographs from 0. By default all have one.
    """
    unit = np.arange(len(particles)) if unit is None else unit
    mine, halves = np.zeros(len(particles), bool), []
    mine[own] = True
    for half in (0, 1):
        rows = np.flatnonzero(used & (particles.half == half))
        rotations = (operators @ rotations_from_euler(particles.euler_degrees[rows])[:, None]).reshape(-1, 3, 3)
        order = viewing_order(rotations)
        position = np.flatnonzero(mine[rows[order // len(operators)]])
        index, copy = np.divmod(order[position], len(operators))
        units, unit_of_row = np.unique(unit[rows], return_inverse=True)
        place = np.random.default_rng(half).permutation(len(units))[unit_of_row]
        views = Views(
            images=images,
            particle=rows[index],
            copy=copy,
            position=position,
            count=len(order),
            rotation=torch.from_numpy(rotations[order[position]]).float().to(device),
            group=torch.from_numpy(particles.group[rows[index]]).long().to(device),
            magnification=magnifications(particles),
            order=place[order // len(operators)],
            micrograph=np.zeros(len(particles), int) if micrograph is None else micrograph,
            tilts=_tilts(particles),
        )
        halves.append(views)
    return halves[0], halves[1]
