"""logfile.pdf: the verdict, then the evidence for it."""

import warnings
from pathlib import Path

from relion_solvar.io.atomic import atomic_path
from relion_solvar.report.summary import Summary


def write_pdf(path: Path, summary: Summary) -> None:
    """Write the PDF, whole or not at all. Equal results give equal bytes."""
    from matplotlib import style
    from matplotlib.backends.backend_pdf import PdfPages

    from relion_solvar.report.pdf import conditions, junk, model, particles, parts, states, subunits, surfaces, text
    from relion_solvar.report.pdf.layout import STYLE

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
    metadata = {"Title": "relion_solvar", "CreationDate": None}
    with style.context(["default", STYLE]), warnings.catch_warnings(), atomic_path(path) as partial:
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in a user's file name
        with PdfPages(partial, metadata=metadata) as document:
            for section in sections:
                for figure in section(summary):
                    document.savefig(figure)
