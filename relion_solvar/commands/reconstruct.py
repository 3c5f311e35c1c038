"""The follow-up job `reconstruct`: half-maps at given latent points, or of a new number of states."""

import numpy as np

from relion_solvar.data import budget
from relion_solvar.data.images import BYTES_PER_PIXEL
from relion_solvar.errors import SolvarError
from relion_solvar.fourier.disc import pixel_count
from relion_solvar.io.star.files import write_tables
from relion_solvar.kernels.choice import choose_kernel
from relion_solvar.latents.states import automatic_count
from relion_solvar.options.follow_up import ReconstructOptions
from relion_solvar.pipeline import mapping
from relion_solvar.pipeline.comparison import write_sums
from relion_solvar.pipeline.devices import select_device
from relion_solvar.pipeline.partition import nearest_state, partition, rows_for_maps
from relion_solvar.pipeline.plans import announce_needs
from relion_solvar.pipeline.reopening import fitted_input
from relion_solvar.pipeline.subunits import symmetric_request
from relion_solvar.results import names, stored, tables
from relion_solvar.results.finished import open_job
from relion_solvar.results.nodes import Node
from relion_solvar.results.particle_files import write_state_particles
from relion_solvar.results.records import Halves
from relion_solvar.results.subunit_files import on_common_copy
from relion_solvar.runner.context import Job

_FAR = 3.0  # posterior standard deviations from the nearest particles
_RESULTS = (*names.STATE_FILES, names.MODEL_STAR, names.MOVING_MASK)


def run(options: ReconstructOptions, job: Job) -> list[Node]:
    with job.stage("Opening the model"):
        device = select_device(job)
        finished = open_job(options.in_parts, output=job.directory)
        fit, halves = finished.fit, stored.load(finished.directory / names.HALVES, Halves)
        if options.subunit:
            finished.check_subunits("subunit")
        given = fitted_input(finished.directory / names.DATA, fit, halves)
        particles = given.particles
        selected = np.zeros(len(particles), bool)
        selected[finished.rows] = True
        chosen = rows_for_maps(fit, selected, particles.half, job)
        if (counts := np.bincount(particles.half[chosen], minlength=2)).min() == 0:
            raise SolvarError(
                f"{options.in_parts}: half-maps need usable particles in both half-sets, and these have {counts[0]} "
                f"and {counts[1]}. Select more."
            )
    with job.stage("Placing the states"):
        if options.points:
            found, subunits, centres = None, None, finished.latent_points(options.points)
            labels = nearest_state(fit, centres)
            shares = np.full(len(centres), 1 / automatic_count(int(chosen.sum())))
            _warn_of_empty_places(
                centres, fit.latents[chosen], fit.latent_covariance.mean(0, where=chosen[:, None, None]), job
            )
        else:
            found, subunits = partition(fit, given, chosen, options.states, options.seed, job, not options.subunit)
            centres, labels, shares = found.centres, found.labels, np.bincount(found.labels[chosen]) / chosen.sum()
    with job.stage("Making half-maps"):
        memory = budget.Memory.of(job.memory_bytes, len(particles.images), device)
        request = mapping.MapRequest(particles, fit, halves, centres, shares, chosen, with_consensus=False)
        request = symmetric_request(request, found, subunits) if found else request
        kernel = choose_kernel("trilinear", "auto", device, job.warn)
        _check_needs(request, memory, job)
        job.clear_results(_RESULTS)
        mapping.write_half_maps(request, kernel, None, memory, job, device)
        quality, mask_nodes = write_sums(request, finished.directory, job)

    sizes = np.bincount(labels[chosen], minlength=len(centres))
    resolutions = quality.resolution_angstrom, quality.moving_resolution_angstrom
    summary = {
        "general": {"solvarFormatVersion": stored.FORMAT_VERSION},
        "states": tables.state_table(centres, sizes, *resolutions, found, subunits),
        "fsc": tables.shell_table(fit, tables.fsc_columns(quality.fsc, quality.moving_fsc)),
    }
    write_tables(job.directory / names.MODEL_STAR, summary)
    table, rows = on_common_copy(given.table, fit, subunits, chosen)
    nodes = write_state_particles(job.directory, table, np.where(rows, labels, -1), len(centres))
    return mapping.map_nodes(request, job.directory) + nodes + mask_nodes


def _check_needs(request: mapping.MapRequest, memory: budget.Memory, job: Job) -> None:
    """Print the plan, and refuse it if it does not fit."""
    particles = request.particles
    results = budget.output_bytes(particles, len(request.centres), 0, 0)
    need = budget.plan_maps(memory, request.sizes).working_bytes
    cache = len(particles.images) * pixel_count(len(request.fit.mean) // 2 - 1) * BYTES_PER_PIXEL
    need += cache * budget.has_room_beside_maps(memory, cache, request.sizes)
    on_gpu = memory.device is not None
    announce_needs(job, len(particles.images), need * (not on_gpu), results, need * on_gpu)
    budget.check_disk(job.directory, results, "ask for fewer maps", _RESULTS)


def _warn_of_empty_places(centres: np.ndarray, latents: np.ndarray, covariance: np.ndarray, job: Job) -> None:
    precision = np.linalg.inv(covariance)
    for number, centre in enumerate(centres, 1):
        distance = (((latents - centre) @ precision) * (latents - centre)).sum(1)
        if np.quantile(distance, 0.002) > _FAR**2:
            job.warn(
                f"Almost no particle lies near point {number}. Its map is an extrapolation, not an observed state."
            )
