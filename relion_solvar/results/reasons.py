"""Why each row was rejected: as a word for the page, and as a number for latents.star, whose columns are numeric."""

import numpy as np

from relion_solvar.results.records import Fit
from relion_solvar.solver.history import Fault

KEPT, UNREADABLE, UNKNOWN = "kept", "unreadable", "unknown"
NUMBERS = {KEPT: 0, "empty": 1, "no_detail": 2, "extra_density": 3, UNREADABLE: 4, UNKNOWN: 5}


def reasons(fit: Fit) -> np.ndarray:
    """(n,) text: one of the words above, or a Fault's name in lower case. Jobs of release 0.1 stored no faults."""
    words = np.array([each.name.lower() if each else UNKNOWN for each in Fault], object)
    rejected = UNKNOWN if fit.fault is None else words[fit.fault]
    return np.where(fit.used, np.where(fit.outlier, rejected, KEPT), UNREADABLE).astype(object)
