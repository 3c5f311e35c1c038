"""Reading every image once, into the cache that the plan chose."""

from dataclasses import dataclass

import numpy as np
import torch

from relion_solvar.checks.conventions import check_conventions
from relion_solvar.data.cache import DiskCache, MemoryCache, fill
from relion_solvar.data.images import ImageReader, group_deviations
from relion_solvar.data.sharding import images_of, own_rows
from relion_solvar.data.streaming import Feeder
from relion_solvar.options.main_job import CommonOptions, Options
from relion_solvar.pipeline.preparation import CheckedInput, check_count
from relion_solvar.runner.context import Job
from relion_solvar.solver.collective import sum_over_processes


@dataclass(frozen=True)
class LoadedImages:
    feeder: Feeder
    deviations: np.ndarray  # (groups,) see ImageReader
    used: np.ndarray  # (n,) bool: the rows whose image is fit to use
    signatures: np.ndarray  # (N,) of all images, see data/images.py


def empty_cache(
    rows: np.ndarray, pixels: int, place: torch.device | None, options: CommonOptions, job: Job
) -> MemoryCache | DiskCache:
    """For these images, on the device `place`. With None, it is a file that goes when the job ends."""
    if place is not None:
        return MemoryCache(rows, pixels, place)
    cache = DiskCache(rows, pixels, options.scratch_dir or job.directory)
    job.at_exit(cache.close)
    return cache


def load_images(checked: CheckedInput, options: Options, job: Job, device: torch.device) -> LoadedImages:
    particles, rows = checked.particles, own_rows(checked.particles, job.process, job.processes)
    rows = images_of(particles, rows)
    deviations = group_deviations(particles)
    reader = ImageReader(particles, deviations, checked.box // 2 - 1, device)
    place = {"device": device, "host": torch.device("cpu"), "disk": None}[checked.plan.cache]
    cache = empty_cache(rows, reader.pixels, place, options, job)
    usable = fill(cache, reader, rows, job.progress)
    used = sum_over_processes(torch.from_numpy(np.add.reduceat(usable * 1.0, particles.first_image[:-1]))).numpy() > 0
    if (bad := ~used & (particles.image >= 0)).any():  # the others were named when the table was read
        job.warn(
            f"Images that are constant, or hold NaN, infinite or extreme values: {bad.sum():,}, the first in row "
            f"{bad.argmax() + 1}. They are left out of the fit and flagged as outliers; their rows stay in the output."
        )
    check_count(options, particles.half[used])
    if job.is_writer:
        check_conventions(particles, used, options.in_parts, job)
    host_has_room = checked.plan.cache_bytes <= checked.memory.host / 2
    feeder = Feeder(cache, device, checked.plan.cache != "device", host_has_room)
    return LoadedImages(feeder, deviations, used, sum_over_processes(torch.from_numpy(reader.signatures)).numpy())
