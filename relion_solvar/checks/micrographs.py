"""Which micrograph or tomogram each particle is from, and which of them lost nearly all their particles."""

import numpy as np
from scipy.stats import binom

from relion_solvar.io.particles.labels import MICROGRAPH_NAME
from relion_solvar.io.star.table import Table
from relion_solvar.io.tomography.labels import SERIES_NAME
from relion_solvar.results.records import Fit
from relion_solvar.runner.context import Job

_RUN = 50  # consecutive rows that stand for a micrograph where the file names none, as files keep them together
_WHOLESALE = 0.9  # of a micrograph's particles
_CHANCE = 0.01  # with which any micrograph would lose as many, were the rejected ones spread evenly
_LISTED = 20


def micrographs(rows: Table) -> tuple[str | None, np.ndarray]:
    """The label that tells the rows' micrographs apart, if any does, and (n,) their numbers from 0."""
    for label in (SERIES_NAME, MICROGRAPH_NAME):
        if label in rows and 0 < (codes := rows.codes(label)).max() < len(rows) / 2:
            return label, codes
    return None, np.arange(len(rows)) // _RUN


def check_rejected_micrographs(fit: Fit, rows: Table, job: Job) -> None:
    """After the fit: name those that were rejected wholesale."""
    label, micrograph = micrographs(rows)
    sizes, lost = (np.bincount(micrograph, chosen) for chosen in (fit.used, fit.used & fit.outlier))
    unlikely = binom.sf(lost - 1, sizes, lost.sum() / sizes.sum()) < _CHANCE / len(sizes)
    found = np.flatnonzero(unlikely & (lost >= _WHOLESALE * sizes))
    if not len(found):
        return
    first = np.unique(micrograph, return_index=True)[1][found[:_LISTED]]
    names = list(rows.text(label)[first]) if label else [f"rows {row + 1} to {row + _RUN}" for row in first]
    kind = {SERIES_NAME: "tilt series", MICROGRAPH_NAME: "micrographs", None: "stretches of the file"}[label]
    more = f", and {len(found) - _LISTED:,} more" * (len(found) > _LISTED)
    job.caution(
        f"Nearly all particles were rejected in {len(found):,} of the {len(sizes):,} {kind}: {', '.join(names)}{more}. "
        "Check their CTF, alignment and poses. If they are good, give them an optics group of their own, or use "
        "--reject_junk no."
    )
