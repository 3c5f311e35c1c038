"""Running the flex job's rounds on this process's views, with a checkpoint after each."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from relion_solvar.data.streaming import Feeder
from relion_solvar.domain.refinement import Round
from relion_solvar.domain.sweeps import HalfImages, Sampling
from relion_solvar.flex.modes import Deformations, homed
from relion_solvar.flex.refinement import Estimate, Molecule, final_maps, refined
from relion_solvar.kernels.interface import Kernel
from relion_solvar.pipeline.domain.rounds import Checkpoint, last_round
from relion_solvar.pipeline.flex.start import Start
from relion_solvar.results import stored
from relion_solvar.results.domain_files import CHECKPOINT
from relion_solvar.runner.context import Job
from relion_solvar.solver.collective import to_array


@dataclass(frozen=True)
class HalfCheckpoint:
    mean: np.ndarray
    modes: np.ndarray
    coefficients: np.ndarray


@dataclass(frozen=True)
class FlexCheckpoint(Checkpoint):
    """An Estimate."""

    deformations: tuple[HalfCheckpoint, ...]
    maps: np.ndarray
    band: int


class Rounds:
    """Every process takes part in `refine` and `finish`. `at_home` is that of a Molecule."""

    def __init__(
        self,
        kernel: Kernel,
        halves: list[HalfImages],
        at_home: list[np.ndarray],
        start: Start,
        feeder: Feeder,
        job: Job,
    ) -> None:
        self._start, self._feeder, self._job = start, feeder, job
        self._done, self._whole = 0.0, 1.0  # costs, of the current stage
        patches, homes = start.patches, list(map(halves[0].views.tensor, at_home))
        windows, metrics = patches.windows.to(feeder.device), patches.metrics.to(feeder.device)
        self._molecule = Molecule(kernel, halves, windows, patches.centres, metrics, homes, self._swept)

    def read_from(self, feeder: Feeder) -> None:
        """Let go of the images so far, and take them from `feeder`."""
        halves = [half.reading(feeder) for half in self._molecule.halves]
        self._feeder, self._molecule = feeder, replace(self._molecule, halves=halves)

    def refine(self, steps: list[Round], fingerprint: str) -> Estimate:
        estimate = self._resumed(fingerprint)
        # A sample is enough for the modes and for a map to fit by, so only the last round visits every view.
        sample = [replace(step, domain_stride=step.body_stride, placing_stride=step.body_stride) for step in steps]
        steps = [*sample[:-1], replace(sample[-1], placing_stride=1)][estimate.rounds :]
        self._done, self._whole = 0.0, sum(step.cost for step in steps)
        for step in steps:
            work = partial(refined, self._molecule, estimate, step)
            estimate = self._feeder.retrying(work, alone=self._job.processes == 1)
            assert estimate.maps is not None
            if self._job.is_writer:
                halves = tuple(HalfCheckpoint(*map(to_array, vars(own).values())) for own in estimate.deformations)
                record = FlexCheckpoint(fingerprint, estimate.rounds, halves, to_array(estimate.maps), estimate.band)
                stored.save(self._job.directory / CHECKPOINT, record)
            self._job.detail(f"round {estimate.rounds}: shell {step.sampling.band}")
        return estimate

    def finish(self, estimate: Estimate, sampling: Sampling) -> tuple[Tensor, Tensor]:
        """See `final_maps`."""
        self._done, self._whole = 0.0, 2.2 * sampling.band**2
        work = partial(final_maps, self._molecule, estimate, sampling)
        return self._feeder.retrying(work, alone=self._job.processes == 1)

    def _swept(self, cost: float) -> None:
        self._done += cost
        self._job.progress(self._done / self._whole)

    def _resumed(self, fingerprint: str) -> Estimate:
        device, record = self._feeder.device, last_round(self._job, FlexCheckpoint, fingerprint)
        if record is None:
            return Estimate(homed([own.to(device) for own in self._start.deformations], self._molecule.at_home))
        halves = [Deformations(*map(torch.tensor, vars(own).values())).to(device) for own in record.deformations]
        return Estimate(halves, torch.tensor(record.maps, device=device), record.band, record.rounds)
