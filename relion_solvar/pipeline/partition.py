"""States for some rows of a fit, the same in every process."""

from dataclasses import replace

import numpy as np
import torch

from relion_solvar.latents.kmeans import nearest
from relion_solvar.latents.shapes import Partition
from relion_solvar.latents.states import find_states
from relion_solvar.results.records import Fit
from relion_solvar.runner.context import Job
from relion_solvar.solver.collective import from_writer


def rows_for_maps(fit: Fit, selected: np.ndarray, half: np.ndarray, job: Job) -> np.ndarray:
    """(n,) bool: the `selected` rows less the rejected ones. `half` (n,) is each row's half-set, 0 or 1.

    Whoever selects nothing but rejected rows wants to see them, so then they stay.
    """
    usable, kept = selected & fit.used, selected & ~fit.outlier
    for rows in (kept, usable):
        if np.bincount(half[rows], minlength=2).min() > 0:
            if rows is usable:
                job.warn("All particles of a half-set were rejected, so the maps are made with the rejected ones.")
            return rows
    return usable


def partition(fit: Fit, chosen: np.ndarray, count: int | None, seed: int, job: Job) -> Partition:
    """States of the `chosen` (n,) rows. Every other row is labelled with the nearest.

    They are divided only along supported components, as the maps ignore the others.
    """
    scale = np.sqrt(fit.eigenvalues) * fit.supported
    found = find_states(fit.latents, fit.latent_covariance, count, seed, scale, np.flatnonzero(chosen))
    if fit.misfit:
        found = replace(found, finding=replace(found.finding, verdict="undecided"))
    if count not in (None, len(found.centres)):
        job.warn(f"Nothing varies, so there is one state and not {count}.")
    # Processes round differently, and so may differ even in the number of states. All make maps of the writer's.
    states = int(from_writer(torch.tensor([len(found.centres)])))
    centres = from_writer(torch.tensor(np.resize(found.centres, (states, fit.rank)), dtype=torch.float64)).numpy()
    labels = nearest_state(fit, centres)
    labels[chosen] = from_writer(torch.tensor(found.labels, dtype=torch.int64)).numpy()
    return replace(found, centres=centres, labels=labels)


def nearest_state(fit: Fit, centres: np.ndarray) -> np.ndarray:
    """(n,) for each row, the one of the (K, r) `centres` whose map is closest to its own."""
    scale = np.sqrt(fit.eigenvalues / fit.eigenvalues.max(initial=1e-300)) * (fit.supported | ~fit.supported.any())
    return nearest(fit.latents * scale, centres * scale) if fit.rank else np.zeros(len(fit.used), int)
