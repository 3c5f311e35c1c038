"""The solver's steps, with their log, their checkpoints and their retries."""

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
from relion_solvar.solver.model import Problem
from relion_solvar.solver.schedule import SolverState, advance, first_state
from relion_solvar.solver.start import first_model


def solve(
    problem: Problem, means: Tensor, resumed: Checkpoint | None, fingerprint: str, images: LoadedImages, job: Job
) -> SolverState:
    """Take the solver's steps, from the start or from a checkpoint."""
    state = first_state(problem, first_model(problem, means)) if resumed is None else restored(resumed, problem)
    checkpointer, done = Checkpointer(job.directory / names.CHECKPOINT, fingerprint, problem, job), 0.0
    while state.plan:
        step, passes = state.plan[0], len(state.history)
        state = with_retries(
            partial(advance, problem, state), images, job, f"the step '{step.kind}' at shell {step.band}"
        )
        for half in state.model.halves:
            for values in (half.volumes, half.coefficients, half.poses.shift, half.poses.turn, state.model.noise):
                require_finite(values, f"the step '{step.kind}' at shell {step.band}")
        if len(state.history) > passes:
            last = state.history[-1]
            poses = f", input angles off by {last.angle_error_degrees:.2f} deg" * problem.settings.refine_poses
            junk = f", {last.rejected_share:.1%} set aside" * (last.rejected_share >= 5e-4)
            gain = f"likelihood gain {last.log_likelihood_gain:.2f}"
            job.say(f"   pass {passes + 1}: shell {last.band}, {last.rank} components, {gain}{poses}{junk}")
        checkpointer.offer(state)
        done += step.cost
        job.progress(done / (done + sum(left.cost for left in state.plan)))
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
