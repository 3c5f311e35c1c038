"""From loaded images to a fitted model: the first look at the data, then the solver's steps with checkpoints."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from relion_solvar.analysis.masking import automatic_mask, contrast_sign
from relion_solvar.errors import SolvarError
from relion_solvar.job import names
from relion_solvar.job.checkpoint import Checkpoint, Checkpointer, restored
from relion_solvar.job.context import Job
from relion_solvar.job.loading import Images
from relion_solvar.job.options import Options
from relion_solvar.job.preparation import Task
from relion_solvar.job.sharding import make_views, own_rows
from relion_solvar.job.streaming import Result
from relion_solvar.kernels.choice import choose_kernel
from relion_solvar.solver.model import Problem, Settings
from relion_solvar.solver.schedule import State, advance, first_state
from relion_solvar.solver.start import Survey, first_model, make_problem, survey
from relion_solvar.solver.volumes import density, fsc, radius, resize, resize_mask, resolved_shell, spectrum

_REFERENCE_SHELLS = 6  # only so coarse a part of a reference is shared by the halves
_LEAST_REFERENCE_CORRELATION = 0.6
_MASKING_BOX = 64
_REFINEMENT_LABEL = "rlnMaxValueProbDistribution"  # relion_refine writes it beside the poses that it fitted
_AGREEMENT_SHELLS = 8
_LEAST_AGREEMENT = 4.0  # standard errors


@dataclass(frozen=True)
class Start:
    problem: Problem
    means: Tensor  # (2, b, b, b) of each half
    sign: int  # -1 where protein is dark in the images


def look(task: Task, images: Images, options: Options, job: Job, device: torch.device) -> Start:
    """Reconstruct each half with the input's poses, and settle the sign and the mask."""
    particles = task.particles
    halves = make_views(particles, images.used, own_rows(particles, job), task.operators, images.feeder, device)
    seen = survey(choose_kernel("trilinear", options.kernel, device, job.warn), halves, task.box)
    require_finite(seen.half_maps, "the first reconstruction")
    small = resize(seen.half_maps, min(task.box, _MASKING_BOX)).cpu().numpy()
    means, sign = seen.filtered(seen.half_maps), contrast_sign(small)
    if task.reference is not None:
        means, sign = _with_reference(means, sign, torch.from_numpy(task.reference).to(device), options, job)
    sign = _announced_sign(sign, options, job)

    mask, focus = (
        None if given is None else resize_mask(torch.from_numpy(given).to(device), task.box)
        for given in (task.mask, task.focus)
    )
    agree = _halves_agree(seen)
    if mask is None:
        # A mask drawn around peaks of noise would make the halves seem to agree. An empty map gives a ball.
        mask = resize_mask(torch.from_numpy(automatic_mask(sign * agree * small)).to(device), task.box)
        job.say(f"   Made a mask from the consensus map. It covers {mask.mean():.1%} of the box")
    shell = resolved_shell(fsc(*(seen.half_maps * mask))[:-1]) if agree else 0
    _announce_consensus(shell, task.box, particles.reference.width_angstrom, job)
    sees_all = task.box >= particles.reference.box - 1 or shell < task.box // 2 - 2

    settings = Settings(
        rank=options.rank,
        most_rank=task.plan.most_rank,
        objective=options.objective,
        optimiser=options.optimiser,
        refine_poses=options.refine_poses,
        poses_were_fitted=sees_all and task.table.column(_REFINEMENT_LABEL) is not None,
        refine_contrast=options.refine_contrast,
        shortcuts=options.shortcuts,
        epochs=options.epochs,
        seed=options.seed,
    )
    kernel = choose_kernel(options.projector, options.kernel, device, job.warn)
    return Start(make_problem(kernel, halves, settings, seen, mask, focus), means, sign)


