"""The follow-up job `compare`: the populations in each condition of an experiment. It reads no images."""

import numpy as np

from relion_solvar.conditions.sampling import MOST_IN_ALL, ROW_BYTES
from relion_solvar.errors import SolvarError
from relion_solvar.io.particles.conditions import Membership, read_conditions
from relion_solvar.io.star.files import write_tables
from relion_solvar.options.follow_up import CompareOptions
from relion_solvar.pipeline.conditions import compare_conditions, counted, most_conditions
from relion_solvar.pipeline.plans import announce_needs
from relion_solvar.report.condition_text import condition_sentences, profile_sentences
from relion_solvar.results import names, stored
from relion_solvar.results.condition_tables import condition_tables, general_fields
from relion_solvar.results.finished import FinishedJob, open_job
from relion_solvar.results.nodes import Node, NodeKind
from relion_solvar.runner.context import Job


def run(options: CompareOptions, job: Job) -> list[Node]:
    from relion_solvar.report.pdf.conditions import write_comparison, write_figures

    with job.stage("Opening the model"):
        finished = open_job(options.in_parts, output=job.directory)
        membership = _membership(finished, options, job)
        rows = len(finished.table)
        announce_needs(job, rows, ROW_BYTES * min(rows, MOST_IN_ALL) + finished.fit.latent_covariance.nbytes, 0)
    with job.stage("Comparing the conditions"):
        found, profile = compare_conditions(finished.fit, finished.states, finished.table.particles, membership)
    assert found is not None
    verdict = [*condition_sentences(found, "conditions"), *profile_sentences(profile)]
    general = {"solvarFormatVersion": stored.FORMAT_VERSION, **general_fields(found, profile)}
    with job.stage("Writing the tables and plots"):
        job.clear_results((names.MODEL_STAR, names.PDF, names.FIGURES))
        write_tables(job.directory / names.MODEL_STAR, {"general": general, **condition_tables(found, profile)})
        write_comparison(job.directory / names.PDF, verdict, job.warnings, found, profile)
        write_figures(job.directory / names.FIGURES, found, profile)
    job.say("\n".join(["", *verdict, ""]))
    return [Node(job.directory / name, NodeKind.PDF) for name in (names.PDF, names.FIGURES)]


def _membership(finished: FinishedJob, options: CompareOptions, job: Job) -> Membership:
    """Of the rows that count. Too few or too many conditions are refused."""
    given, chosen = read_conditions(finished.table, options.by, options.patterns), np.zeros(len(finished.table), bool)
    chosen[finished.rows] = True
    kept = counted(finished.fit, finished.states)
    if not chosen[kept].all():
        job.warn("These particles are a selection. If it was by state or by latents, their populations are biased.")
    membership = given.among(chosen & kept)
    count = len(membership.names)
    if (most := most_conditions(finished.states)) < 2:
        raise SolvarError(f"{finished.directory}: has too many states to compare. Continue it with fewer --states.")
    if not 2 <= count <= most:
        source = "--micrographs" if options.patterns else f"--by {options.by}" if options.by else "the optics table"
        raise SolvarError(
            f"{options.in_parts}: {source} gives {count:,} condition{'s' * (count != 1)}, and 2 to {most} can be "
            "compared. Name a column with a value for each condition (--by), or give patterns of the micrographs' "
            "names (--micrographs)."
        )
    for name in (each for each in given.names if each not in membership.names):
        job.warn(f"The condition {name!r} is left out, as none of its particles was kept.")
    if outside := int((chosen & (given.condition < 0)).sum()):
        job.warn(f"{outside:,} particles match no pattern of --micrographs, and are left out.")
    for name in membership.names:
        rejected = finished.fit.outlier[chosen & given.rows_in([name])].sum()
        job.say(f"   {name}: {membership.rows_in([name]).sum():,} particles, beside {rejected:,} that were rejected")
    return membership
