"""logfile.pdf: the verdict, then the evidence for it."""

from pathlib import Path

from relion_solvar.report.pdf import conditions, junk, model, particles, parts, states, subunits, surfaces, text
from relion_solvar.report.pdf.layout import write_pages
from relion_solvar.report.summary import Summary


def write_pdf(path: Path, summary: Summary) -> None:
    sections = (
        text.verdict_pages,
        surfaces.surface_pages,
        parts.part_pages,
        subunits.subunit_pages,
        model.evidence_pages,
        particles.latent_pages,
        model.slice_pages,
        states.state_pages,
        conditions.condition_pages,
        text.table_pages,
        particles.pose_pages,
        junk.junk_pages,
        model.convergence_pages,
    )
    write_pages(path, "relion_solvar", (page for section in sections for page in section(summary)))
