"""States for some rows of a fit, the same in every process."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
import torch.distributed

from relion_solvar.io.particles.half_sets import image_units
from relion_solvar.io.particles.labels import TUBE
from relion_solvar.io.particles.reading import Input
from relion_solvar.latents.kmeans import nearest
from relion_solvar.latents.populations import for_clusters
from relion_solvar.latents.shapes import Partition
from relion_solvar.latents.states import find_states
from relion_solvar.pipeline.preparation import CheckedInput
from relion_solvar.pipeline.subunits import in_selection, symmetric_states
from relion_solvar.results.records import Fit
from relion_solvar.runner.context import Job
from relion_solvar.subunits.shapes import Subunits

Result = TypeVar("Result")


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


def partition(
    fit: Fit,
    given: Input | CheckedInput,
    chosen: np.ndarray,
    count: int | None,
    seed: int,
    job: Job,
    patterns: bool = True,
) -> tuple[Partition, Subunits | None]:
    """States of the `chosen` (n,) rows. Every other row is labelled too.

    Unless their `count` is given, those of a symmetric molecule are its `patterns`, or else those of one subunit.
    """

    def work() -> tuple[Partition, Subunits | None]:
        # A selection may lack some of the subunit's states, so those are found in all the particles.
        every = chosen | ~fit.outlier
        found, subunits = symmetric_states(fit, every, seed, patterns) if fit.copies else (None, None)
        if found and subunits and count is None:
            if (every == chosen).all():
                return found, subunits
            if subunits.patterns or not patterns:
                return in_selection(found, subunits, chosen)
        found = _with_copies_counted_once(_plain_states(fit, chosen, count, seed), given, chosen)
        return found, subunits and replace(subunits, patterns=None, are_states=False)

    # Processes round differently, and so may differ even in the number of states. All make maps of the writer's.
    found, subunits = on_writer(job, work)
    if count not in (None, len(found.centres)):
        job.warn(f"Nothing varies, so there is one state and not {count}.")
    return found, subunits


def on_writer(job: Job, work: Callable[[], Result]) -> Result:
    """The writer does the `work`, and every process gets its result."""
    shared = [work() if job.is_writer else None]
    if job.processes > 1:
        torch.distributed.broadcast_object_list(shared, device=torch.device("cpu"))
    assert shared[0] is not None
    return shared[0]


def _plain_states(fit: Fit, chosen: np.ndarray, count: int | None, seed: int) -> Partition:
    """They are divided only along supported components, as the maps ignore the others."""
    scale = np.sqrt(fit.eigenvalues) * fit.supported
    found = find_states(fit.latents, fit.latent_covariance, count, seed, scale, np.flatnonzero(chosen))
    if fit.misfit:
        found = replace(found, finding=replace(found.finding, verdict="undecided"))
    labels = nearest_state(fit, found.centres)
    labels[chosen] = found.labels
    return replace(found, labels=labels)


def _with_copies_counted_once(found: Partition, given: Input | CheckedInput, chosen: np.ndarray) -> Partition:
    """With the errors of particles, where several rows come from one image, as after expansion and subtraction."""
    particle = image_units(given.table.particles, given.particles)[chosen]
    if TUBE in given.table.particles or np.bincount(particle).max() == 1:
        return found
    labels, finding = found.labels[chosen], found.finding
    of_states = for_clusters(labels[:, None] == np.arange(len(found.centres)), particle)
    of_classes = for_clusters(found.classes[labels, None] == np.arange(len(finding.population)), particle)
    finding = replace(finding, population_error=finding.population_error * of_classes)
    return replace(found, population_error=found.population_error * of_states, finding=finding)


def nearest_state(fit: Fit, centres: np.ndarray) -> np.ndarray:
    """(n,) for each row, the one of the (K, r) `centres` whose map is closest to its own."""
    scale = np.sqrt(fit.eigenvalues / fit.eigenvalues.max(initial=1e-300)) * (fit.supported | ~fit.supported.any())
    return nearest(fit.latents * scale, centres * scale) if fit.rank else np.zeros(len(fit.used), int)
