"""The solver's state on disk, and the fingerprint that says whether stored work belongs to this run."""

import hashlib
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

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
from relion_solvar.solver.model import HalfModel, Model, Prior, Quality
from relion_solvar.solver.problem import Problem
from relion_solvar.solver.schedule import SolverState, first_sample
from relion_solvar.solver.start import with_input_rows
from relion_solvar.solver.support.rank import Support
from relion_solvar.solver.views import Poses, Views

_FITTED_OPTIONS = (
    "rank", "refine_poses", "refine_contrast", "invert_contrast", "objective", "optimiser", "epochs", "projector",
    "shortcuts", "seed",
)  # fmt: skip
_LATER_OPTIONS = ("reject_junk", "search_poses", "highpass", "max_dose", "max_tilts", "ignore_diffuse")
_FITTED_FILES = ("in_parts", "in_mask", "in_3dref", "focus_mask")
_WORK_PER_SAVE = 30  # a checkpoint is written once the work since the last has taken this many times as long


@dataclass(frozen=True)
class StoredHalf:
    """A HalfModel, with the m views of all processes. Each of its records is a dictionary of that record's fields."""

    row: np.ndarray | None  # (m,) of the input. None before format 3
    copy: np.ndarray | None  # (m,) the number of the symmetry operator
    volumes: np.ndarray
    estimate: np.ndarray
    uncertainty: np.ndarray
    coefficients: np.ndarray
    poses: dict[str, np.ndarray]
    prior: dict[str, np.ndarray]
    anchor: dict[str, np.ndarray]
    quality: dict[str, np.ndarray]


@dataclass(frozen=True)
class Checkpoint:
    """A SolverState."""

    fingerprint: str
    halves: tuple[StoredHalf, ...]
    ranks: tuple[int, ...]
    noise: np.ndarray
    band: int
    searching: bool
    stage: str
    sample: tuple[int, ...]  # empty before format 3
    most_rank: int  # for which there was memory
    polishing_band: int
    history: tuple[PassSummary, ...]
    dropped: tuple[Candidate, ...]
    support: Support | None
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
    """Every process calls it after each round; the writer's clock decides, and the writer writes."""

    def __init__(self, path: Path, fingerprint: str, problem: Problem, job: Job) -> None:
        self._path, self._fingerprint, self._problem, self._job = path, fingerprint, problem, job
        self._due = 0.0

    def offer(self, state: SolverState) -> None:
        started = time.monotonic()
        if sum_over_processes(torch.tensor([float(self._job.is_writer and started >= self._due)])).item():
            record = _record(state, self._problem.sample(state.sample), self._fingerprint)
            if self._job.is_writer:
                stored.save(self._path, record)
            self._due = time.monotonic() + _WORK_PER_SAVE * (time.monotonic() - started)


def _record(state: SolverState, problem: Problem, fingerprint: str) -> Checkpoint:
    def stored_half(half: HalfModel, views: Views) -> StoredHalf:
        half = half.per_view(views.gathered)
        row, copy = (to_array(views.gathered(views.tensor(values))) for values in (views.particle, views.copy))
        fields: dict[str, Any] = {
            name: to_array(value) if isinstance(value, Tensor) else {key: to_array(v) for key, v in vars(value).items()}
            for name, value in vars(half).items()
        }
        return StoredHalf(row, copy, **fields)

    model = state.model
    return Checkpoint(
        fingerprint=fingerprint,
        halves=tuple(map(stored_half, model.halves, problem.halves)),
        ranks=model.ranks,
        noise=to_array(model.noise),
        band=model.band,
        searching=model.searching,
        stage=state.stage,
        sample=state.sample,
        most_rank=problem.settings.most_rank,
        polishing_band=state.polishing_band,
        history=state.history,
        dropped=state.dropped,
        support=state.support,
        moments=tuple(map(to_array, state.moments)),
    )


def restored(record: Checkpoint, problem: Problem) -> SolverState:
    """This process's part of a stored state, however many processes wrote it."""

    def tensor(array: np.ndarray) -> Tensor:
        return torch.tensor(array, device=problem.mask.device)

    def half_model(half: StoredHalf, views: Views) -> HalfModel:
        fields: dict[str, Any] = {
            name: tensor(getattr(half, name)) for name in ("volumes", "estimate", "uncertainty", "coefficients")
        }
        for name, kind in {"poses": Poses, "prior": Prior, "anchor": Poses, "quality": Quality}.items():
            fields[name] = kind(**{key: tensor(values) for key, values in getattr(half, name).items()})
        whole, copies = HalfModel(**fields), len(problem.symmetry)
        if half.row is None or half.copy is None:  # its poses are soon found again
            return with_input_rows(whole, views)
        key = half.row * copies + half.copy
        return whole.select(tensor(key.argsort()[np.searchsorted(np.sort(key), views.particle * copies + views.copy)]))

    sample = (record.sample[0], record.sample[1]) if record.sample else first_sample(problem)
    first, second = map(half_model, record.halves, problem.sample(sample).halves)
    return SolverState(
        model=Model((first, second), record.ranks, tensor(record.noise), record.band, record.searching),
        stage=record.stage,
        sample=sample,
        polishing_band=record.polishing_band,
        history=record.history,
        dropped=record.dropped,
        support=record.support,
        moments=tuple(map(tensor, record.moments)),
    )
