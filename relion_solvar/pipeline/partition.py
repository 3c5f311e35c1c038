"""States for some rows of a fit, the same in every process."""

import numpy as np
import torch

from relion_solvar.latents.kmeans import nearest
from relion_solvar.latents.states import Partition, find_states
from relion_solvar.results.records import Fit
from relion_solvar.runner.context import Job
from relion_solvar.solver.collective import sum_over_processes


def partition(fit: Fit, chosen: np.ndarray, count: int | None, seed: int, job: Job) -> Partition:
    """States of the `chosen` (n,) rows. Outliers shape none of them, and join the nearest as all other rows do."""
    shaping = chosen & ~fit.outlier
    shaping = shaping if shaping.sum() >= (count or 1) else chosen
    found = find_states(fit.latents[shaping], fit.latent_covariance[shaping], count, seed, np.sqrt(fit.eigenvalues))
    if count not in (None, len(found.centres)):
        job.warn(f"Nothing varies, so there is one state and not {count}.")
    centres = sum_over_processes(torch.tensor(found.centres) * job.is_writer).numpy()
    labels = nearest_state(fit, centres)
    labels[shaping] = found.labels
    return Partition(centres, labels, found.distinct)


def nearest_state(fit: Fit, centres: np.ndarray) -> np.ndarray:
    """(n,) for each row, the one of the (K, r) `centres` whose map is closest to its own."""
    scale = np.sqrt(fit.eigenvalues / fit.eigenvalues.max(initial=1e-300))
    return nearest(fit.latents * scale, centres * scale) if fit.rank else np.zeros(len(fit.used), int)
