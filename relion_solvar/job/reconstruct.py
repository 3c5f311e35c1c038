"""The follow-up job `reconstruct`: half-maps at given latent points, or of a new number of states."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from relion_solvar.analysis.states import automatic_count
from relion_solvar.errors import SolvarError
from relion_solvar.io import stored
from relion_solvar.io.particles import ParticleSet
from relion_solvar.io.reading import read_particles
from relion_solvar.io.results import Halves
from relion_solvar.io.star import write_tables
from relion_solvar.job import mapping, names, outputs, tables
from relion_solvar.job.context import Job
from relion_solvar.job.devices import select_device
from relion_solvar.job.finished import open_job
from relion_solvar.job.followup_options import ReconstructOptions
from relion_solvar.job.nodes import Node
from relion_solvar.job.partition import nearest_state, partition
from relion_solvar.kernels.choice import choose_kernel

_FAR = 3.0  # posterior standard deviations from the nearest particles


def run(options: ReconstructOptions, job: Job) -> list[Node]:
    with job.stage("Opening the model"):
        device = select_device(job)
        finished = open_job(options.in_parts, output=job.directory)
        fit, halves = finished.fit, stored.load(finished.directory / names.HALVES, Halves)
        particles = _fitted_particles(finished.directory / names.DATA, halves)
        selected = np.zeros(len(particles), bool)
        selected[finished.rows] = True
        chosen = selected & fit.used
        if not chosen.any():
            raise SolvarError(f"{options.in_parts}: none of these particles has a usable image. Select others.")
    with job.stage("Placing the states"):
        if options.points:
            centres = finished.latent_points(options.points)
            labels = nearest_state(fit, centres)
            shares = np.full(len(centres), 1 / automatic_count(int(chosen.sum())))
            _warn_of_empty_places(centres, fit.latents[chosen], fit.latent_covariance[chosen].mean(0), job)
        else:
            found = partition(fit, chosen, options.states, options.seed, job)
            centres, labels, shares = found.centres, found.labels, np.bincount(found.labels[chosen]) / chosen.sum()
    with job.stage("Making half-maps"):
        if job.is_writer:
            outputs.clear(job.directory, (*names.STATE_FILES, names.MODEL_STAR))
        request = mapping.Request(particles, fit, halves, centres, shares, chosen, with_consensus=False)
        mapping.write_half_maps(request, choose_kernel("trilinear", "auto", device, job.warn), None, 0, job, device)
        if not job.is_writer:
            return []
        qualities = mapping.write_sums(request, job)

    sizes = np.bincount(labels[selected], minlength=len(centres))
    summary = {
        "general": {"solvarFormatVersion": stored.FORMAT_VERSION},
        "states": tables.state_table(centres, sizes, np.array([quality.resolution_angstrom for quality in qualities])),
        "fsc": tables.shell_table(fit, {f"solvarStateFsc{k}": quality.fsc for k, quality in enumerate(qualities, 1)}),
    }
    write_tables(job.directory / names.MODEL_STAR, summary)
    nodes = outputs.write_state_particles(job.directory, finished.table, np.where(selected, labels, -1), len(centres))
    return mapping.map_nodes(request, job.directory) + nodes


def _fitted_particles(path: Path, halves: Halves) -> ParticleSet:
    """The main job's input, from its output. Stacks may be named from the project, or from the input's directory."""
    try:
        particles = read_particles(path).particles
    except SolvarError as error:
        try:
            particles = read_particles(path, project_dir=Path(halves.input_directory)).particles
        except SolvarError:
            raise error from None
    return replace(particles, euler_degrees=halves.input_euler_degrees, origin_angstrom=halves.input_origin_angstrom)


def _warn_of_empty_places(centres: np.ndarray, latents: np.ndarray, covariance: np.ndarray, job: Job) -> None:
    precision = np.linalg.inv(covariance)
    for number, centre in enumerate(centres, 1):
        distance = (((latents - centre) @ precision) * (latents - centre)).sum(1)
        if np.quantile(distance, 0.002) > _FAR**2:
            job.warn(
                f"Almost no particle lies near point {number}. Its map is an extrapolation, not an observed state."
            )
