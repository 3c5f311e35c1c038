"""The solver's stages, with their log, their checkpoints and their retries."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from relion_solvar.data.streaming import Result
from relion_solvar.errors import SolvarError
from relion_solvar.pipeline.checkpoint import Checkpoint, Checkpointer, restored
from relion_solvar.pipeline.loading import LoadedImages
from relion_solvar.results import names
from relion_solvar.runner.context import Job
from relion_solvar.solver.history import PassSummary
from relion_solvar.solver.problem import Problem
from relion_solvar.solver.schedule import DONE, SolverState, advance, first_state, share_done

_LEAST_SHOWN_SHARE = 5e-4  # of the particles. Any less would be printed as 0.0%


def solve(
    problem: Problem,
    means: Tensor,
    resumed: Checkpoint | None,
    fingerprint: str,
    images: LoadedImages,
    width_angstrom: float,
    job: Job,
) -> SolverState:
    """Take the solver's stages, from the start or from a checkpoint."""
    state = first_state(problem, means) if resumed is None else restored(resumed, problem)
    checkpointer = Checkpointer(job.directory / names.CHECKPOINT, fingerprint, problem, job)
    while state.stage != DONE:
        what = f"the fit's stage '{state.stage}', at {width_angstrom / state.model.band:.1f} A"
        passes = len(state.history)
        state = with_retries(partial(advance, problem, state), images, job, what)
        for half in state.model.halves:
            for values in (half.volumes, half.coefficients, half.poses.shift, half.poses.turn, state.model.noise):
                require_finite(values, what)
        checkpointer.offer(state)
        for number in range(passes + 1, len(state.history) + 1):
            _log_pass(state.history[:number], problem.settings.refine_poses, width_angstrom, job)
        may_end_early = problem.settings.shortcuts and state.stage in ("search", "march")
        job.progress(share_done(problem, state), ", or less if finer detail adds nothing" * may_end_early)
    return state


def _log_pass(history: tuple[PassSummary, ...], refines_poses: bool, width_angstrom: float, job: Job) -> None:
    """Tell of the last pass in full with --verbose, and in plain words if it is the first of its kind."""
    *earlier, last = history
    poses = f", input angles off by {last.angle_error_degrees:.2f} degrees" * refines_poses
    junk = f", {last.rejected_share:.1%} set aside" * (last.rejected_share >= _LEAST_SHOWN_SHARE)
    gain = f"likelihood gain {last.log_likelihood_gain:.2f}"
    job.detail(f"pass {len(history)}: shell {last.band}, {last.rank} components, {gain}{poses}{junk}")
    if all((each.band, each.rank > 0) != (last.band, last.rank > 0) for each in earlier):
        subject = "The mean map and its variability are" if last.rank else "The mean map is"
        share = f" So far {last.rejected_share:.1%} of the particles are set aside." * bool(junk)
        job.say(f"   {subject} being fitted, with detail to {width_angstrom / last.band:.1f} A.{share}")


def with_retries(work: Callable[[], Result], images: LoadedImages, job: Job, what: str) -> Result:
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
