"""The model of a job: that of an earlier run if it still holds, or one fitted now and stored."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch

from relion_solvar.checks.micrographs import check_rejected_micrographs
from relion_solvar.checks.provenance import check_pose_changes
from relion_solvar.checks.symmetry import apparent_group
from relion_solvar.data.streaming import Feeder
from relion_solvar.io.particles.stacks import stack_checksums
from relion_solvar.options.main_job import Options
from relion_solvar.pipeline import fitting
from relion_solvar.pipeline.assembly import assemble
from relion_solvar.pipeline.checkpoint import Checkpoint, fingerprint_of
from relion_solvar.pipeline.consensus import starting_point
from relion_solvar.pipeline.loading import load_images
from relion_solvar.pipeline.pose_test import with_better_poses
from relion_solvar.pipeline.preparation import LARGE_GROUP, CheckedInput
from relion_solvar.pipeline.reopening import describe_input
from relion_solvar.results import names, stored
from relion_solvar.results.records import Fit, Halves
from relion_solvar.runner.context import Job
from relion_solvar.runner.resources import has_compiled_code, reusing_memory
from relion_solvar.solver.collective import sum_over_processes

Work = TypeVar("Work", Checkpoint, Halves)

_BOUNDED = "Nearly all of the"


@dataclass
class StoredModel:
    fit: Fit
    halves: Halves
    cached: Feeder | None = None  # the images at the working box, if they were read in this run and are still held


def fitted_model(checked: CheckedInput, options: Options, job: Job, device: torch.device) -> StoredModel:
    """The model of an earlier run with the same input and options; otherwise one fitted now, or finished now."""
    options = checked.options  # as the input settled them
    fingerprint, directory = fingerprint_of(options, checked), job.directory
    halves = _earlier(directory / names.HALVES, Halves, fingerprint, job) if (directory / names.FIT).exists() else None
    resumed = None if halves else _earlier(directory / names.CHECKPOINT, Checkpoint, fingerprint, job)
    fit = stored.load(directory / names.FIT, Fit) if halves else None
    if _has_more_room(checked, fit, halves, resumed):
        job.say("There is now memory for more components than the earlier run could try, so the model is fitted anew.")
        fit = halves = resumed = None
    sum_over_processes(torch.zeros(1))  # every process has read what it needs
    if halves and fit:
        job.clear_results((names.CHECKPOINT, *names.RESULTS))
        job.say("The model of the earlier run is kept: the input and the options that affect the fit are the same.")
        if fit.fault is None and options.reject_junk:
            job.caution("That model is of release 0.1, which kept junk in the fit. A new job would leave it out.")
        for warning in halves.warnings:
            (job.caution if warning in halves.cautions else job.warn)(warning)
        return StoredModel(fit, halves)
    if resumed:
        job.say("The fit continues from where the earlier run stopped.")
        job.detail(f"Resuming after pass {len(resumed.history)}")
    return _fit(checked, options, job, device, resumed, fingerprint)


def _has_more_room(checked: CheckedInput, fit: Fit | None, halves: Halves | None, resumed: Checkpoint | None) -> bool:
    """Whether memory bounded the earlier run's search for components, and would now allow more."""
    if checked.options.rank is not None:
        return False
    if fit and halves:
        return any(text.startswith(_BOUNDED) for text in halves.cautions) and not _fills_plan(fit, checked)
    tried = max((each.rank for each in resumed.history), default=0) if resumed else 0
    return resumed is not None and resumed.most_rank <= tried < checked.plan.most_rank


def _fills_plan(fit: Fit, checked: CheckedInput) -> bool:
    """Whether nearly all the components for which there is memory are real, those of a belt included."""
    return fit.rank + fit.diffuse_rank >= checked.plan.most_rank - 1 and len(checked.operators) <= LARGE_GROUP


def _earlier(path: Path, kind: type[Work], fingerprint: str, job: Job) -> Work | None:
    if not path.exists():
        return None
    work = stored.load(path, kind)
    if work.fingerprint != fingerprint:
        job.say("The input or an option of the fit has changed since the earlier run, so the model is fitted anew.")
    return work if work.fingerprint == fingerprint else None


def _fit(
    checked: CheckedInput,
    options: Options,
    job: Job,
    device: torch.device,
    resumed: Checkpoint | None,
    fingerprint: str,
) -> StoredModel:
    particles, known = checked.particles, len(job.warnings)
    with job.stage("Reading the images"):
        images = load_images(checked, options, job, device)
    with job.stage("Reconstructing the consensus"):
        if not has_compiled_code():
            job.say("   The first job on a machine compiles its inner loops, so some stages take a minute longer.")
        start = fitting.with_retries(
            partial(starting_point, checked, images, options, job, device), images, job, "the consensus"
        )
    job.clear_results((names.HALVES, names.FIT, names.INPUT, *(names.CHECKPOINT,) * (resumed is None), *names.RESULTS))
    with job.stage("Fitting the model"), reusing_memory():
        width = particles.reference.width_angstrom
        state = fitting.solve(start.problem, start.means, resumed, fingerprint, images, width, job)
        compare = partial(with_better_poses, start, state, particles, images)
        start, state, pose_test = fitting.with_retries(compare, images, job, "the test of the poses")
    with job.stage("Joining the models of the two half-sets"):
        work = partial(assemble, start, state, checked, images)
        fit, half_records = fitting.with_retries(work, images, job, "the joined model")
        fit = replace(fit, pose_test=pose_test)
        for values in (value for record in (fit, *half_records) for value in vars(record).values()):
            if isinstance(values, np.ndarray):
                fitting.require_finite(torch.from_numpy(values), "the joined model")
        check_pose_changes(fit, checked.refinement, checked.table.particles, job)
        check_rejected_micrographs(fit, checked.table.particles, job)
        mask = start.problem.mask.cpu().numpy()
        if options.sym == "C1" and not checked.expansion and (group := apparent_group(fit.mean, mask)) != "C1":
            job.warn(
                f"The consensus has the symmetry {group}, or nearly. Give --sym {group}: symmetry mates then count as "
                "one state, and the subunits' states, counts and cooperativity are found."
            )
        if options.rank is None and _fills_plan(fit, checked):
            job.caution(
                f"{_BOUNDED} {checked.plan.most_rank} components that could be tried are real, so there may be "
                "more. A smaller --box, or more --max_memory, makes room for them."
            )
        halves = Halves(
            fingerprint=fingerprint,
            input_directory=str(options.in_parts.parent),
            stack_checksums=stack_checksums(particles) if job.is_writer else np.zeros(0, np.uint32),
            input_euler_degrees=particles.euler_degrees,
            input_origin_angstrom=particles.origin_angstrom,
            deviations=images.deviations,
            noise=state.model.noise.cpu().numpy(),
            band=state.model.band,
            mask=mask,
            halves=half_records,
            warnings=tuple(job.warnings[known:]),
            max_dose=options.max_dose,
            max_tilts=options.max_tilts,
            cautions=tuple(text for text in job.warnings[known:] if text in job.cautions),
        )
        if job.is_writer:
            stored.save(job.directory / names.INPUT, describe_input(particles, images.signatures, fingerprint))
            stored.save(job.directory / names.FIT, fit)
            stored.save(job.directory / names.HALVES, halves)  # last: it vouches for the other
            (job.directory / names.CHECKPOINT).unlink(missing_ok=True)
    return StoredModel(fit, halves, images.feeder)
