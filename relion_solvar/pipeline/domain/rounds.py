"""Running the rounds of refinement on this process's views, with a checkpoint after each."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from relion_solvar.data.sharding import own_rows
from relion_solvar.data.streaming import Feeder
from relion_solvar.domain import masks
from relion_solvar.domain.extent import Extent, fitted_extent, scan, tried_places
from relion_solvar.domain.finding import Domain
from relion_solvar.domain.hinge import Hinge, commonest, fit_hinge, unwrapped
from relion_solvar.domain.prior import MotionPrior
from relion_solvar.domain.refinement import SAMPLE_VIEWS, Estimate, Round, TwoParts, final_maps, refined
from relion_solvar.domain.rigid import from_twist, inverse, moved, to_twist, voxel_points
from relion_solvar.domain.sweeps import Part, Sampling
from relion_solvar.errors import SolvarError
from relion_solvar.fourier.resampling import resample_map, resample_mask
from relion_solvar.io.particles.description import ParticleSet
from relion_solvar.kernels.interface import Kernel
from relion_solvar.pipeline.domain.images import HalfViews, PlacedViews, half_images
from relion_solvar.results import stored
from relion_solvar.results.domain_files import CHECKPOINT
from relion_solvar.results.finished import FinishedJob
from relion_solvar.results.records import Halves
from relion_solvar.runner.context import Job
from relion_solvar.solver.collective import from_writer, to_array


@dataclass(frozen=True)
class Checkpoint:
    fingerprint: str
    rounds: int  # that are done


Record = TypeVar("Record", bound=Checkpoint)


@dataclass(frozen=True)
class DomainCheckpoint(Checkpoint):
    """An Estimate."""

    placements: tuple[np.ndarray, ...]
    prior: dict[str, np.ndarray]  # the fields of MotionPrior
    domain_maps: np.ndarray


@dataclass(frozen=True)
class Result:
    """On the CPU, in the solver's units. Placements start from where the half-maps have the domain."""

    half_maps: Tensor  # (2, box, box, box)
    body_maps: Tensor  # (2, box, box, box) filtered
    zero: Tensor  # (4, 4) where the half-maps have the domain, from where the search had it
    placements: list[Tensor]  # (count, 4, 4) for each half, relative to the body
    hinge: Hinge


def fingerprint_of(finished: FinishedJob, halves: Halves, both: Sequence[HalfViews], moving: Tensor, home: int) -> str:
    """Changes with the main job's model, the views, the voxels that are `moving`, and the frame that is their `home`.

    Stored checkpoints rely on this very formula.
    """
    digest = hashlib.sha256(repr((halves.fingerprint, finished.checksum, home)).encode())
    for values in (moving.numpy(), *(half.record_position for half in both)):
        digest.update(values.tobytes())
    return digest.hexdigest()


def last_round(job: Job, kind: type[Record], fingerprint: str) -> Record | None:
    """The job's checkpoint, if it has one with this fingerprint."""
    path = job.directory / CHECKPOINT
    if not path.exists():
        return None
    try:
        record = stored.load(path, kind)
    except SolvarError:
        job.warn(f"{path} cannot be read, so the refinement starts again.")
        return None
    if record.fingerprint != fingerprint:
        job.say("   The input or what moves in it has changed, so the refinement starts again.")
        return None
    job.say("   The refinement continues from where the earlier run stopped.")
    job.detail(f"Continuing after round {record.rounds}")
    return record


