"""Everything that can be checked and planned before an image is read."""

import zlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from relion_solvar.checks import provenance
from relion_solvar.checks.mask_files import PlacedMask, check_overlap, load_mask
from relion_solvar.checks.metadata import check_metadata
from relion_solvar.checks.repicks import join_repicks
from relion_solvar.checks.symmetry import check_mask_symmetry, find_expansion
from relion_solvar.checks.views import check_views
from relion_solvar.data import budget
from relion_solvar.data.reading import read_input
from relion_solvar.errors import SolvarError
from relion_solvar.fourier.disc import pixel_count
from relion_solvar.fourier.resampling import on_grid
from relion_solvar.io.maps import read_map
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.io.particles.particle_table import ParticleTable
from relion_solvar.io.particles.reading import Input
from relion_solvar.io.particles.refinement import Refinement
from relion_solvar.kernels.choice import choose_kernel
from relion_solvar.latents.states import automatic_count
from relion_solvar.optics.ctf import magnifications
from relion_solvar.optics.symmetry import Expansion, symmetry_operators
from relion_solvar.optics.tilts import TiltParticleSet
from relion_solvar.options.main_job import Options
from relion_solvar.pipeline.plans import announce_needs
from relion_solvar.results import names
from relion_solvar.runner.context import Job
from relion_solvar.solver.seeding import USUAL_RANK
from relion_solvar.solver.views import image_band
from relion_solvar.tuning import TUNING

LEAST_BOX = 8  # pixels. A smaller box has fewer than three shells to fit
LEAST_PER_HALF = 10  # particles. Fewer give no map at all
LARGE_GROUP = 24  # copies. With more, components are not sought for each: a few give the subunit's change as well
_FEW_PER_COMPONENT = 500  # particles, below which the user is told to expect little
_TOMOGRAPHY_OPTIONS = ("max_dose", "max_tilts", "in_tomograms", "in_trajectories")


@dataclass(frozen=True)
class CheckedInput:
    """The checked input and the plan. L is the input's box, b the working box."""

    particles: ParticleSet
    table: ParticleTable
    unit: np.ndarray | None  # see Input
    operators: np.ndarray  # (g, 3, 3) of the point group
    expansion: Expansion | None  # where the molecule has a point group: that of --sym, or of expanded rows
    box: int  # b
    solvent_mask: PlacedMask | None
    focus_mask: PlacedMask | None
    reference: np.ndarray | None  # (b, b, b)
    memory: budget.Memory
    plan: budget.SolverPlan
    options: Options  # with what the input settled: sym, phase_flipped and refine_poses
    refinement: Refinement | None
    amendments: tuple[str, ...]  # how the input departs from a plain reading of its files. Usually empty

    @property
    def mask(self) -> np.ndarray | None:
        """(L, L, L) the user's solvent mask."""
        return self.solvent_mask.values if self.solvent_mask else None

    @property
    def focus(self) -> np.ndarray | None:
        """(L, L, L)"""
        return self.focus_mask.values if self.focus_mask else None


