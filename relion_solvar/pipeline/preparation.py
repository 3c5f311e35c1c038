"""Everything that can be checked and planned before an image is read."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from relion_solvar.data import budget
from relion_solvar.errors import SolvarError
from relion_solvar.fourier.disc import pixel_count
from relion_solvar.fourier.resampling import on_grid
from relion_solvar.io.limits import GIB
from relion_solvar.io.maps import read_map, read_mask
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.io.particles.particle_table import ParticleTable
from relion_solvar.io.particles.reading import read_particles
from relion_solvar.kernels.choice import choose_kernel
from relion_solvar.latents.states import automatic_count
from relion_solvar.optics.ctf import magnifications
from relion_solvar.optics.symmetry import symmetry_operators
from relion_solvar.options.main_job import Options
from relion_solvar.results import names
from relion_solvar.runner.context import Job
from relion_solvar.solver.schedule import AUTO_RANKS
from relion_solvar.solver.views import image_band
from relion_solvar.tuning import TUNING

LEAST_BOX = 8
LEAST_PER_HALF = 10
_FEW_PER_COMPONENT = 500


@dataclass(frozen=True)
class CheckedInput:
    """The checked input and the plan. L is the input's box, b the working box."""

    particles: ParticleSet
    table: ParticleTable
    operators: np.ndarray  # (g, 3, 3) of the point group
    box: int  # b
    mask: np.ndarray | None  # (L, L, L)
    focus: np.ndarray | None  # (L, L, L)
    reference: np.ndarray | None  # (b, b, b)
    memory: budget.Memory
    plan: budget.SolverPlan


def prepare(options: Options, job: Job, device: torch.device) -> CheckedInput:
    _protect_inputs(options, job.directory)
    operators = symmetry_operators(options.sym)
    given = read_particles(options.in_parts, seed=options.seed, symmetric=len(operators) > 1)
    particles, optics = given.particles, given.particles.reference
    for warning in given.warnings:
        job.warn(warning)
    job.say(
        f"   {_counted(len(particles), 'particle')} in {_counted(len(particles.stacks), 'stack')} and "
        f"{_counted(len(particles.groups), 'optics group')}; box {optics.box} at {optics.pixel_size_angstrom:g} A"
    )
    check_count(options, particles.half)
    if len(particles) < _FEW_PER_COMPONENT * (options.rank or 2):
        job.warn(f"{len(particles)} particles are few: expect only the strongest variability, in noisy maps.")
    box = _working_box(options, job, optics.box)

    mask, focus = (_load_mask(path, particles, job) for path in (options.in_mask, options.focus_mask))
    reference = None
    if options.in_3dref:
        reference = on_grid(*read_map(options.in_3dref), box, optics.width_angstrom, is_mask=False)

    memory = budget.Memory.of(job.memory_bytes, len(particles), device)
    pixels = pixel_count(image_band(magnifications(particles), box // 2 - 1))
    count = -(-len(particles) // job.processes) + 1
    plan = budget.plan_solver(memory, box, options.rank, focus is not None, count, len(operators), pixels)
    checked = CheckedInput(particles, given.table, operators, box, mask, focus, reference, memory, plan)
    _announce(checked, options, job, device)
    for projector in ("trilinear", options.projector):
        choose_kernel(projector, options.kernel, device, job.warn)
    return checked


def check_count(options: Options, half: np.ndarray) -> None:
    """Refuse too few particles, given the half (n,) of each usable one."""
    least = max(LEAST_PER_HALF, 2 * (options.rank or 0), options.states or 0)
    fewer = np.bincount(half, minlength=2).min()
    if fewer < least:
        raise SolvarError(
            f"{options.in_parts}: {len(half)} usable particles are too few. Each half-set needs at least {least}, and "
            f"one has {fewer}; finding variability takes thousands. Give more particles"
            + (", or lower --rank and --states." if least > LEAST_PER_HALF else ".")
        )


def _protect_inputs(options: Options, directory: Path) -> None:
    """A run starts by removing the results of the one before, so none of those can be its input."""
    results = {path.resolve() for pattern in names.RESULTS for path in directory.glob(pattern)}
    for path in (options.in_parts, options.in_mask, options.in_3dref, options.focus_mask):
        if path and path.resolve() in results:
            raise SolvarError(f"A job in {directory} could overwrite its input {path}. Give another --o.")


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _working_box(options: Options, job: Job, input_box: int) -> int:
    if input_box < LEAST_BOX:
        raise SolvarError(f"{options.in_parts}: box {input_box} is too small. Extract again with at least {LEAST_BOX}.")
    box = min(options.box or TUNING.auto_box, input_box) // 2 * 2
    if options.box not in (None, box):
        job.warn(f"The working box is {box}, not {options.box}: it is even, and at most the input's.")
    return box


def _load_mask(path: Path | None, particles: ParticleSet, job: Job) -> np.ndarray | None:
    if path is None:
        return None
    optics = particles.reference
    mask = on_grid(*read_mask(path), optics.box, optics.width_angstrom, is_mask=True)
    if mask.max() < 0.1:
        raise SolvarError(f"{path}: nothing of this mask lies inside the particles' box. Check its pixel size.")
    job.say(f"   {path} covers {mask.mean():.1%} of the box")
    return mask


def _announce(checked: CheckedInput, options: Options, job: Job, device: torch.device) -> None:
    """Print the plan, and refuse it if it does not fit."""
    particles, plan, rank = checked.particles, checked.plan, options.rank or checked.plan.most_rank
    states = options.states or automatic_count(len(particles))
    sizes = particles.reference.box, states, rank, checked.box
    held = plan.held_bytes * budget.keeps_cache(checked.memory, plan, *sizes)
    grid = budget.plan_maps(checked.memory.less(held), *sizes, cached=held > 0)
    maps = held + budget.map_bytes(grid, states, rank, checked.box)
    peak = max(plan.working_bytes + plan.held_bytes, maps)
    host = budget.fixed_bytes(len(particles)) + (
        peak if device.type == "cpu" else (plan.cache == "host") * plan.cache_bytes
    )
    on_gpu = "" if device.type == "cpu" else f", and {peak / GIB:.1f} GiB on the GPU"
    scratch, cache = options.scratch_dir or job.directory, (plan.cache == "disk") * plan.cache_bytes * job.processes
    outputs = budget.output_bytes(particles, states, rank, checked.box)
    job.say(
        f"   Plan: working box {checked.box}, rank {f'auto (up to {rank})' if options.rank is None else options.rank}, "
        f"{_counted(len(checked.operators), 'view')} of each particle; "
        f"{job.processes} x {_counted(job.threads, 'thread')} on {device.type}\n"
        f"   Memory: about {host / GIB:.1f} of {job.memory_bytes / GIB:.1f} GiB in each process{on_gpu}\n"
        f"   Disk: about {outputs / GIB:.2f} GiB of results"
        + (f", and a particle cache of {cache / GIB:.2f} GiB in {scratch}" if cache else "")
    )
    if options.rank is None and plan.most_rank < AUTO_RANKS[-1]:
        job.warn(f"Memory limits --rank auto to {plan.most_rank} components. Raise --max_memory, or lower --box.")
    if options.scratch_dir:
        budget.check_disk(scratch, cache, "give another --scratch_dir")
        if scratch.stat().st_dev != job.directory.stat().st_dev:
            cache = 0
    remedy = "give a --scratch_dir on another disk" if cache else "lower --states"
    budget.check_disk(job.directory, outputs + cache, remedy, (*names.RESULTS, names.FIT, names.HALVES))
