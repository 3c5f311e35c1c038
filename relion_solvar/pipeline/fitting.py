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
from relion_solvar.solver.problem import Problem
from relion_solvar.solver.schedule import DONE, SolverState, advance, first_state, share_done


def solve(
    problem: Problem, means: Tensor, resumed: Checkpoint | None, fingerprint: str, images: LoadedImages, job: Job
) -> SolverState:
    """Take the solver's stages, from the start or from a checkpoint."""
    state = first_state(problem, means) if resumed is None else restored(resumed, problem)
    checkpointer = Checkpointer(job.directory / names.CHECKPOINT, fingerprint, problem, job)
    while state.stage != DONE:
        what, passes = f"the solver's stage '{state.stage}' at shell {state.model.band}", len(state.history)
        state = with_retries(partial(advance, problem, state), images, job, what)
        for half in state.model.halves:
            for values in (half.volumes, half.coefficients, half.poses.shift, half.poses.turn, state.model.noise):
                require_finite(values, what)
        checkpointer.offer(state)
        for number, each in enumerate(state.history[passes:], passes + 1):
            poses = f", input angles off by {each.angle_error_degrees:.2f} deg" * problem.settings.refine_poses
            junk = f", {each.rejected_share:.1%} set aside" * (each.rejected_share >= 5e-4)
            gain = f"likelihood gain {each.log_likelihood_gain:.2f}"
            job.say(f"   pass {number}: shell {each.band}, {each.rank} components, {gain}{poses}{junk}")
        job.progress(share_done(problem, state))
    return state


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
