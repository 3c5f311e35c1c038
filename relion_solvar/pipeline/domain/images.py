"""The views that the domain and flex jobs use, and where their images are kept."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from relion_solvar.data import budget
from relion_solvar.data.cache import disk_bytes, fill
from relion_solvar.data.images import BYTES_PER_PIXEL, ImageReader
from relion_solvar.data.sharding import images_of, make_views, own_rows
from relion_solvar.data.streaming import Feeder
from relion_solvar.domain.finding import Domain
from relion_solvar.domain.refinement import Round, plan_rounds
from relion_solvar.domain.sweeps import HalfImages, Sampling
from relion_solvar.domain.waypoints import Waypoints
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.optics.symmetry import symmetry_operators
from relion_solvar.options.follow_up import FollowUpOptions
from relion_solvar.pipeline.loading import empty_cache
from relion_solvar.pipeline.plans import announce_needs
from relion_solvar.results.records import Fit, Halves
from relion_solvar.runner.context import Job
from relion_solvar.solver.views import Poses, Views

_VOLUMES = 12  # alive beside the grids: both parts' half-maps, masks, and spectra while they are filtered


@dataclass(frozen=True)
class Demands:
    """What a job that places rigid parts in the images needs, beside those."""

    round_bands: Sequence[float]  # see `plan_rounds`
    grid_bytes: Callable[[Sampling], float]  # held at once
    view_bytes: int  # placements and evidence, which every process holds for all views
    written_bytes: float
    results: tuple[str, ...]  # the files that it replaces


@dataclass(frozen=True)
class ImagePlan:
    rounds: list[Round]
    maps: Sampling  # of the written maps
    cache_serves_maps: bool  # otherwise, it holds only the shells that the rounds use
    cache_device: torch.device | None  # None for a file

    @property
    def cache_band(self) -> int:
        return (self.maps if self.cache_serves_maps else self.rounds[-1].sampling).band


@dataclass(frozen=True)
class HalfViews:
    """The n views of one half that all processes use, on the CPU."""

    views: Views
    record_position: np.ndarray  # (n,) in the half's record
    latents: Tensor  # (n, r) the half's own
    joined_latents: Tensor  # (n, r) of the views' particles, in the joined model

    def select(self, chosen: np.ndarray) -> "HalfViews":
        """The views at these indices, as all there are."""
        views = replace(self.views.select(chosen), position=np.arange(len(chosen)), count=len(chosen))
        return HalfViews(views, self.record_position[chosen], self.latents[chosen], self.joined_latents[chosen])

    def own(self, waypoints: Waypoints) -> Waypoints:
        """A half's latents have a scale of their own, so its waypoints lie where it has their members."""
        primary = torch.from_numpy(self.views.primary)
        return waypoints.recentred(self.latents[primary], waypoints.nearest(self.joined_latents[primary]))


@dataclass(frozen=True)
class PlacedViews(HalfViews):
    """With what the half's own latents say of the domain."""

    waypoint: Tensor  # (n,)
    body_placements: Tensor  # (n, 4, 4)
    placements: Tensor  # (n, 4, 4) of the domain, relative to the body


