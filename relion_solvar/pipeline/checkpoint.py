"""The solver's state on disk, and the fingerprint that says whether stored work belongs to this run."""

import hashlib
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from relion_solvar.errors import SolvarError
from relion_solvar.options.main_job import Options
from relion_solvar.pipeline.preparation import CheckedInput
from relion_solvar.results import stored
from relion_solvar.runner.context import Job
from relion_solvar.solver.collective import sum_over_processes, to_array
from relion_solvar.solver.history import Candidate, PassSummary
from relion_solvar.solver.model import HalfModel, Model, Prior, Problem, Standing
from relion_solvar.solver.schedule import SolverState, Step
from relion_solvar.solver.views import Poses, Views

_FITTED_OPTIONS = (
    "rank", "refine_poses", "refine_contrast", "invert_contrast", "objective", "optimiser", "epochs", "projector",
    "shortcuts", "seed",
)  # fmt: skip
_LATER_OPTIONS = ("reject_junk", "search_poses", "highpass", "max_dose", "max_tilts")
_FITTED_FILES = ("in_parts", "in_mask", "in_3dref", "focus_mask")
_WORK_PER_SAVE = 30  # a checkpoint is written once the work since the last has taken this many times as long


@dataclass(frozen=True)
class StoredHalf:
    """A HalfModel, with the views of all processes."""

    volumes: np.ndarray
    estimate: np.ndarray
    uncertainty: np.ndarray
    coefficients: np.ndarray
    shift: np.ndarray
    turn: np.ndarray
    prior: tuple[np.ndarray, ...]  # the fields of Prior, in order
    anchor: tuple[np.ndarray, ...] = ()  # those of Poses. This and the next are absent where no view was judged
    standing: tuple[np.ndarray, ...] = ()


@dataclass(frozen=True)
class Checkpoint:
    """A SolverState."""

    fingerprint: str
    halves: tuple[StoredHalf, ...]
    ranks: tuple[int, ...]
    noise: np.ndarray
    band: int
    searching: bool
    plan: tuple[Step, ...]
    stride: int
    history: tuple[PassSummary, ...]
    dropped: tuple[Candidate, ...]
    moments: tuple[np.ndarray, ...]


def fingerprint_of(options: Options, checked: CheckedInput) -> str:
    """Changes with every option and file that the fit depends on. Stacks count by their size and time."""
    settings = [checked.box, options.sym.strip().upper(), *(getattr(options, name) for name in _FITTED_OPTIONS)]
    # Options that format 1 lacked count only when they are changed, so that its work still belongs to the same command.
    later = [(name, getattr(options, name)) for name in _LATER_OPTIONS]
    changed = [(name, value) for name, value in later if value != getattr(Options, name)]
    digest = hashlib.sha256(repr([*settings, *changed, *checked.amendments]).encode())
    try:
        for name in _FITTED_FILES:
            if path := getattr(options, name):
                with open(path, "rb") as file:
                    digest.update(name.encode() + hashlib.file_digest(file, "sha256").digest())
        for status in (stack.path.stat() for stack in checked.particles.stacks):
            digest.update(repr((status.st_size, status.st_mtime_ns)).encode())
    except OSError as error:
        raise SolvarError(
            f"{error.filename}: can no longer be read ({error.strerror}). Restore it, then continue the job."
        ) from error
    for group in checked.particles.groups:
        digest.update(b"" if group.mtf is None else group.mtf.tobytes())
    return digest.hexdigest()


class Checkpointer:
    """Every process calls it after each step; the writer's clock decides, and the writer writes."""

    def __init__(self, path: Path, fingerprint: str, problem: Problem, job: Job) -> None:
        self._path, self._fingerprint, self._problem, self._job = path, fingerprint, problem, job
        self._due = 0.0

    def offer(self, state: SolverState) -> None:
        started = time.monotonic()
        if sum_over_processes(torch.tensor([float(self._job.is_writer and started >= self._due)])).item():
            record = _record(state, self._problem.thinned(state.stride), self._fingerprint)
            if self._job.is_writer:
                stored.save(self._path, record)
            self._due = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - started)


def _record(state: SolverState, problem: Problem, fingerprint: str) -> Checkpoint:
    def stored_half(half: HalfModel, views: Views) -> StoredHalf:
        half = half.per_view(views.gathered)
        tensors = half.volumes, half.estimate, half.uncertainty, half.coefficients, half.poses.shift, half.poses.turn
        records = (tuple(map(to_array, vars(record).values())) for record in (half.prior, half.anchor, half.standing))
        return StoredHalf(*map(to_array, tensors), *records)  # type: ignore[arg-type]

    model = state.model
    return Checkpoint(
        fingerprint=fingerprint,
        halves=tuple(map(stored_half, model.halves, problem.halves)),
        ranks=model.ranks,
        noise=to_array(model.noise),
        band=model.band,
        searching=model.searching,
        plan=state.plan,
        stride=state.stride,
        history=state.history,
        dropped=state.dropped,
        moments=tuple(map(to_array, state.moments)),
    )


def restored(record: Checkpoint, problem: Problem) -> SolverState:
    """This process's part of a stored state, however many processes wrote it."""

    def tensor(array: np.ndarray) -> Tensor:
        return torch.tensor(array, device=problem.mask.device)

    def half_model(half: StoredHalf, views: Views) -> HalfModel:
        def own(rows: np.ndarray) -> Tensor:
            return tensor(rows[views.position])

        volumes, estimate, uncertainty = map(tensor, (half.volumes, half.estimate, half.uncertainty))
        coefficients, poses = own(half.coefficients), Poses(own(half.shift), own(half.turn))
        anchor = Poses(*map(own, half.anchor)) if half.anchor else views.input_poses()
        standing = Standing(*map(own, half.standing)) if half.standing else Standing.trusting(coefficients)
        prior = Prior(*map(tensor, half.prior))
        return HalfModel(volumes, estimate, uncertainty, coefficients, poses, prior, anchor, standing)

    first, second = map(half_model, record.halves, problem.thinned(record.stride).halves)
    model = Model((first, second), record.ranks, tensor(record.noise), record.band, record.searching)
    return SolverState(
        model, record.plan, record.stride, record.history, record.dropped, tuple(map(tensor, record.moments))
    )
