"""The follow-up job `flex`: one map of the whole molecule, with every motion undone."""

import numpy as np

from relion_solvar.data.images import density_unit
from relion_solvar.data.sharding import own_rows
from relion_solvar.flex import refinement
from relion_solvar.kernels.choice import choose_kernel
from relion_solvar.options.domain import FlexOptions
from relion_solvar.pipeline.devices import select_device
from relion_solvar.pipeline.domain import images, search
from relion_solvar.pipeline.domain.rounds import fingerprint_of
from relion_solvar.pipeline.flex import rounds, start, writing
from relion_solvar.pipeline.partition import on_writer
from relion_solvar.results import flex_files
from relion_solvar.results.nodes import Node
from relion_solvar.runner.context import Job

_VIEW_BYTES = 5000  # each patch's placement and evidence, for one half at a time


def run(options: FlexOptions, job: Job) -> list[Node]:
    with job.stage("Opening the model"):
        device = select_device(job)
        finished, halves, given = search.open_model(options, job)
        fit, particles = finished.fit, given.particles
        rows, written = search.good_rows(options, finished, particles.half), 4 * writing.WRITTEN_MAPS * fit.box**3
        demands = images.Demands(
            refinement.ROUND_BANDS, refinement.held_bytes, _VIEW_BYTES, written, flex_files.RESULTS
        )
        plan = images.plan_images(particles, fit, halves, rows, demands, options, job, device)
    with job.stage("Dividing the molecule into patches"):
        both = images.half_views(particles, fit, halves, rows)
        first = on_writer(job, lambda: start.start(options, finished, halves, np.flatnonzero(rows), both))
    job.clear_results(flex_files.RESULTS)
    with job.stage("Reading the images"):
        feeder = images.cached_images(particles, halves, both, plan, options, job, device)
    with job.stage("Fitting the deformation of each image"):
        kernel = choose_kernel("trilinear", "auto", device, job.warn)
        at_home = [half.views.primary & (finished.states.labels[half.views.particle] == first.state) for half in both]
        own = images.half_images(halves, both, own_rows(particles, job.process, job.processes), feeder)
        work = rounds.Rounds(kernel, own, at_home, first, feeder, job)
        fingerprint = fingerprint_of(finished, halves, both, first.patches.pieces, first.state)
        estimate = work.refine(plan.rounds, fingerprint)
    with job.stage("Making half-maps"):
        if not plan.cache_serves_maps:
            work.read_from(images.streamed_images(particles, halves, plan.maps, device))
        del feeder, own
        unit = fit.sign * density_unit(particles, halves.deviations)
        flexed, consensus = (maps.mul_(unit) for maps in work.finish(estimate, plan.maps))
        del work
    if not job.is_writer:
        return []
    with job.stage("Comparing with the consensus, and writing the results"):
        return writing.write_results(fit, halves, first, estimate.deformations, flexed, consensus, job)