class Rounds:
    """Every process takes part in `refine`, `finish` and `extent`."""

    def __init__(
        self,
        kernel: Kernel,
        particles: ParticleSet,
        halves: Halves,
        domain: Domain,
        placed: list[PlacedViews],
        feeder: Feeder,
        job: Job,
    ) -> None:
        self._domain, self._placed, self._feeder, self._job = domain, placed, feeder, job
        self._done, self._whole = 0.0, 1.0  # costs, of the current stage
        device, share = feeder.device, masks.own_share(domain.inside, domain.rest)
        molecule = resample_mask(torch.from_numpy(halves.mask), len(share))
        self._parts = TwoParts(
            kernel=kernel,
            halves=half_images(halves, placed, own_rows(particles, job.process, job.processes), feeder),
            body_placements=[half.body_placements.to(device) for half in placed],
            domain_mask=share.to(device),
            body_mask=(molecule * (1 - share)).to(device),
            metric=domain.metric.to(device),
            swept=self._swept,
        )

    def read_from(self, feeder: Feeder) -> None:
        """Let go of the images so far, and take them from `feeder`."""
        halves = [half.reading(feeder) for half in self._parts.halves]
        self._feeder, self._parts = feeder, replace(self._parts, halves=halves)

    def refine(self, steps: list[Round], fingerprint: str) -> Estimate:
        estimate = self._restored(fingerprint) or self._first()
        self._done, self._whole = 0.0, sum(step.cost for step in steps[estimate.rounds :])
        for step in steps[estimate.rounds :]:
            work = partial(refined, self._parts, estimate, step)
            estimate = self._feeder.retrying(work, alone=self._job.processes == 1)
            self._save(estimate, fingerprint)
            self._job.detail(f"round {estimate.rounds}: shell {step.sampling.band}")
        return estimate

    def finish(self, estimate: Estimate, sampling: Sampling) -> Result:
        """The maps, with the domain where the particles of the reference waypoint most often have it."""
        placements = [each.cpu() for each in estimate.placements]
        at_home = torch.cat([half.waypoint for half in self._placed]) == self._domain.reference
        near = at_home if at_home.any() else ~at_home
        zero = from_writer(commonest(torch.cat(placements), near, self._domain.metric, sampling.box))
        frame = inverse(zero)

        self._done, self._whole = 0.0, 2 * sampling.band**2
        work = partial(final_maps, self._parts, estimate, frame.to(self._feeder.device), sampling)
        half_maps, body_maps = self._feeder.retrying(work, alone=self._job.processes == 1)
        points, joint = (moved(zero, each) for each in (voxel_points(self._domain.inside), self._domain.joint[None]))
        centres, shares = (from_writer(each.cpu()) for each in (estimate.prior.centres, estimate.prior.shares))
        hinge = fit_hinge(*(each.double().numpy() for each in (centres @ frame, shares, points, joint[0])))
        return Result(half_maps.cpu(), body_maps.cpu(), zero, [each @ frame for each in placements], hinge)

    def extent(self, estimate: Estimate, result: Result, sampling: Sampling, seed: int) -> Extent | None:
        """From a sample of each half's images and the other half's maps, which hold none of their noise."""
        assert estimate.domain_maps is not None
        hinge, parts, device = result.hinge, self._parts, self._feeder.device
        placements = torch.cat(result.placements).double().numpy()
        own, full_turn = hinge.slide(placements), False
        if hinge.turns:
            own, full_turn = unwrapped(hinge.turn_degrees(placements), np.ones(len(placements), bool))
        if full_turn:
            return None
        places, zero, rows = tried_places(own), result.zero.double(), []
        twist = to_twist(inverse(zero) @ from_twist(torch.tensor(hinge.twist)) @ zero).float().to(device)
        for index, half in enumerate(parts.thinned(-(-len(own) // SAMPLE_VIEWS)).halves):
            at, body_placements = np.split(own, [len(result.placements[0])])[index], parts.body_placements[index]
            domain = Part(estimate.domain_maps[1 - index], body_placements @ estimate.placements[index], sampling)
            body = Part(resample_map(result.body_maps[1 - index], sampling.box).to(device), body_placements, sampling)
            work = partial(scan, parts.kernel, half, domain, body, twist, *map(half.views.tensor, (at, places)))
            found = to_array(half.views.gathered(self._feeder.retrying(work, alone=self._job.processes == 1)))
            rows.append(found[found.any(1) & self._placed[index].views.primary])
        return fitted_extent(np.concatenate(rows).astype(float), places, seed)

    def _swept(self, cost: float) -> None:
        self._done += cost
        self._job.progress(self._done / self._whole)

    def _first(self) -> Estimate:
        domain, device = self._domain, self._feeder.device
        offsets = [to_twist(inverse(domain.placements[half.waypoint]) @ half.placements) for half in self._placed]
        known = domain.placements[domain.present], domain.waypoints.shares[domain.present]
        prior = MotionPrior.around(*(each.to(device) for each in (*known, torch.cat(offsets), domain.metric)))
        return Estimate([half.placements.to(device) for half in self._placed], prior)

    def _save(self, estimate: Estimate, fingerprint: str) -> None:
        assert estimate.domain_maps is not None
        if self._job.is_writer:
            placements = tuple(map(to_array, estimate.placements))
            prior = {name: to_array(values) for name, values in vars(estimate.prior).items()}
            record = DomainCheckpoint(fingerprint, estimate.rounds, placements, prior, to_array(estimate.domain_maps))
            stored.save(self._job.directory / CHECKPOINT, record)

    def _restored(self, fingerprint: str) -> Estimate | None:
        if (record := last_round(self._job, DomainCheckpoint, fingerprint)) is None:
            return None
        tensor = partial(torch.tensor, device=self._feeder.device)
        prior = MotionPrior(**{name: tensor(values) for name, values in record.prior.items()})
        return Estimate(list(map(tensor, record.placements)), prior, tensor(record.domain_maps), record.rounds)
