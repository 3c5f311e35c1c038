"""Why each row was rejected, in the words of latents.star."""

import numpy as np

from relion_solvar.results.records import Fit
from relion_solvar.solver.history import Fault

KEPT, UNREADABLE, UNKNOWN = "kept", "unreadable", "unknown"


def reasons(fit: Fit) -> np.ndarray:
    """(n,) text: one of the words above, or a Fault's name in lower case. Jobs of release 0.1 stored no faults."""
    words = np.array([each.name.lower() if each else UNKNOWN for each in Fault], object)
    rejected = UNKNOWN if fit.fault is None else words[fit.fault]
    return np.where(fit.used, np.where(fit.outlier, rejected, KEPT), UNREADABLE).astype(object)
