"""The solver's state on disk, and the fingerprint that says whether stored work belongs to this run."""

import hashlib
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from relion_solvar.errors import SolvarError
from relion_solvar.io import stored
from relion_solvar.job.context import Job
from relion_solvar.job.options import Options
from relion_solvar.job.preparation import Task
from relion_solvar.solver.collective import gathered, total
from relion_solvar.solver.model import HalfModel, Model, Prior, Problem
from relion_solvar.solver.schedule import State, Step
from relion_solvar.solver.views import Poses, Views

_FITTED_OPTIONS = (
    "rank", "refine_poses", "refine_contrast", "invert_contrast", "objective", "optimiser", "epochs", "projector",
    "shortcuts", "seed",
)  # fmt: skip
_FITTED_FILES = ("in_parts", "in_mask", "in_3dref", "focus_mask")
_WORK_PER_SAVE = 30  # a checkpoint is written once the work since the last has taken this many times as long


@dataclass(frozen=True)
class StoredHalf:
    """A HalfModel, with the views of all processes."""

    volumes: np.ndarray
    estimate: np.ndarray
    uncertainty: np.ndarray
    views: np.ndarray  # (m, c + 5) coefficients, shift and turn
    prior: tuple[np.ndarray, ...]  # the fields of Prior


@dataclass(frozen=True)
class Checkpoint:
    """A State."""

    fingerprint: str
    halves: tuple[StoredHalf, ...]
    ranks: tuple[int, ...]
    noise: np.ndarray
    band: int
    searching: bool
    plan: tuple[Step, ...]
    stride: int
    history: np.ndarray
    rejected: np.ndarray
    moments: tuple[np.ndarray, ...]


def fingerprint(options: Options, task: Task) -> str:
    """Changes with every option and file that the fit depends on. Stacks count by their size and time."""
    settings = [task.box, options.sym.strip().upper(), *(getattr(options, name) for name in _FITTED_OPTIONS)]
    digest = hashlib.sha256(repr(settings).encode())
    try:
        for name in _FITTED_FILES:
            if path := getattr(options, name):
                with open(path, "rb") as file:
                    digest.update(name.encode() + hashlib.file_digest(file, "sha256").digest())
        for status in (stack.path.stat() for stack in task.particles.stacks):
            digest.update(repr((status.st_size, status.st_mtime_ns)).encode())
    except OSError as error:
        raise SolvarError(
            f"{error.filename}: can no longer be read ({error.strerror}). Restore it, then continue the job."
        ) from error
    for group in task.particles.groups:
        digest.update(b"" if group.mtf is None else group.mtf.tobytes())
    return digest.hexdigest()


class Checkpointer:
    """Every process calls it after each step; the writer's clock decides, and the writer writes."""

    def __init__(self, path: Path, mark: str, problem: Problem, job: Job) -> None:
        self._path, self._mark, self._problem, self._job = path, mark, problem, job
        self._due = 0.0

    def offer(self, state: State) -> None:
        started = time.monotonic()
        if total(torch.tensor([float(self._job.is_writer and started >= self._due)])).item():
            record = _record(state, self._problem.thinned(state.stride), self._mark)
            if self._job.is_writer:
                stored.save(self._path, record)
            self._due = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - started)


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().numpy()


def _record(state: State, problem: Problem, mark: str) -> Checkpoint:
    def stored_half(half: HalfModel, views: Views) -> StoredHalf:
        rows = torch.cat([half.coefficients, half.poses.shift, half.poses.turn], 1)
        return StoredHalf(
            volumes=_array(half.volumes),
            estimate=_array(half.estimate),
            uncertainty=_array(half.uncertainty),
            views=_array(gathered(rows, views.tensor(views.position), views.count)),
            prior=tuple(map(_array, vars(half.prior).values())),
        )

    model = state.model
    return Checkpoint(
        fingerprint=mark,
        halves=tuple(map(stored_half, model.halves, problem.halves)),
        ranks=model.ranks,
        noise=_array(model.noise),
        band=model.band,
        searching=model.searching,
        plan=state.plan,
        stride=state.stride,
        history=state.history,
        rejected=state.rejected,
        moments=tuple(map(_array, state.moments)),
    )


def restored(record: Checkpoint, problem: Problem) -> State:
    """This process's part of a stored state, however many processes wrote it."""

    def tensor(array: np.ndarray) -> Tensor:
        return torch.tensor(array, device=problem.mask.device)

    def half_model(half: StoredHalf, views: Views) -> HalfModel:
        rows = half.views[views.position]
        coefficients, poses = tensor(rows[:, :-5]), Poses(tensor(rows[:, -5:-3]), tensor(rows[:, -3:]))
        volumes, estimate, uncertainty = map(tensor, (half.volumes, half.estimate, half.uncertainty))
        return HalfModel(volumes, estimate, uncertainty, coefficients, poses, Prior(*map(tensor, half.prior)))

    first, second = map(half_model, record.halves, problem.thinned(record.stride).halves)
    model = Model((first, second), record.ranks, tensor(record.noise), record.band, record.searching)
    return State(model, record.plan, record.stride, record.history, record.rejected, tuple(map(tensor, record.moments)))
