"""The main job, stage by stage: files, whitened particles, model, latents, maps, files."""

from dataclasses import replace

import numpy as np
import torch

from relion_solvar.data import budget
from relion_solvar.io.atomic import write_text
from relion_solvar.kernels.choice import choose_kernel
from relion_solvar.latents.embedding import umap_positions
from relion_solvar.latents.shapes import Partition
from relion_solvar.options.main_job import Options
from relion_solvar.pipeline import mapping
from relion_solvar.pipeline.comparison import Quality, write_sums
from relion_solvar.pipeline.conditions import with_conditions
from relion_solvar.pipeline.devices import select_device
from relion_solvar.pipeline.model import StoredModel, fitted_model
from relion_solvar.pipeline.partition import partition, rows_for_maps
from relion_solvar.pipeline.parts import parts_of
from relion_solvar.pipeline.preparation import CheckedInput, prepare
from relion_solvar.pipeline.subunits import symmetric_request
from relion_solvar.results import names, outputs
from relion_solvar.results.nodes import Node, NodeKind
from relion_solvar.results.particle_files import write_particles
from relion_solvar.results.records import Fit, States
from relion_solvar.results.subunit_files import write_subunits
from relion_solvar.runner.context import Job
from relion_solvar.subunits.shapes import Subunits


def run(options: Options, job: Job) -> list[Node]:
    with job.stage("Checking the input"):
        device = select_device(job)
        checked = prepare(options, job, device)
    if options.dry_run:
        return []
    model = fitted_model(checked, options, job, device)
    with job.stage("Finding states"):
        chosen = rows_for_maps(model.fit, model.fit.used, checked.particles.half, job)
        found, subunits = partition(model.fit, checked, chosen, options.states, options.seed, job)
    with job.stage("Making half-maps"):
        request = _write_half_maps(checked, model, found, subunits, chosen, job, device)
    return _write_results(checked, model.fit, request, found, subunits, job) if job.is_writer else []


def _write_half_maps(
    checked: CheckedInput,
    model: StoredModel,
    found: Partition,
    subunits: Subunits | None,
    chosen: np.ndarray,
    job: Job,
    device: torch.device,
) -> mapping.MapRequest:
    """Takes the cache of images from the model, so that its memory is free as soon as it can be."""
    cached, model.cached = model.cached, None
    shares = np.bincount(found.labels[chosen]) / chosen.sum()
    request = mapping.MapRequest(checked.particles, model.fit, model.halves, found.centres, shares, chosen, True)
    request = symmetric_request(request, found, subunits)
    if not budget.has_room_beside_maps(checked.memory, checked.plan.held_bytes, request.sizes):
        cached = None
    memory = checked.memory.less(checked.plan.held_bytes if cached else 0)
    kernel = choose_kernel("trilinear", checked.options.kernel, device, job.warn)
    mapping.write_half_maps(request, kernel, cached, memory, job, device)
    return request


def _write_results(
    checked: CheckedInput, fit: Fit, request: mapping.MapRequest, found: Partition, subunits: Subunits | None, job: Job
) -> list[Node]:
    """The stages that the writer does alone."""
    options = checked.options
    with job.stage("Comparing the half-maps and computing the UMAP"):
        quality, mask_nodes = write_sums(request, job.directory, job)
        states = _states(fit, found, quality, options.seed)
    with job.stage("Finding the parts that vary"):
        parts, couplings = parts_of(fit, request.halves.mask, request.chosen, found.finding, subunits, options, job)
        states = replace(states, parts=parts, couplings=couplings, subunits=subunits)
    groups = ", and comparing the optics groups" * (len(checked.particles.groups) > 1)
    with job.stage(f"Looking for a free-energy profile{groups}"):
        states = with_conditions(fit, states, checked.table)
    with job.stage("Writing tables and maps"):
        mask = request.halves.mask if checked.mask is None else checked.mask
        nodes = write_particles(job.directory, checked.table, fit, states, options.refine_poses)
        nodes += mapping.map_nodes(request, job.directory) + outputs.write_volumes(job.directory, fit, mask)
        mask_nodes += outputs.write_part_masks(job.directory, fit, states)
        nodes += write_subunits(job.directory, checked.table, fit, subunits) if subunits else []
        outputs.write_model(job.directory, checked.table, fit, states)
    with job.stage("Drawing the reports"):
        verdict = _write_reports(checked, fit, states, job)
    job.say("\n".join(["", *verdict, ""]))
    return [*nodes, *mask_nodes, Node(job.directory / names.PDF, NodeKind.PDF)]


def _states(fit: Fit, found: Partition, quality: Quality, seed: int) -> States:
    """`quality` is that of the consensus, then of each state."""
    return States(
        centres=found.centres,
        labels=found.labels,
        distinct=found.distinct,
        umap=umap_positions(fit.latents, seed),
        fsc=quality.fsc[1:],
        resolution_angstrom=quality.resolution_angstrom[1:],
        consensus_fsc=quality.fsc[0],
        consensus_resolution_angstrom=float(quality.resolution_angstrom[0]),
        classes=found.classes,
        continua=found.continua,
        population=found.population,
        population_error=found.population_error,
        moving_fsc=quality.moving_fsc[1:],
        moving_resolution_angstrom=quality.moving_resolution_angstrom[1:],
        finding=found.finding,
    )


def _write_reports(checked: CheckedInput, fit: Fit, states: States, job: Job) -> list[str]:
    """Returns the verdict."""
    from relion_solvar.report.methods import methods_paragraph
    from relion_solvar.report.page import write_page
    from relion_solvar.report.part_text import chimerax_script
    from relion_solvar.report.pdf.main import write_pdf
    from relion_solvar.report.summary import narrowing, summarise, verdict

    images, micrographs = checked.table.column("rlnImageName"), checked.table.column("rlnMicrographName")
    assert images is not None
    notes = job.warnings, job.cautions, narrowing(checked.options, fit)
    summary = summarise(fit, states, checked.particles, images, micrographs, str(job.directory), *notes)
    write_pdf(job.directory / names.PDF, summary)
    write_page(job.directory / names.PAGE, summary)
    write_text(job.directory / names.METHODS, methods_paragraph(summary, checked.options))
    write_text(job.directory / names.SCRIPT, chimerax_script(fit, states))
    return verdict(summary)
