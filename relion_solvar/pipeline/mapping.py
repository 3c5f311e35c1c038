"""Half-maps of the consensus and of states, at the input's box: made half by half, and written."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product, zip_longest
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from relion_solvar.data import budget, cache
from relion_solvar.data.images import BYTES_PER_PIXEL, ImageReader, density_unit
from relion_solvar.data.sharding import images_of, make_views, own_rows
from relion_solvar.data.streaming import Feeder, out_of_memory
from relion_solvar.data.sweeps import in_one_sweep
from relion_solvar.fourier.resampling import resample_map, resample_mask
from relion_solvar.fourier.volumes import fsc, resolved_detail, resolved_shell
from relion_solvar.io.limits import GIB, is_out_of_gpu_memory
from relion_solvar.io.maps import writing_maps
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.kernels.interface import Kernel
from relion_solvar.kernels.tilts import ViewKernel
from relion_solvar.maps.back_projection import HalfParticles, MapGrid, Progress, consensus_map
from relion_solvar.maps.state_maps import state_differences, state_residuals
from relion_solvar.optics.symmetry import symmetry_operators
from relion_solvar.results import names
from relion_solvar.results.nodes import Node, NodeKind
from relion_solvar.results.records import Fit, HalfRecord, Halves
from relion_solvar.runner.context import Job
from relion_solvar.solver.collective import from_writer, least_over_processes, process_count, sum_over_processes
from relion_solvar.solver.views import Poses, Views
from relion_solvar.tuning import TUNING

_LEAST_MEMORY_BYTES = GIB / 4  # of the GPU, below which the maps are not tried again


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
    def sizes(self) -> budget.MapSizes:
        """What memory depends on."""
        fit, (first, second) = self.fit, self.halves.halves
        views = max(len(first.contrast), len(second.contrast)) // process_count() + 1
        return budget.MapSizes(fit.box, len(self.centres), len(first.components), len(fit.mean), views, self.state_band)

    @property
    def state_band(self) -> int:
        """The last shell in which a state may differ from the consensus, going by how far the components reach."""
        fit, full = self.fit, (self.fit.box - 1) // 2
        reach = max((resolved_detail(torch.tensor(curve)) for curve in fit.component_fsc), default=0)
        if reach >= self.halves.band - 2:  # as far as the solver looked
            return full
        return min(max(math.ceil(TUNING.state_band_margin * reach), self.halves.band), full)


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
    """Every process takes part, and the writer writes. `cached` holds the images at the working box, if any does.

    The consensus takes one sweep over the images, and the states another. A sweep reads the stacks only if it needs
    more shells than the cache holds, and then serves both halves if there is memory for that.
    """
    # Each process joined the halves for itself, with rounding of its own, and all must make the same plan.
    sizes = request.sizes._replace(state_band=int(least_over_processes(request.state_band)))
    memory, cached = memory.agreed(), cached if least_over_processes(cached is not None) else None
    while True:
        try:
            with writing_maps(request.fit.pixel_size_angstrom) as write:
                return _MapWriter(request, sizes, ViewKernel(kernel), cached, memory, job, device, write).write()
        except RuntimeError as error:
            if not is_out_of_gpu_memory(error):
                raise
            # Another program may have taken some of the card. Processes cannot repeat their sums alone.
            if job.processes > 1 or memory.working < _LEAST_MEMORY_BYTES:
                raise out_of_memory(device) from error
        memory = memory.less(memory.working / 3)
        if cached:
            cached.leave_gpu()
        job.say(f"   The GPU ran out of memory. Trying again within {memory.working / GIB:.1f} GiB.")
        torch.cuda.empty_cache()


@dataclass
class _MapWriter:
    request: MapRequest
    sizes: budget.MapSizes
    kernel: Kernel
    cached: Feeder | None
    memory: budget.Memory
    job: Job
    device: torch.device
    write_map: Callable[[Path, np.ndarray], None]

    def write(self) -> None:
        request, sizes = self.request, self.sizes
        plan, files = budget.plan_maps(self.memory, sizes), map_names(request)
        if plan.consensus.oversampling == 1:
            self.job.warn("Memory is short, so maps are made without oversampling, less exactly at the edge.")
        consensus: list[Tensor] = []
        self._sweep(plan.consensus, plan.together[0], 0, partial(self._make_consensus, consensus))
        for index, volume in enumerate(consensus):
            if request.with_consensus:
                self._write(files[0][index], volume)
        files = files[request.with_consensus :]
        if request.centres.size == 0 or not request.fit.supported.any():
            for state, index in product(files, (0, 1)):
                self._write(state[index], consensus[index])
            return

        band = min(sizes.state_band or plan.consensus.band, max(self._consensus_band(consensus), request.halves.band))
        plan = budget.plan_maps(self.memory, sizes._replace(state_band=band))
        grid = plan.states
        angstrom = request.fit.box * request.fit.pixel_size_angstrom / grid.band
        if grid.band < band:
            self.job.warn(f"Memory is short, so states differ from the consensus only to {angstrom:.1f} A.")
        self.job.say(f"   The states may differ from the consensus in detail down to {angstrom:.1f} A.")
        self._sweep(grid, plan.together[1], 1, partial(self._write_states, consensus, files))

    def _sweep(self, grid: MapGrid, together: bool, number: int, work: Callable[..., Iterator[None]]) -> None:
        """Each half's `work`, which pauses after every batch: one after the other, or `together` in turns."""
        request, both = self.request, self._views(grid.band)

        def begin(indices: list[int]) -> Iterator[Iterator[None]]:
            def progress(done: float) -> None:
                self.job.progress((2 * number + indices[0] + done * len(indices)) / 4.4)

            halves = [both[index].select(np.flatnonzero(request.chosen[both[index].particle])) for index in indices]
            if both[0].images is not self.cached:
                halves = in_one_sweep(request.particles, halves, grid.band)
            for index, views in zip(indices, halves, strict=True):
                yield work(index, _half_particles(views, request.halves.halves[index], request), grid, progress)

        for indices in [[0, 1]] if together else [[0], [1]]:
            for _ in zip_longest(*begin(indices)):
                pass

    def _make_consensus(
        self, maps: list[Tensor], index: int, half: HalfParticles, grid: MapGrid, progress: Progress
    ) -> Iterator[None]:
        """Puts the half's (L, L, L) map into `maps`, on the host."""
        volume = yield from consensus_map(self.kernel, half, grid, progress)
        maps.insert(index, resample_map(volume, self.request.fit.box).cpu())

    def _consensus_band(self, consensus: list[Tensor]) -> int:
        """The shell beyond which even all the particles together show nothing."""
        mask = resample_mask(torch.from_numpy(self.request.halves.mask).to(self.device), self.request.fit.box)
        curve = from_writer(fsc(*(volume.to(self.device) * mask for volume in consensus)))
        return math.ceil(TUNING.consensus_band_margin * resolved_shell(curve))

    def _write_states(
        self,
        both: list[Tensor],
        files: list[tuple[str, str, str]],
        index: int,
        half: HalfParticles,
        grid: MapGrid,
        progress: Progress,
    ) -> Iterator[None]:
        request, consensus = self.request, both[index].to(self.device)
        centres, shares, mask = map(half.views.tensor, (request.centres, request.shares, request.fit.mask))
        residuals = yield from state_residuals(self.kernel, half, consensus, centres, shares, grid, progress)
        if self.job.is_writer:
            for state, difference in zip(files, state_differences(residuals, half, centres, mask), strict=True):
                self._write(state[index], consensus + resample_map(difference, request.fit.box))

    def _write(self, name: str, volume: Tensor) -> None:
        if self.job.is_writer:
            unit = self.request.fit.sign * density_unit(self.request.particles, self.request.halves.deviations)
            self.write_map(self.job.directory / name, (volume * unit).cpu().numpy())

    def _views(self, band: int) -> tuple[Views, Views]:
        """Each half's, with images that cover `band` shells."""
        request = self.request
        particles, fit = request.particles, request.fit
        rows, working_band = own_rows(particles, self.job.process, self.job.processes), len(fit.mean) // 2 - 1
        if band <= working_band and self.cached is None:
            # Images that are read in the solver's chunks are the solver's to the last bit. A small selection is not.
            is_all = bool(request.chosen[~fit.outlier].all())
            self._make_cache(images_of(particles, rows if is_all else rows[request.chosen[rows]]), working_band)
        feeder = self.cached
        if feeder is None or band > working_band:
            feeder = Feeder(ImageReader(particles, request.halves.deviations, band, self.device), self.device, True)
        return make_views(particles, fit.used, rows, symmetry_operators(fit.symmetry), feeder, self.device)

    def _make_cache(self, rows: np.ndarray, band: int) -> None:
        """In place of the solver's, if there is room. Sums are then made in the same order, to the last bit."""
        request = self.request
        reader = ImageReader(request.particles, request.halves.deviations, band, self.device)
        size = -least_over_processes(-len(rows)) * reader.pixels * BYTES_PER_PIXEL  # the largest of any process
        if budget.has_room_beside_maps(self.memory, size, self.sizes):
            held = cache.MemoryCache(rows, reader.pixels, self.device)
            cache.fill(held, reader, rows, lambda done: self.job.progress(0))
            self.cached, self.memory = Feeder(held, self.device, read_ahead=False), self.memory.less(size)


def _half_particles(views: Views, half: HalfRecord, request: MapRequest) -> HalfParticles:
    halves = request.halves
    present = (
        sum_over_processes(torch.zeros(views.count).index_fill_(0, torch.from_numpy(views.position), 1)).numpy() > 0
    )
    fields = half.shift_box_widths, half.turn_radians, half.contrast
    shift, turn, contrast = (views.tensor(values[views.position]) for values in fields)
    return HalfParticles(
        views=replace(views, position=np.cumsum(present)[views.position] - 1, count=int(present.sum())),
        poses=Poses(shift, turn),
        contrast=contrast.clamp(min=0),
        latents=torch.from_numpy(half.latents[views.position]).float(),
        covariance=torch.from_numpy(half.latent_covariance[views.position]).float(),
        components=views.tensor(half.components),
        supported=views.tensor(request.fit.supported),
        band=halves.band,
        noise=views.tensor(halves.noise),
    )
