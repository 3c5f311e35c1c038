"""The trajectory job: the linear model's maps along a path through the latents, and two ways to play them."""

import numpy as np

from relion_solvar.data.budget import check_disk
from relion_solvar.errors import SolvarError
from relion_solvar.io.atomic import write_text
from relion_solvar.io.maps import write_map
from relion_solvar.io.star.files import write_tables
from relion_solvar.latents.paths import PERCENTILES, along_curve, likeliest_path
from relion_solvar.latents.shapes import Continuum
from relion_solvar.options.follow_up import TrajectoryOptions
from relion_solvar.pipeline.plans import announce_needs
from relion_solvar.report.animation import series_script, write_gif
from relion_solvar.results import names
from relion_solvar.results.finished import FinishedJob, open_job
from relion_solvar.results.nodes import Node, NodeKind
from relion_solvar.runner.context import Job

_MAPS_HELD = 6  # while one is resized and written


def run(options: TrajectoryOptions, job: Job) -> list[Node]:
    finished = open_job(options.in_parts, output=job.directory)
    fit = finished.fit
    outputs = (names.TRAJECTORY_STAR, names.TRAJECTORY_SCRIPT, names.TRAJECTORY_GIF)
    star, script, gif = (job.directory / name for name in outputs)
    with job.stage("Finding the path"):
        path, is_loop = _find_path(options, finished, job)
        map_bytes = 4 * fit.box**3
        announce_needs(job, len(fit.used), _MAPS_HELD * map_bytes + 2 * fit.components.nbytes, len(path) * map_bytes)
        check_disk(job.directory, len(path) * map_bytes, "lower --frames", (names.FRAMES,))
    job.clear_results((*outputs, names.FRAMES))
    frames = [names.frame(number + 1) for number in range(len(path))]
    with job.stage("Writing the maps"):
        for done, (name, latent) in enumerate(zip(frames, path, strict=True), 1):
            write_map(job.directory / name, finished.map_at(latent), fit.pixel_size_angstrom)
            job.progress(done / len(path))
        columns = {f"solvarLatent{j + 1}": path[:, j] for j in range(fit.rank)}
        write_tables(star, {"trajectory": {"solvarMap": frames, **columns}})
        write_text(script, series_script(frames, fit.mean, is_loop))
        write_gif(gif, fit.mean, fit.components, path, is_loop)
    job.say(f"Open {script} in ChimeraX, or {gif} in a browser.")
    return [Node(job.directory / name, NodeKind.MAP) for name in frames]


def _find_path(options: TrajectoryOptions, finished: FinishedJob, job: Job) -> tuple[np.ndarray, bool]:
    """The latent point (frames, r) of each map, and whether the last leads back to the first."""
    fit, centres = finished.fit, finished.states.centres
    if not fit.rank:
        raise SolvarError(f"{finished.directory} found no variability, so there is no trajectory. See its logfile.pdf.")
    rows = finished.rows[~fit.outlier[finished.rows]]
    if not len(rows):
        raise SolvarError(f"{options.in_parts} holds only outliers, which trace no path. Select other particles.")

    if options.between or (options.component is None and len(centres) > 1):
        finished.check_states("between", options.between or ())
        if not fit.supported.any():
            job.warn("The half-sets support no component of this model, so the trajectory shows noise.")
        first, last = options.between or (1, len(centres))
        ends, scale = centres[[first - 1, last - 1]], np.sqrt(fit.eigenvalues)
        line = _line(finished, options.between)
        if line is None or line.path is None:
            job.say(f"   The maps follow the likeliest path from state {first} to state {last}.")
            return likeliest_path(
                fit.latents, fit.latent_covariance, ends, options.frames, scale, options.seed, rows
            ), False
        if options.between:
            job.say(f"   The maps follow the continuum from state {first} to state {last}.")
            return along_curve(line.path, line.closed, ends, options.frames, scale), False
        way = "round the loop" if line.closed else "from end to end of the continuum"
        job.say(f"   The maps go {way}, through states {line.first + 1} to {line.last + 1}.")
        return along_curve(line.path, line.closed, None, options.frames, scale), line.closed

    number = options.component or 1
    finished.check_components("component", [number])
    if not fit.supported[number - 1]:
        job.warn(f"The half-sets do not support component {number}, so the trajectory shows noise.")
    low, high = np.percentile(fit.latents[rows, number - 1], PERCENTILES)
    job.say(f"   The maps follow component {number}, from {low:.2f} to {high:.2f} standard deviations.")
    return np.outer(np.linspace(low, high, options.frames), np.eye(fit.rank)[number - 1]), False


def _line(finished: FinishedJob, between: tuple[int, ...] | None) -> Continuum | None:
    """The continuum with one degree of freedom and the most states, of those that hold the states `between`.

    It describes all particles, so a selection that leaves out any but rejected ones has none.
    """
    if not np.delete(finished.fit.outlier, finished.rows).all():
        return None
    lines = [
        each
        for each in finished.states.continua
        if each.path is not None and all(each.first < number <= each.last + 1 for number in between or ())
    ]
    return max(lines, key=lambda each: each.last - each.first, default=None)