def _with_reference(means: Tensor, sign: int, reference: Tensor, options: Options, job: Job) -> tuple[Tensor, int]:
    """The means with their coarsest shells from the reference, and the sign that makes the two agree."""
    k = radius(len(reference), reference.device)
    coarse = (k > 1.5) & (k < _REFERENCE_SHELLS + 0.5)
    ours, theirs = density(spectrum(means) * coarse), density(spectrum(reference) * coarse)
    overlap = (ours.mean(0) * theirs).sum()
    correlation = float(overlap / (ours.mean(0).norm() * theirs.norm()).clamp(min=1e-30))
    if abs(correlation) < _LEAST_REFERENCE_CORRELATION:
        job.warn(
            f"{options.in_3dref} does not match the map that the particles give (correlation {correlation:.2f}), and "
            "is not used. It may come from another refinement or lie in another frame; if the mask came with it, check "
            "the mask too."
        )
        return means, sign
    job.say(f"   {options.in_3dref} matches the particles' map (correlation {correlation:.2f})")
    reference_sign = contrast_sign(
        resize(reference, min(len(reference), _MASKING_BOX)).expand(2, -1, -1, -1).cpu().numpy()
    )
    return means - ours + theirs * overlap / theirs.square().sum(), int(np.sign(correlation)) * reference_sign


def _announced_sign(found: int, options: Options, job: Job) -> int:
    if options.invert_contrast is None:
        if found < 0:
            job.warn("Protein is dark in these images, so the maps are inverted. --invert_contrast no overrides this.")
        return found
    sign = -1 if options.invert_contrast else 1
    if sign != found:
        job.warn(f"Protein looks {'dark' if found < 0 else 'white'} in these images, against --invert_contrast.")
    return sign


def _halves_agree(seen: Survey) -> bool:
    """Whether the unmasked half-maps correlate at low resolution by more than chance."""
    curve = fsc(*seen.half_maps)[:-1][: _AGREEMENT_SHELLS + 1].cpu().numpy()
    voxels = 4 * np.pi * np.arange(len(curve)) ** 2
    return bool(curve @ voxels > _LEAST_AGREEMENT * np.sqrt(voxels.sum()))


def _announce_consensus(shell: int, box: int, width_angstrom: float, job: Job) -> None:
    if shell < min(4, box // 2 - 1):
        job.warn("The half-sets agree on almost nothing. Are these poses from a finished Refine3D of these images?")
    else:
        job.say(f"   With the input's poses, the half-maps agree to {width_angstrom / shell:.1f} A at the working box")


def solve(start: Start, resumed: Checkpoint | None, mark: str, images: Images, job: Job) -> State:
    """Take the solver's steps, from the start or from a checkpoint."""
    problem = start.problem
    state = first_state(problem, first_model(problem, start.means)) if resumed is None else restored(resumed, problem)
    checkpointer, done = Checkpointer(job.directory / names.CHECKPOINT, mark, problem, job), 0.0
    while state.plan:
        step, passes = state.plan[0], len(state.history)
        state = guarded(partial(advance, problem, state), images, job, f"the step '{step.kind}' at shell {step.band}")
        for half in state.model.halves:
            for values in (half.volumes, half.coefficients, half.poses.shift, half.poses.turn, state.model.noise):
                require_finite(values, f"the step '{step.kind}' at shell {step.band}")
        if len(state.history) > passes:
            _, rank, gain, degrees, _ = state.history[-1]
            poses = f", input angles off by {degrees:.2f} deg" if problem.settings.refine_poses else ""
            job.say(
                f"   pass {passes + 1}: shell {step.band}, {rank:.0f} components, likelihood gain {gain:.2f}{poses}"
            )
        checkpointer.offer(state)
        done += step.cost
        job.progress(done / (done + sum(left.cost for left in state.plan)))
    return state


def guarded(work: Callable[[], Result], images: Images, job: Job, what: str) -> Result:
    """Do `work`, again with smaller batches if the GPU runs out of memory."""
    try:
        return images.feeder.retrying(work, alone=job.processes == 1)
    except torch.linalg.LinAlgError as error:
        raise _not_finite(what) from error


def require_finite(values: Tensor, what: str) -> None:
    if not bool(values.sum().isfinite()):
        raise _not_finite(what)


def _not_finite(what: str) -> SolvarError:
    return SolvarError(
        f"Numbers became NaN or infinite in {what}, so no result was written. Check the images and CTF columns for "
        "extreme values, and try a lower --rank or --box, or another --seed."
    )
