"""Half-maps of the consensus and of states, at the input's box: made half by half, and written."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from relion_solvar.data import budget
from relion_solvar.data.images import ImageReader, density_unit
from relion_solvar.data.sharding import make_views, own_rows
from relion_solvar.data.streaming import Feeder
from relion_solvar.io.maps import write_map
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.kernels.interface import Kernel
from relion_solvar.maps.state_maps import HalfParticles, MapGrid, half_maps
from relion_solvar.optics.symmetry import symmetry_operators
from relion_solvar.results import names
from relion_solvar.results.nodes import Node, NodeKind
from relion_solvar.results.records import Fit, HalfRecord, Halves
from relion_solvar.runner.context import Job
from relion_solvar.solver.collective import gather_rows, sum_over_processes
from relion_solvar.solver.views import Poses, Views


@dataclass(frozen=True)
class MapRequest:
    """Which maps to make, and from what."""

    particles: ParticleSet  # with the poses that the model was fitted from
    fit: Fit
    halves: Halves
    centres: np.ndarray  # (K, r)
    shares: np.ndarray  # (K,) of the chosen particles that each state stands for
    chosen: np.ndarray  # (n,) bool: the rows to use, some in each half
    with_consensus: bool

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """What memory depends on: the maps' box, the states, a half's components and the working box."""
        return self.fit.box, len(self.centres), len(self.halves.halves[0].components), len(self.fit.mean)


def map_names(request: MapRequest) -> list[tuple[str, str, str]]:
    """Half 1, half 2 and their filtered sum: of the consensus if it is wanted, then of each state."""
    numbers = range(1, len(request.centres) + 1)
    consensus = [(names.consensus_half(1), names.consensus_half(2), names.CONSENSUS)] * request.with_consensus
    return consensus + [(names.state_half(k, 1), names.state_half(k, 2), names.state_map(k)) for k in numbers]


def map_nodes(request: MapRequest, directory: Path) -> list[Node]:
    kinds = NodeKind.HALF_MAP, NodeKind.MAP
    return [
        Node(directory / name, kind)
        for files in map_names(request)
        for name, kind in zip(files[::2], kinds, strict=True)
    ]


def write_half_maps(
    request: MapRequest, kernel: Kernel, cached: Feeder | None, memory: budget.Memory, job: Job, device: torch.device
) -> None:
    """Every process takes part, and the writer writes. `cached` holds the images at the input's box, if any does."""
    particles, fit, halves = request.particles, request.fit, request.halves
    grid = _agreed(budget.plan_maps(memory, *request.sizes, cached is not None), job)
    if grid.oversampling == 1:
        job.warn("Memory is short, so maps are made without oversampling, and are less exact towards the box's edge.")
    feeder = cached or Feeder(ImageReader(particles, halves.deviations, (fit.box - 1) // 2), device, read_ahead=True)
    rows = own_rows(particles, job.process, job.processes)
    views = make_views(particles, fit.used, rows, symmetry_operators(fit.symmetry), feeder, device)
    centres, shares, mask = (views[0].tensor(values) for values in (request.centres, request.shares, fit.mask))
    unit, files = fit.sign * density_unit(particles, halves.deviations), map_names(request)

    def write_half(index: int) -> None:
        half = _half_particles(views[index], halves.halves[index], request)
        maps = half_maps(kernel, half, centres, shares, grid, mask, lambda done: job.progress((index + done) / 2.2))
        for number, volume in enumerate(maps, 0 if request.with_consensus else -1):
            if job.is_writer and number >= 0:
                write_map(job.directory / files[number][index], (volume * unit).cpu().numpy(), fit.pixel_size_angstrom)

    for index in (0, 1):
        feeder.retrying(partial(write_half, index), alone=job.processes == 1)


def _agreed(grid: MapGrid, job: Job) -> MapGrid:
    """The smallest of the processes' grids, whose free memory may differ."""
    own = torch.tensor([[grid.oversampling, grid.maps_per_sweep]])
    return MapGrid(grid.box, *gather_rows(own, torch.tensor([job.process]), job.processes).min(0)[0].tolist())


def _half_particles(views: Views, half: HalfRecord, request: MapRequest) -> HalfParticles:
    halves, chosen = request.halves, request.chosen
    views = views.select(np.flatnonzero(chosen[views.particle]))
    present = (
        sum_over_processes(torch.zeros(views.count).index_fill_(0, torch.from_numpy(views.position), 1)).numpy() > 0
    )
    fields = half.shift_box_widths, half.turn_radians, half.contrast, half.latents, half.latent_covariance
    shift, turn, contrast, latents, covariance = (views.tensor(values[views.position]) for values in fields)
    return HalfParticles(
        views=replace(views, position=np.cumsum(present)[views.position] - 1, count=int(present.sum())),
        poses=Poses(shift, turn),
        contrast=contrast.clamp(min=0),
        latents=latents,
        covariance=covariance,
        components=views.tensor(half.components),
        supported=views.tensor(request.fit.supported),
        band=halves.band,
        noise=views.tensor(halves.noise),
    )