def plan_images(
    particles: ParticleSet,
    fit: Fit,
    halves: Halves,
    rows: np.ndarray,
    demands: Demands,
    options: FollowUpOptions,
    job: Job,
    device: torch.device,
) -> ImagePlan:
    """For the (n,) bool `rows`. Refuses a job that memory or disk cannot hold, before any work is done."""
    views = int(rows.sum()) * len(symmetry_operators(fit.symmetry))
    memory = budget.Memory.of(job.memory_bytes, len(particles.images), device).less(demands.view_bytes * views)

    def need(sampling: Sampling) -> float:
        return demands.grid_bytes(sampling) + 4 * _VOLUMES * sampling.box**3

    def fitting(sampling: Sampling) -> Sampling:
        if need(sampling) <= memory.working:
            return sampling
        plain = replace(sampling, oversampling=1 + sampling.box % 2)  # an odd box cannot do without
        if need(plain) > memory.working:
            raise memory.shortage(f"A map at box {sampling.box}", need(plain), "extract the particles in a smaller box")
        job.warn("Memory is short, so maps are made without oversampling, and are less exact towards the box's edge.")
        return plain

    maps = fitting(Sampling(fit.box, (fit.box - 1) // 2))
    rounds = plan_rounds(halves.band, len(fit.mean), views, demands.round_bands)
    rounds = [replace(step, sampling=fitting(step.sampling)) for step in rounds]
    images = np.diff(particles.first_image) * rows
    count = max(int(images[own_rows(particles, process, job.processes)].sum()) for process in range(job.processes))

    def pixels(sampling: Sampling) -> int:
        return ImageReader(particles, halves.deviations, sampling.band).pixels

    def holder(sampling: Sampling) -> torch.device | None:
        size = count * pixels(sampling) * BYTES_PER_PIXEL
        if need(sampling) + size <= memory.working:
            return device
        return torch.device("cpu") if memory.device is not None and size <= memory.host / 2 else None

    cached = maps if holder(maps) is not None else rounds[-1].sampling
    place, size = holder(cached), count * pixels(cached) * BYTES_PER_PIXEL
    peak = max(need(maps), need(cached) + size * (place == device))
    on_gpu, results = peak * (device.type != "cpu"), demands.written_bytes
    host = demands.view_bytes * views + (size * (place not in (None, device)) if on_gpu else peak)
    scratch, cache = options.scratch_dir or job.directory, disk_bytes(count, pixels(cached)) * (place is None)
    announce_needs(job, len(particles.images), host, results, on_gpu, (cache, scratch))
    budget.check_disk(job.directory, results, "choose another --o", demands.results)
    if cache:
        budget.check_disk(scratch, cache, "give another --scratch_dir")
    return ImagePlan(rounds, maps, holder(maps) is not None, place)


def half_views(particles: ParticleSet, fit: Fit, halves: Halves, rows: np.ndarray) -> list[HalfViews]:
    """Of the (n,) bool `rows`."""
    reader, operators = ImageReader(particles, halves.deviations, 1), symmetry_operators(fit.symmetry)
    both = make_views(particles, fit.used, np.arange(len(particles)), operators, reader, torch.device("cpu"))
    chosen = []
    for views, record in zip(both, halves.halves, strict=True):
        latents = record.latents[views.position, : fit.rank], fit.latents[views.particle]
        every = HalfViews(views, views.position, *map(views.tensor, latents))
        chosen.append(every.select(np.flatnonzero(rows[views.particle])))
    return chosen


def placed_views(half: HalfViews, domain: Domain) -> PlacedViews:
    """Less those at waypoints that lack the domain."""
    waypoints = half.own(domain.waypoints)
    kept = half.select(np.flatnonzero(domain.present[waypoints.nearest(half.latents)].numpy()))
    body, own = (waypoints.placements(known, kept.latents) for known in (domain.body_placements, domain.placements))
    return PlacedViews(**vars(kept), waypoint=waypoints.nearest(kept.latents), body_placements=body, placements=own)


def half_images(halves: Halves, both: Sequence[HalfViews], rows: np.ndarray, feeder: Feeder) -> list[HalfImages]:
    """The views of these rows of the input in each half, on the feeder's device."""
    device, shares = feeder.device, []
    for half, record in zip(both, halves.halves, strict=True):
        own = np.flatnonzero(np.isin(half.views.particle, rows))
        views = half.views.select(own)
        views = replace(views, images=feeder, rotation=views.rotation.to(device), group=views.group.to(device))
        fields = record.shift_box_widths, record.turn_radians, record.contrast
        shift, turn, contrast = (views.tensor(values[half.record_position[own]]) for values in fields)
        shares.append(HalfImages(views, Poses(shift, turn), contrast.clamp(min=0), views.tensor(halves.noise)))
    return shares


def cached_images(
    particles: ParticleSet,
    halves: Halves,
    placed: Sequence[HalfViews],
    plan: ImagePlan,
    options: FollowUpOptions,
    job: Job,
    device: torch.device,
) -> Feeder:
    """Reads this process's images once."""
    rows = own_rows(particles, job.process, job.processes)
    rows = images_of(particles, rows[np.isin(rows, np.concatenate([half.views.particle for half in placed]))])
    reader = ImageReader(particles, halves.deviations, plan.cache_band, device)
    cache = empty_cache(rows, reader.pixels, plan.cache_device, options, job)
    fill(cache, reader, rows, job.progress)
    return Feeder(cache, device, read_ahead=plan.cache_device != device)


def streamed_images(particles: ParticleSet, halves: Halves, sampling: Sampling, device: torch.device) -> Feeder:
    """Reads the stacks anew for each pass."""
    return Feeder(ImageReader(particles, halves.deviations, sampling.band, device), device, read_ahead=True)
