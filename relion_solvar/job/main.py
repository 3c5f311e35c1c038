"""The main job, stage by stage: files, whitened particles, model, latents, maps, files."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch

from relion_solvar.analysis.embedding import embed
from relion_solvar.analysis.states import Partition
from relion_solvar.io import stored
from relion_solvar.io.results import Fit, Halves, States
from relion_solvar.io.stacks import stack_checksums
from relion_solvar.job import budget, fitting, mapping, names, outputs
from relion_solvar.job.assembly import assemble
from relion_solvar.job.checkpoint import Checkpoint, fingerprint
from relion_solvar.job.context import Job
from relion_solvar.job.devices import select_device
from relion_solvar.job.loading import load_images
from relion_solvar.job.nodes import Node, NodeKind
from relion_solvar.job.options import Options
from relion_solvar.job.partition import partition
from relion_solvar.job.preparation import Task, prepare
from relion_solvar.job.streaming import Feeder
from relion_solvar.kernels.choice import choose_kernel
from relion_solvar.solver.collective import total
from relion_solvar.solver.volumes import resize_mask

Work = TypeVar("Work", Checkpoint, Halves)


@dataclass(frozen=True)
class Fitted:
    fit: Fit
    halves: Halves
    cached: Feeder | None = None  # the images at the working box, if they were read in this run


def run(options: Options, job: Job) -> list[Node]:
    with job.stage("Checking the input"):
        device = select_device(job)
        task = prepare(options, job, device)
        kernel = choose_kernel("trilinear", options.kernel, device, job.warn)
        choose_kernel(options.projector, options.kernel, device, job.warn)
    if options.dry_run:
        return []

    fitted = fitted_model(task, options, job, device)
    fit, used = fitted.fit, fitted.fit.used
    with job.stage("Finding states"):
        found = partition(fit, used, options.states, options.seed, job)
    with job.stage("Making half-maps"):
        shares = np.bincount(found.labels[used]) / used.sum()
        request = mapping.Request(task.particles, fit, fitted.halves, found.centres, shares, used, with_consensus=True)
        if not budget.keeps_cache(task.memory, task.plan, *request.sizes):
            fitted = replace(fitted, cached=None)
        memory = task.memory.less(task.plan.held_bytes if fitted.cached else 0)
        mapping.write_half_maps(request, kernel, fitted.cached, memory, job, device)
        del fitted
        if not job.is_writer:
            return []
        qualities = mapping.write_sums(request, job)
    with job.stage("Embedding the latents"):
        states = _states(fit, found, qualities, options.seed)
    with job.stage("Writing tables and maps"):
        mask = resize_mask(torch.from_numpy(request.halves.mask), fit.box).numpy() if task.mask is None else task.mask
        nodes = outputs.write_particles(job.directory, task.table, fit, states, options.refine_poses)
        nodes += mapping.map_nodes(request, job.directory) + outputs.write_volumes(job.directory, fit, mask)
        outputs.write_model(job.directory, task.table, fit, states)
    with job.stage("Drawing the reports"):
        verdict = _write_reports(task, fit, states, job)
    job.say("\n".join(["", *verdict, ""]))
    return [*nodes, Node(job.directory / names.PDF, NodeKind.PDF)]


def fitted_model(task: Task, options: Options, job: Job, device: torch.device) -> Fitted:
    """The model of an earlier run with the same input and options; otherwise one fitted now, or finished now."""
    mark, directory = fingerprint(options, task), job.directory
    halves = _earlier(directory / names.HALVES, Halves, mark, job) if (directory / names.FIT).exists() else None
    resumed = None if halves else _earlier(directory / names.CHECKPOINT, Checkpoint, mark, job)
    fit = stored.load(directory / names.FIT, Fit) if halves else None
    total(torch.zeros(1))  # every process has read what it needs
    if job.is_writer:
        stale = (names.CHECKPOINT,) if halves else (names.HALVES, names.FIT, *(names.CHECKPOINT,) * (resumed is None))
        outputs.clear(directory, stale + names.RESULTS)
    if halves and fit:
        job.say("The model of the earlier run is kept: the input and the solver's options are the same.")
        for warning in halves.warnings:
            job.warn(warning)
        return Fitted(fit, halves)
    if resumed:
        job.say(f"Resuming after pass {len(resumed.history)} of the earlier run.")
    return _fit(task, options, job, device, resumed, mark)


def _earlier(path: Path, kind: type[Work], mark: str, job: Job) -> Work | None:
    if not path.exists():
        return None
    work = stored.load(path, kind)
    if work.fingerprint != mark:
        job.say("The input or the solver's options have changed since the earlier run, so the model is fitted anew.")
    return work if work.fingerprint == mark else None


def _fit(task: Task, options: Options, job: Job, device: torch.device, resumed: Checkpoint | None, mark: str) -> Fitted:
    particles, known = task.particles, len(job.warnings)
    with job.stage("Reading the images"):
        images = load_images(task, options, job, device)
    with job.stage("Reconstructing the consensus"):
        start = fitting.guarded(partial(fitting.look, task, images, options, job, device), images, job, "the consensus")
    with job.stage("Fitting the model"):
        state = fitting.solve(start, resumed, mark, images, job)
    with job.stage("Joining the halves"):
        work = partial(assemble, start, state, particles, images, options.sym)
        fit, half_fits = fitting.guarded(work, images, job, "joining the halves")
        for values in (value for record in (fit, *half_fits) for value in vars(record).values()):
            if isinstance(values, np.ndarray):
                fitting.require_finite(torch.from_numpy(values), "joining the halves")
        halves = Halves(
            fingerprint=mark,
            input_directory=str(options.in_parts.parent),
            stack_checksums=stack_checksums(particles),
            input_euler_degrees=particles.euler_degrees,
            input_origin_angstrom=particles.origin_angstrom,
            deviations=images.deviations,
            noise=state.model.noise.cpu().numpy(),
            band=state.model.band,
            mask=start.problem.mask.cpu().numpy(),
            halves=half_fits,
            warnings=tuple(job.warnings[known:]),
        )
        if job.is_writer:
            stored.save(job.directory / names.FIT, fit)
            stored.save(job.directory / names.HALVES, halves)  # last: it vouches for the other
            outputs.clear(job.directory, (names.CHECKPOINT,))
    return Fitted(fit, halves, images.feeder)


def _states(fit: Fit, found: Partition, qualities: list[mapping.Quality], seed: int) -> States:
    consensus, *others = qualities
    return States(
        centres=found.centres,
        labels=found.labels,
        distinct=found.distinct,
        umap=embed(fit.latents, seed),
        fsc=np.stack([quality.fsc for quality in others]),
        resolution_angstrom=np.array([quality.resolution_angstrom for quality in others]),
        consensus_fsc=consensus.fsc,
        consensus_resolution_angstrom=consensus.resolution_angstrom,
    )


def _write_reports(task: Task, fit: Fit, states: States, job: Job) -> list[str]:
    """Returns the verdict."""
    from relion_solvar.report.page import write_page
    from relion_solvar.report.pdf import write_pdf
    from relion_solvar.report.summary import summarise, verdict

    images, micrographs = task.table.column("rlnImageName"), task.table.column("rlnMicrographName")
    assert images is not None
    summary = summarise(fit, states, task.particles, images, micrographs, str(job.directory), job.warnings)
    write_pdf(job.directory / names.PDF, summary)
    write_page(job.directory / names.PAGE, summary)
    return verdict(summary)
