"""Divide the particles into states: one for each rigid class, and even parts of whatever moves."""

from dataclasses import replace

import numpy as np

from relion_solvar.errors import SolvarError
from relion_solvar.latents.classes import Class, find_classes
from relion_solvar.latents.covers import Cover, by_patches, by_peaks, by_stretches
from relion_solvar.latents.likelihood import SAMPLE, Posteriors
from relion_solvar.latents.mixture import Mixture
from relion_solvar.latents.points import MOST_STATES
from relion_solvar.latents.shapes import Continuum, Finding, Partition, Reading

MOST_AXES = 50  # on which classes are sought, the best measured. The cost grows as their cube
STATE_SIGMAS = 7.5  # a longer stretch blurs its map, so a long curve gets up to twice the usual number of states


def find_states(
    latents: np.ndarray,
    covariance: np.ndarray,
    count: int | None,
    seed: int,
    scale: np.ndarray | None = None,
    rows: np.ndarray | None = None,
) -> Partition:
    """States from posterior means `latents` (N, r) and `covariance` (N, r, r) under a unit normal prior.

    `count` is the number of states, or None to choose it. `scale` (r,) is the norm of each component, the square root
    of its eigenvalue: with it, distances are those between maps. A component with a norm of 0 is ignored, and if all
    are, a `count` divides noise. `rows` (n,) are the particles to divide, if not all. Rank 0 always gives one state.
    """
    total, rank = len(latents if rows is None else rows), latents.shape[1]
    scale = np.ones(rank) if scale is None else scale / scale.max(initial=np.finfo(float).tiny)
    finding = Finding("none", Reading(1, 0), np.ones(1), np.zeros(1))
    if not rank or not (count or scale.any()):
        one = np.zeros(1, int)
        return Partition(np.zeros((1, rank)), np.zeros(total, int), one, np.ones(1), np.zeros(1), (), finding)
    if count is not None and count > total:
        raise SolvarError(f"{count} states were asked of only {total} particles. Lower --states.")

    varies, scale = scale.any(), scale if scale.any() else np.ones(rank)
    particles = Posteriors.of(latents, covariance, rows, scale, MOST_AXES)
    if varies:
        classes, finding = find_classes(particles, scale, seed)
    else:
        axes = len(particles.axes)
        classes = [Class(np.arange(total), Mixture(np.ones(1), np.zeros((1, axes)), np.eye(axes)))]
    parts = [_automatic_parts(each, particles, seed) for each in classes]
    if count not in (None, sum(parts)):
        parts = _requested_parts(classes, count, scale[particles.axes])
    covers = [_cover(each, particles, states, scale, seed) for each, states in zip(classes, parts, strict=True)]
    found = _assembled(classes, covers, scale, replace(finding, on_request=count not in (None, len(classes))))
    while count is not None and len(found.centres) > count:
        found = _with_two_joined(found, scale)
    return found


def automatic_count(particles: int) -> int:
    """More particles support finer steps and better maps alike: 4 states for 1,000, 8 for 10,000, 17 for 100,000."""
    return int(np.clip(round((particles / 20) ** (1 / 3)), 2, MOST_STATES))


def _automatic_parts(own: Class, particles: Posteriors, seed: int) -> int:
    """A class that moves gets its share of the usual number of states, and up to four however small that is."""
    if own.peaks is not None or own.freedom == 0 and not own.curve:
        return len(own.peaks or [own])
    size = len(own.members)
    parts = max(round(own.share * automatic_count(len(particles))), min(automatic_count(size), 4))
    if own.curve:
        whitening = particles.select(own.members).sample(SAMPLE // 10, seed).likelihood().whitening
        parts = int(np.clip(round(own.curve.lengths(0, whitening).sum() / STATE_SIGMAS), parts, 2 * parts))
    return min(parts, size)


def _requested_parts(classes: list[Class], count: int, weight: np.ndarray) -> list[int]:
    """One state for each class, and each further one where it sharpens the maps most, or else in the largest class."""
    sizes = np.array([len(each.members) for each in classes])
    blur = sizes * (np.array([np.diag(each.mixture.covariance()) @ weight**2 for each in classes]) + 1e-9)
    parts = np.ones(len(classes), int)
    for _ in range(count - len(classes)):
        parts[np.where(parts < sizes, blur / (parts * (parts + 1)), -1).argmax()] += 1
    return parts.tolist()


def _cover(own: Class, particles: Posteriors, count: int, scale: np.ndarray, seed: int) -> Cover:
    members = particles.select(own.members)
    if own.peaks is not None and len(own.peaks) == count:
        peaks = by_peaks(members, own.peaks, np.arange(count), scale, seed)[0]
        if len(peaks.centres) == count:
            return peaks
    if own.curve and count > 1:
        return by_stretches(members, own.curve, count, scale, seed)
    return by_patches(members, own.mixture, count, scale, seed)


def _assembled(classes: list[Class], covers: list[Cover], scale: np.ndarray, finding: Finding) -> Partition:
    """The states of all classes in one list."""
    counts = np.array([len(cover.centres) for cover in covers])
    labels, continua = np.empty(sum(len(cover.labels) for cover in covers), int), []
    for own, cover, first in zip(classes, covers, (counts.cumsum() - counts).tolist(), strict=True):
        labels[own.members] = first + cover.labels
        if own.freedom:
            path = None if cover.path is None else cover.path * (scale > 0)
            is_closed = own.curve is not None and own.curve.axes == ("closed",)
            continua.append(Continuum(first, first + len(cover.centres) - 1, own.freedom, is_closed, path))
    populations = [cover.populations.times(own.share, own.error) for own, cover in zip(classes, covers, strict=True)]
    return Partition(
        centres=np.vstack([cover.centres for cover in covers]) * (scale > 0),
        labels=labels,
        classes=np.repeat(np.arange(len(covers)), counts),
        population=np.concatenate([each.share for each in populations]),
        population_error=np.concatenate([each.error for each in populations]),
        continua=tuple(continua),
        finding=finding,
    )


def _with_two_joined(found: Partition, scale: np.ndarray) -> Partition:
    """With one state for the two classes whose union blurs the maps least (Ward's rule). Each state is one class."""
    places, sizes, count = found.centres * scale, found.population, len(found.centres)
    cost = np.square(places[:, None] - places).sum(axis=2) / (1 / sizes[:, None] + 1 / sizes)
    first, second = divmod(int((cost + np.diag(np.full(count, np.inf))).argmin()), count)
    into = np.unique(np.where(np.arange(count) == second, first, np.arange(count)), return_inverse=True)[1]
    member = np.eye(count - 1)[into].T
    centres, errors = member * sizes @ found.centres / (member @ sizes)[:, None], member @ found.population_error**2
    return Partition(centres, into[found.labels], np.arange(count - 1), member @ sizes, errors**0.5, (), found.finding)
