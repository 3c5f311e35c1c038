"""The select job: some of a finished job's particles, as a STAR file."""

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.io.limits import ROW_BYTES
from relion_solvar.io.particles.conditions import read_conditions
from relion_solvar.options.follow_up import SelectOptions
from relion_solvar.pipeline.plans import announce_needs
from relion_solvar.report.selection import apply_selection
from relion_solvar.results import names
from relion_solvar.results.finished import FinishedJob, open_job, record_selection
from relion_solvar.results.nodes import Node
from relion_solvar.results.particle_files import write_rows
from relion_solvar.results.subunit_files import on_common_copy
from relion_solvar.runner.context import Job


def run(options: SelectOptions, job: Job) -> list[Node]:
    finished = open_job(options.in_parts, output=job.directory)
    path = job.directory / names.SELECTED
    with job.stage("Selecting particles"):
        chosen = np.ones(len(finished.fit.used), bool)
        for name, meets in _criteria(options, finished).items():
            job.say(f"   {meets[finished.rows].sum():,} particles meet {name}")
            chosen &= meets
        if options.invert:
            chosen = ~chosen
        if options.outliers != "keep":
            chosen &= finished.fit.outlier == (options.outliers == "only")
        table = finished.table
        if options.state and not options.invert:
            table, chosen = on_common_copy(table, finished.fit, finished.states.subunits, chosen)
        rows = finished.rows[chosen[finished.rows]]
        if not len(rows):
            raise SolvarError(f"No particle of {options.in_parts} meets all the criteria. Widen them, or drop one.")
        announce_needs(job, len(finished.table), 0, ROW_BYTES * len(rows))
        job.clear_results((names.ORIGIN, names.SELECTED, names.optimisation_set(names.SELECTED)))
        nodes = write_rows(path, table, rows)
        record_selection(job.directory, finished, rows)
    job.say(f"Selected {len(rows):,} of {len(finished.rows):,} particles: {path}")
    if options.outliers == "keep" and (rejected := int(finished.fit.outlier[rows].sum())):
        job.warn(f"{rejected:,} of them were rejected, and are in no state's maps. --outliers drop leaves them out.")
    return nodes


def _criteria(options: SelectOptions, finished: FinishedJob) -> dict[str, np.ndarray]:
    """For each flag that was given, which particles (n,) meet it."""
    fit, states = finished.fit, finished.states
    criteria = {}
    if options.state:
        finished.check_states("state", options.state)
        criteria["--state"] = np.isin(states.labels + 1, options.state)
    if options.subunits:
        counts = finished.check_subunits("subunits").counts
        if counts is None:
            raise SolvarError(f"{finished.directory} has no counts of subunits. Give --state or --range instead.")
        criteria["--subunits"] = np.isin(counts.likeliest, options.subunits)
    if options.ranges:
        finished.check_components("range", [number for number, _, _ in options.ranges])
        within = [(low <= fit.latents[:, j - 1]) & (fit.latents[:, j - 1] < high) for j, low, high in options.ranges]
        criteria["--range"] = np.all(within, axis=0) & fit.used
    if options.selection:
        criteria["--selection"] = np.any([apply_selection(path, fit, states) for path in options.selection], axis=0)
    if options.condition:
        conditions = read_conditions(finished.table, options.by, options.patterns)
        criteria["--condition"] = conditions.rows_in(options.condition)
    return criteria