def prepare(options: Options, job: Job, device: torch.device) -> CheckedInput:
    _protect_inputs(options, job.directory)
    if options.sym.lower() != "auto":
        symmetry_operators(options.sym)  # a mistyped group is refused before a large file is read
    of_tilts = options.max_dose, options.max_tilts, options.in_tomograms, options.in_trajectories
    given = as_read = read_input(options.in_parts, options.seed, None, *of_tilts)
    particles, optics = given.particles, given.particles.reference
    for warning in given.warnings:
        job.warn(warning)
    for note in given.notes:
        job.say(f"   {note}")
    job.say(
        f"   The input has {_counted(len(particles), 'particle')} in {_counted(len(particles.stacks), 'stack')} and "
        f"{_counted(len(np.unique(particles.group)), 'optics group')}. "
        f"The box is {optics.box} pixels of {optics.pixel_size_angstrom:g} A."
    )
    check_count(options, particles.half[particles.image >= 0])
    refinement = provenance.read_refinement(particles, given.table.particles, job)
    if expansion := find_expansion(particles):
        job.say(f"   The rows are {len(expansion.rows):,} particles, expanded with {expansion.group}.")
        if options.sym.lower() != "auto" and _is_same_group(options.sym, expansion.group):
            options = replace(options, sym="C1")  # the rows are its views already
    job.settled = provenance.settled_options(options, refinement, particles, given.table.particles, job)
    options = replace(options, **job.settled)
    _check_options_suit(particles, options, job)
    given = _checked_particles(given, refinement, options, job)
    particles, operators = given.particles, symmetry_operators(options.sym)
    if len(operators) > 1:
        rows = np.arange(len(particles))
        expansion = None if expansion else Expansion(options.sym, rows, rows, 0 * rows)
    if len(particles) < _FEW_PER_COMPONENT * (options.rank or 2):
        job.warn(f"{len(particles)} particles are few: expect only the strongest variability, in noisy maps.")
    box = _working_box(options, job, optics.box)

    mask, focus = _checked_masks(options, particles, job)
    reference = None
    if options.in_3dref:
        reference = on_grid(*read_map(options.in_3dref), box, optics.width_angstrom, is_mask=False)

    memory = budget.Memory.of(job.memory_bytes, len(particles.images), device)
    pixels = pixel_count(image_band(magnifications(particles), box // 2 - 1))
    pixels = -(-pixels * len(particles.images) // len(particles))  # of all a particle's images
    count = -(-len(particles) // job.processes) + 1
    plan = budget.plan_solver(memory, box, options.rank, focus is not None, count, len(operators), pixels)
    if options.rank is None and len(operators) > LARGE_GROUP:
        plan = replace(plan, most_rank=min(plan.most_rank, USUAL_RANK))
    checked = CheckedInput(
        particles=particles,
        table=given.table,
        unit=given.unit,
        operators=operators,
        expansion=expansion,
        box=box,
        solvent_mask=mask,
        focus_mask=focus,
        reference=reference,
        memory=memory,
        plan=plan,
        options=options,
        refinement=refinement,
        amendments=_amendments(as_read.particles, particles, (mask, focus)),
    )
    _announce(checked, options, job, device)
    for projector in ("trilinear", options.projector):
        choose_kernel(projector, options.kernel, device, job.warn)
    return checked


def _is_same_group(first: str, second: str) -> bool:
    return np.array_equal(symmetry_operators(first), symmetry_operators(second))


def _check_options_suit(particles: ParticleSet, options: Options, job: Job) -> None:
    """Refuse what is built for only one of single particles and tomography."""
    is_tomography = isinstance(particles, TiltParticleSet)
    unsuited = {f"--{name}": getattr(options, name) for name in _TOMOGRAPHY_OPTIONS}
    if is_tomography:
        tilts = np.diff(particles.first_image)[particles.image >= 0].mean()
        job.say(f"   Tomography: {tilts:.3g} tilts of each particle are used.")
        job.say("   They get every check of single particles. Only the search for far better poses is skipped.")
        unsuited = {
            "--search_poses yes": options.search_poses,
            "--optimiser adam": options.optimiser == "adam",
            "--phase_flipped yes": options.phase_flipped,
        }
    for flag in (flag for flag, is_given in unsuited.items() if is_given):
        kind = "tomographic" if is_tomography else "single"
        raise SolvarError(f"{options.in_parts} holds {kind} particles, for which there is no {flag}. Leave it out.")


def _checked_particles(given: Input, refinement: Refinement | None, options: Options, job: Job) -> Input:
    """With the phase flip that the options state, and repeated picks in one half."""
    refined_with = refinement.symmetry if refinement else None
    check_views(given.particles, given.table.particles, options.sym, refined_with, job)
    check_metadata(given.particles, given.table, job)
    flipped = options.phase_flipped
    if flipped is not None and any(group.phase_flipped != flipped for group in given.particles.groups):
        given = given.with_phase_flip(flipped)
    return join_repicks(given, refinement.diameter_angstrom if refinement else None, options.seed, job)


def _checked_masks(options: Options, particles: ParticleSet, job: Job) -> tuple[PlacedMask | None, PlacedMask | None]:
    mask = load_mask(options.in_mask, particles.reference, False, job) if options.in_mask else None
    focus = load_mask(options.focus_mask, particles.reference, True, job) if options.focus_mask else None
    if mask and focus:
        check_overlap(mask, focus, job)
    if mask and options.sym != "C1":
        check_mask_symmetry(mask, options.sym, job)
    return mask, focus


def _amendments(as_read: ParticleSet, particles: ParticleSet, masks: tuple[PlacedMask | None, ...]) -> tuple[str, ...]:
    """For the fingerprint, which the files alone do not decide. Empty wherever release 0.1.0 fitted the same."""
    found = [f"mask {index} {mask.amendment}" for index, mask in enumerate(masks) if mask and mask.amendment]
    if (particles.half != as_read.half).any():
        found.append(f"halves {zlib.crc32(particles.half.astype(np.uint8).tobytes())}")
    for index, (before, group) in enumerate(zip(as_read.groups, particles.groups, strict=True)):
        if group.phase_flipped != before.phase_flipped or group.ctf_corrected:
            found.append(f"group {index} {group.phase_flipped} {group.ctf_corrected}")
    if isinstance(particles, TiltParticleSet):  # whose input may be a mere list of other files
        arrays = (values for values in vars(particles.images).values() if isinstance(values, np.ndarray))
        found.append(f"tilts {[zlib.crc32(np.ascontiguousarray(values).data) for values in arrays]} {particles.groups}")
    return tuple(found)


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
        job.warn(f"The working box is {box}, not {options.box}: --box must be even, and at most the input's.")
    return box


def _announce(checked: CheckedInput, options: Options, job: Job, device: torch.device) -> None:
    """Print the plan, and refuse it if it does not fit."""
    particles, plan, rank = checked.particles, checked.plan, options.rank or min(checked.plan.most_rank, USUAL_RANK)
    states = options.states or automatic_count(len(particles))
    views = len(particles) * len(checked.operators) // (2 * job.processes) + 1
    sizes = budget.MapSizes(particles.reference.box, states, rank, checked.box, views)
    held = plan.held_bytes * budget.has_room_beside_maps(checked.memory, plan.held_bytes, sizes)
    maps = held + budget.plan_maps(checked.memory.less(held), sizes).working_bytes
    peak = max(plan.working_bytes + plan.held_bytes, maps)
    host, on_gpu = (peak, 0) if device.type == "cpu" else ((plan.cache == "host") * plan.cache_bytes, peak)
    scratch, cache = options.scratch_dir or job.directory, (plan.cache == "disk") * plan.cache_bytes * job.processes
    outputs = budget.output_bytes(particles, states, rank, checked.box)
    finest = particles.reference.width_angstrom / (checked.box // 2 - 1)
    components = f"up to {plan.most_rank} components" if options.rank is None else _counted(rank, "component")
    processes = f" in each of {job.processes} processes" * (job.processes > 1)
    job.say(f"   The fit will have {components}, and detail to {finest:.1f} A at best (a box of {checked.box} pixels).")
    if len(checked.operators) > 1:
        job.say(f"   Each particle is used in its {len(checked.operators)} symmetry-related orientations.")
    job.say(f"   The job runs on {device.type}, with {_counted(job.threads, 'thread')}{processes}.")
    announce_needs(job, len(particles.images), host, outputs, on_gpu, (cache, scratch))
    if options.rank is None and plan.most_rank < USUAL_RANK:
        job.warn(f"Memory limits --rank auto to {plan.most_rank} components. Raise --max_memory, or lower --box.")
    if options.scratch_dir:
        budget.check_disk(scratch, cache, "give another --scratch_dir")
        if scratch.stat().st_dev != job.directory.stat().st_dev:
            cache = 0
    remedy = "give a --scratch_dir on another disk" if cache else "lower --states"
    budget.check_disk(job.directory, outputs + cache, remedy, (*names.RESULTS, names.FIT, names.HALVES))
    budget.check_disk(job.directory, cache, remedy)  # it is filled while the earlier results are still there
