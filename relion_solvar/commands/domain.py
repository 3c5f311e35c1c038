"""The follow-up job `domain`: find the part that moves as one body, and reconstruct it with its motion undone."""

from functools import partial

import numpy as np

from relion_solvar.domain import refinement
from relion_solvar.kernels.choice import choose_kernel
from relion_solvar.options.domain import DomainOptions
from relion_solvar.pipeline.devices import select_device
from relion_solvar.pipeline.domain import images, rounds, search, subtraction, writing
from relion_solvar.pipeline.partition import on_writer
from relion_solvar.results import domain_files
from relion_solvar.results.nodes import Node
from relion_solvar.runner.context import Job

_WRITTEN_MAPS = 6  # two half-maps, their sum, the body and two masks
_VIEW_BYTES = 1500  # a view's placements and evidence


def run(options: DomainOptions, job: Job) -> list[Node]:
    with job.stage("Opening the model"):
        device = select_device(job)
        finished, halves, given = search.open_model(options, job)
        finished, halves = search.on_one_subunit(finished, halves, job)
        fit = finished.fit
        search.check_subtraction(options, given.particles)
        choice = search.read_choice(options, finished, given.particles.reference, job)
        rows = search.good_rows(options, finished, given.particles.half)
        written = 4.0 * _WRITTEN_MAPS * fit.box**3 + 1500 * len(rows)
        written += subtraction.stack_bytes(given.particles, rows & options.subtract)
        demands = images.Demands(
            refinement.ROUND_BANDS, refinement.held_bytes, _VIEW_BYTES, written, domain_files.RESULTS
        )
        plan = images.plan_images(given.particles, fit, halves, rows, demands, options, job, device)
    with job.stage("Finding the domain"):
        # The writer searches, so that all processes have the very same domain.
        found = on_writer(job, lambda: search.search(options, finished, halves, np.flatnonzero(rows), choice, job))
    job.clear_results(domain_files.RESULTS)
    with job.stage("Reading the images"):
        start = [
            images.placed_views(half, found.domain) for half in images.half_views(given.particles, fit, halves, rows)
        ]
        feeder = images.cached_images(given.particles, halves, start, plan, options, job, device)
    with job.stage("Placing the domain in each image"):
        kernel = choose_kernel("trilinear", "auto", device, job.warn)
        work = rounds.Rounds(kernel, given.particles, halves, found.domain, start, feeder, job)
        fingerprint = rounds.fingerprint_of(finished, halves, start, found.domain.inside, found.domain.reference)
        estimate = work.refine(plan.rounds, fingerprint)
    with job.stage("Making half-maps"):
        if not plan.cache_serves_maps:
            work.read_from(images.streamed_images(given.particles, halves, plan.maps, device))
            del feeder
        result = work.finish(estimate, plan.maps)
    with job.stage("Measuring how far the domain goes"):
        extent = work.extent(estimate, result, plan.rounds[-1].sampling, options.seed)
    if not job.is_writer:
        return []
    with job.stage("Writing the results"):
        bodies = result.body_maps.to(device)
        subtract = partial(subtraction.write_stacks, kernel, given.particles, halves, start, bodies, plan.maps, job)
        return writing.write_results(
            finished, given, halves, found, start, result, extent, subtract if options.subtract else None, job
        )
